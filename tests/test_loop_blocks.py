"""The receiving blocks as a user wires them: locks, times, formats, and what they say is wrong."""

import zlib
from types import SimpleNamespace

import numpy as np
import pmt
import pytest
from flowgraphs import Inbox, receive, receive_in_loop, run, source, stream, tag
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.blocks.messages import to_dict, to_pdu
from gnuradio.viterbinet.blocks.rx_time import RxClock
from gnuradio.viterbinet.blocks.stream import StreamBlock
from gnuradio.viterbinet.blocks.tags import Tag
from gnuradio.viterbinet.channels import IsiChannel
from signals import labelled, ser
from test_scheduler import Gate, finish, until

LINK = viterbinet.LinkFormat()
LENGTH = LINK.max_symbols
PAYLOADS = [np.random.default_rng(seed).bytes(214) for seed in range(5)]
SYMBOLS = np.concatenate([LINK.encode(one, index) for index, one in enumerate(PAYLOADS)])
SAMPLES = IsiChannel([1, 0.5, 0.2], 14)(LINK.constellation.points[SYMBOLS])


@pytest.fixture(scope="module")
def iq():
    data = np.frombuffer(b"".join(PAYLOADS), np.uint8)
    clean = stream(data, viterbinet.radio_transmitter(source="stream"), output="complex64")
    noise = np.random.default_rng(0).standard_normal((len(clean), 2)) @ [0.03, 0.03j]
    return (clean + noise).astype(np.complex64)


@pytest.fixture
def warnings(monkeypatch):
    """What the blocks log, as (block, text)."""
    logged = []

    def logger(name):
        block = name.removeprefix("viterbinet.")
        return SimpleNamespace(warn=lambda text: logged.append((block, text)), error=print)

    monkeypatch.setattr(gr, "logger", logger)
    return logged


def loop(graph, *front, **options):
    """The separate blocks behind `front`: the first, the decoder and the trainer."""
    costs, decoder = viterbinet.likelihood(**options), viterbinet.frame_decoder()
    trainer = viterbinet.meta_trainer()
    graph.connect(*front, costs, viterbinet.trellis_detector(), decoder)
    graph.msg_connect(decoder, "frames", trainer, "frames")
    graph.msg_connect(trainer, "model", costs, "model")
    return (*front, costs)[0], decoder, trainer


def receivers(name, graph, iq):
    """The input, its samples a symbol, and the blocks for the samples, `pdus` and `status`."""
    if name == "loop":
        return SAMPLES, 1, *loop(graph)
    if name == "synchronizer":
        return iq, 4, *loop(graph, viterbinet.synchronizer(), sample_type="complex")
    block = getattr(viterbinet, name)()
    values = {"receiver": SAMPLES, "radio_receiver": iq, "frame_decoder": SYMBOLS}[name]
    return values, 4 if values is iq else 1, block, block, None if values is SYMBOLS else block


RECEIVERS = ["receiver", "radio_receiver", "frame_decoder", "loop", "synchronizer"]


def run_with_locks(graph, values, block, marks=()):
    """Lock and unlock four times in the stream, with no wait for the blocks to catch up."""
    gate = Gate(values, 0, marks)
    graph.connect(gate, block)
    graph.start()
    for fifth in range(1, 5):
        until(lambda: block._core._output is not None)
        gate.limit = len(values) * fifth // 5 - 300
        until(lambda: block._core.watcher.nitems_read(0) == gate.limit - gate.locked_at)
        graph.lock()
        gate.locked_at = gate.limit
        graph.unlock()
    gate.limit = len(values)
    finish(graph)
    assert block.error is None


@pytest.mark.parametrize("name", RECEIVERS)
def test_no_frame_is_lost_to_a_lock(name, iq, warnings):
    graph = gr.top_block()
    values, _, first, pdus, status = receivers(name, graph, iq)
    inbox, reports = Inbox(graph, pdus, "pdus"), status and Inbox(graph, status, "status")
    run_with_locks(graph, values, first)
    assert inbox.payloads() == PAYLOADS and not warnings
    assert not status or [one["frame"] for one in reports.messages()] == list(range(5))


def test_no_satellite_frame_is_lost_to_a_lock():
    form, graph = viterbinet.Ax100Format(), gr.top_block()
    symbols = np.concatenate([np.r_[np.arange(200) % 2, form.encode(one)] for one in PAYLOADS])
    block = viterbinet.fsk_decoder(form, 48000, 9600)
    inbox = Inbox(graph, block, "pdus")
    run_with_locks(graph, np.repeat(2 * symbols - 1, 5).astype(np.float32), block)
    assert inbox.payloads() == PAYLOADS


