"""Branch costs that need no table of samples: a mean and a spread a branch, and one noise shape."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from .grid import cell_centres, cell_of
from .simd import WIDTH, load, scaled_distance, store, sum_of_squares

_BITS, _OCTAVES = 8, 20
_TILE = 1024  # Costs worked on at a time: they stay in the first-level cache.
_MAX_GAUSSIAN_COST = 1e6  # Beyond this a sample says nothing, and would swamp float32 sums.

# Where a noise shape is tabulated. A real sample's error is (sample - mean) / spread; a complex
# sample's is |sample - mean|**2 / spread**2.
ERROR_GRID = cell_centres(_BITS, _OCTAVES)


class BranchLaw(NamedTuple):
    """cost = noise_costs[cell of the error] + offsets[branch]. All arrays are float32."""

    real_means: Array  # Shape (branches,), as are the next three.
    imag_means: Array  # Empty for real samples.
    inverse_spreads: Array
    offsets: Array
    noise_costs: Array  # On ERROR_GRID. Empty for Gaussian noise, which is computed exactly.


@kernel
def noise_cell(error: float) -> int:
    return cell_of(error, _BITS, _OCTAVES)


@kernel
def _error(law: BranchLaw, sample: complex, branch: int) -> float:
    real = (sample.real - law.real_means[branch]) * law.inverse_spreads[branch]
    if not len(law.imag_means):
        return real
    imag = (sample.imag - law.imag_means[branch]) * law.inverse_spreads[branch]
    return real * real + imag * imag


@kernel
def _gaussian_cost(square: float) -> float:
    cost, ceiling = np.float32(0.5) * square, np.float32(_MAX_GAUSSIAN_COST)
    return cost if cost < ceiling else ceiling


@kernel
def branch_cost(law: BranchLaw, sample: complex, branch: int) -> float:
    """One branch's cost for a finite sample."""
    error = _error(law, sample, branch)
    if len(law.noise_costs):
        return law.noise_costs[noise_cell(error)] + law.offsets[branch]
    return _gaussian_cost(error if len(law.imag_means) else error * error) + law.offsets[branch]


@kernel
def chosen_costs(law: BranchLaw, samples: Array, branches: Array) -> Array:
    """The cost of one branch for each finite sample: shape (N,)."""
    costs = np.empty(len(samples))
    for step, sample in enumerate(samples):
        costs[step] = branch_cost(law, sample, branches[step])
    return costs


@kernel
def all_costs(law: BranchLaw, samples: Array) -> Array:
    """`branch_cost` for every sample and branch: shape (N, branches).

    A tile of samples is laid out flat, so that each pass is one long loop that vectorises.
    """
    branches = len(law.offsets)
    costs = np.empty((len(samples), branches), np.float32)
    rows = max(_TILE // branches, 1)
    offsets = np.empty(rows * branches, np.float32)
    for index in range(len(offsets)):
        offsets[index] = law.offsets[index % branches]
    cells = np.empty(rows * branches, np.uint32)
    for start in range(0, len(samples), rows):
        tile = costs[start : start + rows].reshape(-1)
        _write_errors(law, samples[start : start + rows], tile)
        if len(law.noise_costs):
            _look_up(tile, cells, law.noise_costs, offsets)
        else:
            _gaussian(tile, len(law.imag_means) > 0, offsets)
    for step, sample in enumerate(samples):
        if not np.isfinite(sample):
            costs[step] = 0
    return costs


@kernel
def _write_errors(law: BranchLaw, samples: Array, errors: Array) -> None:
    real_means, imag_means, inverse_spreads, offsets, _ = law
    branches = len(offsets)
    whole = branches - branches % WIDTH
    for step, sample in enumerate(samples):
        row = step * branches
        for branch in range(0, whole, WIDTH):
            inverse = load(inverse_spreads, branch)
            error = scaled_distance(sample.real, load(real_means, branch), inverse)
            if len(imag_means):
                imag = scaled_distance(sample.imag, load(imag_means, branch), inverse)
                error = sum_of_squares(error, imag)
            store(errors, row + branch, error)
        for branch in range(whole, branches):
            errors[row + branch] = _error(law, sample, branch)


@kernel
def _look_up(errors: Array, cells: Array, noise_costs: Array, offsets: Array) -> None:
    for index in range(len(errors)):
        cells[index] = noise_cell(errors[index])
    for index in range(len(errors)):
        errors[index] = noise_costs[cells[index]] + offsets[index]


@kernel
def _gaussian(errors: Array, squared: bool, offsets: Array) -> None:
    for index in range(len(errors)):
        square = errors[index] if squared else errors[index] * errors[index]
        errors[index] = _gaussian_cost(square) + offsets[index]
