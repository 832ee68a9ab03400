"""Branch costs that need no table of samples: a mean and a spread a branch, and one noise shape."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from ..base.simd import WIDTH, load, store
from .grid import cell_centres, cell_of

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
def chosen_costs(law: BranchLaw, samples: Array, branches: Array) -> Array:
    """The cost of one branch for each finite sample: shape (N,)."""
    real_means, imag_means, inverse_spreads, all_offsets, noise_costs = law
    costs, offsets = np.empty((2, len(branches)), np.float32)
    is_complex = len(imag_means) > 0
    for index, branch in enumerate(branches):
        error = (samples[index].real - real_means[branch]) * inverse_spreads[branch]
        if is_complex:
            imag = (samples[index].imag - imag_means[branch]) * inverse_spreads[branch]
            error = error * error + imag * imag
        costs[index], offsets[index] = error, all_offsets[branch]
    _errors_to_costs(costs, is_complex, noise_costs, offsets)
    return costs


@kernel
def all_costs(law: BranchLaw, samples: Array) -> Array:
    """Every branch's cost for every sample: shape (N, branches).

    A tile of samples is laid out flat, so that each pass is one long loop that vectorises.
    """
    branches = len(law.offsets)
    costs = np.empty((len(samples), branches), np.float32)
    rows = max(_TILE // branches, 1)
    offsets = np.empty(rows * branches, np.float32)
    for index in range(len(offsets)):
        offsets[index] = law.offsets[index % branches]
    for start in range(0, len(samples), rows):
        tile = costs[start : start + rows].reshape(-1)
        _write_errors(law, samples[start : start + rows], tile)
        _errors_to_costs(tile, len(law.imag_means) > 0, law.noise_costs, offsets)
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
            error = (sample.real - load(real_means, branch)) * inverse
            if len(imag_means):
                imag = (sample.imag - load(imag_means, branch)) * inverse
                error = error * error + imag * imag
            store(errors, row + branch, error)
        for branch in range(whole, branches):
            one = (sample.real - real_means[branch]) * inverse_spreads[branch]
            if len(imag_means):
                one = one**2 + ((sample.imag - imag_means[branch]) * inverse_spreads[branch]) ** 2
            errors[row + branch] = one


@kernel
def _errors_to_costs(errors: Array, squared: bool, noise_costs: Array, offsets: Array) -> None:
    """In place."""
    if len(noise_costs):
        cells = np.empty(len(errors), np.uint32)
        for index in range(len(errors)):
            cells[index] = noise_cell(errors[index])
        for index in range(len(errors)):
            errors[index] = noise_costs[cells[index]] + offsets[index]
    else:
        half, ceiling = np.float32(0.5), np.float32(_MAX_GAUSSIAN_COST)
        for index in range(len(errors)):
            cost = half * (errors[index] if squared else errors[index] * errors[index])
            errors[index] = (cost if cost < ceiling else ceiling) + offsets[index]
