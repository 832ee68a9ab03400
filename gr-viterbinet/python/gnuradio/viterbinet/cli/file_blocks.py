"""The ends of a command's flowgraph. Unlike GNU Radio's file blocks, they report their errors."""

from collections.abc import Callable, Iterator

import numpy as np
import pmt

from ..base.arrays import Array
from ..blocks.guard import WORK_DONE, GuardedBlock, Pmt

_BUFFER_BYTES = 1 << 20


class ChunkSource(GuardedBlock):
    """Plays arrays of `item_type`. `count` is the number of items so far."""

    def __init__(self, chunks: Iterator[Array], item_type: type) -> None:
        super().__init__("source", None, [item_type])
        self.set_min_output_buffer(0, _BUFFER_BYTES // np.dtype(item_type).itemsize)
        self._chunks = chunks
        self._pending: Array = np.empty(0, item_type)
        self.count = 0

    def _work(self, inputs: list[Array], room: Array) -> int:
        chunk = self._pending if len(self._pending) else next(self._chunks, None)
        if chunk is None:
            return WORK_DONE
        count = min(len(chunk), len(room))
        room[:count], self._pending = chunk[:count], chunk[count:]
        self.count += count
        return count


class ChunkSink(GuardedBlock):
    """Hands its input to `write`. `count` is the number of items so far."""

    def __init__(self, write: Callable[[Array], object], item_type: type) -> None:
        super().__init__("sink", [item_type], None)
        self._write = write
        self.count = 0

    def _work(self, inputs: list[Array], room: Array) -> int:
        self._write(inputs[0])
        self.count += len(inputs[0])
        self.consume(0, len(inputs[0]))
        return 0


class MessageSink(GuardedBlock):
    """Hands each message on its port `in` to `handle`, until that fails."""

    def __init__(self, handle: Callable[[Pmt], None]) -> None:
        self._handle = handle
        super().__init__("messages", None, None, {"in": self._take})

    def drain(self) -> None:
        """Handle what is still queued once the flowgraph has stopped."""
        port = pmt.intern("in")
        while self.nmsgs(port):
            self._take(self.delete_head_nowait(port))

    def _take(self, message: Pmt) -> None:
        if self.error is None:
            self._handle(message)
