"""Mending the impulses that hide within the signal's own size.

The signal is oversampled, so its neighbours predict each sample well. They do not predict an
impulse.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from .blanker import block_length, geometric_mean

_NEIGHBOURS = 3  # On each side.
_CONTEXT = _NEIGHBOURS + 2
_ASSUMED_NOISE = 0.2  # Over the signal's power, at one sample.
_THRESHOLD = 14.0  # Over the geometric mean of the misses' powers.
_HARMLESS = 0.5  # A miss below this share of the samples' power is left alone.
_ROUNDS = 2


class ImpulseInterpolator:
    """Replaces each sample that is far from its neighbours' prediction by that prediction."""

    def __init__(self, sps: float) -> None:
        lags = np.delete(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), _NEIGHBOURS)
        covariance = np.sinc((lags[:, None] - lags) / sps) + _ASSUMED_NOISE * np.eye(len(lags))
        weights = np.linalg.solve(covariance, np.sinc(lags / sps))
        self._weights = (weights / weights.sum())[_NEIGHBOURS:].astype(np.float32)  # DC passes.
        self._block = block_length(sps)
        self._held: Array = np.empty((2, 0), np.float32)
        self._level = np.zeros(1, np.float32)  # The last block's.

    def push(self, parts: Array) -> Array:
        """Real and imaginary parts in and out: shape (2, N). About a block is held back."""
        parts = np.concatenate([self._held, parts], axis=1)
        count = max(parts.shape[1] - 2 * _CONTEXT, 0) // self._block * self._block
        _mend(parts, count, self._block, self._weights, self._level)
        self._held = parts[:, count:]
        return parts[:, :count]


@kernel
def _miss(values: Array, place: int, weights: Array) -> float:
    miss = values[np.uint64(place)]
    for lag in range(1, _NEIGHBOURS + 1):
        miss -= weights[lag - 1] * (values[np.uint64(place - lag)] + values[np.uint64(place + lag)])
    return miss


@kernel
def _moments(values: Array) -> tuple[float, float]:
    """The mean and the variance."""
    mean = squares = np.float32(0)
    for index in range(len(values)):
        mean += values[index]
    mean /= np.float32(len(values))
    for index in range(len(values)):
        squares += (values[index] - mean) * (values[index] - mean)
    return mean, squares / np.float32(len(values))


@kernel
def _mend(parts: Array, count: int, block: int, weights: Array, last_level: Array) -> None:
    """In a longer burst of noise the neighbours are no better than the sample itself.

    So a miss must outweigh those around it, and mending must take power away.
    """
    reals, imags = parts[0], parts[1]
    powers = np.empty(block + 4, np.float32)
    for start in range(_NEIGHBOURS, count, block):
        real, real_variance = _moments(reals[start : start + block])
        imag, imag_variance = _moments(imags[start : start + block])
        least = max(_THRESHOLD * last_level[0], _HARMLESS * (real_variance + imag_variance))
        for _ in range(_ROUNDS):
            for index in range(block + 4):
                along = _miss(reals, start + index, weights)
                across = _miss(imags, start + index, weights)
                powers[index] = along * along + across * across
            last_level[0] = geometric_mean(powers[2:-2])
            limit, is_clean = np.float32(max(_THRESHOLD * last_level[0], least)), True
            for index in range(2, block + 2):
                power, place = powers[index], start + index
                if power <= limit or 2 * power <= powers[index - 2 : index + 3].sum():
                    continue
                along, across = _miss(reals, place, weights), _miss(imags, place, weights)
                if 2 * (along * (reals[place] - real) + across * (imags[place] - imag)) > power:
                    reals[place] -= along
                    imags[place] -= across
                    is_clean = False
            if is_clean:
                break
