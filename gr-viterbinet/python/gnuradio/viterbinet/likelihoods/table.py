"""A trained model is a function of one sample: tabulate it, and costs are a look-up."""

from abc import ABC, abstractmethod

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from ..base.simd import WIDTH, load, store
from ..trellis.grid import cell_centres, cell_of
from .protocol import Likelihood, costs_of

# Real samples: 1,024 cells from the centre to the signal's edge. Outliers reach 255 times as far,
# and those beyond take the last cell: by then the costs' order no longer changes.
_BITS, _OCTAVES, _MAX_LINE_BRANCHES = 10, 8, 256
# Complex samples: cells along each axis. That is too coarse for denser constellations than 8PSK.
_SIDE, _MAX_PLANE_BRANCHES, _MAX_PLANE_ORDER = 192, 64, 8


class CostTable(ABC):
    """`costs[rows(samples)]` stands for the likelihood's costs. The last row favours no branch."""

    costs: Array
    samples_at_a_time: int  # The most that `rows` takes.

    @abstractmethod
    def rows(self, samples: Array) -> Array:
        """Row numbers, which hold until the next call."""

    def look_up(self, samples: Array, room: Array | None = None) -> Array:
        """The costs, made in the first rows of `room` if that is given."""
        rows, branches = self.rows(samples), self.costs.shape[1]
        costs = np.empty((len(rows), branches), np.float32) if room is None else room[: len(rows)]
        _gather(self.costs, rows, costs)
        return costs


def tabulate(likelihood: Likelihood, sample_type: str) -> CostTable | None:
    """A table for one stream, where one can stand for this likelihood."""
    trellis, span = likelihood.trellis, likelihood.span()
    if span is None:
        return None
    if sample_type == "float":
        return _Line(likelihood, *span) if trellis.branches <= _MAX_LINE_BRANCHES else None
    fits = trellis.branches <= _MAX_PLANE_BRANCHES and trellis.order <= _MAX_PLANE_ORDER
    return _Plane(likelihood, *span) if fits else None


class _Line(CostTable):
    samples_at_a_time = 1 << 17

    def __init__(self, likelihood: Likelihood, centre: complex, reach: float) -> None:
        self._centre, self._inverse_reach = np.float32(centre.real), np.float32(1 / reach)
        samples = centre.real + reach * cell_centres(_BITS, _OCTAVES)
        self.costs = costs_of(likelihood, np.append(samples, np.nan).astype(np.float32))

    def rows(self, samples: Array) -> Array:
        return _line_rows(samples, self._centre, self._inverse_reach)


class _Plane(CostTable):
    """An even grid. A sample outside it is costed exactly, in a spare row."""

    samples_at_a_time = 1 << 15

    def __init__(self, likelihood: Likelihood, centre: complex, reach: float) -> None:
        self._likelihood = likelihood
        corner, step = centre - reach * (1 + 1j), 2 * reach / _SIDE
        self._corner, self._inverse_step = np.complex64(corner), np.float32(1 / step)
        axis = (np.arange(_SIDE) + 0.5) * step
        samples = (corner + axis[:, None] + 1j * axis).ravel().astype(np.complex64)
        rows = len(samples) + self.samples_at_a_time + 1
        self.costs = np.zeros((rows, likelihood.trellis.branches), np.float32)
        self.costs[: len(samples)] = costs_of(likelihood, samples)

    def rows(self, samples: Array) -> Array:
        rows, outside = _plane_rows(samples, self._corner, self._inverse_step)
        self.costs[_SIDE**2 :][: len(outside)] = costs_of(self._likelihood, outside)
        return rows


@kernel
def _line_rows(samples: Array, centre: float, inverse_reach: float) -> Array:
    rows = np.empty(len(samples), np.int32)
    for index in range(len(samples)):
        cell = cell_of((samples[index] - centre) * inverse_reach, _BITS, _OCTAVES)
        rows[index] = cell if abs(samples[index]) < np.float32(np.inf) else 2 * _OCTAVES << _BITS
    return rows


@kernel
def _plane_rows(samples: Array, corner: complex, inverse_step: float) -> tuple[Array, Array]:
    rows, outside = np.empty(len(samples), np.int32), np.empty_like(samples)
    count = 0
    for index, sample in enumerate(samples):
        across = (sample.real - corner.real) * inverse_step
        up = (sample.imag - corner.imag) * inverse_step
        if 0 <= across < _SIDE and 0 <= up < _SIDE:
            rows[index] = int(across) * _SIDE + int(up)
        else:
            rows[index], outside[count] = _SIDE**2 + count, sample
            count += 1
    return rows, outside[:count]


@kernel
def _gather(table: Array, rows: Array, out: Array) -> None:
    """`out[:] = table[rows]`, several times as fast as `numpy.take`. No row is checked."""
    width = table.shape[1]
    if width % WIDTH:
        for index in range(len(rows)):
            for column in range(width):
                out[index, column] = table[rows[index], column]
        return
    for index in range(len(rows)):
        for column in range(0, width, WIDTH):
            store(out, index * width + column, load(table, rows[index] * width + column))
