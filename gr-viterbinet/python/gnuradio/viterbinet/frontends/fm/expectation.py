"""Detecting one window, and how much better than noise its symbols explain it.

Detecting and refitting in turn is the Baum-Welch algorithm, as in Kaleh and Vallet, IEEE Trans.
Communications 42(7), 1994.

The kernels at the end write into arrays that they are given, to compile quickly.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...likelihoods.autoregressive import (
    OUTLIER_POWER,
    Autoregressive,
    points_of,
    unit_costs,
    whiten,
)
from ...trellis.bcjr import posteriors
from ...trellis.structure import Trellis

HISTORY = 8  # Samples at the head of a window that serve only to predict those after them.

_UNUSED = HISTORY - Autoregressive.history
_LEAST_RELIABILITY = 0.01

_RELIABILITY_SYMBOLS = 32  # Fewer would take a click for a burst's end, and more would blur it.
_CLICK_POWER = 40.0  # The most noise powers that one sample counts against its neighbours.
_LEVEL_SYMBOLS = 48  # Noise may change its level this fast. Any faster, and data passes for noise.


def local_mean(values: Array, width: int) -> Array:
    """The mean of the float64 values within `width / 2` places of each."""
    means = np.empty(len(values))
    _write_local_means(values, width, means)
    return means


class NullHypothesis(NamedTuple):
    """The hypothesis that the samples hold no symbols: autoregressive noise, fitted to them."""

    whitener: Array
    errors: Array  # What it leaves of the samples after the first `HISTORY`.
    cost: float  # Minus the log-likelihood, in nats a sample.

    @classmethod
    def of(cls, samples: Array, order: int = HISTORY) -> "NullHypothesis":
        errors, whitener = samples - samples.sum() / len(samples), np.zeros(order + 1)
        whitener[0] = 1
        _burg(errors, errors.copy(), whitener)
        return cls(whitener, errors[HISTORY:], _noise_cost(errors[HISTORY:]))


class Expectation(NamedTuple):
    """What a model makes of some samples: the E-step of EM. Later arrays have a row a symbol."""

    model: Autoregressive
    samples: Array  # Shape (HISTORY + N,).
    baseline: Array | float  # A wandering DC offset, beyond the model's.
    cost: float  # Minus the log-likelihood, in nats a symbol.
    branches: Array  # Each branch's probability.
    odds: Array  # Of a one against a zero.
    errors: Array  # The sample less what the decisions predict, over the noise.
    weights: Array  # From 0 to 1: how far the sample should count in a fit.
    reliability: Array  # From 0 to 1: how well the model fits the samples around it.

    @classmethod
    def of(
        cls, model: Autoregressive, samples: Array, baseline: Array | float = 0.0
    ) -> "Expectation":
        scaled, means = model.standardise(samples[_UNUSED:], baseline)
        branches, cost = posteriors(model.trellis, unit_costs(scaled, means))
        odds, errors, weights, reliability = summary = np.empty((4, len(scaled)))
        _summarise(scaled, means, branches, summary)
        cost += math.log(model.noise)
        return cls(model, samples, baseline, cost, branches, odds, errors, weights, reliability)

    @property
    def llrs(self) -> Array:
        return np.log(self.odds) * np.sqrt(self.reliability)

    def evidence(self, null: NullHypothesis) -> float:
        """The log-likelihood ratio of binary symbols against noise, in nats a symbol."""
        # The cost of an error has a ceiling, so a model that fits nothing could win.
        return null.cost - self.cost if self.reliability.max() > _LEAST_RELIABILITY else -1.0

    def drift(self, symbols: int) -> Array:
        """The baseline that takes away the errors' mean over `symbols`: DC drift and droop."""
        mean = local_mean(self.errors * self.weights, symbols)
        mean /= local_mean(self.weights, symbols) + 0.05
        # Noise alone gives the mean a variance of 1 / symbols, which is not worth following.
        shrinkage = max(1 - 1.5 * len(mean) / (symbols * (mean @ mean) + 1e-30), 0)
        return self.baseline + shrinkage * self.model.noise * mean

    def levelled(self) -> Autoregressive:
        """The model at the signal's level, as far as a change stands out from the noise."""
        predicted = whiten(self.samples[_UNUSED:], self.model.whitener) / self.model.noise
        predicted -= self.errors
        total = self.weights.sum() + 1e-30
        weighted = self.weights * (predicted - self.weights @ predicted / total)
        power = abs(weighted @ predicted) + 1e-30
        change = weighted @ self.errors / power
        variance = self.weights @ self.errors**2 / (total * power)
        change *= change**2 / (change**2 + 4 * variance + 1e-30)
        level = self.weights @ self.samples[HISTORY:] / total
        return self.model.amplified(1 + min(max(change, -0.4), 0.6), level)

    def refit(self, keep: float = 0.0) -> Autoregressive:
        """The likeliest model, given these decisions and a fraction `keep` of its earlier data."""
        points, products = _tables(self.model.trellis)
        symbols, visits = points @ self.branches.T, self.weights.astype(np.float32) @ self.branches
        samples = self.samples[_UNUSED:]
        return self.model.learn(
            samples, self.baseline, symbols, products @ visits, self.weights, keep
        )


