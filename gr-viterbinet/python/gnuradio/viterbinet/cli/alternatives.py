"""When nothing decodes: trying other constellations, codes and symbol rates on an excerpt."""

from collections import deque
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from gnuradio import gr

from ..base.arrays import Array
from ..base.constellation import NAMES
from ..base.errors import ViterbiNetError
from ..blocks.guard import Pmt
from ..blocks.receivers import radio_receiver, receiver
from ..framing.link import CODES, LinkFormat
from .flowgraph import ChunkSource, MessageSink, run_flowgraph
from .link import DEFAULT_SPS, Link

# The excerpt is 16 MB, in pieces: two whole frames at up to 450 samples a symbol. A trial reads a
# few frames' worth of it. More would only make a failure slower to report.
_PIECES, _PIECE_SAMPLES = 32, 1 << 16
_TRIAL_FRAMES = 4
_SPECTRUM_SAMPLES = 1 << 19
_COARSE_ERROR = 0.005  # The most by which `measure_baud` is off, as a fraction.
_CLOCK_ERROR = 1.5e-4  # Rates this close are the same to the receiver, and to a cheap crystal.


class Excerpt:
    """Keeps the strongest stretch of a stream, in bounded memory."""

    def __init__(self) -> None:
        self._filling: list[Array] = []
        self._filled = 0
        self._latest: deque[tuple[Array, float]] = deque(maxlen=_PIECES)  # With their energies.
        self._best: list[Array] = []
        self._best_energy = -1.0

    def add(self, samples: Array) -> None:
        while len(samples):
            part, samples = np.split(samples, [_PIECE_SAMPLES - self._filled])
            self._filling.append(np.nan_to_num(part, posinf=0, neginf=0))
            self._filled += len(part)
            if self._filled == _PIECE_SAMPLES:
                self._close_piece()

    def samples(self) -> Array:
        if self._filling:
            self._close_piece()
        return np.concatenate(self._best) if self._best else np.empty(0, np.complex64)

    def _close_piece(self) -> None:
        piece, self._filling, self._filled = np.concatenate(self._filling), [], 0
        self._latest.append((piece, len(piece) * float(_power(piece).mean())))
        energy = sum(energy for _, energy in self._latest)
        if energy >= self._best_energy:
            self._best, self._best_energy = [piece for piece, _ in self._latest], energy


def flags_that_decode(samples: Array, given: Link) -> str | None:
    """The flags to change so that a frame decodes from these samples, if any do."""
    if not len(samples):
        return None
    name, code = given.format.constellation.name, given.format.code or "none"
    # One axis of QPSK, turned a little, is 4-PAM with the same bits. So complex ones go first.
    others = sorted(NAMES, key=lambda one: "pam" in one)
    names, codes = dict.fromkeys([name, *others]), dict.fromkeys([code, *CODES])
    rates = [given.sps]
    if np.iscomplexobj(samples):  # The last two need no sample rate.
        measured = _measured_sps(_strongest(samples, _SPECTRUM_SAMPLES), given)
        rates = [measured or given.sps, given.sps, DEFAULT_SPS, 1]
    for sps, other_name, other_code in product(dict.fromkeys(rates), names, codes):
        changes = [f"--constellation {other_name}"] * (other_name != name)
        changes += [f"--code {other_code}"] * (other_code != code)
        changes += [_rate_flag(sps, given)] * (sps != given.sps)
        trial = replace(given, format=LinkFormat(other_name, code=other_code), sps=sps, offset=None)
        if (changes or given.offset is not None) and _decodes(samples, trial):
            advice = [" ".join(changes), "no --offset" * (given.offset is not None)]
            return " and ".join(filter(None, advice))
    return None


def receiver_for(link: Link, sample_type: str, **options: Any) -> Any:
    """The block for plain points, or the one for IQ."""
    if link.sps == 1:
        return receiver(link.format, sample_type=sample_type, **options)
    return radio_receiver(link.format, link.sps, carrier_offset=link.carrier_offset, **options)


def _measured_sps(samples: Array, link: Link) -> float | None:
    """From the symbol rate's spectral line, as the roundest number that is near enough."""
    from ..dsp.baud import measure_baud  # SciPy is slow to import, and only a failure needs it.

    coarse = measure_baud(samples, highest=0.51)
    if coarse is None:
        return None
    # The receiver needs the rate ten times as exactly, which takes one long transform.
    size, power = 1 << (4 * len(samples)).bit_length(), _power(samples)
    first, last = (round(coarse * size * (1 + side * _COARSE_ERROR)) for side in (-1, 1))
    line = abs(np.fft.fft(power - power.mean(), size)[first : last + 1])
    sps = max(size / (first + int(line.argmax())), 2)
    if link.samp_rate:
        simple = [link.samp_rate / float(f"{link.samp_rate / sps:.{n}g}") for n in range(1, 7)]
    else:
        simple = [float(f"{sps:.{n}g}") for n in range(1, 7)]
    return next(one for one in (link.sps, *simple) if abs(one / sps - 1) < _CLOCK_ERROR)


def _rate_flag(sps: float, link: Link) -> str:
    if link.samp_rate and sps != 1:
        return f"--baud {link.samp_rate / sps:.7g}"
    return f"--sps {sps:.7g}"


def _decodes(samples: Array, link: Link) -> bool:
    sample_type = "complex" if np.iscomplexobj(samples) else "float"
    try:
        block = receiver_for(link, sample_type, likelihood="linear")
    except ViterbiNetError:  # Such as a complex constellation in real samples.
        return False
    part = _strongest(samples, round(_TRIAL_FRAMES * link.format.max_symbols * link.sps))
    pdus: list[Pmt] = []
    source, sink = ChunkSource(iter([part]), part.dtype.type), MessageSink(pdus.append)
    top = gr.top_block()
    top.connect(source, block)
    top.msg_connect(block, "pdus", sink, "in")
    run_flowgraph(top, [])
    sink.drain()
    return bool(pdus)


def _strongest(samples: Array, count: int) -> Array:
    """The `count` samples with the most energy, and an eighth more on each side."""
    step = max(count // 8, 1)
    if len(samples) <= count + 2 * step:
        return samples
    energies = np.add.reduceat(_power(samples), np.arange(0, len(samples), step))
    first = int(np.convolve(energies, np.ones(8), "valid").argmax())
    return samples[max(first - 1, 0) * step : (first + 9) * step]


def _power(samples: Array) -> Array:
    return np.square(abs(samples), dtype=float)
