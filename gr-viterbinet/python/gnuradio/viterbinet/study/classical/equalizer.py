"""A classical equalizer: a forward filter, then a slicer, decision feedback or MLSE.

The filter is designed by `Regression`'s least squares, with no table of symbols. It may be widely
linear (Picinbono and Chevalier, IEEE Trans. Signal Processing 43(8), 1995), and have Volterra terms
(Mathews and Sicuranza, Polynomial Signal Processing, chapter 2).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...adaptive.least_squares import Regression, Shape
from ...adaptive.stages import Prefilter
from ...base.arrays import Array
from ...base.constellation import Constellation
from ...base.jit import kernel
from ...dsp.buffer import SampleBuffer
from ...trellis.bcjr import posteriors, symbol_probabilities
from ...trellis.structure import Trellis
from ...trellis.viterbi import viterbi

_LEVEL_PRIOR = 100  # Pilots. Fewer lets a rare point's level wander; more hides uneven levels.
_LEAST_NOISE = 1e-4  # Of the symbols' power. It keeps the costs finite on clean samples.
_COSTS_AT_A_TIME = 1 << 17
# Symbols over which gain and DC may be measured. Shorter follows steps, and adds more noise.
_LEVEL_WINDOWS = (65, 257, 1025, 4097)


class Run(NamedTuple):
    """Samples with known symbols. Symbol t's own sample is `samples[(first + t) * sps]`."""

    samples: Array
    symbols: Array
    first: int = 0

    def regression(self, constellation: Constellation, sps: int, largest: Shape) -> Regression:
        """The least-squares problem of every filter within the `largest`."""
        # The filter also takes in the margin on each side of a frame, whose symbols are unknown.
        before, after = min(largest.before, self.first), min(largest.after, self.first)
        values = np.pad(constellation.points[self.symbols], (before, after), constant_values=np.nan)
        near = SampleBuffer(self.samples).copy_of((self.first - before) * sps, len(values) * sps, 0)
        return Regression(near.reshape(-1, sps), values, constellation, largest)


@dataclass(frozen=True)
class MmseEqualizer:
    """filtered = levels[symbol] + echoes . (earlier points - their mean) + Gaussian noise."""

    constellation: Constellation
    forward: Prefilter
    echoes: Array  # The last symbol's first: shape (memory - 1,).
    levels: Array  # Measured on the pilots, so MMSE's bias is gone: shape (order,).
    noise: float  # Its power.
    searches: bool  # MLSE (Forney, IEEE Trans. Information Theory 18(3), 1972), and not feedback.

    @classmethod
    def fit(
        cls, regression: Regression, shape: Shape, searches: bool, without: int | None = None
    ) -> "MmseEqualizer":
        """Fitted to all the pilots or `without` one fold. Its errors on them give the levels."""
        alphabet, (forward, echoes, _) = regression.constellation, regression.fit(shape, without)
        count, is_known = len(regression.samples), regression.is_known
        wanted = np.convolve(np.nan_to_num(regression.centred), np.r_[1, echoes])[:count]
        errors = (_apply(forward, regression.samples.ravel(), 0, count) - wanted)[is_known]
        symbols, points = regression.symbols[is_known], alphabet.points - alphabet.points.mean()
        counts = np.bincount(symbols, minlength=alphabet.order)
        sums = np.array([errors[symbols == symbol].sum() for symbol in range(alphabet.order)])
        # Each level is the mean of its pilots, drawn towards one common gain where they are few.
        bias = np.vdot(points, sums).real / (counts @ abs(points) ** 2 + 1e-30) * points
        shifts = bias + (sums - counts * bias) / (counts + _LEVEL_PRIOR)
        noise = max(np.mean(abs(errors - shifts[symbols]) ** 2), _LEAST_NOISE * alphabet.power)
        if not alphabet.is_complex:
            shifts, echoes = shifts.real, echoes.real
        return cls(alphabet, forward, echoes, points + shifts, noise, searches)

    @property
    def points(self) -> Array:
        return self.constellation.points - self.constellation.points.mean()

    @property
    def trellis(self) -> Trellis:
        return Trellis.of(self.constellation, 1 + len(self.echoes))

    def filter(self, samples: Array, start: int, end: int) -> Array:
        """One value for each of symbols `start` to `end - 1`."""
        filtered = _apply(self.forward, samples, start, end)
        return filtered if self.constellation.is_complex else filtered.real

    def expected(self, symbols: Array) -> Array:
        """What `filter` gives for these symbols without noise."""
        echoes = np.convolve(self.points[symbols], np.r_[0, self.echoes])[: len(symbols)]
        return self.levels[symbols] + echoes

    def decide(self, filtered: Array) -> Array:
        if not self.searches:
            return self._feed_back(filtered)[0]
        search = viterbi(self.trellis)
        return np.concatenate([*map(search.push, self._costs(filtered)), search.flush()])

    def probabilities(self, filtered: Array, priors: Array | None = None) -> Array:
        """Of each point for each symbol, as are `priors`, which only MLSE takes: (N, order)."""
        if self.searches:
            costs = np.concatenate(list(self._costs(filtered)))
            branches = posteriors(self.trellis, costs, priors).branches
            return symbol_probabilities(self.trellis, branches)
        costs = abs(self._feed_back(filtered)[1][:, None] - self.levels) ** 2 / self._scale
        weights = np.exp(costs.min(axis=1, keepdims=True) - costs)
        return weights / weights.sum(axis=1, keepdims=True)

    def levelled(self, filtered: Array, symbols: Array) -> Array:
        """Without the drift of gain, phase and DC that these decisions show, if they show any.

        The window is the one in which each value is best predicted from the others.
        """
        expected = self.expected(symbols)
        best, least = filtered, np.mean(abs(filtered - expected) ** 2)
        products = (expected, filtered, abs(expected) ** 2, expected.conj() * filtered)
        for window in (one for one in _LEVEL_WINDOWS if one < len(filtered)):
            mean, output, power, cross = (_mean_of_others(one, window) for one in products)
            floor = 0.01 * self.constellation.power  # A run of one symbol shows no gain.
            gain = (cross - mean.conj() * output + floor) / (power - abs(mean) ** 2 + floor)
            offset = output - gain * mean
            if (misfit := np.mean(abs(filtered - offset - gain * expected) ** 2)) < least:
                best, least = (filtered - offset) / np.where(abs(gain) > 0.1, gain, 1), misfit
        return best

    @property
    def _scale(self) -> float:
        return self.noise if self.constellation.is_complex else 2 * self.noise

    def _feed_back(self, filtered: Array) -> tuple[Array, Array]:
        arrays = (filtered, self.echoes, self.points, self.levels)
        return feed_back(*(one.astype(np.complex128) for one in arrays))

    def _costs(self, filtered: Array) -> Iterator[Array]:
        """Each branch's cost, less the part that is the same for all.

        An MMSE filter's error is white, but leans on the symbol. Taking the symbol's own energy
        back out gives the exact metric (Rusek and Prlja, IEEE Trans. Wireless Comm. 11(2), 2012).
        """
        symbols = self.trellis.branch_symbols
        gain = np.vdot(self.points, self.levels).real / np.vdot(self.points, self.points).real
        gain = min(max(gain, 0.05), 1)
        newest = self.levels[symbols[:, 0]] / gain
        means = newest + self.points[symbols[:, 1:]] @ self.echoes
        offsets = abs(means) ** 2 - (1 - gain) * abs(newest) ** 2
        law = np.stack([-2 * means.real, -2 * means.imag, offsets]) * gain / self._scale
        values = np.stack([filtered.real, filtered.imag, np.ones(len(filtered))], axis=1)
        size = _COSTS_AT_A_TIME // len(means)
        for start in range(0, len(values), size):
            yield values[start : start + size].astype(np.float32) @ law.astype(np.float32)


