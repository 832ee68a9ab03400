"""Small simulated signals that take each receiver down its paths, so that all is compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, channels, gr

from ..adaptive.training import train
from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import ViterbiNetError
from ..base.kernel_list import note_rare_paths
from ..blocks.equalizer import equalizer
from ..blocks.likelihood import likelihood
from ..blocks.receivers import fsk_decoder, radio_receiver, receiver
from ..blocks.transmitters import radio_transmitter
from ..blocks.trellis_detectors import bcjr_detector
from ..channels import IsiChannel
from ..dsp.interpolator import interpolate_cubic
from ..framing.ax25 import Ax25Format
from ..framing.ccsds import Ax100Format
from ..framing.format import FrameFormat
from ..framing.link import LinkFormat
from ..study.classical.equalizer import feed_back
from ..trellis.structure import Trellis
from ..trellis.viterbi import viterbi
from .flowgraph import run_flowgraph

_MAX_SPS = 32  # More would only take longer.
_TAPS = np.array([1, 0.6, -0.3])


def rehearse_radio(frame_format: LinkFormat, sps: float, **options: Any) -> None:
    """Call it before a radio opens, which would overflow while code is loaded and compiled.

    The frames have an echo and noise, and the fifth of the six fades. `options` are those of
    `radio_receiver`.
    """
    sps = min(sps, _MAX_SPS)
    payload = np.random.default_rng(0).bytes(6 * frame_format.payload_bytes)
    transmitter = radio_transmitter(frame_format, sps, source="stream")
    gains = blocks.vector_source_c([1] * 9 + [0] + [1] * 3)  # One for each half of a frame.
    held = blocks.repeat(gr.sizeof_gr_complex, round(sps * frame_format.max_symbols / 2))
    fade = blocks.multiply_cc()
    channel = channels.channel_model(0.1 * sps**0.5, taps=[1, *[0] * round(sps), 0.7])
    block = radio_receiver(frame_format, sps, **options)
    top = gr.top_block()
    top.connect(blocks.vector_source_b(list(payload)), transmitter, fade, channel, block)
    top.connect(gains, held, (fade, 1))
    top.msg_connect(block, "status", blocks.message_debug(), "store")
    run_flowgraph(top, [transmitter, block])


def _radio() -> None:
    top, link = gr.top_block(), [radio_transmitter(source="stream"), radio_receiver()]
    top.connect(blocks.vector_source_b([0] * 500), *link)
    run_flowgraph(top, link)
    note_rare_paths()
    rehearse_radio(LinkFormat(), 4)
    rehearse_radio(LinkFormat("qpsk"), 10.5, likelihood="density")
    rehearse_radio(LinkFormat(code="convolutional"), 4)


def _satellites() -> None:
    rng = np.random.default_rng(0)
    clean = np.repeat(2.0 * np.concatenate(_frames(Ax100Format(), 99, 2)) - 1, 5)
    _feed(clean, partial(fsk_decoder, Ax100Format(), 48000, 9600))
    note_rare_paths()
    for frame_format in (Ax100Format(), Ax25Format()):
        symbols = np.concatenate([*_frames(frame_format, 99, 3), rng.integers(2, size=3000)])
        audio = np.repeat(2.0 * symbols - 1, 5) + 0.8 * rng.standard_normal(5 * len(symbols))
        _feed(audio.astype(np.float32), partial(fsk_decoder, frame_format, 48000, 9600))
    iq = np.exp(0.4j * np.cumsum(np.repeat(2.0 * symbols - 1, 5))).astype(np.complex64)
    _feed(iq, partial(fsk_decoder, frame_format, 48000, 9600, "complex"))


def _symbol_rate() -> None:
    links = [
        (LinkFormat(), _TAPS, "gaussian"),
        (LinkFormat(), _TAPS, "stable"),
        (LinkFormat("qpsk"), _TAPS * 1j, "gaussian"),
        (LinkFormat(code="convolutional"), _TAPS, "gaussian"),
    ]
    for frame_format, taps, noise in links:
        points = frame_format.constellation.points[np.concatenate(_frames(frame_format, 99, 4))]
        points[-1500:-1000] = 0
        _feed(IsiChannel(taps, 14, noise)(points), partial(receiver, frame_format, memory=3))


def _models() -> None:
    for name, taps in (("bpsk", _TAPS), ("qpsk", _TAPS * 1j)):
        constellation = Constellation.of(name)
        symbols = np.random.default_rng(0).integers(constellation.order, size=12_000)
        samples = IsiChannel(taps, 10)(constellation.points[symbols])
        for sps, kind in ((1, "linear"), (1, "density"), (2, "auto"), (9, "linear")):
            received = np.repeat(samples, sps)
            model = train(
                received[: 3000 * sps], symbols[:3000], constellation=name, likelihood=kind, sps=sps
            )
            model.detect(received)
            model.detect(received, traceback=False)
            with suppress(ViterbiNetError):  # Not every kind has a reduced-state search.
                model.detect(received, survivors=2)
            soft = partial(bcjr_detector, name, model.trellis.memory)
            _feed(received, partial(likelihood, model), soft)
    viterbi(Trellis.of([-1, 0, 1], 2)).run(np.zeros((1, 9)))  # An order that is no power of two.
    # For `compare`, which reads real samples, and the parts of complex ones.
    feed_back(*np.ones((4, 2), complex))
    for values in (np.ones(4), np.ones(4, complex).real):
        interpolate_cubic(values, np.ones(1), 1, 0)


def _own_link() -> None:
    """Bursts with gaps between them, of which one has lost its tag; and then with no tags."""
    symbols = np.random.default_rng(0).integers(4, size=(8, 900))
    symbols[:, :64] = symbols[0, :64]
    points = Constellation.of("qpsk").points[symbols] * (np.arange(900) < 500)
    samples = np.repeat(IsiChannel(_TAPS * 1j, 10)(points.ravel()), 4)
    key = pmt.intern("start")
    tags = [
        gr.python_to_tag({"offset": 4 * 900 * burst, "key": key, "value": pmt.PMT_T})
        for burst in (0, 1, 2, 3, 5, 6, 7)
    ]
    _feed(samples, partial(equalizer, "qpsk", 4, points[0, :64], "start"), tags=tags)
    _feed(samples[::4], partial(equalizer, "qpsk"))


# By the names in `base/kernels.json`, with what they are for.
REHEARSALS: dict[str, tuple[Callable[[], None], str]] = {
    "radio": (_radio, "the radio link"),
    "satellites": (_satellites, "FSK decoding"),
    "symbol rate": (_symbol_rate, "frames at one sample a symbol"),
    "models": (_models, "training and detection"),
    "own link": (_own_link, "the equalizer"),
}


def _frames(frame_format: FrameFormat, size: int, count: int) -> list[Array]:
    return [frame_format.encode(bytes(range(first, first + size))) for first in range(count)]


def _feed(samples: Array, *makers: Callable[[], Any], tags: Any = ()) -> None:
    """Through a chain of new blocks."""
    top = gr.top_block()
    source = blocks.vector_source_c if np.iscomplexobj(samples) else blocks.vector_source_f
    chain = [make() for make in makers]
    top.connect(source(samples.tolist(), tags=tags), *chain)
    outputs = chain[-1].output_signature()
    if outputs.max_streams():
        top.connect(chain[-1], blocks.null_sink(outputs.sizeof_stream_item(0)))
    else:
        top.msg_connect(chain[-1], "status", blocks.message_debug(), "store")
    run_flowgraph(top, chain)
