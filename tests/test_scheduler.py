"""Our blocks under GNU Radio's scheduler: the stream's end, lock() and unlock(), and nudges."""

import threading
import time

import numpy as np
import pmt
import pytest
from flowgraphs import run, source, tag
from gnuradio import blocks, gr
from gnuradio.viterbinet.blocks.outlet import Pause
from gnuradio.viterbinet.blocks.stream import StreamBlock


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def finish(graph):
    waiter = threading.Thread(target=graph.wait, daemon=True)
    waiter.start()
    waiter.join(150)
    assert not waiter.is_alive(), "the flowgraph hangs"


class Gate(gr.sync_block):
    """Plays `items` as far as `limit`, and waits there. A tag "mark" is on each of `marks`."""

    def __init__(self, items, limit, marks=()):
        kind = (items.dtype, items.shape[1]) if items.ndim == 2 else items.dtype
        super().__init__("gate", None, [kind])
        self.items, self.at, self.limit, self.marks = items, 0, limit, marks
        self.locked_at, self.more = 0, None  # (Where, a condition, the limit once it holds).
        self.written = 0  # Unlike `at`, what the scheduler has put in the buffer.
        self.set_blkd_input_timer_value(5)

    def work(self, _, outputs):
        self.written = self.at
        if self.more and self.at == self.more[0]:  # Returning 0 would wait for a busy reader.
            until(self.more[1])
            self.limit, self.more = self.more[2], None
        if self.at == len(self.items):
            return -1
        count = min(len(outputs[0]), self.limit - self.at)
        outputs[0][:count] = self.items[self.at : self.at + count]
        for mark in (mark for mark in self.marks if self.at <= mark < self.at + count):
            place = self.nitems_written(0) + mark - self.at
            self.add_item_tag(0, place, pmt.intern("mark"), pmt.from_long(mark))
        self.at += count
        return count


class Late(StreamBlock):
    """Gives its input back, but holds the last hundred items until the end or a nudge."""

    def __init__(self):
        self.open = threading.Event()
        self.open.set()
        self.streams = self.seen = 0
        super().__init__("late", np.float32, np.float32, buffer_bytes=1 << 16)

    def _begin(self):
        self.held, self.streams = np.empty(0, np.float32), self.streams + 1

    def _process(self, items):
        assert self._offset == self.seen or self.streams > 1
        self.seen += len(items)
        self.open.wait()
        joined = np.concatenate([self.held, items])
        self.held = joined[-100:]
        return [joined[:-100]]

    def _finish(self):
        held, self.held = self.held, self.held[:0]
        return [held]

    _idle = _finish


RAMP = np.arange(5000, dtype=np.float32)


@pytest.fixture(params=["3.10", "3.11"])
def any_version(request, monkeypatch):
    if request.param == "3.11":
        monkeypatch.delattr(gr, "block_detail")
        for name in ("detail", "set_detail"):
            monkeypatch.delattr(gr.block_gateway.__mro__[1], name)


@pytest.mark.parametrize("chunk", [None, 1, 2, 37])
def test_the_tail_and_the_tags_come_out(any_version, chunk):
    for count in (0, 1, 300):
        graph, sink = gr.top_block(), blocks.vector_sink_f()
        tags = [tag(count - 1, "mark", pmt.PMT_T)] if count else []
        graph.connect(source(RAMP[:count], tags), Late(), Late(), sink)
        run(graph, chunk)
        assert sink.data() == list(RAMP[:count])
        assert [one.offset for one in sink.tags()] == [one.offset for one in tags]


def test_held_items_and_their_tags_survive_rewiring(any_version):
    graph, block, marks = gr.top_block(), Late(), (5, 950, 1000, 4999)
    gate, before, after = Gate(RAMP, 1000, marks), blocks.vector_sink_f(), blocks.vector_sink_f()
    graph.connect(gate, block, before)
    graph.start()
    until(lambda: len(before.data()) == 900)
    graph.lock()
    graph.disconnect(gate, block, before)
    graph.connect(gate, blocks.copy(4), block, after)
    graph.unlock()
    gate.limit = len(RAMP)
    finish(graph)
    assert before.data() + after.data() == list(RAMP)
    assert [(after.data()[t.offset], pmt.to_long(t.value)) for t in after.tags()] == [
        (mark, mark) for mark in marks[1:]
    ]
    assert block.streams == 1 and block.error is None


