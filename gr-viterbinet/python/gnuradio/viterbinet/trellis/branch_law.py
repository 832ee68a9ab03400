"""Branch costs that need no table of samples: a mean and a spread a branch, and one noise shape."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from .grid import cell_centres, cell_of

_BITS, _OCTAVES = 8, 20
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
def branch_cost(law: BranchLaw, sample: complex, branch: int) -> float:
    """One branch's cost for a finite sample."""
    error = (sample.real - law.real_means[branch]) * law.inverse_spreads[branch]
    square = error * error
    if len(law.imag_means):
        square += ((sample.imag - law.imag_means[branch]) * law.inverse_spreads[branch]) ** 2
        error = square
    if len(law.noise_costs):
        return law.noise_costs[noise_cell(error)] + law.offsets[branch]
    return np.float32(min(square / 2, _MAX_GAUSSIAN_COST)) + law.offsets[branch]


@kernel
def all_costs(law: BranchLaw, samples: Array) -> Array:
    """`branch_cost` for every sample and branch, in loops that vectorise: shape (N, branches)."""
    real_means, imag_means, inverse_spreads, offsets, noise_costs = law
    branches = len(offsets)
    costs = np.empty((len(samples), branches), np.float32)
    errors, cells = np.empty(branches, np.float32), np.empty(branches, np.uint32)
    half, ceiling = np.float32(0.5), np.float32(_MAX_GAUSSIAN_COST)
    for step, sample in enumerate(samples):
        if not np.isfinite(sample):
            costs[step] = 0
            continue
        if len(imag_means):
            for branch in range(branches):
                real = (sample.real - real_means[branch]) * inverse_spreads[branch]
                imag = (sample.imag - imag_means[branch]) * inverse_spreads[branch]
                errors[branch] = real * real + imag * imag
        else:
            for branch in range(branches):
                errors[branch] = (sample.real - real_means[branch]) * inverse_spreads[branch]
        if len(noise_costs):
            for branch in range(branches):
                cells[branch] = noise_cell(errors[branch])
            for branch in range(branches):
                costs[step, branch] = noise_costs[cells[branch]] + offsets[branch]
        else:
            for branch in range(branches):
                square = errors[branch] if len(imag_means) else errors[branch] * errors[branch]
                costs[step, branch] = min(half * square, ceiling) + offsets[branch]
    return costs
