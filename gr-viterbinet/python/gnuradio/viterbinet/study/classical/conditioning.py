"""What stands before every classical equalizer: limiter, resampler, carrier and clock loops, AGC.

Each stage is kept only where it lessens an equalizer's error: on held-out pilots, and against
its own decisions after them, since a capture may start to drift only then.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...adaptive.grid import whole_grid
from ...adaptive.pilots import MARGIN, synchronize
from ...adaptive.training import MAX_FILTER_PILOTS
from ...base.arrays import Array, as_samples
from ...base.constellation import Constellation
from ...dsp.buffer import SampleBuffer
from ...dsp.interpolator import windowed_sinc
from ...dsp.resampler import Resampler
from ...dsp.response import pulse_response
from .judge import WILD, Judge, limited
from .tracking import FINE_SPS, follow

_MOST_SPS = 4  # More only adds taps: a signal has next to nothing beyond twice its baud.
_AGC_WINDOWS = (256, 1024, 4096, 16384)  # Symbols. Shorter follows steps, and adds more noise.
_WORTH_A_STAGE = 0.99  # It must leave at most this much of the error.
_SINC_REACH = 12  # Samples of the lower rate on each side. Fewer blunts the band's edge.


class Timing(NamedTuple):
    """What the pilots show. Symbol t is near sample `start + t * sps`."""

    start: float
    sps: float
    carrier: float = 0.0  # Cycles a symbol.

    @classmethod
    def of(
        cls, samples: Array, pilots: Array, constellation: Constellation, sps: float
    ) -> "Timing":
        """By the search that `train` uses, so that no detector starts ahead of another."""
        values = constellation.points[pilots[:MAX_FILTER_PILOTS].astype(np.uint8)]
        grid = whole_grid(as_samples(samples[: int((len(values) + MARGIN) * sps)]), sps)
        if not (found := synchronize(grid, values, constellation)):
            return cls(0, sps)
        at = found.settings
        return cls(at.start * sps, sps * (1 + at.clock_offset), at.frequency / math.tau)


class Conditioned(NamedTuple):
    samples: Array  # Of about unit power. Symbol t's pulse peaks at sample `t * sps`.
    sps: int
    stages: list[str]  # Those kept, in words.


def condition(
    samples: Array,
    pilots: Array,
    constellation: Constellation,
    sps: float,
    found: Timing,
    limits: bool = True,
) -> Conditioned:
    """`sps` is the nominal rate, which is kept if the clock and carrier in `found` do not help.

    `limits` false leaves impulses to a detector that learns them.
    """
    kept_sps = min(math.ceil(sps - 1e-3), _MOST_SPS)
    judge = Judge(constellation, kept_sps, pilots)
    finite = np.isfinite(samples)
    centre = _median(samples[finite])
    raw = np.where(finite, samples - centre, 0).astype(np.result_type(samples, np.float64))
    raw /= np.quantile(abs(raw[raw != 0]), 0.9)
    count = int(len(raw) / min(sps, found.sps)) + 1

    def retimed(values: Array, timing: Timing, output_sps: int = kept_sps) -> Array:
        if timing.carrier:
            turns = timing.carrier / timing.sps * np.arange(len(values))
            values = (values - values.mean()) * np.exp(-2j * np.pi * turns)
        return _resample(values, timing, output_sps, kept_sps, count)

    # Moved by whole samples, so that the pulse peaks at each symbol's own.
    lags, response = pulse_response(retimed(raw, found), pilots, constellation, kept_sps)
    found = found._replace(start=found.start + lags[abs(response).argmax()] * found.sps)
    limit, needed = judge.best_limit(raw, lambda values: retimed(values, found))
    stages = ["limiter"] * (needed and limits)
    raw = limited(raw, limit if limits or not needed else WILD * limit)

    # A still capture keeps its own samples: interpolation could only lose by it.
    middle = len(judge.pilots) / 2 * (found.sps - sps)
    best = retimed(raw, Timing(round(found.start + middle), sps))
    if kept_sps > 1 or np.iscomplexobj(raw):
        fine, start = retimed(raw, found, FINE_SPS), retimed(raw, found)
        level = _agc(fine, _AGC_WINDOWS[1] * FINE_SPS)
        drift = follow(level, judge.fit(_agc(start, _AGC_WINDOWS[1] * kept_sps))[0], pilots)
        tracked = drift.remove(fine, kept_sps)
        if judge.misfit(tracked) < _WORTH_A_STAGE * judge.misfit(best):
            best = tracked
            stages += ["clock loop"] * (kept_sps > 1) + ["carrier loop"] * np.iscomplexobj(raw)

    options = {0: _agc(best, 0)} | {one: _agc(best, one * kept_sps) for one in _AGC_WINDOWS}
    window = min(
        options, key=lambda one: judge.misfit(options[one]) * (1 if one else _WORTH_A_STAGE)
    )
    stages += [f"AGC over {window} symbols"] * (window > 0)
    return Conditioned(options[window], kept_sps, stages)


def _agc(samples: Array, window: int) -> Array:
    """Zero mean and unit power over the `window` samples around each. Zero is over them all."""

    def mean(values: Array) -> Array:
        return ndimage.uniform_filter1d(values, window) if window else values.mean()

    centred = samples - mean(samples)
    powers = abs(centred) ** 2
    return centred / np.sqrt(mean(powers) + 1e-4 * powers.mean() + 1e-30)


def _median(samples: Array) -> complex:
    real = np.median(samples.real)
    return real + 1j * np.median(samples.imag) if np.iscomplexobj(samples) else real


def _resample(samples: Array, timing: Timing, sps: int, band: int, count: int) -> Array:
    """`count` symbols from `timing.start` on, in the band that `band` samples a symbol hold."""
    first = math.floor(timing.start + 1e-6)
    if timing.sps == sps and timing.start - first < 1e-6:
        return _cut(samples, first, count * sps)
    rate = min(timing.sps, band)
    # The reach is stretched so that the first output falls on the start, between samples.
    lead = math.ceil(_SINC_REACH * timing.sps / rate)
    reach = (lead + timing.start - first) / timing.sps

    def pulse(times: Array) -> Array:
        return windowed_sinc(times * rate, _SINC_REACH)

    padded = _cut(samples, first - lead, math.ceil(count * timing.sps) + 2 * lead + 64)
    planar = np.stack([padded.real, padded.imag][: 1 + np.iscomplexobj(samples)])
    resampler = Resampler(pulse, reach, timing.sps, sps, len(planar))
    rows = resampler.push(planar.astype(np.float32))[:, : count * sps].astype(np.float64)
    return rows[0] + 1j * rows[1] if len(rows) == 2 else rows[0]


def _cut(samples: Array, start: int, count: int) -> Array:
    return SampleBuffer(samples).copy_of(start, count, 0)
