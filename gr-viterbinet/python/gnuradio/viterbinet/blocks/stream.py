"""The base of every block that reads a stream: any rate, any delay, and no lost tail."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr

from ..base.arrays import Array
from .guard import WORK_DONE, GuardedBlock, Handlers, Pmt
from .outlet import Outlet, Outputs
from .rings import InputRing, OutputRing, address_of, ticks
from .tags import Tag, at_rate, read_tags

# Of each buffer. A `work` call costs as much as detecting 20,000 symbols, so smaller buffers are
# slower. Larger ones fall out of the processor's cache.
_BUFFER_ITEMS, BUFFER_BYTES = 1 << 18, 1 << 23

_WAKE_PORT = "wake"
# What `forecast` asks of the stream and of `KeepOpen`.
_RUN, _RUN_IF_INPUT, _SLEEP = [0, 0], [1, 0], [0, 1]

_END_PORT = "end"

_SYSTEM_PORT = "system"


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
            core.inner_blocks.append(blocks.null_sink(1))
        if self._idle_seconds:
            core.set_blkd_input_timer_value(round(1000 * self._idle_seconds))
        self.connect(self, core, self if outputs else core.inner_blocks[-1])
        self.connect(self, core.watcher)
        self.msg_connect(core.watcher, _END_PORT, core.keep_open, _END_PORT)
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


class StreamCore(GuardedBlock):
    """`owner` is the `StreamBlock`. Counts and tag offsets are from the stream's start."""

    def __init__(
        self,
        owner: Any,
        name: str,
        incoming: np.dtype,
        outgoing: np.dtype,
        handlers: Handlers | None,
        message_outputs: Iterable[str],
    ) -> None:
        self._owner = owner
        self.watcher = blocks.null_sink(incoming.itemsize)
        self.keep_open = KeepOpen(name, self._end)
        self.watcher.message_port_register_out(pmt.intern(_END_PORT))  # It never sends on it.
        self._input: InputRing | None = None
        self._output: OutputRing | None = None
        self._run_address = 0
        self._input_ended = self._end_seen = self._found_no_input = False
        self._nudges = self._nudges_seen = self._nudges_served = 0
        self._clear()
        handlers = {**(handlers or {}), _WAKE_PORT: lambda _: None}
        super().__init__(name, [incoming, np.uint8], [outgoing], handlers, message_outputs)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.inner_blocks.append(self.watcher)

    def ask_for_input_buffer(self, items: int) -> None:
        """The upstream block's buffer is made 2 * (decimation + 1) items long, or more."""
        self.set_relative_rate(1, max(items // 2 - 1, 1))

    def nudge(self) -> None:
        self._nudges += 1
        self.post_to(_WAKE_PORT)

    def _end(self) -> None:
        self._input_ended = True
        self.post_to(_WAKE_PORT)

    def _clear(self) -> None:
        self.outlet = Outlet()
        self.input_tags: list[Tag] = []
        self.items_read = self._items_processed = self._items_taken = self.unlocks = 0
        self._rescued: deque[tuple[Array, list[Tag]]] = deque()
        self._begun = self._finished = False
        self._idle_at: float | None = None

    def start(self) -> bool:
        if self.error is not None:
            self._run_address = 0
        if self._input:
            self._input.restart()
        self._output, self.error, self._started_at = None, None, next(ticks)
        self._input_ended = self._end_seen = False
        return True

    def _enter_run(self, inputs: list[Array], room: Array) -> tuple[InputRing, OutputRing]:
        """`start()` makes new buffers, and so begins a new stream. `unlock()` keeps them."""
        # While we remember their addresses, no other buffer may be given the same ones.
        self._buffers = self.detail() if hasattr(gr, "block_detail") else None
        if address_of(inputs[1]) == self._run_address:
            self.unlocks += 1
        else:
            self._run_address = address_of(inputs[1])
            self._clear()
            self.forget_warnings()
        return InputRing(self.watcher, inputs[0]), OutputRing(address_of(room))

    def stop(self) -> bool:
        if self._output:
            self._output.stop(self.nitems_written(0))
        self.keep_open.close()
        self.set_max_output_buffer(0, -1)  # Left as it is, this would shrink the next run's buffer.
        if self._input and not self._finished and self.error is None:
            items = self._input.unread(self._started_at)
            if len(items):
                self._rescued.append((items, self._take_tags(len(items))))
        return True

    def release_buffers(self) -> None:
        super().release_buffers()
        self._input = self._output = self._buffers = None
        self._run_address = 0
        self._clear()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """While it gets too little, the scheduler asks again with half the output, down to one.

        Only then does it sleep, or end the block if the input that lacks items has ended.
        """
        if not (self._input and self._output) or self.error is not None:
            return _RUN
        if self.outlet.is_paused:
            self.outlet.is_paused = noutput_items > 1
            return _SLEEP
        if self._idle_at is not None and time.monotonic() >= self._idle_at:
            self._idle_at, self._nudges = None, self._nudges + 1
        is_asked = self._input_ended or self._nudges != self._nudges_served
        if is_asked or self.outlet.is_busy or self._rescued:
            return _RUN
        if noutput_items > 1:
            self._found_no_input = True  # Or else `_work` is next.
            return _RUN_IF_INPUT
        found_no_input, self._found_no_input = self._found_no_input, False
        return _SLEEP if found_no_input else _RUN

    def handle_message(self, handler: Callable[[Pmt], None], message: Pmt) -> None:
        self.outlet.is_paused = False
        super().handle_message(handler, message)

    def _work(self, inputs: list[Array], room: Array) -> int:
        items, owner = inputs[0], self._owner
        if not (self._input and self._output):
            self._input, self._output = self._enter_run(inputs, room)
        self._input.show(items)
        self._output.show(room, self.nitems_written(0))
        if self._output.is_abandoned(self._started_at):
            return 0
        self._found_no_input = not len(items)
        # The input was counted before this call, so only what an earlier call saw is behind it all.
        ended, self._end_seen = self._end_seen, self._input_ended
        nudges, self._nudges_seen = self._nudges_seen, self._nudges
        if self.outlet.is_busy:
            return self._write(room)
        if self._finished and len(items):  # `unlock()` has brought another source.
            self._clear()
        if not self._begun:
            self._begun = True
            owner._begin()
        self.items_read, self.input_tags = self._items_processed, []
        if self._rescued:
            return self._process(*self._rescued.popleft(), room)
        if len(items):
            if not self._input.size and len(room) > 1:
                room = room[:-1]  # So that another call follows, and shows if the ring has wrapped.
            written = self._process(items, self._take_tags(len(items)), room)
            self._input.take(len(items))
            self.consume(0, len(items))
            return written
        if ended:
            if self._finished:
                return WORK_DONE
            self._finished = True
            self.outlet.send(owner._finish())
        elif nudges != self._nudges_served:
            self._nudges_served, self._idle_at = nudges, None
            self.outlet.send(() if self._finished else owner._idle())
        return self._write(room)

    def _take_tags(self, count: int) -> list[Tag]:
        """Those of the buffer's first `count` items, which are now taken from it."""
        tags, first = self.get_tags_in_window(0, 0, count), self._items_taken
        self._items_taken += count
        return read_tags(tags, first - self.nitems_read(0)) if tags else []

    def _process(self, items: Array, tags: list[Tag], room: Array) -> int:
        self.input_tags = tags
        self._items_processed += len(items)
        self._idle_at = self._owner._idle_seconds  # `_write` makes it a time.
        self._owner._pass_tags(tags)
        self.outlet.send(self._owner._process(items))
        return self._write(room)

    def _write(self, room: Array) -> int:
        written, tags = self.outlet.write(room)
        if tags:
            first, add = self.nitems_written(0), self.add_item_tag
            for tag in tags:
                tag.raw.offset = first + tag.offset
                add(0, tag.raw)
        if self._idle_at is not None:
            self._idle_at = time.monotonic() + self._owner._idle_seconds
        return written


class KeepOpen(GuardedBlock):
    """A source of nothing, by which a block learns that its input has ended, and can still write.

    The scheduler ends a block, with no last `work` call, when it waits on an input that has ended.
    So the block waits on a second input, from this source, which outlasts it. A null sink, the
    watcher, reads the real input too. When that sink is done, the scheduler tells its message
    subscribers so on their `system` port, which `stop()` and `lock()` never do. This source then
    calls `on_end`.
    """

    def __init__(self, name: str, on_end: Callable[[], None]) -> None:
        handlers = {_END_PORT: lambda _: None, _SYSTEM_PORT: lambda _: on_end()}
        super().__init__(f"{name}_keep_open", None, [np.uint8], handlers)

    def start(self) -> bool:
        self._is_closed, port = False, pmt.intern(_SYSTEM_PORT)
        while self.nmsgs(port):  # From a run that was stopped just as its stream ended.
            self.delete_head_nowait(port)
        return True

    def close(self) -> None:
        """The scheduler would end a source only once its buffer was full."""
        self._is_closed = True
        self.post_to(_END_PORT)

    def _work(self, inputs: list[Array], room: Array) -> int:
        return WORK_DONE if self._is_closed else 0
