"""Reading what waits before a block when it is stopped, since `unlock()` empties every buffer.

GNU Radio maps each ring buffer twice in a row, so everything from a reader's place up to what has
been written is contiguous. Python gets a view of it only in `work`, and this module extends that.
"""

import threading
from typing import Any

import numpy as np

from ..base.arrays import Array
from .guard import view_at

_written_by_us: dict[int, "OutputRing"] = {}  # By the ring's address, while it is allocated.


def address_of(view: Array) -> int:
    return int(view.__array_interface__["data"][0])


class OutputRing:
    """The buffer after one of our blocks, from the block's first `work` call until its restart."""

    def __init__(self, address: int, _: int = 0) -> None:
        self.address, self.written = address, 0
        self._size = 0  # In items, once it has been seen to wrap.
        self.stopped = threading.Event()

    def show(self, room: Array, written: int) -> None:
        """Call in each `work` call, with its output and `nitems_written`."""
        if not written:
            _written_by_us[self.address] = self
        self._size = self._size or written - (address_of(room) - self.address) // room.strides[0]

    def index_of(self, count: int) -> int:
        """Where the item after so many lies."""
        return count % self._size if self._size else count

    def stop(self, written: int) -> None:
        self.written = written
        self.stopped.set()

    def forget(self) -> None:
        if _written_by_us.get(self.address) is self:
            del _written_by_us[self.address]


class InputRing:
    """The buffer before a block, from the block's first `work` call on.

    Args:
        watcher: A null sink on the same buffer. Its count is a lower bound on what was written.
        items: The input of that first call.
    """

    def __init__(self, watcher: Any, items: Array) -> None:
        self._watcher, self._start = watcher, address_of(items)
        self._item = np.dtype((items.dtype, items.shape[1:]))
        self._taken = 0
        self.show(items)

    def show(self, items: Array) -> None:
        """Call with the input of each `work` call."""
        self._next = address_of(items)
        self._limit: int | None = None

    @property
    def is_stale(self) -> bool:
        """Whether items have been taken since the last `work` call showed where the next are."""
        return self._limit is not None

    def restart(self) -> None:
        """In `start`. Should `stop` come before any `work` call, only our writers are known."""
        self._taken = self._limit = 0

    def take(self, count: int) -> None:
        """Call just before `consume`. What is written later may lie beyond the second mapping."""
        self._limit = self._watcher.nitems_read(0)
        self._next += count * self._item.itemsize
        self._taken += count

    def unread(self) -> Array:
        """In `stop`: a copy of the items not taken. A stock block's last write may be missed."""
        if writer := _written_by_us.get(self._start):
            writer.stopped.wait()
            address = self._start + writer.index_of(self._taken) * self._item.itemsize
            written = writer.written
        else:
            address = self._next
            written = self._watcher.nitems_read(0) if self._limit is None else self._limit
        return view_at(address, max(written - self._taken, 0), self._item).copy()
