"""Interpolating over the impulses that are no larger than the signal.

The signal is oversampled and centred on zero, so its neighbours predict each sample well, by a
Wiener interpolator. They do not predict an impulse.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from .blanker import block_length, geometric_mean

_NEIGHBOURS = 3  # On each side. More predict little better, and are more often hit themselves.
_ASSUMED_NOISE = 0.2  # Over the signal's power, at one sample. Lower amplifies noise.
# An impulse's prediction error, in power, over the errors' geometric mean and over the samples'
# mean. Lower limits replace good samples; higher ones leave impulses in.
_OVER_ERRORS, _OVER_SAMPLES = 14.0, 0.5
_ROUNDS = 2  # The second finds an impulse that a larger one beside it had hidden.
_AROUND = 2  # Errors on each side that an impulse's must outweigh.


class ImpulseInterpolator:
    """Replaces each sample that is far from its neighbours' prediction by that prediction."""

    def __init__(self, sps: float) -> None:
        lags = np.delete(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), _NEIGHBOURS)
        covariance = np.sinc((lags[:, None] - lags) / sps) + _ASSUMED_NOISE * np.eye(len(lags))
        weights = np.linalg.solve(covariance, np.sinc(lags / sps))
        self._weights = (weights / weights.sum())[_NEIGHBOURS:].astype(np.float32)
        self._block = block_length(sps)

    def run(self, planar: Array) -> float:
        """Work in place, on all but about the last block. Returns the mean power taken out."""
        errors = np.empty((3, self._block + 2 * _AROUND), np.float32)
        bits = errors[2, _AROUND:-_AROUND].view(np.int32)
        return _interpolate(planar, self._weights, errors, bits)


@kernel
def _interpolate(planar: Array, weights: Array, errors: Array, bits: Array) -> float:
    """In a longer burst of noise the neighbours are no better than the sample itself.

    So an error must outweigh those around it, and interpolation must take power away. The rows of
    `errors` are real planar, imaginary planar and powers.
    """
    block, width = len(bits), errors.shape[1]
    level = removed = 0.0
    first, second, third = weights[0], weights[1], weights[2]
    for start in range(_NEIGHBOURS, planar.shape[1] - width - _NEIGHBOURS, block):
        level_before = level
        for _ in range(_ROUNDS):
            energy = np.float32(0)
            for axis in range(2):
                for index in range(width):
                    at = start + index
                    value = planar[axis, np.uint64(at)]
                    near = planar[axis, np.uint64(at - 1)] + planar[axis, np.uint64(at + 1)]
                    middle = planar[axis, np.uint64(at - 2)] + planar[axis, np.uint64(at + 2)]
                    far = planar[axis, np.uint64(at - 3)] + planar[axis, np.uint64(at + 3)]
                    errors[axis, index] = value - first * near - second * middle - third * far
                    energy += value * value
            floor, count = np.float32(_OVER_SAMPLES * energy / width), 0
            for index in range(width):
                along, across = errors[0, index], errors[1, index]
                errors[2, index] = along * along + across * across
            level = geometric_mean(bits)
            limit = np.float32(max(_OVER_ERRORS * max(level, level_before), floor))
            for index in range(width):
                count += errors[2, index] > limit
            removed_before = removed
            for index in range(_AROUND, block + _AROUND if count else 0):
                power, at = errors[2, index], start + index
                if power <= limit:
                    continue
                others = errors[2, index - 2] + errors[2, index - 1]
                others += errors[2, index + 1] + errors[2, index + 2]
                along, across = errors[0, index], errors[1, index]
                if others < power < 2 * (along * planar[0, at] + across * planar[1, at]):
                    planar[0, at] -= along
                    planar[1, at] -= across
                    removed += power
            if removed == removed_before:
                break
    return removed / planar.shape[1]