class Kept(StreamBlock):
    def __init__(self):
        self.items, self.marks = [], []
        super().__init__("kept", np.float32)

    def _process(self, items):
        self.items += items.tolist()
        self.marks += [(one.offset, pmt.to_long(one.value)) for one in self._input_tags]
        return ()


@pytest.mark.parametrize("busy", [0, 1])
@pytest.mark.parametrize("before", [1000, 15_000, 40_000])  # The buffers hold 16,384.
def test_items_that_wait_before_a_busy_block_survive_a_lock(any_version, busy, before):
    ramp = np.arange(before + 9000, dtype=np.float32)
    marks = [0, before + 500, before + 2500, len(ramp) - 1]
    graph, gate, chain, kept = gr.top_block(), Gate(ramp, before, marks), [Late(), Late()], Kept()
    graph.connect(gate, *chain, kept)
    graph.start()
    until(lambda: len(kept.items) == before - 200)
    chain[busy].open.clear()
    gate.more = (before + 1000, lambda: chain[busy].seen > before - 100 * busy, before + 4000)
    gate.limit = before + 1000
    until(lambda: chain[0]._core.watcher.nitems_read(0) == before + 4000)
    graph.lock()
    chain[busy].open.set()
    graph.unlock()
    gate.limit = len(ramp)
    finish(graph)
    assert kept.items == list(ramp) and kept.marks == [(mark, mark) for mark in marks]


class Stalling(Late):
    is_stalled = has_stalled = False

    def _process(self, items):
        outputs = super()._process(items)
        while self.is_stalled:
            self.has_stalled = True
            yield Pause.FOR_MESSAGE
        yield from outputs


@pytest.mark.parametrize("before", [1000, 50_000])
def test_full_buffers_survive_a_lock(before):
    ramp = np.arange(before + 80_000, dtype=np.float32)
    graph, gate, chain, kept = gr.top_block(), Gate(ramp, before), [Late(), Stalling()], Kept()
    graph.connect(gate, *chain, kept)
    graph.start()
    until(lambda: len(kept.items) == before - 200)
    chain[1].is_stalled, gate.limit = True, len(ramp)
    until(lambda: chain[1].has_stalled)
    cores = [block._core for block in chain]
    until(lambda: cores[1].nitems_read(0) == chain[1].seen)
    for core in reversed(cores):
        until(lambda core=core: core.watcher.nitems_read(0) - core.nitems_read(0) == 16_383)
    graph.lock()
    chain[1].is_stalled = False
    graph.unlock()
    finish(graph)
    assert kept.items == list(ramp)


def test_a_stopped_flowgraph_starts_afresh(any_version):
    graph, block, gate, sink = gr.top_block(), Late(), Gate(RAMP, 1000), blocks.vector_sink_f()
    graph.connect(gate, block, sink)
    graph.start()
    until(lambda: len(sink.data()) == 900)
    graph.stop()
    graph.wait()
    sink.reset()
    gate.at, gate.limit = 0, len(RAMP)
    run(graph)
    assert sink.data() == list(RAMP) and block.streams == 2


def test_a_nudge_gives_out_what_is_held_and_the_stream_goes_on(any_version):
    graph, block, gate, sink = gr.top_block(), Late(), Gate(RAMP, 1000), blocks.vector_sink_f()
    graph.connect(gate, block, sink)
    graph.start()
    until(lambda: gate.written == 1000)
    block.nudge()
    until(lambda: len(sink.data()) == 1000)
    gate.limit = len(RAMP)
    finish(graph)
    assert sink.data() == list(RAMP) and block.streams == 1
