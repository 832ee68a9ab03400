"""A block's output on its way into the scheduler's buffer."""

import heapq
from collections.abc import Iterable, Iterator
from enum import Enum
from itertools import count

import numpy as np

from ..base.arrays import Array
from .tags import Tag


class Pause(Enum):
    """An output that lets the block sleep until a message comes, or for a quarter of a second."""

    FOR_MESSAGE = 0


# Output items, or None to let the scheduler deliver output and messages before going on.
Outputs = Iterable[Array | Pause | None]


class Outlet:
    """Holds items and tags until there is room for them. One for each stream."""

    def __init__(self) -> None:
        self.is_paused = False
        self.items_yielded = self._items_written = 0
        self.room: Array = np.empty(0)  # Where the next items will go: valid in this `work` call.
        self._outputs: Iterator[Array | Pause | None] | None = None
        self._pending: Array = np.empty(0)
        self._tags: list[tuple[int, int, Tag]] = []  # A heap.
        self._arrivals = count()

    @property
    def is_busy(self) -> bool:
        return self._outputs is not None

    def send(self, outputs: Outputs) -> None:
        self._outputs = iter(outputs)

    def add_tag(self, tag: Tag) -> None:
        heapq.heappush(self._tags, (tag.offset, next(self._arrivals), tag))

    def write(self, room: Array) -> tuple[int, list[Tag]]:
        """How many items were written, and their tags, with offsets from the start of `room`."""
        self.room = room
        while len(self.room) and (len(self._pending) or self._fetch()):
            items, self._pending = self._pending[: len(self.room)], self._pending[len(self.room) :]
            self.room[: len(items)] = items  # NumPy copies nothing if they were made in place.
            self.room = self.room[len(items) :]
        written, first, tags = len(room) - len(self.room), self._items_written, []
        self._items_written += written
        while written and self._tags and self._tags[0][0] < self._items_written:
            offset, _, tag = heapq.heappop(self._tags)
            tags.append(tag.at(offset - first if offset > first else 0))
        return written, tags

    def _fetch(self) -> bool:
        for output in self._outputs or ():
            if output is None or isinstance(output, Pause):
                self.is_paused = output is not None
                return False
            self._pending = output
            self.items_yielded += len(output)
            return True
        self._outputs = None
        return False
