"""A designed equalizer: a forward filter, then a slicer, decision feedback or MLSE."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...base.jit import kernel
from ...trellis.bcjr import posteriors, symbol_probabilities
from ...trellis.structure import Trellis
from ...trellis.viterbi import viterbi
from .terms import Terms

_COSTS_AT_A_TIME = 1 << 17
# Symbols over which gain and DC may be measured. Shorter follows steps, and adds more noise.
_LEVEL_WINDOWS = (65, 257, 1025, 4097)


@dataclass(frozen=True)
class MmseEqualizer:
    """filtered = levels[symbol] + echoes . (earlier points - their mean) + Gaussian noise."""

    constellation: Constellation
    terms: Terms
    weights: Array  # Shape (terms,).
    echoes: Array  # The last symbol's first: shape (memory - 1,).
    levels: Array  # Measured on the pilots, so MMSE's bias is gone: shape (order,).
    noise: float  # Its power.
    searches: bool  # MLSE (Forney, IEEE Trans. Information Theory 18(3), 1972), and not feedback.

    @property
    def points(self) -> Array:
        return self.constellation.points - self.constellation.points.mean()

    @property
    def trellis(self) -> Trellis:
        return Trellis.of(self.constellation, 1 + len(self.echoes))

    def filter(self, samples: Array, start: int, end: int) -> Array:
        """One value for each of symbols `start` to `end - 1`."""
        filtered = self.terms.filter(self.weights, samples, start, end)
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
