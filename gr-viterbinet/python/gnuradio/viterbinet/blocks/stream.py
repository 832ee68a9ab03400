"""The base of every block that reads a stream: any rate, any delay, and no lost tail.

GNU Radio makes no last `work` call. So a `copy` stands in front of the Python block, which knows
that the stream has ended once the copy is done and all that it wrote has been read.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr

from ..base.arrays import Array
from .guard import WORK_DONE, GuardedBlock, Handlers, Pmt

# A `work` call costs as much as detecting 20,000 symbols, so calls must be able to be large.
_BUFFER_ITEMS, _BUFFER_BYTES = 1 << 18, 1 << 23

# Output items, or None to let the scheduler deliver output and messages before going on.
Outputs = Iterable[Array | None]


class StreamBlock(gr.hier_block2):
    """One stream in, at most one stream out, and message ports.

    A subclass writes `_begin`, `_process` and `_finish`. They and the message handlers run in one
    thread. If one raises, the error is logged and left in `error`, and the flowgraph ends.

    Args:
        name: The block's name.
        input_type: A NumPy type, or (type, length) for vectors.
        output_type: The same, or None for a sink.
        handlers: The function for each input message port.
        message_outputs: The names of the output message ports.
        tag_rate: Output items for each input item, which places the tags that pass through. None
            lets no tag through.
        buffer_bytes: The most for each of the buffers before and after the block.
    """

    def __init__(
        self,
        name: str,
        input_type: Any,
        output_type: Any = None,
        handlers: Handlers | None = None,
        message_outputs: Iterable[str] = (),
        tag_rate: float | None = 1,
        buffer_bytes: int = _BUFFER_BYTES,
    ) -> None:
        # The scheduler ends a sink without asking it, so a sink's core gets an idle output.
        incoming, outgoing = np.dtype(input_type), np.dtype(output_type or np.uint8)
        outputs = int(output_type is not None)
        gr.hier_block2.__init__(
            self,
            name,
            gr.io_signature(1, 1, incoming.itemsize),
            gr.io_signature(outputs, outputs, outputs * outgoing.itemsize),
        )
        front = blocks.copy(incoming.itemsize)
        front.set_min_output_buffer(0, _buffer_items(incoming, buffer_bytes))
        self._core = _Core(self, name, front, incoming, outgoing, handlers, message_outputs)
        self.connect(self, front, self._core, self if outputs else blocks.null_sink(1))
        if outputs:
            self._core.set_min_output_buffer(0, _buffer_items(outgoing, buffer_bytes))
        if outputs and tag_rate is not None:
            self._core.set_relative_rate(float(tag_rate))
        else:
            self._core.set_tag_propagation_policy(gr.TPP_DONT)
        for port in handlers or {}:
            self.message_port_register_hier_in(port)
            self.msg_connect(self, port, self._core, port)
        for port in message_outputs:
            self.message_port_register_hier_out(port)
            self.msg_connect(self._core, port, self, port)

    @property
    def error(self) -> Exception | None:
        """What ended this block early, if anything did."""
        return self._core.error

    def _begin(self) -> None:
        """Set up for a new stream."""

    def _process(self, items: Array) -> Outputs:
        """Take the next items. They are a view of the buffer: valid until the first `yield`."""
        raise NotImplementedError

    def _finish(self) -> Outputs:
        """The stream has ended: give out what is held back."""
        return ()

    def _publish(self, port: str, message: Pmt) -> None:
        self._core.publish(port, message)

    def _tags(self, key: str, count: int) -> list[tuple[int, Pmt]]:
        """The (place, value) of the tags with this key on the `count` items being processed."""
        tags = self._core.get_tags_in_window(0, 0, count, pmt.intern(key))
        first = self._core.nitems_read(0)
        return sorted(((tag.offset - first, tag.value) for tag in tags), key=lambda tag: tag[0])

    def _tag_next(self, key: str, value: Pmt) -> None:
        """Tag the next item that this block yields."""
        self._core.add_item_tag(0, self._core.items_yielded, pmt.intern(key), value)


def _buffer_items(item: np.dtype, buffer_bytes: int) -> int:
    return min(buffer_bytes // item.itemsize, _BUFFER_ITEMS)


class _Core(GuardedBlock):
    def __init__(
        self,
        owner: StreamBlock,
        name: str,
        front: Any,
        incoming: np.dtype,
        outgoing: np.dtype,
        handlers: Handlers | None,
        message_outputs: Iterable[str],
    ) -> None:
        self._owner, self._front = owner, front
        self._outputs: Iterator[Array | None] | None = None
        self._pending: Array = np.empty(0)
        self._begun = self._ended = self._stopped = False
        self.items_yielded = 0
        super().__init__(name, [incoming], [outgoing], handlers, message_outputs)

    def start(self) -> bool:
        self._stopped = False
        if self.nitems_read(0) == 0:  # Otherwise the flowgraph was only locked and unlocked.
            self._outputs, self._pending = None, np.empty(0)
            self._begun = self._ended = False
            self.error, self.items_yielded = None, 0
        return True

    def stop(self) -> bool:
        self._stopped = True
        for block in (
            self,
            self._front,
        ):  # Left as it is, this would shrink the next run's buffers.
            block.set_max_output_buffer(0, -1)
        return True

    def release_buffers(self) -> None:
        if self._stopped and self._ended:
            self._stopped = False
            self.set_detail(None)
            self._front.set_detail(None)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        busy = self._outputs is not None or self.error is not None
        return [0 if busy or self._front.detail().done() else 1]

    def _work(self, inputs: list[Array], room: Array) -> int:
        items = inputs[0]
        if not self._begun:
            self._begun = True
            self._owner._begin()
        if self._outputs is not None:
            return self._drain(self._outputs, room)
        if len(items):
            self._outputs = iter(self._owner._process(items))
            written = self._drain(self._outputs, room)
            self.consume(0, len(items))
            return written
        if self._ended:
            return WORK_DONE
        if self._front.detail().done() and self._front.nitems_written(0) == self.nitems_read(0):
            self._ended = True
            self._outputs = iter(self._owner._finish())
        return 0

    def _drain(self, outputs: Iterator[Array | None], room: Array) -> int:
        written = 0
        while written < len(room):
            if not len(self._pending):
                try:
                    output = next(outputs)
                except StopIteration:
                    self._outputs = None
                    break
                if output is None:
                    break
                self._pending = output
                self.items_yielded += len(output)
            count = min(len(self._pending), len(room) - written)
            room[written : written + count] = self._pending[:count]
            self._pending = self._pending[count:]
            written += count
        return written
