"""The hot loop of the watch on the fit."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel


@kernel
def mean_bounded_errors(
    rows: Array, branches: Array, means: Array, scales: Array, edge: int
) -> Array:
    """Each row's mean of e / (1 + e), where e is the square of an error times its scale.

    Args:
        rows: Float32 of shape (rows, N, axes).
        branches: Shape (rows, N).
        means: Float32 of shape (branches, axes).
        scales: Float32 of shape (branches,).
        edge: Samples left out at each end. A row with half of the rest missing gives NaN.
    """
    result = np.empty(len(rows))
    for row in range(len(rows)):
        total, count = np.float32(0), 0
        for index in range(np.uint64(edge), np.uint64(rows.shape[1] - edge)):
            branch, power = np.uint64(branches[row, index]), np.float32(0)
            for axis in range(rows.shape[2]):
                error = (rows[row, index, axis] - means[branch, axis]) * scales[branch]
                power += error * error
            if power == power:
                total += np.float32(1) - np.float32(1) / (np.float32(1) + power)
                count += 1
        result[row] = total / count if 2 * count > rows.shape[1] - 2 * edge else np.nan
    return result
