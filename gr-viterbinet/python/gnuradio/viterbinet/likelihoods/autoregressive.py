"""Feedback taps, a trellis and heavy-tailed noise: the model of FM audio that carries FSK.

    x[t] - sum(feedback[k] * x[t - 1 - k]) = sum(taps[k] * s[t - k]) + offset + noise

The feedback undoes long tails, such as de-emphasis leaves, and whitens the noise, as in Kavcic and
Moura, "The Viterbi algorithm and Markov noise memory", IEEE Trans. Information Theory 46(1), 2000.
The noise is Gaussian with rare wide outliers: the clicks of an FM receiver.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack
from typing_extensions import Self

from ..base.arrays import Array
from ..base.errors import require
from ..base.jit import kernel
from ..trellis.structure import Trellis
from .protocol import Likelihood, Pilots, stored

OUTLIER_POWER = 14.0  # The squared error, in noise powers, from which a click is the likelier.

_QUIETEST = 1e-18  # The least noise of any model, so that silence divides nothing by zero.
_LEAST_NOISE = 0.03  # Over the signal's RMS. A sharper model only mistakes its own flaws.
_RIDGE = 1e-5  # Keeps a fit to a bare tone solvable. More would bias the feedback.
_SYMBOLS = 5  # The moments' rows are the sample, its past, and from this one on the symbols.


class Autoregressive(Likelihood):
    """For real samples. Pilots must be consecutive, as each cost rests on the samples before."""

    kind = "autoregressive"
    history = _SYMBOLS - 1  # The samples before, one for each feedback tap.

    def __init__(
        self, trellis: Trellis, whitener: Array, taps: Array, offset: float, noise: float
    ) -> None:
        self.trellis = trellis
        self.whitener = whitener  # One, and then minus each feedback tap: shape (1 + history,).
        self.taps = taps  # Newest symbol first: shape (memory,).
        self.offset = offset
        self.noise = max(noise, _QUIETEST)  # A standard deviation.
        self._moments: Array | None = None  # Those of the fit, for the next to build on.
        self._weight = 0.0  # The samples behind them.

    @classmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        require(not np.iscomplexobj(pilots.samples), f"the {cls.kind} model needs real samples")
        require(len(pilots.samples) > 4 * _SYMBOLS, f"too few pilots for the {cls.kind} model")
        blank = cls(trellis, np.eye(_SYMBOLS)[0], np.zeros(trellis.memory), 0, math.inf)
        return blank.update(pilots, 0).update(pilots, 0)

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        """Least squares on these pilots alone, leaving out those that this model finds clicks."""
        samples = pilots.samples.astype(float)
        symbols = points_of(self.trellis)[pilots.branches[self.history :]].T
        errors = whiten(samples, self.whitener) - self.offset - self.taps @ symbols
        powers = errors**2 / max(self.noise**2, np.mean(errors**2) / 2)  # The channel may be new.
        weights = pilots.weights[self.history :] * (powers < OUTLIER_POWER)
        return self.learn(samples, 0.0, symbols, (symbols * weights) @ symbols.T, weights)

    def learn(
        self,
        samples: Array,
        baseline: Array | float,
        symbols: Array,
        products: Array,
        weights: Array,
        keep: float = 0.0,
    ) -> Self:
        """Weighted least squares on soft symbols: the M-step of EM.

        Args:
            samples: Shape (history + N,).
            baseline: Shape (N,): taken from each sample, but not from its past.
            symbols: The mean of each sample's window of points: shape (memory, N).
            products: The weighted sum of their mean outer products: shape (memory, memory).
            weights: Shape (N,).
            keep: The fraction of this model's own moments to add.
        """
        count, weight = len(weights), weights.sum() + 1e-9
        lagged = [samples[self.history - age :][None, :count] for age in range(_SYMBOLS)]
        rows = np.concatenate([*lagged, symbols])
        level = rows[0] @ weights / weight
        rows[0] -= baseline
        # Each window is centred on its own, so that earlier moments hold no earlier DC offset.
        means = rows @ weights / weight
        rows -= means[:, None]
        moments = (rows * weights) @ rows.T
        moments[_SYMBOLS:, _SYMBOLS:] = (
            products - weight * means[_SYMBOLS:, None] * means[_SYMBOLS:]
        )
        if keep and self._moments is not None:
            moments, weight = moments + keep * self._moments, weight + keep * self._weight
        normal = moments[1:, 1:].copy()
        diagonal = normal.reshape(-1)[:: len(normal) + 1]
        diagonal[: self.history] += _RIDGE * moments[1, 1] + _QUIETEST**2
        diagonal[self.history :] += 10 * _RIDGE * weight
        solution = lapack.dgesv(normal, moments[0, 1:])[2]
        whitener = np.concatenate([[1.0], -solution[: self.history]])
        taps = solution[self.history :]
        power = (moments[0, 0] - solution @ moments[0, 1:]) / weight
        noise = math.sqrt(max(power, _LEAST_NOISE**2 * (taps @ taps)))
        model = type(self)(self.trellis, whitener, taps, level - solution @ means[1:], noise)
        model._moments, model._weight = moments, weight
        return model

    def costs(self, samples: Array) -> Array:
        """The first `history` rows are zero: those samples have no past."""
        costs = np.zeros((len(samples), self.trellis.branches), np.float32)
        if len(samples) > self.history:
            costs[self.history :] = unit_costs(*self.standardise(samples.astype(float), 0.0))
            costs[self.history :] += math.log(self.noise)
        return costs

    def standardise(self, samples: Array, baseline: Array | float) -> tuple[Array, Array]:
        """The whitened samples after the `history`, and each branch's mean, over the noise."""
        whitened = whiten(samples, self.whitener) - (baseline + self.offset)
        return whitened / self.noise, points_of(self.trellis) @ (self.taps / self.noise)

    def with_taps(self, trellis: Trellis, taps: Array) -> Self:
        return type(self)(trellis, self.whitener, taps, self.offset, self.noise)

    def amplified(self, gain: float, level: float) -> Self:
        """The model of a signal that has grown by `gain` about the DC `level`."""
        still = level * self.whitener.sum()
        offset, noise = still + gain * (self.offset - still), gain * self.noise
        model = type(self)(self.trellis, self.whitener, gain * self.taps, offset, noise)
        if self._moments is not None:
            scales = np.array([gain] * _SYMBOLS + [1] * len(self.taps))
            model._moments, model._weight = self._moments * scales * scales[:, None], self._weight
        return model

    def main_tap(self) -> tuple[int, float]:
        """The delay and value of the whole response's peak, or of the first that nearly ties."""
        spectrum = np.fft.rfft(self.taps, 128) / (np.fft.rfft(self.whitener, 128) + 1e-6)
        response = np.fft.irfft(spectrum)[: len(self.taps) + self.history]
        delay = int(np.argmax(np.abs(response) >= 0.9 * np.abs(response).max()))
        return delay, float(response[delay])

    def save(self) -> dict[str, Array]:
        scalars = {"offset": np.array(self.offset), "noise": np.array(self.noise)}
        return {"feedback": -self.whitener[1:], "taps": self.taps, **scalars}

    @classmethod
    def load(cls, trellis: Trellis, arrays: Mapping[str, Array]) -> Self:
        offset, noise = float(stored(arrays, "offset")), float(stored(arrays, "noise"))
        require(noise > 0, "the noise must be positive")
        whitener = np.concatenate([[1.0], -stored(arrays, "feedback", cls.history)])
        return cls(trellis, whitener, stored(arrays, "taps", trellis.memory), offset, noise)


