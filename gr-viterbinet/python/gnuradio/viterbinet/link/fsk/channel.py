"""The channel model, and one step of learning it from its own soft decisions.

    x[t] - sum(feedback[k] * x[t - 1 - k]) = sum(taps[k] * s[t - k]) + offset + noise

The feedback undoes long tails, such as de-emphasis leaves, and whitens the noise. The trellis takes
the rest. The noise is Gaussian with rare wide outliers: the clicks of an FM receiver.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...trellis.bcjr import posteriors
from ...trellis.branch_law import ERROR_GRID, BranchLaw, all_costs
from ...trellis.structure import Trellis
from .series import HISTORY, Gaussian, local_mean, whiten

FEEDBACK_TAPS = 4

_OUTLIER_SHARE, _OUTLIER_SCALE = 0.01, 3.0
_NOISE_COSTS = -np.log(
    (1 - _OUTLIER_SHARE) * np.exp(-(ERROR_GRID**2) / 2) / np.sqrt(2 * np.pi)
    + _OUTLIER_SHARE / (np.pi * _OUTLIER_SCALE * (1 + (ERROR_GRID / _OUTLIER_SCALE) ** 2))
).astype(np.float32)
_OUTLIER_POWER = 14.0  # The squared error, in noise powers, at which both parts are as likely.
_LEAST_NOISE = 0.03  # As a share of the signal. A sharper model only mistakes its own flaws.
_TRUST_SYMBOLS = 32
_NONE = np.empty(0, np.float32)


@dataclass(frozen=True)
class Channel:
    feedback: Array
    taps: Array  # Newest symbol first.
    offset: float
    noise: float  # A standard deviation.
    evidence: Array | None = (
        None  # The moments that it was fitted to, for the next fit to build on.
    )

    @property
    def snr_db(self) -> float:
        """Of a symbol's whole response, after the feedback."""
        return float(10 * np.log10(self.taps @ self.taps / self.noise**2 + 1e-12))

    def detect(self, samples: Array, baseline: Array | float = 0.0) -> "Detection":
        """Soft decisions on all `samples` but the first `HISTORY`, less a wandering `baseline`."""
        trellis, points = _binary_trellis(len(self.taps))
        whitened = whiten(samples, self.feedback) - (self.offset + baseline)
        means = (points @ self.taps).astype(np.float32)
        ones = np.ones(len(means), np.float32)
        law = BranchLaw(means, _NONE, ones / np.float32(self.noise), ones * 0, _NOISE_COSTS)
        branches, cost = posteriors(trellis, all_costs(law, whitened.astype(np.float32)))
        ones_odds, errors, powers = _summarise(whitened, means, branches, self.noise)
        # Where the errors stay large, the burst has ended or not begun.
        trust = np.minimum(2 / local_mean(powers, _TRUST_SYMBOLS), 1) ** 2
        weights = trust / (1 + np.square(np.square(powers / _OUTLIER_POWER)))
        cost += np.log(self.noise)
        return Detection(self, samples, baseline, branches, ones_odds, errors, weights, trust, cost)

    def padded(self, before: int, after: int) -> "Channel":
        """The same channel on a longer trellis. Its decisions come `before` symbols earlier."""
        taps = np.concatenate([np.zeros(before), self.taps, np.zeros(after)])
        return replace(self, taps=taps, evidence=None)

    def matched_to(self, samples: Array) -> "Channel":
        """The same shape of channel, at the gain and DC offset of these samples."""
        whitened = whiten(samples, self.feedback)
        gain = whitened.std() / np.sqrt(self.taps @ self.taps + self.noise**2)
        return Channel(self.feedback, self.taps * gain, whitened.mean(), self.noise * gain)


@dataclass(frozen=True)
class Detection:
    """What a channel makes of some samples. The arrays after `samples` have a row a symbol."""

    channel: Channel
    samples: Array
    baseline: Array | float
    branches: Array  # Each branch's probability.
    odds: Array  # Of a one against a zero.
    errors: Array  # The sample less what the decisions predict.
    weights: Array  # From 0 to 1: how far the sample should count in a fit.
    trust: Array  # The same, judged from the symbols around it.
    cost: float  # Minus the log-likelihood, in nats a symbol.

    @property
    def llrs(self) -> Array:
        return np.log(self.odds) * np.sqrt(self.trust)

    def advantage(self, gaussian: Gaussian) -> float:
        """Nats a symbol by which binary symbols explain the samples better than noise does."""
        return gaussian.cost - self.cost

    def drift(self, symbols: int) -> Array:
        """The baseline that takes away the errors' mean over `symbols`: DC drift and droop."""
        mean = local_mean(self.errors * self.weights, symbols)
        return self.baseline + mean / (local_mean(self.weights, symbols) + 0.05)

    def refit(self, keep: float = 0.0) -> Channel:
        """The likeliest channel, given these decisions and a share `keep` of earlier evidence."""
        return fit(self.channel, self.samples, self.branches, self.weights, self.baseline, keep)


