"""The base of every block that reads a stream: any rate, any delay, and no lost tail."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gnuradio import blocks, gr

from ..base.arrays import Array
from .end_of_stream import END_PORT
from .guard import Handlers, Pmt
from .outlet import Outputs
from .stream_core import StreamCore
from .tags import Tag, at_rate

__all__ = ["BUFFER_BYTES", "Outputs", "StreamBlock"]

# Of each buffer. A `work` call costs as much as detecting 20,000 symbols, so smaller buffers are
# slower. Larger ones fall out of the processor's cache.
_BUFFER_ITEMS, BUFFER_BYTES = 1 << 18, 1 << 23


class StreamBlock(gr.hier_block2):
    """One stream in, at most one stream out, and message ports.

    A subclass writes `_begin`, `_process`, `_finish` and perhaps `_idle`. They and the message
    handlers run in one thread. If one raises, the error is logged and left in `error`, and the
    flowgraph ends. `lock()` and `unlock()` do not show: the stream and its offsets go on.

    Args:
        name: The block's name.
        input_type: A NumPy type, or (type, length) for vectors.
        output_type: The same, or None for a sink.
        handlers: The function for each input message port.
        message_outputs: The names of the output message ports.
        tag_rate: Output items for each input item, which places the tags that pass through. None
            lets no tag through, except by `_put_tag`.
        buffer_bytes: The most for each of the buffers before and after the block.
    """

    # If set, the block nudges itself once no item has come for this long, in seconds.
    _idle_seconds: float | None = None

    def __init__(
        self,
        name: str,
        input_type: Any,
        output_type: Any = None,
        handlers: Handlers | None = None,
        message_outputs: Iterable[str] = (),
        tag_rate: float | None = 1,
        buffer_bytes: int = BUFFER_BYTES,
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
        self._tag_rate = tag_rate if outputs else None
        core = self._core = StreamCore(self, name, incoming, outgoing, handlers, message_outputs)
        core.ask_for_input_buffer(_buffer_items(incoming, buffer_bytes))
        if outputs:
            core.set_min_output_buffer(0, _buffer_items(outgoing, buffer_bytes))
        else:
            core.set_max_noutput_items(2)  # The fewest calls of `forecast`.
        if self._idle_seconds:
            core.set_blkd_input_timer_value(round(1000 * self._idle_seconds))
        if not outputs:
            core.inner_blocks.append(blocks.null_sink(1))
        self.connect(self, core, self if outputs else core.inner_blocks[-1])
        self.connect(self, core.watcher)
        self.msg_connect(core.watcher, END_PORT, core.keep_open, END_PORT)
        self.connect(core.keep_open, (core, 1))
        for port in handlers or {}:
            self.message_port_register_hier_in(port)
            self.msg_connect(self, port, core, port)
        for port in message_outputs:
            self.message_port_register_hier_out(port)
            self.msg_connect(core, port, self, port)

    @property
    def error(self) -> Exception | None:
        """What ended this block early, if anything did."""
        return self._core.error

    def nudge(self) -> None:
        """Say that the input has paused: give out what can be, once all of it has been read.

        Any thread may call this. It does not wait.
        """
        self._core.nudge()

    def _begin(self) -> None:
        """Set up for a new stream."""

    def _process(self, items: Array) -> Outputs:
        """Take the next items. They are a view of the buffer: valid until the first `yield`."""
        raise NotImplementedError

    def _idle(self) -> Outputs:
        """After `nudge`: give out what need not be held back. The stream goes on."""
        return ()

    def _finish(self) -> Outputs:
        """The stream has ended: give out what is held back."""
        return ()

    def _room(self) -> Array:
        """In a generator: where its next items will go. Made there, they need no copying."""
        return self._core.outlet.room

    def _publish(self, port: str, message: Pmt) -> None:
        self._core.publish(port, message)

    def _warn(self, text: str, once: str | None = None) -> None:
        """Log a warning. Of those with the same `once`, only a stream's first is logged."""
        self._core.warn(text, once)

    @property
    def _offset(self) -> int:
        """The items that came before those being processed. In `_idle` and `_finish`, all."""
        return self._core.items_read

    @property
    def _input_tags(self) -> list[Tag]:
        """The tags on the items being processed, in order."""
        return self._core.input_tags

    def _tags(self, key: str, count: int) -> list[tuple[int, Pmt]]:
        """The (place, value) of the tags with this key on the first `count` of those items."""
        found = ((t.offset - self._offset, t.value) for t in self._input_tags if t.key == key)
        return [(place, value) for place, value in found if place < count]

    def _put_tag(self, tag: Tag) -> None:
        """Tag the output item at `tag.offset`, or the next one if that has already left."""
        self._core.outlet.add_tag(tag)

    def _tag_next(self, key: str, value: Pmt) -> None:
        """Tag the next item that this block yields."""
        self._put_tag(Tag(self._core.outlet.items_yielded, key, value))

    def _pass_tags(self, tags: list[Tag]) -> None:
        """Called before `_process`, with its items' tags."""
        if self._tag_rate is not None:
            for tag in tags:
                self._put_tag(at_rate(tag, self._tag_rate))


def _buffer_items(item: np.dtype, buffer_bytes: int) -> int:
    return min(buffer_bytes // item.itemsize, _BUFFER_ITEMS)
