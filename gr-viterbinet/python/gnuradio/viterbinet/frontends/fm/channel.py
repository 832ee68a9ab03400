"""The channel model, and one step of learning it from its own soft decisions.

    x[t] - sum(feedback[k] * x[t - 1 - k]) = sum(taps[k] * s[t - k]) + offset + noise

The feedback undoes long tails, such as de-emphasis leaves, and whitens the noise. The trellis takes
the rest. The noise is Gaussian with rare wide outliers: the clicks of an FM receiver.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...trellis.bcjr import posteriors
from ...trellis.branch_law import ERROR_GRID, BranchLaw, all_costs
from ...trellis.structure import Trellis
from .fitting import QUIETEST, amplify, least_squares
from .series import HISTORY, Gaussian, local_mean, whiten

_OUTLIER_SHARE, _OUTLIER_SCALE = 0.01, 3.0
_NOISE_COSTS = -np.log(
    (1 - _OUTLIER_SHARE) * np.exp(-(ERROR_GRID**2) / 2) / np.sqrt(2 * np.pi)
    + _OUTLIER_SHARE / (np.pi * _OUTLIER_SCALE * (1 + (ERROR_GRID / _OUTLIER_SCALE) ** 2))
).astype(np.float32)
_OUTLIER_POWER = 14.0  # The squared error, in noise powers, at which both parts are as likely.
_TRUST_SYMBOLS, _LEAST_TRUST = 32, 0.01
_NO_EVIDENCE = np.empty((0, 0))


class Channel(NamedTuple):
    feedback: Array
    taps: Array  # Newest symbol first.
    offset: float
    noise: float  # A standard deviation.
    evidence: Array = _NO_EVIDENCE  # The moments behind it, for the next fit to build on.

    @property
    def snr_db(self) -> float:
        """Of a symbol's whole response, after the feedback."""
        return float(10 * np.log10(self.taps @ self.taps / self.noise**2 + 1e-12))

    def detect(self, samples: Array, baseline: Array | None = None) -> "Detection":
        """Soft decisions on all `samples` but the first `HISTORY`, less a wandering `baseline`."""
        trellis, points, unit_law = _binary_trellis(len(self.taps))
        if baseline is None:
            baseline = np.zeros(len(samples) - HISTORY)
        scaled = _scaled(samples, self.feedback, baseline, self.offset, self.noise)
        means = (points @ self.taps / self.noise).astype(np.float32)
        branches, cost = posteriors(trellis, all_costs(BranchLaw(means, *unit_law), scaled))
        summary = _summarise(scaled, means, branches)
        return Detection(self, samples, baseline, cost + math.log(self.noise), branches, *summary)

    def padded(self, before: int, after: int) -> "Channel":
        """The same channel on a longer trellis. Its decisions come `before` symbols earlier."""
        taps = np.concatenate([np.zeros(before), self.taps, np.zeros(after)])
        return Channel(self.feedback, taps, self.offset, self.noise)

    def matched_to(self, samples: Array) -> "Channel":
        """The same shape of channel, at the gain and DC offset of these samples."""
        whitened = whiten(samples, self.feedback)
        offset = whitened.sum() / len(whitened)
        whitened -= offset
        power = whitened @ whitened / len(whitened)
        gain = math.sqrt(power / (self.taps @ self.taps + self.noise**2))
        return Channel(self.feedback, self.taps * gain, offset, max(self.noise * gain, QUIETEST))

    def amplified(self, gain: float, level: float) -> "Channel":
        """The channel of a signal that has grown by `gain` about the DC `level`."""
        still = level * (1 - self.feedback.sum())
        offset, evidence = still + gain * (self.offset - still), amplify(self.evidence, gain)
        return Channel(self.feedback, gain * self.taps, offset, gain * self.noise, evidence)

    def refitted_to(self, samples: Array, symbols: Array) -> "Channel":
        """Learn from symbols that are known: one for each of `samples`."""
        trellis = _binary_trellis(len(self.taps))[0]
        windows = trellis.windows(symbols)[HISTORY - len(symbols) :]
        branches = np.eye(trellis.branches, dtype=np.float32)[windows]
        return self.detect(samples)._replace(branches=branches).refit()


