"""GNU Radio's stock receiver as a baseline: symbol_sync, a Costas loop and a trained equalizer.

It gets what ours has to find: the level, the carrier offset to start from, where each frame is,
and frames to settle on that do not count. Its settings are searched on the channel in question.
Its soft outputs go to the same Reed-Solomon decoder, erasures and second guesses included.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, digital, gr
from gnuradio import filter as gr_filter
from gnuradio.viterbinet.base.arrays import Array
from radio_channels import IDLE_SYMBOLS, SPS, through
from scipy.signal import correlate

SETTLING_FRAMES = 20

_MATCHED_TAPS = gr_filter.firdes.root_raised_cosine(1, SPS, 1, 0.35, 11 * SPS)
_REHEARSED, _REHEARSALS = range(8, 12), 50


@dataclass(frozen=True)
class Settings:
    detector: str = "TED_SIGNAL_TIMES_SLOPE_ML"
    clock_bandwidth: float = 0.002
    carrier_bandwidth: float = 0.0003
    sps: int = 2  # Into the equalizer.
    forward_symbols: int = 7
    lookahead: float = 0.7  # The share of the forward taps that come after the symbol.
    feedback_taps: int = 3
    step: float = 0.004
    limit: float = np.inf  # Samples are blanked above this many times the RMS.


CHOICES = {
    "carrier_bandwidth": (0.0001, 0.0003, 0.001, 0.002, 0.005, 0.012),
    "clock_bandwidth": (0.0002, 0.0006, 0.002, 0.006, 0.015),
    "detector": ("TED_SIGNAL_TIMES_SLOPE_ML", "TED_GARDNER", "TED_MOD_MUELLER_AND_MULLER"),
    "step": (0.0002, 0.0005, 0.001, 0.002, 0.004, 0.008, 0.016),
    "sps": (1, 2),
    "forward_symbols": (1, 3, 5, 7, 11, 15),
    "lookahead": (0.5, 0.7, 0.9),
    "feedback_taps": (1, 3, 5),
}
BLANKER_CHOICES = {"limit": (2.0, 2.5, 3.0), **CHOICES}


def _constellation(frame_format: Any) -> Any:
    points = frame_format.constellation.points.astype(complex).tolist()
    return digital.constellation_calcdist(points, [], len(points), 1).base()


def synchronizers(frame_format: Any, settings: Settings, carrier_offset: float) -> list[Any]:
    clock = digital.symbol_sync_cc(
        getattr(digital, settings.detector),
        SPS,
        settings.clock_bandwidth,
        1.0,
        1.0,
        0.001,
        settings.sps,
        _constellation(frame_format),
    )
    order = frame_format.constellation.order
    costas = digital.costas_loop_cc(settings.carrier_bandwidth / settings.sps, order)
    costas.set_frequency(2 * np.pi * carrier_offset / settings.sps)
    return [gr_filter.fir_filter_ccf(1, _MATCHED_TAPS), clock, costas]


def equalizer(frame_format: Any, settings: Settings, training: Array) -> Any:
    algorithm = digital.adaptive_algorithm_lms(_constellation(frame_format), settings.step).base()
    points = frame_format.constellation.points[training].astype(complex).tolist()
    shape = (settings.forward_symbols * settings.sps, settings.feedback_taps, settings.sps)
    return digital.decision_feedback_equalizer(*shape, algorithm, True, points, "frame")


def decodes(frame_format: Any, outputs: Array) -> bool:
    """Whether the format's decoder gets a frame from these soft symbols."""
    distances = abs(outputs[:, None] - frame_format.constellation.points) ** 2
    nearest = distances.min(axis=1, keepdims=True)
    odds = np.exp((nearest - distances) / max(np.median(nearest) / np.log(2), 1e-3))
    return decodes_from(frame_format, odds / odds.sum(axis=1, keepdims=True))


def decodes_from(frame_format: Any, probabilities: Array) -> bool:
    """The same from each symbol's probabilities: shape (symbols, order)."""
    symbols, runners_up = np.argsort(-probabilities, axis=1)[:, :2].T.astype(np.uint8)
    doubt = 1 - probabilities.max(axis=1)
    frame = frame_format.decode(symbols, doubt) or frame_format.guess(symbols, doubt, runners_up)
    return frame is not None