@lru_cache(maxsize=8)
def points_of(trellis: Trellis) -> Array:
    """Each branch's points, newest first: float64 of shape (branches, memory)."""
    return trellis.branch_points.real.astype(float)


def whiten(samples: Array, whitener: Array, count: int | None = None) -> Array:
    """The last `count` float64 samples, each less its prediction. None is all that have a past."""
    whitened = np.empty(len(samples) - len(whitener) + 1 if count is None else count)
    _write_whitened(samples[len(samples) - len(whitened) - len(whitener) + 1 :], whitener, whitened)
    return whitened


def unit_costs(samples: Array, means: Array) -> Array:
    """Shape (N, branches), in noise of unit spread, from the results of `standardise`."""
    costs = np.empty((len(samples), len(means)), np.float32)
    _write_costs(samples, means.astype(np.float32), costs)
    return costs


@kernel
def _write_whitened(samples: Array, whitener: Array, whitened: Array) -> None:
    for step in range(len(whitened)):
        whitened[step] = 0
    for first in range(len(whitener)):
        tap, earlier = whitener[len(whitener) - 1 - first], samples[first:]
        for step in range(len(whitened)):
            whitened[step] += tap * earlier[step]


@kernel
def _write_costs(samples: Array, means: Array, costs: Array) -> None:
    """The tail follows a Cauchy law of scale 3 and weight 0.01, and levels off far out."""
    for step in range(len(samples)):
        sample = np.float32(samples[step] if abs(samples[step]) < 1e9 else 1e9)
        for branch in range(len(means)):
            power = (sample - means[branch]) * (sample - means[branch])
            core = np.float32(0.93) + np.float32(0.5) * power
            tail = np.float32(7.2) + np.float32(6) * power / (power + np.float32(180))
            costs[step, branch] = core if core < tail else tail