def fit(
    channel: Channel,
    samples: Array,
    branches: Array,
    weights: Array,
    baseline: Array | float = 0.0,
    keep: float = 0.0,
) -> Channel:
    """Weighted least squares, from each branch's probability at each sample."""
    points = _binary_trellis(len(channel.taps))[1]
    # Columns: 1, the sample, those before it, the symbols. Row 0 then holds the sums.
    level = samples[HISTORY:] @ weights / weights.sum()
    columns = _columns(samples - level, branches @ points)
    columns[:, 1] -= baseline
    moments = columns.T @ (columns * weights[:, None])
    first_tap = 2 + FEEDBACK_TAPS
    counts = weights.astype(np.float32) @ branches
    moments[first_tap:, first_tap:] = points.T @ (points * counts[:, None])
    # Each window is centred on its own, so that old evidence holds no old DC offset.
    means = moments[0, 1:] / moments[0, 0]
    moments[1:, 1:] -= moments[0, 1:, None] * means
    if keep and channel.evidence is not None:
        moments += keep * channel.evidence
    normal = moments[2:, 2:].copy()
    normal.flat[:: len(normal) + 1] += 1e-5 * normal.diagonal() + 1e-60
    normal.flat[FEEDBACK_TAPS * (len(normal) + 1) :: len(normal) + 1] += 1e-4 * moments[0, 0]
    solution = np.linalg.solve(normal, moments[2:, 1])
    feedback, taps = solution[:FEEDBACK_TAPS], solution[FEEDBACK_TAPS:]
    power = (moments[1, 1] - solution @ moments[2:, 1]) / moments[0, 0]
    noise = np.sqrt(max(power, _LEAST_NOISE**2 * (taps @ taps), 1e-36))
    offset = means[0] - solution @ means[1:] + level * (1 - feedback.sum())
    offset += (baseline * weights).sum() / weights.sum()
    return Channel(feedback, taps, offset, noise, moments)


def fit_known(channel: Channel, samples: Array, symbols: Array) -> Channel:
    """Fit to symbols that are known: one for each of `samples`, which have no history here."""
    trellis = _binary_trellis(len(channel.taps))[0]
    windows = trellis.windows(symbols)[HISTORY - len(symbols) :]
    branches = np.eye(trellis.branches, dtype=np.float32)[windows]
    return fit(channel, samples, branches, channel.detect(samples).weights)


@cache
def _binary_trellis(memory: int) -> tuple[Trellis, Array]:
    trellis = Trellis.of("bpsk", memory)
    return trellis, trellis.branch_points.astype(np.float32)


@kernel
def _summarise(
    whitened: Array, means: Array, branches: Array, noise: float
) -> tuple[Array, Array, Array]:
    """At each sample: the odds of a one, the mean error, and its square in noise powers."""
    odds, errors, powers = np.empty(len(whitened)), np.empty(len(whitened)), np.empty(len(whitened))
    half = len(means) // 2
    for step in range(len(whitened)):
        zero = one = error = power = np.float32(0)
        sample, scale = np.float32(whitened[step]), np.float32(1 / noise)
        for branch in range(half):
            zero += branches[step, branch]
            one += branches[step, half + branch]
        for branch in range(len(means)):
            miss = (sample - means[branch]) * scale
            error += branches[step, branch] * miss
            power += branches[step, branch] * miss * miss
        odds[step], errors[step] = (one + 1e-30) / (zero + 1e-30), error * noise
        # The ceiling keeps one click from casting doubt on all its neighbours.
        powers[step] = power + 1e-6 if power < 40 else 40.0
    return odds, errors, powers


@kernel
def _columns(samples: Array, symbols: Array) -> Array:
    columns = np.empty((len(symbols), 2 + FEEDBACK_TAPS + symbols.shape[1]))
    for step in range(len(symbols)):
        columns[step, 0] = 1
        for age in range(1 + FEEDBACK_TAPS):
            columns[step, 1 + age] = samples[HISTORY + step - age]
        for age in range(symbols.shape[1]):
            columns[step, 2 + FEEDBACK_TAPS + age] = symbols[step, age]
    return columns
