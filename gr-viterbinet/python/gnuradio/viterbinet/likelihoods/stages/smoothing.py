"""A parameter's course over the pilots, from a noisy measurement in each block."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

# What a slope or a wander must take off the measurements' chi-square: a fixed part against chance,
# and a part for each symbol, below which it causes no errors. Lower would follow noise.
_CHANCE, _WORTHWHILE = 25.0, 0.006
_WIDTHS = (0.5, 1, 2, 4, 8, 16, 32)  # Of the smoother, in blocks.
_SLOPE_OVER_WANDER = 6.0  # Wander alone seems to have a slope of up to 4 of its RMS values.


class Course(NamedTuple):
    times: Array  # The blocks' middles, in symbols.
    values: Array
    rate: float = 0.0  # The steady change in each symbol.
    wanders: bool = False  # Whether the values leave that straight line.

    def at(self, time: float) -> float:
        nearest = abs(self.times - time).argmin()
        return float(self.values[nearest] + self.rate * (time - self.times[nearest]))

    def held(self) -> "Course":
        return Course(self.times, np.full(len(self.times), self.values.mean()))


def smooth(times: Array, measured: Array, variances: Array, may_slope: bool) -> Course:
    """A constant, a line, or either with a kernel smoother whose width is cross-validated."""
    weights = 1 / np.maximum(variances, np.median(variances))
    middle, mean = (np.average(one, weights=weights) for one in (times, measured))
    spread = weights @ (times - middle) ** 2
    rate = (
        weights @ ((times - middle) * (measured - mean)) / spread
        if may_slope and spread > 1e-9 * weights.sum()
        else 0.0
    )
    line = mean + rate * (times - middle)
    wander = _wander(measured - line, weights, 2 * times[0] * len(times))
    scatter = max(weights @ (measured - line - wander) ** 2 / max(len(times) - 2, 1), 1)
    is_steady = abs(rate) * np.ptp(times) > _SLOPE_OVER_WANDER * wander.std()
    has_slope = rate**2 * spread > _CHANCE * scatter and is_steady
    if not has_slope and not wander.any():
        return Course(times, np.full(len(times), mean))
    return Course(times, line + wander, float(rate) * bool(has_slope), bool(wander.any()))


def _wander(measured: Array, weights: Array, symbols: float) -> Array:
    """Zero, unless each block is predicted from the others far better than by zero."""
    best, unsmoothed = np.zeros(len(measured)), weights @ measured**2
    # Coloured or heavy-tailed errors scatter the measurements more than their variances say.
    scatter = max(np.mean(weights[1:] * np.diff(measured) ** 2) / 2, 1) if len(measured) > 1 else 1
    least = unsmoothed - scatter * _CHANCE - _WORTHWHILE * symbols
    for width in (one for one in _WIDTHS if one <= len(measured) / 4):
        reach = int(5 * width)
        window = np.exp(-abs(np.arange(-reach, reach + 1)) / width)
        sums, totals = (
            np.convolve(one, window)[reach:-reach] for one in (weights * measured, weights)
        )
        others = (sums - weights * measured) / (totals - weights + 1e-9 * totals)
        if (misfit := weights @ (measured - others) ** 2) < least:
            best, least = sums / totals, misfit
    return best