def _apply(forward: Prefilter, samples: Array, start: int, end: int) -> Array:
    """The filter's output for symbols `start` to `end - 1`. Beyond the samples lies silence."""
    rate = forward.rate
    length = (end - start - 1) * rate + len(forward.taps)
    near = SampleBuffer(samples).copy_of((start - forward.before) * rate, length, 0)
    filtered = forward.bias + np.convolve(near, forward.taps[::-1], "valid")[::rate]
    if len(forward.mirror):
        filtered += np.convolve(near.conj(), forward.mirror[::-1], "valid")[::rate]
    numbers, step = near.view(near.real.dtype), rate * (1 + np.iscomplexobj(near))
    for weight, places in zip(forward.products, forward.factors, strict=True):
        factors = (numbers[place::step][: end - start] for place in places if place >= 0)
        filtered += weight * math.prod(factors)
    return filtered


def _mean_of_others(values: Array, window: int) -> Array:
    means = ndimage.uniform_filter1d(values, window, mode="mirror")
    return (window * means - values) / (window - 1)


@kernel
def feed_back(filtered: Array, taps: Array, points: Array, levels: Array) -> tuple[Array, Array]:
    """Each symbol's nearest level, once the earlier decisions' echoes are taken out.

    Args:
        filtered: The forward filter's output: shape (N,). All four are complex128.
        taps: The echoes of the last symbol, the one before, and so on.
        points: What each decision feeds back: shape (order,).
        levels: Where each point lands: shape (order,).

    Returns:
        The decisions, and the values that they were made on: both of shape (N,).
    """
    symbols, values = np.empty(len(filtered), np.uint8), np.empty(len(filtered), np.complex128)
    for index in range(len(filtered)):
        value = filtered[index]
        for tap in range(min(len(taps), index)):
            value -= taps[tap] * points[symbols[index - 1 - tap]]
        best, least = 0, np.inf
        for symbol in range(len(levels)):
            error = value - levels[symbol]
            distance = error.real**2 + error.imag**2
            if distance < least:
                best, least = symbol, distance
        symbols[index], values[index] = best, value
    return symbols, values
