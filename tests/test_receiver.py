import time

import numpy as np
import pmt
import pytest
from flowgraphs import Inbox, receive, receive_in_loop, run, source, stream, viterbi
from gnuradio import gr, viterbinet
from gnuradio.viterbinet import BareFormat, LinkFormat, Trellis, train
from gnuradio.viterbinet.channels import IsiChannel, fading_taps
from gnuradio.viterbinet.frontends.symbol_rate import SymbolRateFrontEnd
from signals import TAPS, labelled, pieces, transmission

LENGTH = LinkFormat().max_symbols


def pdu(data):
    return pmt.cons(pmt.make_dict(), pmt.init_u8vector(len(data), list(data)))


@pytest.mark.parametrize(
    ("constellation", "noise", "snr_db"), [("bpsk", "gaussian", 9), ("ook", "poisson", 31)]
)
def test_tracking_loses_fewer_frames_than_viterbi_told_the_taps(constellation, noise, snr_db):
    frame_format, trellis = LinkFormat(constellation), Trellis.of(constellation, 4)
    samples, payloads = transmission(100, None, snr_db, noise, frame_format)
    truth, told = IsiChannel(fading_taps(100), snr_db, noise), 0
    for block, heard in enumerate(samples.reshape(100, -1)):
        decisions = viterbi(trellis, truth.true_costs(heard, trellis, block))
        told += frame_format.decode(decisions) is not None
    received, status = receive(samples, frame_format=frame_format)
    assert set(received) <= set(payloads)
    assert told <= len(received) < 100
    assert status[-1]["likelihood"] == ("linear" if noise == "gaussian" else "density")


def test_a_model_trained_once_loses_about_half():
    samples, payloads = transmission(100)
    assert receive(samples)[0] == payloads
    received, status = receive(samples, tracking="off")
    assert 30 < len(received) < 70
    assert [one["updated"] for one in status] == [True] + [False] * 99


@pytest.mark.parametrize("options", [{}, {"tracking": "paper"}])
def test_the_separate_blocks_give_what_the_receiver_gives(options):
    samples, _ = transmission(30, snr_db=9)
    received, status = receive(samples, memory=4, **options)
    assert 15 < len(received) < 30
    assert receive_in_loop(samples, **options) == (received, status, [])
    assert receive_in_loop(samples, chunk=500, **options) == (received, status, [])
    assert receive(samples, memory=4, chunk=101, **options) == (received, status)


def test_captures_do_not_depend_on_how_the_stream_is_cut():
    rng = np.random.default_rng(0)
    for _ in range(10):
        gap = rng.normal(size=rng.integers(3000)).astype(np.float32)
        samples = np.concatenate([gap, transmission(3, TAPS)[0], gap, transmission(1, TAPS)[0]])
        finder = SymbolRateFrontEnd(LinkFormat(), np.float32)
        found = [one for piece in pieces(samples, rng) for one in finder.push(piece)]
        starts = len(gap) + LENGTH * np.arange(4) + [0, 0, 0, len(gap)]
        assert [capture.offset for capture in found] == list(starts)
        for capture in found:
            assert list(capture.samples[16:2000]) == list(samples[capture.offset :][:1984])


def test_status_tells_what_happened_to_each_frame():
    samples, _ = transmission(3, [1], 30)
    samples[LENGTH + 500 : LENGTH + 1500] *= -1
    samples[2 * LENGTH + 96 + 8 * np.array([10, 20, 30])] *= -1
    first, second, third = receive(samples, tracking="paper")[1]
    assert (first["decoded"], first["corrected_bytes"], first["ser"]) == (True, 0, 0)
    assert (second["decoded"], second["offset"], second["frame"]) == (False, LENGTH, 1)
    assert (third["corrected_bytes"], third["updated"]) == (3, True)
    assert third["ser"] == pytest.approx(3 / 2136)
    assert first["snr_db"] == pytest.approx(30, abs=0.5)
    assert third["snr_db"] == pytest.approx(-10 * np.log10(1e-3 + 3 * 2**2 / LENGTH), abs=0.5)


def test_the_threshold_stops_updates():
    received, status = receive(transmission(4)[0], threshold=0)
    assert len(received) == 4
    assert not any(one["updated"] for one in status)


