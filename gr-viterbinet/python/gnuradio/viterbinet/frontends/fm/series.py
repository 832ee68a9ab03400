"""Filters on symbol-spaced samples, and the rival explanation of them: coloured noise."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel

HISTORY = 8  # Samples at the head of a window that serve only to predict those after them.

_LEVEL_SYMBOLS = 48


class Gaussian(NamedTuple):
    """The best account of some samples that has no symbols in it."""

    feedback: Array  # Predicts a sample from the `HISTORY` before it.
    innovations: Array  # What that leaves.
    cost: float  # Minus the log-likelihood, in nats a sample.

    @classmethod
    def of(cls, samples: Array, order: int = HISTORY) -> "Gaussian":
        return cls(*_explain(samples, order))


@kernel
def whiten(samples: Array, feedback: Array) -> Array:
    """Each sample after the first `HISTORY`, less its prediction from those before."""
    whitened = samples[HISTORY:].copy()
    for age in range(len(feedback)):
        earlier = samples[HISTORY - 1 - age :]
        for step in range(len(whitened)):
            whitened[step] -= feedback[age] * earlier[step]
    return whitened


@kernel
def local_mean(values: Array, width: int) -> Array:
    """The mean of the values within `width / 2` places of each."""
    sums, means = np.empty(len(values) + 1), np.empty(len(values))
    sums[0] = 0
    for index in range(len(values)):
        sums[index + 1] = sums[index] + values[index]
    for index in range(len(values)):
        first, end = max(index - width // 2, 0), min(index + width // 2 + 1, len(values))
        means[index] = (sums[end] - sums[first]) / (end - first)
    return means


@kernel
def _explain(samples: Array, order: int) -> tuple[Array, Array, float]:
    centred, mean = np.empty(len(samples)), 0.0
    for sample in samples:
        mean += sample / len(samples)
    for step in range(len(samples)):
        centred[step] = samples[step] - mean
    feedback = _burg(centred, order)
    innovations = whiten(centred, feedback)
    # Noise may change its level, fall silent or come in spikes, and is still no signal.
    powers, size = np.empty(len(innovations)), 1e-30
    for step, innovation in enumerate(innovations):
        powers[step] = innovation**2
        size += abs(innovation) / len(innovations)
    levels, changing = local_mean(powers, _LEVEL_SYMBOLS)[4::8], 0.0
    offsets = local_mean(innovations, _LEVEL_SYMBOLS)[4::8]
    for place, level in enumerate(levels):
        is_flat = level - offsets[place] ** 2 <= 1e-6 * level
        changing += np.log(1e-60 if is_flat else 2 * np.pi * np.e * abs(level)) / (2 * len(levels))
    return feedback, innovations, min(changing, np.log(2 * np.e * size))


@kernel
def _burg(samples: Array, length: int) -> Array:
    """Linear prediction by Burg's method, which is sound on short windows and pure tones."""
    forward, backward = samples.copy(), samples.copy()
    feedback, previous = np.empty(length), np.empty(length)
    for order in range(length):
        ahead = forward[order + 1 :]
        cross, power = 0.0, 1e-60
        for step in range(len(ahead)):
            cross += ahead[step] * backward[step]
            power += ahead[step] ** 2 + backward[step] ** 2
        reflection = 2 * cross / power
        for step in range(len(ahead)):
            late, early = ahead[step], backward[step]
            ahead[step], backward[step] = late - reflection * early, early - reflection * late
        for age in range(order):
            previous[age] = feedback[age]
        for age in range(order):
            feedback[age] -= reflection * previous[order - 1 - age]
        feedback[order] = reflection
    return feedback
