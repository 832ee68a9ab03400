"""The Python block inside a `StreamBlock`: it runs the hooks as the scheduler allows."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gnuradio import gr

from ..base.arrays import Array
from .end_of_stream import KeepOpen, end_watcher
from .guard import WORK_DONE, GuardedBlock, Handlers, Pmt
from .outlet import Outlet
from .rings import InputRing, OutputRing, address_of, ticks
from .tags import Tag, read_tags

_WAKE_PORT = "wake"
# What `forecast` asks of the stream and of `KeepOpen`.
_RUN, _RUN_IF_INPUT, _SLEEP = [0, 0], [1, 0], [0, 1]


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
        self.watcher, self.keep_open = end_watcher(incoming.itemsize), KeepOpen(name, self._end)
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
