"""IQ through `synchronizer` and the separate blocks."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flowgraphs import Inbox, run, source, stream
from gnuradio import gr, viterbinet
from radio_links import listen, noise, propagate, send, transmit
from test_radio_formats import FORMATS


def listen_in_loop(iq, frame_format, memory=4, chunk=None, **options):
    """The payloads and the status messages, with default parameters where they serve."""
    graph, trainer = gr.top_block(), viterbinet.meta_trainer()
    synchronizer = viterbinet.synchronizer(frame_format, **options)
    costs = viterbinet.likelihood(
        frame_format=frame_format, sample_type="complex", memory=memory, **options
    )
    trellis = viterbinet.trellis_detector(frame_format.constellation, memory)
    decoder = viterbinet.frame_decoder(frame_format)
    graph.connect(source(iq.astype(np.complex64)), synchronizer, costs, trellis, decoder)
    graph.msg_connect(decoder, "frames", trainer, "frames")
    graph.msg_connect(trainer, "model", costs, "model")
    pdus, status = Inbox(graph, decoder, "pdus"), Inbox(graph, trainer, "status")
    run(graph, chunk)
    assert not [one.error for one in (synchronizer, costs, trellis, decoder, trainer) if one.error]
    return pdus.payloads(), status.messages()


@pytest.mark.parametrize(("constellation", "memory"), [("bpsk", 4), ("qpsk", 4), ("16qam", 2)])
def test_the_separate_blocks_deliver_with_the_radios_readings(constellation, memory):
    frame_format, payloads, iq = transmit(constellation, 20)
    received = propagate(iq, offset=0.4, snr_db=25)
    delivered, status = listen_in_loop(received, frame_format, memory)
    assert delivered == payloads
    for ours, whole in zip(status, listen(received, frame_format)[1], strict=True):
        for key in ("offset", "snr_db", "carrier_offset", "clock_offset_ppm", "level_db"):
            assert ours[key] == pytest.approx(whole[key], rel=0.02)


@pytest.mark.parametrize(
    ("constellation", "layout", "taps", "snr_db"),
    [
        ("bpsk", {}, [1, 0, 0, 0, 2, 0, 0, 0, 1], 6.6),
        ("qpsk", {}, [1], 7.5),
        ("qpsk", {"code": "convolutional"}, [1], 1.3),
    ],
)
def test_half_a_decibel_more_makes_up_for_the_separate_blocks(constellation, layout, taps, snr_db):
    frame_format, _, iq = transmit(constellation, 16, **layout)
    whole = listen(propagate(iq, taps=taps, snr_db=snr_db), frame_format)[0]
    separate = listen_in_loop(propagate(iq, taps=taps, snr_db=snr_db + 0.5), frame_format)[0]
    assert len(separate) >= len(whole) >= 6


@pytest.mark.parametrize("name", FORMATS)
def test_any_format_goes_through(name):
    frame_format, payloads = FORMATS[name]
    received = propagate(send(frame_format, payloads), taps=[1], snr_db=25)
    assert listen_in_loop(received, frame_format, chunk=500)[0] == payloads


def test_live_blocks_deliver_too():
    frame_format, payloads, iq = transmit("bpsk", 20)
    assert listen_in_loop(propagate(iq), frame_format, feedback="live")[0] == payloads


def test_the_samples_are_the_symbols_with_a_margin():
    frame_format, payloads, iq = transmit("qpsk", 2)
    received = propagate(iq, taps=[3j], snr_db=30)
    samples = stream(received, viterbinet.synchronizer(frame_format), output="complex64")
    first = samples.reshape(2, 16 + frame_format.max_symbols + 16)[0]
    sent = frame_format.constellation.points[frame_format.encode(payloads[0])]
    design = np.lib.stride_tricks.sliding_window_view(np.pad(sent, (3, 0)), 4)[:, ::-1]
    taps = np.linalg.lstsq(design, first[16:-16], rcond=None)[0]
    assert taps[0] == pytest.approx(1, abs=0.02)
    assert not first[:16].any() and not first[-16:].any()
    assert abs(first[16:-16] - np.convolve(sent, taps)[:-3]).max() < 0.2


def test_noise_gives_no_samples():
    assert not len(stream(noise(100_000), viterbinet.synchronizer(), output="complex64"))


@pytest.mark.parametrize("options", [{"memory": 9}, {"feedback": "no"}, {"carrier_offset": 3}])
def test_bad_settings_are_refused(options):
    with pytest.raises(viterbinet.ViterbiNetError, match=next(iter(options))):
        viterbinet.synchronizer(**options)


def test_the_example_delivers_every_frame(tmp_path, monkeypatch):
    root = Path(__file__).parent.parent
    monkeypatch.setenv("GRC_BLOCKS_PATH", str(root / "gr-viterbinet/grc"))
    example = root / "examples/synchronizer_link.grc"
    subprocess.check_output([sys.executable, shutil.which("grcc"), "-o", tmp_path, example])
    output = subprocess.check_output([sys.executable, tmp_path / "synchronizer_link.py"], text=True)
    assert "Delivered 100 of 100 frames" in output
