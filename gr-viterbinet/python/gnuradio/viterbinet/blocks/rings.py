"""Reading what waits before a block when it is stopped, since `unlock()` empties every buffer.

GNU Radio maps each ring buffer twice in a row, so up to a ring's worth of items from any place in
it are contiguous. Python gets a view of them only in `work`, and is never told the ring's size.
"""

import itertools
import threading
import time
from typing import Any

import numpy as np

from ..base.arrays import Array
from .guard import view_at

_written_by_us: dict[int, "OutputRing"] = {}  # By the ring's address, which may be used again.
_reader_stops: dict[int, tuple[int, float]] = {}  # The tick and time of the latest, by the same.
ticks = itertools.count()  # They order events, which tells a ring of this run from an earlier one.

# Blocks are stopped one by one, within this long. An older stop was at an address since used again.
_STOPPING_SECONDS = 1.0


def address_of(view: Array) -> int:
    return int(view.__array_interface__["data"][0])


class _Ring:
    """From a block's first `work` call in a run, whose view starts at `address`."""

    def __init__(self, address: int) -> None:
        self.address = address
        self.size = 0  # In items, once it has been seen to wrap.

    def _locate(self, view: Array, count: int) -> int:
        """The place in the ring of a view that starts after `count` items."""
        index = (address_of(view) - self.address) // view.strides[0]
        self.size = self.size or count - index
        return int(index)

    def index_of(self, count: int) -> int:
        return count % self.size if self.size else count


class OutputRing(_Ring):
    """The buffer after one of our blocks. Its readers learn from it just what was written."""

    def __init__(self, address: int) -> None:
        super().__init__(address)
        self.written, self.stopped, self.made_at = 0, threading.Event(), next(ticks)

    def show(self, room: Array, written: int) -> None:
        """Call in each `work` call, with its output and `nitems_written`."""
        if not written:
            _written_by_us[self.address] = self
        self._locate(room, written)

    def is_abandoned(self, started_at: int) -> bool:
        """Whether a reader has just stopped, in the run that began at this tick. Ask after `show`.

        If it did so before the writer's first `work` call, it cannot wait for what is written.
        """
        tick, stopped_at = _reader_stops.get(self.address, (-1, 0.0))
        return started_at < tick and time.monotonic() < stopped_at + _STOPPING_SECONDS

    def stop(self, written: int) -> None:
        self.written = written
        self.stopped.set()

    def forget(self) -> None:
        if _written_by_us.get(self.address) is self:
            del _written_by_us[self.address]


class InputRing(_Ring):
    """The buffer before a block.

    Args:
        watcher: A null sink on the same buffer. Its count is a lower bound on what was written.
        items: The input of the first `work` call.
    """

    def __init__(self, watcher: Any, items: Array) -> None:
        super().__init__(address_of(items))
        self._watcher, self._item = watcher, np.dtype((items.dtype, items.shape[1:]))
        self._taken = self._index = self._least_size = 0
        self._is_followed = True

    def show(self, items: Array) -> None:
        """Call with the input of each `work` call."""
        self._index = self._locate(items, self._taken)
        self._is_followed &= self._index == self.index_of(self._taken)  # Not in a custom buffer.

    def take(self, count: int) -> None:
        """Call just before `consume`."""
        if not self.size:
            self._least_size = max(self._least_size, self._index + 1, count, self._waiting())
        self._taken += count

    def restart(self) -> None:
        """In `start`. Should `stop` come before any `work` call, only our writers are known."""
        self._taken, self._is_followed = 0, False

    def unread(self, started_at: int) -> Array:
        """In `stop`: a copy of the items not taken. A stock block's last write may be missed.

        `started_at` is the tick of `start`. Every block has started before any block works.
        """
        ring: _Ring = self
        _reader_stops[self.address] = next(ticks), time.monotonic()
        if (writer := _written_by_us.get(self.address)) and writer.made_at > started_at:
            writer.stopped.wait()
            ring, count = writer, writer.written - self._taken
        else:
            count = self._waiting() * self._is_followed
            if not self.size:  # Read no further than the second mapping surely goes.
                count = min(count, 2 * max(self._least_size, count) - self._taken)
        address = self.address + ring.index_of(self._taken) * self._item.itemsize
        return view_at(address, max(count, 0), self._item).copy()

    def _waiting(self) -> int:
        return int(self._watcher.nitems_read(0)) - self._taken
