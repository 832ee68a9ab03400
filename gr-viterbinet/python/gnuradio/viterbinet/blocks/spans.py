"""Collecting the stretches of a stream that tags announce."""

from collections import deque
from typing import Generic, TypeVar

import numpy as np

from ..base.arrays import Array

Label = TypeVar("Label")


class TaggedSpans(Generic[Label]):
    """`expect` each span when its tag comes, then `push` the items that the tags were on."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, int, Label]] = deque()
        self._held: Array | None = None  # The items from the first waiting span on.
        self._free_from = 0

    def is_free(self, offset: int) -> bool:
        """False inside a span, where a tag is stray or a repeat."""
        return offset >= self._free_from

    def expect(self, offset: int, length: int, label: Label) -> None:
        self._free_from = offset + length
        self._waiting.append((offset, length, label))

    def push(self, offset: int, items: Array) -> list[tuple[Label, Array]]:
        """The spans that these items complete. `offset` is that of the first item."""
        held = items if self._held is None else np.concatenate([self._held, items])
        end, complete = offset + len(items), []
        while self._waiting and sum(self._waiting[0][:2]) <= end:
            start, length, label = self._waiting.popleft()
            complete.append((label, held[start - end :][:length].copy()))
        self._held = held[self._waiting[0][0] - end :].copy() if self._waiting else None
        return complete