@cache
def _tables(trellis: Trellis) -> tuple[Array, Array]:
    """Each branch's points and their outer product, with the branches along the last axis."""
    points = np.ascontiguousarray(points_of(trellis).T, np.float32)
    return points, points[:, None] * points


@kernel
def _write_local_means(values: Array, width: int, means: Array) -> None:
    """The mean of the values within `width / 2` places of each."""
    total, count, half = 0.0, 0, width // 2
    for index in range(-half, len(values)):
        if index + half < len(values):
            total, count = total + values[index + half], count + 1
        if index > half:
            total, count = total - values[index - half - 1], count - 1
        if index >= 0:
            means[index] = total / count


@kernel
def _summarise(samples: Array, means: Array, branches: Array, summary: Array) -> None:
    """Write `Expectation`'s odds, errors, weights and reliability, as rows of shape (N,)."""
    half = len(means) // 2
    for step in range(len(samples)):
        zero = one = error = power = 1e-30
        for branch in range(half):
            low, high = branches[step, branch], branches[step, half + branch]
            under, over = samples[step] - means[branch], samples[step] - means[half + branch]
            zero, one, error = zero + low, one + high, error + low * under + high * over
            power += low * under * under + high * over * over
        summary[0, step], summary[1, step] = one / zero, error
        summary[2, step] = power if power < _CLICK_POWER else _CLICK_POWER
    # Where the errors stay large, the burst has ended or not begun.
    _write_local_means(summary[2], _RELIABILITY_SYMBOLS, summary[3])
    for step in range(len(samples)):
        fit = 2 / summary[3, step] if summary[3, step] > 2 else 1.0
        excess = summary[2, step] * summary[2, step] / (OUTLIER_POWER * OUTLIER_POWER)
        # At the ceiling, a sample may be any distance out.
        weight = 1 / (1 + excess * excess) if summary[2, step] < _CLICK_POWER else 0.0
        summary[2, step], summary[3, step] = fit * fit * weight, fit * fit


@kernel
def _burg(forward: Array, backward: Array, whitener: Array) -> None:
    """Linear prediction by Burg's method, which is sound on short windows and pure tones.

    The first two are copies of the samples, and `forward` becomes the prediction errors.
    `whitener` is a one and then zeros, and becomes the prediction-error filter.
    """
    for order in range(1, len(whitener)):
        cross, power, ahead = 0.0, 1e-60, forward[order:]
        for step in range(len(ahead)):
            cross += ahead[step] * backward[step]
            power += ahead[step] * ahead[step] + backward[step] * backward[step]
        reflection = 2 * cross / power
        for step in range(len(ahead)):
            late, early = ahead[step], backward[step]
            ahead[step], backward[step] = late - reflection * early, early - reflection * late
        for age in range(order // 2 + 1):
            low, high = whitener[age], whitener[order - age]
            whitener[age], whitener[order - age] = low - reflection * high, high - reflection * low


@kernel
def _noise_cost(errors: Array) -> float:
    """Minus the log-likelihood in nats a sample, as Gaussian of a changing level or Laplacian."""
    size, gaussian, count = 1e-30, 0.0, 0
    for step in range(len(errors)):
        size += abs(errors[step]) / len(errors)
    for centre in range(8, len(errors), 16):
        total = power = terms = 0.0
        for step in range(centre - _LEVEL_SYMBOLS // 2, centre + _LEVEL_SYMBOLS // 2):
            if 0 <= step < len(errors):
                total, power, terms = total + errors[step], power + errors[step] ** 2.0, terms + 1
        is_flat = power - total * total / terms <= 1e-6 * power
        gaussian += math.log(1e-60 if is_flat else 2 * math.pi * math.e * power / terms) / 2
        count += 1
    laplacian = math.log(2 * math.e * size)
    return laplacian if laplacian < gaussian / count else gaussian / count