@pytest.mark.parametrize("constellation", ["bpsk", "qpsk"])
def test_a_sudden_change_costs_at_most_its_own_frame(constellation):
    frame_format, rng = LinkFormat(constellation), np.random.default_rng(5)
    taps = rng.normal(size=(8, 4)) + (constellation == "qpsk") * 1j * rng.normal(size=(8, 4))
    taps /= np.linalg.norm(taps, axis=1, keepdims=True)
    payloads = [rng.bytes(214) for _ in range(32)]
    symbols = np.concatenate([frame_format.encode(payload) for payload in payloads])
    hold = frame_format.max_symbols * 9 // 2
    samples = IsiChannel(np.real_if_close(taps), 16, block_symbols=hold)(
        frame_format.constellation.points[symbols]
    )
    lost = set(payloads) - set(receive(samples, frame_format=frame_format)[0])
    assert lost <= {payloads[index] for index in (4, 13, 22, 31)}


def test_a_receiver_joins_at_any_frame():
    samples, payloads = transmission(30)
    assert receive(samples[20 * LENGTH + 777 :])[0] == payloads[21:]


@pytest.mark.parametrize(
    "frame_format",
    [
        LinkFormat("4pam", 31, 15, 64),
        LinkFormat("8psk", 100, 80),
        LinkFormat("16qam", 255, 239, 200),
    ],
    ids=repr,
)
def test_other_frame_formats_are_received(frame_format):
    samples, payloads = transmission(8, [1, -0.5], 26, frame_format=frame_format)
    assert receive(samples, frame_format=frame_format)[0] == payloads


@pytest.mark.parametrize("tracking", ["paper", "soft"])
def test_bare_frames_are_tracked_from_a_stored_model(tracking):
    model = train(*labelled(5000, fading_taps(1), 12, seed=3))
    samples, payloads = transmission(40, frame_format=BareFormat())
    options = {"frame_format": BareFormat(), "model": model, "tracking": tracking}
    assert receive(samples, **options)[0] == payloads
    assert receive_in_loop(samples, **options)[0] == payloads


def test_a_receivers_model_serves_a_detector(tmp_path):
    receiver = viterbinet.receiver()
    receive(transmission(3, [0.5, 1, 0.3])[0], receiver)
    receiver.model.save(tmp_path / "model.npz")
    samples, payloads = transmission(3, [0.5, 1, 0.3], seed=1)
    graph, decoder = gr.top_block(), viterbinet.frame_decoder()
    graph.connect(source(samples), viterbinet.detector(tmp_path / "model.npz"), decoder)
    inbox = Inbox(graph, decoder, "pdus")
    run(graph)
    assert inbox.payloads() == payloads


def test_live_feedback_follows_the_fading():
    samples, payloads = transmission(60)
    assert receive(samples, feedback="live")[0] == payloads
    received, status, errors = receive_in_loop(samples, feedback="live")
    assert (received, errors) == (payloads, [])
    assert any(one["updated"] for one in status)


def test_a_stream_of_bytes_comes_back_with_its_last_frame_marked():
    data = np.random.default_rng(0).integers(256, size=1000, dtype=np.uint8)
    samples = stream(data, viterbinet.frame_encoder(source="stream"), output="float32", chunk=90)
    graph, receiver = gr.top_block(), viterbinet.receiver()
    graph.connect(source(samples), receiver)
    inbox = Inbox(graph, receiver, "pdus")
    run(graph)
    assert b"".join(inbox.payloads()) == data.tobytes()
    assert [(meta["sequence"], meta["last"]) for meta, _ in inbox.messages()] == [
        (sequence, sequence == 4) for sequence in range(5)
    ]


def test_pdus_arrive_while_the_stream_idles_and_bad_ones_cost_nothing():
    """The last packet waits for no later one, and a large one does not freeze the flowgraph."""
    graph, encoder, receiver = gr.top_block(), viterbinet.frame_encoder(), viterbinet.receiver()
    graph.connect(encoder, viterbinet.isi_channel([0.3, 0.4, 1, 0.3], 15), receiver)
    inbox, rng = Inbox(graph, receiver, "pdus"), np.random.default_rng(0)
    packets = [b"first", b"", rng.bytes(65536), b"last"]
    malformed = [pmt.PMT_T, pmt.cons(pmt.PMT_NIL, pmt.make_f32vector(3, 0)), pdu(bytes(65537))]
    graph.start()
    try:
        for message in (pdu(packets[0]), *malformed, *map(pdu, packets[1:])):
            encoder.to_basic_block()._post(pmt.intern("pdus"), message)
        deadline = time.monotonic() + 120
        while len(inbox.payloads()) < len(packets) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert inbox.payloads() == packets
    finally:
        graph.stop()
        graph.wait()
