"""A model of real samples is a function of one variable: tabulate it, and costs are a look-up."""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from ..trellis.grid import cell_centres, cell_of
from .protocol import Likelihood

MAX_TABLE_BRANCHES = 256

# 1,024 cells from the centre to the signal's edge. Outliers reach 255 times as far, and those
# beyond take the last cell: by then the costs' order no longer changes.
_BITS, _OCTAVES = 10, 8


class CostTable:
    """`costs[rows(samples)]` stands for the likelihood's costs. The last row is for NaN."""

    def __init__(self, likelihood: Likelihood, centre: float, reach: float) -> None:
        self._centre, self._inverse_reach = np.float32(centre), np.float32(1 / reach)
        samples = (centre + reach * cell_centres(_BITS, _OCTAVES)).astype(np.float32)
        self.costs = np.zeros((len(samples) + 1, likelihood.trellis.branches), np.float32)
        self.costs[:-1] = likelihood.costs(samples)

    def rows(self, samples: Array) -> Array:
        return _rows(samples, self._centre, self._inverse_reach)

    def look_up(self, samples: Array) -> Array:
        return self.costs.take(self.rows(samples), axis=0)


@kernel
def _rows(samples: Array, centre: float, inverse_reach: float) -> Array:
    rows = np.empty(len(samples), np.int32)
    for index in range(len(samples)):
        cell = cell_of((samples[index] - centre) * inverse_reach, _BITS, _OCTAVES)
        rows[index] = cell if abs(samples[index]) < np.float32(np.inf) else 2 * _OCTAVES << _BITS
    return rows
