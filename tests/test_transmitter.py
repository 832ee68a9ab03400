"""`radio_transmitter` and `frame_encoder`: the waveform, bursts, pauses and users' formats."""

import time
import zlib
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pmt
import pytest
from flowgraphs import stream
from gnuradio import blocks, gr, pdu, viterbinet
from gnuradio.filter import firdes
from gnuradio.viterbinet.blocks.stream import StreamBlock
from gnuradio.viterbinet.framing.packets import Joiner, Segmenter
from radio_links import listen
from scipy import signal
from test_scheduler import Gate

LINK = viterbinet.LinkFormat("qpsk")
DATA = np.random.default_rng(0).integers(256, size=700, dtype=np.uint8)


class BeaconFormat(viterbinet.FrameFormat):
    """A sync word, 32 bytes and their CRC-32. It does not state its payload size."""

    constellation = "bpsk"
    preamble = np.unpackbits(np.array([0x2D, 0xD4, 0xC3, 0xA5], np.uint8))
    max_symbols = 8 * (4 + 32 + 4)

    def encode(self, payload):
        body = payload + zlib.crc32(payload).to_bytes(4, "big")
        return np.concatenate([self.preamble, np.unpackbits(np.frombuffer(body, np.uint8))])

    def decode(self, symbols, doubt=None):
        payload = np.packbits(symbols[32 : 32 + 8 * 32]).tobytes()
        sent = self.encode(payload)
        is_sound = np.array_equal(sent[32:], symbols[32 : self.max_symbols])
        return viterbinet.Frame(payload, sent) if is_sound else None