MODEL = viterbinet.train(*labelled(2000, seed=1), memory=4, likelihood="linear")
BYTES = np.frombuffer(b"".join(PAYLOADS) * 2, np.uint8)
STREAMS = {
    "detector": (lambda: viterbinet.detector(MODEL), SAMPLES, "uint8", 1),
    "likelihood": (lambda: viterbinet.likelihood(MODEL), SAMPLES, "float32", 16),
    "trellis_detector": (viterbinet.trellis_detector, MODEL.costs(SAMPLES), "uint8", 1),
    "bcjr_detector": (viterbinet.bcjr_detector, MODEL.costs(SAMPLES), "float32", 1),
    "isi_channel": (viterbinet.isi_channel, SAMPLES, "float32", 1),
    "blind_equalizer": (viterbinet.blind_equalizer, SAMPLES, "float32", 1),
    "fsk_demodulator": (
        lambda: viterbinet.fsk_demodulator(48000, 9600), np.repeat(SAMPLES, 5), "float32", 1
    ),
    "equalizer": (lambda: viterbinet.equalizer("bpsk"), SAMPLES + np.complex64(0), "complex64", 1),
    "frame_encoder": (lambda: viterbinet.frame_encoder(source="stream"), BYTES, "float32", 1),
}  # fmt: skip


@pytest.mark.parametrize("name", STREAMS)
def test_a_lock_changes_no_item_and_no_tag(name):
    make, values, output, width = STREAMS[name]
    kept, seen = [], []
    marks = [7, len(values) // 5 - 301, len(values) // 2]

    class Sink(StreamBlock):
        def _process(self, items):
            kept.append(items.copy())
            seen.extend((one.offset, one.key) for one in self._input_tags)
            return ()

    def through(feed):
        graph, block = gr.top_block(), make()
        graph.connect(block, Sink("sink", (output, (width,)) if width > 1 else output))
        feed(graph, block)
        result = np.concatenate(kept), seen.copy()
        kept.clear(), seen.clear()
        return result

    def plainly(graph, block):
        graph.connect(source(values, [tag(at, "mark", pmt.PMT_T) for at in marks]), block)
        run(graph)

    items, tags = through(plainly)
    locked_items, locked_tags = through(
        lambda *both: run_with_locks(both[0], values, both[1], marks)
    )
    assert locked_tags == tags and len(locked_items) == len(items) > 1000
    if name != "equalizer":  # It gives out early what a pause would hold up.
        np.testing.assert_array_equal(locked_items, items)


def time_tag(offset, seconds, fraction):
    return tag(
        offset, "rx_time", pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))
    )


@pytest.mark.parametrize("name", RECEIVERS)
def test_each_frame_has_the_time_of_its_first_sample(name, iq):
    graph = gr.top_block()
    values, sps, first, pdus, status = receivers(name, graph, iq)
    overflow, rate = 3 * LENGTH * sps - 500, 1000.0
    tags = [time_tag(0, 1_800_000_000, 0.5), tag(0, "rx_rate", pmt.from_double(rate))]
    graph.connect(source(values, [*tags, time_tag(overflow, 1_800_000_100, 0.0)]), first)
    inbox, reports = Inbox(graph, pdus, "pdus"), status and Inbox(graph, status, "status")
    run(graph)
    times = [metadata["rx_time"] for metadata, _ in inbox.messages()]
    lead = np.argmax(abs(values) > 0.3) if sps > 1 else 0  # The pulse shaper's delay.
    starts = lead + LENGTH * sps * np.arange(5)
    expected = np.where(starts < overflow, 0.5 + starts / rate, 100 + (starts - overflow) / rate)
    found = [seconds - 1_800_000_000 + fraction for seconds, fraction in times]
    np.testing.assert_allclose(found, expected, atol=(sps - 0.5) / rate)
    assert not status or [one["rx_time"] for one in reports.messages()] == times


def test_the_clock_with_no_rate_a_new_rate_and_bad_tags():
    clock = RxClock()
    clock.note([Tag(0, key, bad) for key in ("rx_time", "rx_rate") for bad in BAD_VALUES])
    assert clock.metadata(5) == {}
    clock.note([Tag(10, "rx_time", time_tag(0, 7, 0.25).value)])
    assert clock.metadata(5) == {}
    assert clock.metadata(40) == {"rx_time": (7, 0.25), "rx_time_offset": 30}
    clock.note([Tag(10, "rx_rate", pmt.from_long(8)), Tag(26, "rx_rate", pmt.from_double(2))])
    assert [clock.metadata(at)["rx_time"] for at in (12, 29)] == [(7, 0.5), (10, 0.75)]


BAD_VALUES = [
    pmt.PMT_NIL,
    pmt.from_double(np.nan),
    pmt.from_long(0),
    pmt.make_tuple(pmt.from_uint64(1), pmt.from_double(np.nan)),
    pmt.make_tuple(pmt.from_long(-1), pmt.from_double(0)),
]


def test_messages_are_what_pmt_itself_would_make():
    fields = {"a": 1, "b": -(1 << 40), "c": 0.1, "d": True, "e": False, "f": "é", "g": [1, 2]}
    assert pmt.equal(to_dict({**fields, "none": None}), pmt.to_pmt(fields))
    assert pmt.to_python(to_dict({"a": np.int32(3), "b": np.bool_(True)})) == {"a": 3, "b": True}
    assert pmt.is_pdu(to_pdu(b"", {})) and pmt.is_pdu(to_pdu(b"abc", fields))


