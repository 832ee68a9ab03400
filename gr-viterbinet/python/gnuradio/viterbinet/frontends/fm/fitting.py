"""Weighted least squares for the channel model, from each branch's probability at each sample."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from .series import HISTORY

FEEDBACK_TAPS = 4
QUIETEST = 1e-18  # The least noise of any model, so that silence divides nothing by zero.

_LEAST_NOISE = 0.03  # As a share of the signal. A sharper model only mistakes its own flaws.
# The moments' rows: a constant, the sample, the samples before it, the symbols.
_SAMPLE, _PAST, _SYMBOLS = 1, 2, 2 + FEEDBACK_TAPS


def least_squares(
    samples: Array, baseline: Array, branches: Array, points: Array, weights: Array, earlier: Array
) -> tuple[Array, Array, float, float, Array]:
    """The feedback, taps, offset and noise, and the moments that they rest on.

    Args:
        samples: Shape (HISTORY + N,).
        baseline: Shape (N,): taken from each sample, but not from its past.
        branches: Shape (N, branches).
        points: Shape (branches, memory): each branch's symbols.
        weights: Shape (N,).
        earlier: Moments to add, or an empty matrix.
    """
    moments, means, normal = _moments(samples, baseline, branches, points, weights, earlier)
    solution = np.linalg.solve(normal, moments[_PAST:, _SAMPLE])
    feedback, taps = solution[:FEEDBACK_TAPS], solution[FEEDBACK_TAPS:]
    power = (moments[_SAMPLE, _SAMPLE] - solution @ moments[_PAST:, _SAMPLE]) / moments[0, 0]
    noise = max(power, _LEAST_NOISE**2 * (taps @ taps), QUIETEST**2) ** 0.5
    return feedback, taps, means[_SAMPLE] - solution @ means[_PAST:], noise, moments


def amplify(moments: Array, gain: float) -> Array:
    """The moments that samples `gain` times as large would have given."""
    scales = np.ones(len(moments))
    scales[_SAMPLE:_SYMBOLS] = gain
    return moments * scales * scales[:, None]


@kernel
def _moments(
    samples: Array, baseline: Array, branches: Array, points: Array, weights: Array, earlier: Array
) -> tuple[Array, Array, Array]:
    count, size = len(weights), _SYMBOLS + points.shape[1]
    rows, means, moments = np.empty((size, count)), np.empty(size), np.empty((size, size))
    visits, total, mean_baseline = np.zeros(len(points)), 1e-9, 0.0
    for step in range(count):
        total += weights[step]
        mean_baseline += weights[step] * baseline[step]
        rows[0, step] = 0
        for age in range(1 + FEEDBACK_TAPS):
            rows[_SAMPLE + age, step] = samples[HISTORY + step - age]
        rows[_SAMPLE, step] -= baseline[step]
        for row in range(_SYMBOLS, size):
            rows[row, step] = 0
        for branch in range(len(points)):
            chance = branches[step, branch]
            if chance > 1e-5:
                visits[branch] += weights[step] * chance
                for age in range(points.shape[1]):
                    rows[_SYMBOLS + age, step] += chance * points[branch, age]

    # Each window is centred on its own, so that earlier moments hold no earlier DC offset.
    for row in range(size):
        mean = 0.0
        for step in range(count):
            mean += weights[step] * rows[row, step]
        means[row] = mean = mean / total
        for step in range(count):
            rows[row, step] -= mean
        for column in range(row + 1):
            moment = 0.0
            if column < _SYMBOLS:
                for step in range(count):
                    moment += weights[step] * rows[row, step] * rows[column, step]
            else:  # The mean of two symbols' product is not the product of their means.
                moment = -total * means[row] * means[column]
                for branch in range(len(points)):
                    pair = points[branch, row - _SYMBOLS] * points[branch, column - _SYMBOLS]
                    moment += visits[branch] * pair
            moment += total if row == 0 else 0.0
            moment += earlier[row, column] if len(earlier) else 0.0
            moments[row, column] = moments[column, row] = moment
    means[_SAMPLE] += mean_baseline / total

    normal = np.empty((size - _PAST, size - _PAST))
    for row in range(_PAST, size):
        for column in range(_PAST, size):
            normal[row - _PAST, column - _PAST] = moments[row, column]
        scale = moments[row, row] + QUIETEST**2 if row < _SYMBOLS else 10 * moments[0, 0]
        normal[row - _PAST, row - _PAST] += 1e-5 * scale
    return moments, means, normal