class Detection(NamedTuple):
    """What a channel makes of some samples. The arrays after `samples` have a row a symbol."""

    channel: Channel
    samples: Array
    baseline: Array
    cost: float  # Minus the log-likelihood, in nats a symbol.
    branches: Array  # Each branch's probability.
    odds: Array  # Of a one against a zero.
    errors: Array  # The sample less what the decisions predict, over the noise.
    weights: Array  # From 0 to 1: how far the sample should count in a fit.
    trust: Array  # The same, judged from the symbols around it.

    @property
    def llrs(self) -> Array:
        return np.log(self.odds) * np.sqrt(self.trust)

    def advantage(self, gaussian: Gaussian) -> float:
        """Nats a symbol by which binary symbols explain the samples better than noise does."""
        # Errors beyond the noise table cost too little, so a model that fits nothing could win.
        return gaussian.cost - self.cost if self.trust.max() > _LEAST_TRUST else -1.0

    def drift(self, symbols: int) -> Array:
        """The baseline that takes away the errors' mean over `symbols`: DC drift and droop."""
        mean = local_mean(self.errors * self.weights, symbols)
        mean /= local_mean(self.weights, symbols) + 0.05
        # Noise alone gives the mean a variance of 1 / symbols, which is not worth following.
        share = max(1 - 1.5 * len(mean) / (symbols * (mean @ mean) + 1e-30), 0)
        return self.baseline + share * self.channel.noise * mean

    def gain(self) -> float:
        """The signal's level over the model's, as far as that stands out from the noise."""
        whitened = whiten(self.samples, self.channel.feedback) / self.channel.noise
        predicted, total = whitened - self.errors, self.weights.sum() + 1e-30
        weighted = self.weights * (predicted - self.weights @ predicted / total)
        power = weighted @ predicted + 1e-30
        change = weighted @ self.errors / power
        variance = self.weights @ self.errors**2 / (total * power)
        return float(
            1 + np.clip(change * change**2 / (change**2 + 4 * variance + 1e-30), -0.4, 0.6)
        )

    def refit(self, keep: float = 0.0) -> Channel:
        """The likeliest channel, given these decisions and a share `keep` of earlier evidence."""
        points, old = _binary_trellis(len(self.channel.taps))[1], keep * self.channel.evidence
        return Channel(
            *least_squares(self.samples, self.baseline, self.branches, points, self.weights, old)
        )


@cache
def _binary_trellis(memory: int) -> tuple[Trellis, Array, tuple[Array, Array, Array, Array]]:
    """The trellis, its branches' points, and all but the means of a law for unit noise."""
    trellis = Trellis.of("bpsk", memory)
    ones = np.ones(trellis.branches, np.float32)
    return trellis, trellis.branch_points.astype(float), (ones[:0], ones, 0 * ones, _NOISE_COSTS)


@kernel
def _scaled(samples: Array, feedback: Array, baseline: Array, offset: float, noise: float) -> Array:
    whitened, scaled = whiten(samples, feedback), np.empty(len(baseline), np.float32)
    for step in range(len(scaled)):
        scaled[step] = min(max((whitened[step] - baseline[step] - offset) / noise, -1e5), 1e5)
    return scaled


@kernel
def _summarise(scaled: Array, means: Array, branches: Array) -> tuple[Array, Array, Array, Array]:
    """`Detection`'s odds, errors, weights and trust."""
    odds, errors, weights = np.empty(len(scaled)), np.empty(len(scaled)), np.empty(len(scaled))
    powers, half = np.empty(len(scaled)), len(means) // 2
    for step in range(len(scaled)):
        zero = one = error = power = np.float32(0)
        for branch in range(half):
            zero += branches[step, branch]
            one += branches[step, half + branch]
        for branch in range(len(means)):
            miss = scaled[step] - means[branch]
            error += branches[step, branch] * miss
            power += branches[step, branch] * miss * miss
        odds[step], errors[step] = (one + 1e-30) / (zero + 1e-30), error
        powers[step] = min(power, 40.0)  # One click should not cast doubt on all its neighbours.
        weights[step] = 1 / (1 + (power / _OUTLIER_POWER) ** 4)
    # Where the errors stay large, the burst has ended or not begun.
    trust = local_mean(powers, _TRUST_SYMBOLS)
    for step in range(len(scaled)):
        trust[step] = (2 / max(trust[step], 2.0)) ** 2
        weights[step] *= trust[step]
    return odds, errors, weights, trust