def wait_for(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def sending_pdus(sender, sink):
    """The running flowgraph, and a function that sends a payload."""
    graph, relay = gr.top_block(), pdu.pdu_remove(pmt.intern("unused"))
    graph.connect(sender, sink)
    graph.msg_connect(relay, "pdus", sender, "pdus")

    def send(payload):
        vector = pmt.init_u8vector(len(payload), list(payload))
        relay._post(pmt.intern("pdus"), pmt.cons(pmt.make_dict(), vector))

    graph.start()
    try:
        yield graph, send
    finally:
        graph.stop()
        graph.wait()
    assert sender.error is None


def tags_of(sink, key):
    tags = (tag for tag in sink.tags() if str(tag.key) == key)
    return [(tag.offset, pmt.to_python(tag.value)) for tag in tags]


def wait_for_bursts(sink, count):
    wait_for(lambda: len(tags_of(sink, "tx_eob")) == count)


@pytest.mark.parametrize("sps", [4, 2.5, 6.82])
def test_the_pulses_are_gnu_radios_root_raised_cosines(sps):
    points = stream(DATA, viterbinet.frame_encoder(LINK, source="stream"), output="complex64")
    sender = viterbinet.radio_transmitter(LINK, sps, source="stream")
    iq = stream(DATA, sender, output="complex64")
    up = round(100 * sps)
    taps = firdes.root_raised_cosine(1, up, 1, 0.35, 12 * up + 1)
    expected = signal.upfirdn(taps, points, up, 100)
    got = iq[: len(expected)]
    assert abs(np.vdot(got, expected)) / np.linalg.norm(got) / np.linalg.norm(expected) > 0.9999
    assert 0.7 < abs(iq).max() <= 0.9
    assert len(iq) == np.ceil((len(points) + 128) * sps)


@pytest.mark.parametrize(("sps", "buffer_samples"), [(4, 0), (3.3, 4096), (32, 131072)])
def test_bursts_are_tagged_and_fill_whole_buffers(sps, buffer_samples):
    sender = viterbinet.radio_transmitter(LINK, sps, buffer_samples=buffer_samples)
    sink, sent = blocks.vector_sink_c(), [b"hi", DATA.tobytes()]
    with sending_pdus(sender, sink) as (_, send):
        for count, payload in enumerate(sent, 1):
            send(payload)
            wait_for_bursts(sink, count)
    iq = np.array(sink.data(), np.complex64)
    (first, short), (second, long) = tags_of(sink, "packet_len")
    assert (first, second, len(iq)) == (0, short, short + long)
    assert tags_of(sink, "tx_sob") == [(0, True), (short, True)]
    assert tags_of(sink, "tx_eob") == [(short - 1, True), (len(iq) - 1, True)]
    assert short % (buffer_samples or 1) == long % (buffer_samples or 1) == 0
    assert listen(iq, LINK, sps)[0] == sent


def test_the_sliders_move_the_signal_and_scale_it():
    sender, sink = viterbinet.radio_transmitter(LINK, 8), blocks.vector_sink_c()
    with sending_pdus(sender, sink) as (_, send):
        send(b"one")
        wait_for_bursts(sink, 1)
        sender.set_carrier_offset(-2)
        sender.set_amplitude(0.3)
        send(b"two")
        wait_for_bursts(sink, 2)
    before, after = np.split(np.array(sink.data()), 2)
    assert after.std() / before.std() == pytest.approx(1 / 3, rel=0.02)
    frequencies = [np.angle(np.vdot(iq[:-1], iq[1:])) / (2 * np.pi) for iq in (before, after)]
    assert frequencies == pytest.approx([0, -2 / 8], abs=0.005)


def frames_in(symbols, frame_format=LINK):
    rows = np.array(symbols, np.uint8).reshape(-1, frame_format.max_symbols)
    return [frame_format.decode(row) for row in rows]


class Keeper(StreamBlock):
    """A sink of ours. Unlike a stock one, it keeps what is in its buffer at `unlock()`."""

    def __init__(self, item_type):
        self.items = np.empty(0, item_type)
        super().__init__("keeper", item_type)

    def _process(self, items):
        self.items = np.concatenate([self.items, items])
        return ()


@pytest.mark.parametrize("delay", [0, 0.1])
def test_pdus_keep_their_numbers_through_lock_and_unlock(delay):
    """With a delay, the sink is stopped before the encoder has worked at all since `unlock()`."""
    sender, sink = viterbinet.frame_encoder(LINK, "byte"), Keeper(np.uint8)
    work = sender.handle_general_work
    sender.handle_general_work = lambda *arguments: time.sleep(delay) or work(*arguments)
    with sending_pdus(sender, sink) as (graph, send):
        send(DATA.tobytes())
        wait_for(lambda: len(sink.items))
        for _ in range(3):
            send(DATA.tobytes())
            time.sleep(delay / 4)
            graph.lock()
            graph.unlock()
        wait_for(lambda: len(sink.items) == 16 * LINK.max_symbols)
    frames = frames_in(sink.items)
    assert [frame.sequence for frame in frames] == list(range(16))
    assert b"".join(frame.payload for frame in frames) == 4 * DATA.tobytes()


def test_a_stream_is_the_same_through_lock_and_unlock():
    expected = stream(DATA, viterbinet.radio_transmitter(LINK, source="stream"), output="complex64")
    graph, gate, sink = gr.top_block(), Gate(DATA, 0), Keeper(np.complex64)
    graph.connect(gate, viterbinet.radio_transmitter(LINK, source="stream"), sink)
    graph.start()
    for frames, gate.limit in enumerate((300, 500), 1):
        wait_for(lambda count=frames: len(sink.items) == 4 * count * LINK.max_symbols)
        graph.lock()
        graph.unlock()
    gate.limit = len(DATA)
    graph.wait()
    assert np.array_equal(sink.items, expected)


@pytest.mark.parametrize("seed", range(5))
def test_pauses_give_each_byte_at_once_and_only_once(seed):
    rng, data = np.random.default_rng(seed), DATA.tobytes()
    cuts = sorted({0, 214, len(data), *rng.integers(len(data), size=8)})
    segmenter, joiner, got, whole = Segmenter(LINK, 214), Joiner(), b"", {}

    def take(frames):
        nonlocal got
        for frame in map(LINK.decode, frames):
            got += joiner.add(frame)
            whole.update({} if frame.partial else {frame.sequence: frame.payload})

    for start, end in pairwise(cuts):
        take(segmenter.push(data[start:end]))
        if rng.random() < 0.7:
            take(segmenter.pause())
            assert got == data[:end]
            assert not list(segmenter.pause())
    take(segmenter.finish())
    assert got == data
    assert whole == {n: data[214 * n : 214 * (n + 1)] for n in range(4)}


def test_a_users_format_takes_a_stream():
    encoder = viterbinet.frame_encoder(BeaconFormat(), "byte", "stream")
    frames = frames_in(stream(DATA[:70], encoder), BeaconFormat())
    assert b"".join(frame.payload for frame in frames) == DATA[:70].tobytes() + bytes(26)


def test_a_users_format_goes_over_the_radio_and_a_pdu_too_long_is_dropped():
    sink, payload = blocks.vector_sink_c(), DATA[:32].tobytes()
    with sending_pdus(viterbinet.radio_transmitter(BeaconFormat()), sink) as (_, send):
        send(bytes(33))
        send(payload)
        wait_for_bursts(sink, 1)
    assert listen(sink.data(), BeaconFormat())[0] == [payload]


def test_a_stream_needs_a_payload_size():
    class Undecodable(BeaconFormat):
        def decode(self, symbols, doubt=None):
            return None

    with pytest.raises(viterbinet.ViterbiNetError, match="give the format a payload_bytes"):
        viterbinet.frame_encoder(Undecodable(), source="stream")
    Undecodable.payload_bytes = 32
    assert len(stream(DATA[:64], viterbinet.frame_encoder(Undecodable(), "byte", "stream"))) == 640


@pytest.mark.parametrize(
    "options",
    [{"carrier_offset": 2.1}, {"amplitude": 2}, {"buffer_samples": -1}, {"length_tag_name": 3}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(viterbinet.ViterbiNetError, match=f"{next(iter(options))} must be"):
        viterbinet.radio_transmitter(**options)
