"""Detecting one window, and how much better than noise its symbols explain it.

Detecting and refitting in turn is the Baum-Welch algorithm, as in Kaleh and Vallet, IEEE Trans.
Communications 42(7), 1994.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...likelihoods.autoregressive import Autoregressive, points_of, unit_costs, whiten
from ...trellis.bcjr import posteriors
from ...trellis.structure import Trellis
from .kernels import noise_cost, predict, summarise, write_local_means

HISTORY = 8  # Samples at the head of a window that serve only to predict those after them.

_UNUSED = HISTORY - Autoregressive.history
_LEAST_RELIABILITY = 0.01


def local_mean(values: Array, width: int) -> Array:
    """The mean of the float64 values within `width / 2` places of each."""
    means = np.empty(len(values))
    write_local_means(values, width, means)
    return means


class NullHypothesis(NamedTuple):
    """The best account of some samples that has no symbols in it: coloured noise."""

    whitener: Array
    errors: Array  # What it leaves of the samples after the first `HISTORY`.
    cost: float  # Minus the log-likelihood, in nats a sample.

    @classmethod
    def of(cls, samples: Array, order: int = HISTORY) -> "NullHypothesis":
        errors, whitener = samples - samples.sum() / len(samples), np.zeros(order + 1)
        whitener[0] = 1
        predict(errors, errors.copy(), whitener)
        return cls(whitener, errors[HISTORY:], noise_cost(errors[HISTORY:]))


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
        summarise(scaled, means, branches, summary)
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
        return self.baseline + self.model.noise * mean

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
