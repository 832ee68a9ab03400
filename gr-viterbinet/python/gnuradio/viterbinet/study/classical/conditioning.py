"""What stands before every classical equalizer: limiter, resampler, carrier and clock loops, AGC.

Each stage is kept only where it lessens an equalizer's error: on held-out pilots, and against
its own decisions after them, since a capture may start to drift only then.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...adaptive.grid import whole_grid
from ...adaptive.least_squares import Shape
from ...adaptive.pilots import MARGIN, synchronize
from ...adaptive.training import MAX_FILTER_PILOTS
from ...base.arrays import Array, as_samples
from ...base.constellation import Constellation
from ...dsp.buffer import SampleBuffer
from ...dsp.interpolator import interpolate_cubic, windowed_sinc
from ...dsp.resampler import Resampler
from ...dsp.response import pulse_response
from ...dsp.smoothing import smooth
from .equalizer import MmseEqualizer, Run

_MOST_SPS = 4  # More only adds taps: a signal has next to nothing beyond twice its baud.
_AGC_WINDOWS = (256, 1024, 4096, 16384)  # Symbols. Shorter follows steps, and adds more noise.
_WORTH_A_STAGE = 0.99  # It must leave at most this much of the error.
_SINC_REACH = 12  # Samples of the lower rate on each side. Fewer blunts the band's edge.
_MOST_PILOTS = 20_000  # More would not change a choice.
_REACHES, _ECHOES = (2, 5, 12, 24), 3  # Of the equalizer that judges, in symbols.

# The limiter's levels, over the magnitude that nine samples in ten keep within. The first, which
# is always there, leaves all but wild samples alone.
_LIMITS = (5.0, 1.6, 1.1, 0.7, 0.4)
_WILD = 20.0  # Over a limiter's level: what is left of an impulse still stands out at this size.

_FINE_SPS = 8  # Of the samples that are interpolated. A cubic's error is then 60 dB down.
_BLOCK = 48  # Symbols. Longer is quicker, and loses a carrier that wanders.
_LEAD = 16  # Symbols before a block, in which the feedback settles.
# The fraction of the timing error and of the phase error that is corrected after each block.
# Higher follows faster drift, and slips more often in noise.
_GAINS = np.array([0.15, 0.6])
_MOST_A_BLOCK = np.array([0.2, 0.5])  # Symbols and radians: beyond it a gradient means nothing.
# A symbol clock keeps to a line, so its loop is drawn this far back to the line through its past
# after each block. Without that it walks off where decisions are poor. More follows less wander.
_PULL = 0.04
_LINE_BLOCKS = 400  # That the line remembers. More misses a clock that warms up.
_SMOOTHERS = (1, 2, 4, 8, 16, 64)  # Blocks: the standard deviations of those tried.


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

    # Moved by whole samples, so that the pulse peaks at each symbol's own. Impulses would hide it.
    tame = retimed(limited(raw, _LIMITS[0]), found)
    lags, response = pulse_response(tame, pilots, constellation, kept_sps)
    found = found._replace(start=found.start + lags[abs(response).argmax()] * found.sps)
    limit, needed = judge.best_limit(raw, lambda values: retimed(values, found))
    stages = ["limiter"] * (needed and limits)
    raw = limited(raw, limit if limits or not needed else _WILD * limit)

    # A still capture keeps its own samples: interpolation could only lose by it.
    middle = len(judge.pilots) / 2 * (found.sps - sps)
    best = retimed(raw, Timing(round(found.start + middle), sps))
    if kept_sps > 1 or np.iscomplexobj(raw):
        equalizer = judge.fit(_agc(retimed(raw, found), _AGC_WINDOWS[1] * kept_sps))[0]
        tracked = _tracked(retimed(raw, found, _FINE_SPS), equalizer, pilots)
        if judge.misfit(tracked) < _WORTH_A_STAGE * judge.misfit(best):
            best = tracked
            stages += ["clock loop"] * (kept_sps > 1) + ["carrier loop"] * np.iscomplexobj(raw)

    options = {0: _agc(best, 0)} | {one: _agc(best, one * kept_sps) for one in _AGC_WINDOWS}
    window = min(
        options, key=lambda one: judge.misfit(options[one]) * (1 if one else _WORTH_A_STAGE)
    )
    stages += [f"AGC over {window} symbols"] * (window > 0)
    return Conditioned(options[window], kept_sps, stages)


class Judge:
    """Compares versions of a capture by the equalizer that each allows.

    They have no DC, and `sps` samples a symbol. Their first symbols are `pilots`.
    """

    def __init__(self, constellation: Constellation, sps: int, pilots: Array) -> None:
        self._constellation, self._sps, self.pilots = constellation, sps, pilots[:_MOST_PILOTS]
        self._reaches = [one for one in _REACHES if one <= max(len(pilots) / (32 * sps), 2)]

    def fit(self, samples: Array) -> tuple[MmseEqualizer, float]:
        """An equalizer of middling size, and its mean square error on held-out pilots."""
        shapes = [Shape(one, one, _ECHOES, np.iscomplexobj(samples)) for one in self._reaches]
        run = Run(samples, self.pilots)
        regression = run.regression(self._constellation, self._sps, shapes[-1])
        shape = min(shapes, key=regression.held_out_error)
        searches = self._constellation.order <= 4  # MLSE, where it costs little.
        return MmseEqualizer.fit(regression, shape, searches), regression.held_out_error(shape)

    def misfit(self, samples: Array) -> float:
        """That error, plus the one against its own decisions over all the samples."""
        equalizer, held_out = self.fit(samples)
        filtered = equalizer.filter(samples, 0, len(samples) // self._sps)
        errors = filtered - equalizer.expected(equalizer.decide(filtered))
        return held_out + np.mean(abs(errors) ** 2)

    def best_limit(
        self, samples: Array, then: Callable[[Array], Array] = np.asarray
    ) -> tuple[float, bool]:
        """The limiter's level, and whether it clips the signal too. `then` follows the limiter.

        Errors decide: a limiter can lessen the mean square error, and add to them.
        """
        scale, counts = np.quantile(abs(samples[samples != 0]), 0.9), []
        for limit in _LIMITS:
            clipped = then(limited(samples, scale * limit))
            equalizer = self.fit(clipped)[0]
            symbols = equalizer.decide(equalizer.filter(clipped, 0, len(self.pilots)))
            counts.append(np.count_nonzero(symbols != self.pilots))
        needed = bool(min(counts) < counts[0] - 2 * counts[0] ** 0.5)
        return scale * _LIMITS[np.argmin(counts) if needed else 0], needed


def limited(samples: Array, limit: float) -> Array:
    """With no magnitude over `limit`, and the same phases."""
    return samples / np.maximum(abs(samples) / limit, 1)


def _tracked(fine: Array, equalizer: MmseEqualizer, pilots: Array) -> Array:
    """Samples for the equalizer, on the sender's clock and carrier, from those at `_FINE_SPS`.

    Two loops descend its squared error together, a block at a time (Falconer, Bell System Technical
    Journal 55(3), 1976, for the carrier). Their path is then smoothed both ways. The clock is left
    alone at one sample a symbol.
    """
    level = _agc(fine, _AGC_WINDOWS[1] * _FINE_SPS)
    forward, blocks = equalizer.forward, -(-len(fine) // (_FINE_SPS * _BLOCK))
    margin = max(forward.before, forward.after) + 1 + _LEAD
    grid = np.arange(-margin * forward.rate, (_BLOCK + margin) * forward.rate) / forward.rate
    movable = np.array([forward.rate > 1, np.iscomplexobj(fine)])
    # Each pair is a delay in symbols and a phase in radians, at the middle of a block.
    state, rate, line, path = np.zeros(2), np.zeros(2), 0.0, np.zeros((blocks, 2))

    def filtered(samples: Array) -> Array:
        return equalizer.filter(samples, margin - _LEAD, margin + _BLOCK)

    constant = filtered(np.zeros(len(grid), fine.dtype))
    for block in range(blocks):
        delays, phases = state[:, None] + rate[:, None] * (grid / _BLOCK - 0.5)
        samples, slopes = _read(level, block * _BLOCK + grid + delays, phases)
        output = filtered(samples)
        symbols, known = equalizer.decide(output), pilots[block * _BLOCK :][:_BLOCK]
        symbols[_LEAD:][: len(known)] = known
        errors, step = (equalizer.expected(symbols) - output)[_LEAD:], np.zeros(2)
        for index in np.flatnonzero(movable):
            gradient = (filtered(-1j * samples if index else slopes) - constant)[_LEAD:]
            step[index] = np.vdot(gradient, errors).real / (np.vdot(gradient, gradient).real + 1e-9)
        step = step.clip(-_MOST_A_BLOCK, _MOST_A_BLOCK)
        path[block] = state + step
        # The gains of a least-squares line fit, once it has enough blocks to rest on.
        count, surprise = min(block + 16, _LINE_BLOCKS), path[block, 0] - line
        rate += 6 / count**2 * surprise, _GAINS[1] ** 2 / 4 * step[1]
        state += rate + _GAINS * step
        line += rate[0] + 4 / count * surprise
        state[0] += _PULL * (line - state[0])
    times = np.arange(len(fine) // _FINE_SPS * forward.rate) / forward.rate
    middles = _BLOCK * (np.arange(blocks) + 0.5)
    delays, phases = (np.interp(times, middles, _smooth(one)) for one in path.T)
    return _read(fine, times + delays, phases)[0]


def _read(fine: Array, times: Array, phases: Array) -> tuple[Array, Array]:
    """The signal at these times in symbols, and its slope, both turned back by `phases`."""
    real = np.array(interpolate_cubic(fine.real, times, _FINE_SPS, 0))
    if not np.iscomplexobj(fine):
        return real[0], real[1]
    both = real + 1j * np.array(interpolate_cubic(fine.imag, times, _FINE_SPS, 0))
    both *= np.exp(-1j * phases)
    return both[0], both[1]


def _smooth(path: Array) -> Array:
    """A line, plus the rest through the smoother that best predicts each block from the others."""
    if len(path) < 4:
        return path
    places = np.arange(len(path))
    line = np.polyval(np.polyfit(places, path, 1), places)
    return line + smooth(path - line, _SMOOTHERS)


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
    rate = min(timing.sps, band)
    reach = _SINC_REACH / rate

    def pulse(times: Array) -> Array:
        return windowed_sinc(times * rate, _SINC_REACH)

    planar = np.float32([samples.real, samples.imag][: 1 + np.iscomplexobj(samples)])
    resampler = Resampler(pulse, reach, timing.sps, sps, len(planar))
    first, fraction = divmod(timing.start - reach * timing.sps, 1)
    length = math.ceil(count * timing.sps) + resampler.length + 1
    padded = SampleBuffer(planar).copy_of(int(first), length, 0)
    rows = resampler.run(padded, fraction, count * sps).astype(np.float64)
    return rows[0] + 1j * rows[1] if len(rows) == 2 else rows[0]