class StockReceiver:
    """For one recording of these payloads."""

    def __init__(
        self, frame_format: Any, iq: Array, payloads: list[bytes], carrier_offset: float
    ) -> None:
        self._format, self._carrier_offset = frame_format, carrier_offset
        self._iq = iq / np.float32(np.median(abs(iq)) / np.sqrt(np.log(2)))
        self._sent = np.array(
            [
                frame_format.encode(payload, number, last=number == len(payloads) - 1)
                for number, payload in enumerate(payloads)
            ]
        )
        self._synchronized = lru_cache(maxsize=8)(self._synchronize)
        self.badness = lru_cache(maxsize=None)(self._badness)

    def delivered(self, settings: Settings) -> int:
        """Of the frames after the settling ones."""
        return sum(decodes(self._format, outputs) for outputs in self._outputs(settings))

    def _badness(self, settings: Settings) -> float:
        """The mean logarithm of each frame's symbol errors: smoother to tune on than the loss."""
        points = self._format.constellation.points
        decisions = abs(self._outputs(settings)[:, :, None] - points).argmin(axis=2)
        errors = (decisions != self._sent[SETTLING_FRAMES:]).sum(axis=1)
        return float(np.log(np.clip(errors, 0, 200) + 4).mean())

    def _outputs(self, settings: Settings) -> Array:
        """The equalizer's, for each counted frame: shape (frames, symbols)."""
        fields = ("detector", "clock_bandwidth", "carrier_bandwidth", "sps", "limit")
        samples, starts = self._synchronized(Settings(**{k: getattr(settings, k) for k in fields}))
        length, sps = self._format.max_symbols, settings.sps
        starts = starts + int(settings.lookahead * settings.forward_symbols)
        # A preamble is too short to converge on, so it first hears a few of them over and over.
        piece, lead = len(self._format.preamble) + 8, starts[_REHEARSED[-1]] - 8
        pieces = [samples[(starts[frame] - 8) * sps :][: piece * sps] for frame in _REHEARSED]
        rehearsal = np.tile(np.concatenate(pieces), _REHEARSALS)
        samples = np.concatenate([rehearsal, samples[lead * sps :]])
        starts = starts[_REHEARSED[-1] :] - lead + len(rehearsal) // sps
        tagged = np.concatenate([np.arange(8, len(rehearsal) // sps, piece), starts])
        block = equalizer(self._format, settings, self._format.preamble)
        outputs = self._equalize(block, samples, tagged, sps)
        return outputs[starts[SETTLING_FRAMES - _REHEARSED[-1] :, None] + np.arange(length)]

    def _equalize(self, block: Any, samples: Array, starts: Array, sps: int) -> Array:
        key = pmt.intern("frame")
        tags = [
            gr.python_to_tag({"offset": int(start * sps), "key": key, "value": pmt.PMT_T})
            for start in starts
        ]
        graph, sink = gr.top_block(), blocks.vector_sink_c()
        graph.connect(blocks.vector_source_c(samples.tolist(), False, 1, tags), block, sink)
        graph.run()
        outputs = np.pad(np.array(sink.data(), np.complex64), (0, 4096))
        return np.where(abs(outputs) < 100, outputs, 0)  # Too large a step diverges.

    def _synchronize(self, settings: Settings) -> tuple[Array, Array]:
        """The loops' output at unit power, and each frame's first symbol in it."""
        iq = np.where(abs(self._iq) > settings.limit, 0, self._iq)[IDLE_SYMBOLS * SPS - 64 :]
        chain = synchronizers(self._format, settings, self._carrier_offset)
        level = np.convolve(iq[:20_000], _MATCHED_TAPS).std()
        samples = through(np.pad(iq / level, (0, 8192)).astype(np.complex64), *chain)
        return samples, self._starts(samples[settings.sps - 1 :: settings.sps])

    def _starts(self, samples: Array) -> Array:
        """From the symbols sent. A frame follows the last unless it clearly lies elsewhere."""
        points, length = self._format.constellation.points, self._format.max_symbols
        samples, starts, due = np.pad(samples, (0, 2 * length)), [], 24
        for symbols in self._sent:
            first = max(due - 20, 0)
            window = samples[first : first + 40 + 512]
            fits = abs(correlate(window, points[symbols[:512]], "valid"))
            if not starts or fits[due - first] < 0.6 * fits.max():
                due = first + int(fits.argmax())
            starts.append(due)
            due += length
        return np.array(starts)


def tune(
    badness: Callable[[Settings], float], settings: Settings, choices: dict[str, tuple[Any, ...]]
) -> Settings:
    """One round of trying every choice of each setting in turn."""
    for name, values in choices.items():
        settings = min((replace(settings, **{name: value}) for value in values), key=badness)
    return settings