def test_oversampled_iq_is_named_once(iq, warnings):
    assert receive(iq, sample_type="complex")[0] == []
    assert receive_in_loop(iq, sample_type="complex")[0] == []
    receive(np.tile(iq, 6), sample_type="complex")
    names = ["frame_decoder", "likelihood", "receiver", "receiver"]
    assert sorted(name for name, _ in warnings) == names
    for name, text in warnings:
        if name == "frame_decoder":  # `likelihood` finds no frame to pass on
            assert "the block before" in text
        else:
            assert "oversampled" in text and "synchronizer" in text


@pytest.mark.parametrize("unwired", ["frames", "model"])
def test_an_unwired_port_ends_a_lockstep_loop_at_once(unwired, warnings):
    graph = gr.top_block()
    costs, decoder, trainer = loop(graph)
    graph.connect(source(SAMPLES), costs)
    sender, taker = (decoder, trainer) if unwired == "frames" else (trainer, costs)
    graph.msg_disconnect(sender, unwired, taker, unwired)
    if unwired == "frames":
        graph.msg_disconnect(trainer, "model", costs, "model")  # Or it would never end.
    run(graph)
    assert f"in lockstep, connect {unwired}" in str(costs.error)
    assert "no meta_trainer is wired" in warnings[0][1]


class Beacon(viterbinet.FrameFormat):
    """A user's format, with only what docs/satellites.md asks for."""

    constellation = "bpsk"
    preamble = np.unpackbits(np.frombuffer(bytes.fromhex("1acffc1d"), np.uint8))
    max_symbols = 32 + 8 * 36

    def encode(self, payload):
        data = payload + zlib.crc32(payload).to_bytes(4, "big")
        return np.r_[self.preamble, np.unpackbits(np.frombuffer(data, np.uint8))]

    def decode(self, symbols, errors=None):
        payload = np.packbits(symbols[32 : self.max_symbols]).tobytes()[:32]
        sent = self.encode(payload)
        return viterbinet.Frame(payload, sent) if (sent == symbols[: len(sent)]).all() else None


@pytest.mark.parametrize(
    ("form", "size"),
    [
        (Beacon(), 32),
        (viterbinet.Ax100Format(), 60),
        (viterbinet.CcsdsFormat(), 223),
        (viterbinet.LinkFormat(code="convolutional"), 214),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_format_works_in_every_block(form, size):
    rng = np.random.default_rng(1)
    payloads = [rng.bytes(size) for _ in range(4)]
    gapped = [np.r_[rng.integers(2, size=150), form.encode(one)] for one in payloads]
    symbols = np.r_[np.concatenate(gapped), rng.integers(2, size=40)].astype(np.uint8)
    samples = IsiChannel([1, 0.4], 16)(2.0 * symbols - 1)
    assert receive(samples, frame_format=form)[0] == payloads
    assert receive_in_loop(samples, frame_format=form)[::2] == (payloads, [])
    graph, decoder = gr.top_block(), viterbinet.frame_decoder(form)
    graph.connect(source(symbols), decoder)
    inbox = Inbox(graph, decoder, "pdus")
    run(graph)
    assert inbox.payloads() == payloads


def test_a_slider_reaches_the_trainer():
    block, trainer = viterbinet.receiver(), viterbinet.meta_trainer()
    for one in (block, trainer):
        one.set_learning_rate(0.01)
        with pytest.raises(viterbinet.ViterbiNetError, match="threshold must be"):
            one.set_threshold(2)
        one.set_threshold(0)
    runs = receive(SAMPLES, block)[1], receive_in_loop(SAMPLES, trainer=trainer)[1]
    assert not any(one["updated"] for status in runs for one in status)
    assert any(one["updated"] for one in receive(SAMPLES)[1])


def test_likelihood_takes_the_model_s_rate_and_moves_the_tags():
    symbols = np.random.default_rng(0).integers(2, size=12_000)
    samples = IsiChannel(np.hanning(7), 6)(np.repeat(2.0 * symbols - 1, 3))
    model = viterbinet.train(samples[:9000], symbols[:3000], sps=3)
    tags = [tag(at, "mark", pmt.PMT_T) for at in (0, 30_000, 35_999)]
    graph, sink = gr.top_block(), blocks.vector_sink_b()
    chain = viterbinet.likelihood(model), viterbinet.trellis_detector("bpsk", model.trellis.memory)
    graph.connect(source(samples, tags), *chain, sink)
    run(graph, 1000)
    assert sink.data()[:-1] == list(model.detect(samples))[:-1]  # The last has no echo to go by.
    assert len(sink.data()) == len(symbols) and ser(np.array(sink.data()), symbols) < 0.01
    marks = [one.offset for one in sink.tags() if str(one.key) == "mark"]
    np.testing.assert_allclose(marks, [0, 10_000, 11_999], atol=2)
    with pytest.raises(viterbinet.ViterbiNetError, match=r"no frames|sample a symbol"):
        viterbinet.likelihood(model, frame_format=LINK)
