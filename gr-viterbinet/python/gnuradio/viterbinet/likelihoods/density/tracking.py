"""The steps of EM that keep a density model on a moving channel, with no torch."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...trellis.branch_law import ERROR_GRID, noise_cell
from ...trellis.structure import Trellis
from .. import robust
from ..parametric import design_powers, linear_design
from ..protocol import Pilots
from . import formulas
from .formulas import Channel, NoiseShape

_SHARED_SPREAD_SAMPLES = 30  # With few pilots at one end of the levels, it follows the other.


class NoiseTables(NamedTuple):
    """A noise shape on `ERROR_GRID`. At each error, EM treats it as one Gaussian."""

    costs: Array
    precisions: Array
    centres: Array


def noise_tables(noise: NoiseShape, is_circular: bool) -> NoiseTables:
    return _noise_tables(tuple(tuple(values.tolist()) for values in noise), is_circular)


@lru_cache(maxsize=32)
def _noise_tables(values: tuple[tuple[float, ...], ...], is_circular: bool) -> NoiseTables:
    noise = NoiseShape(*np.array(values))
    errors = abs(ERROR_GRID) if is_circular else ERROR_GRID
    costs = formulas.noise_costs(np, noise, errors, is_circular)
    shares = np.exp(formulas.log_components(np, noise, errors, is_circular) + costs)
    degrees, centres = np.exp(noise.log_degrees)[:, None], noise.centres[:, None]
    squares = errors if is_circular else (errors - centres) ** 2
    scales = np.exp(2 * noise.log_scales)[:, None]
    precisions = shares * (degrees + 1 + is_circular) / (degrees * scales + squares)
    # What the components leave unexplained is an outlier, and counts as it would under a Cauchy.
    precision = precisions.sum(0) + (1 - shares.sum(0)).clip(0) * 2 / (16 + squares[0])
    return NoiseTables(
        costs.astype(np.float32), precision, (precisions * centres).sum(0) / precision
    )


class BranchSums(NamedTuple):
    """What the pilots say of each branch. All have shape (branches,)."""

    counts: Array
    precisions: Array  # Of `errors`, as EM sees it.
    errors: Array  # How far the mean should move.
    variance_ratios: Array  # How much the variance should grow, times `counts`.


def branch_sums(means: Array, spreads: Array, tables: NoiseTables, pilots: Pilots) -> BranchSums:
    counts, precisions, pulls, ratios = _accumulate(
        means, spreads, tables.precisions, tables.centres, means.dtype.kind == "c", *pilots
    )
    return BranchSums(
        counts, precisions / spreads**2, pulls * spreads / (precisions + 1e-300), ratios
    )


def both_axes(real: BranchSums, imag: BranchSums) -> BranchSums:
    precisions = (real.precisions + imag.precisions) / 2
    pulls = real.precisions * real.errors + 1j * imag.precisions * imag.errors
    ratios = (real.variance_ratios + imag.variance_ratios) / 2
    return BranchSums(real.counts, precisions, pulls / (precisions + 1e-300), ratios)


def step(
    trellis: Trellis, channel: Channel, levels: Array, sums: BranchSums, prior_samples: int
) -> Channel:
    """Move the offset, the taps and the variances. The distortion and the noise shape stay."""
    design, total = linear_design(trellis), sums.counts.sum() + 1e-9
    ridge = prior_samples * sums.precisions.sum() / total * design_powers(trellis)
    coefficients = channel.coefficients + robust.solve(design, sums.errors, sums.precisions, ridge)
    floor = 2 * math.log(robust.SPREAD_FLOOR * math.hypot(*abs(coefficients[1:]).tolist()) + 1e-30)
    log_variances = _move_variances(
        channel.log_variances, levels, sums.counts, sums.variance_ratios, prior_samples, floor
    )
    return channel._replace(coefficients=coefficients, log_variances=log_variances)


@kernel
def _move_variances(
    log_variances: Array,
    levels: Array,
    counts: Array,
    ratios: Array,
    prior_samples: int,
    floor: float,
) -> Array:
    """Each end of the levels answers for its share of every branch's variance."""
    overall = (ratios.sum() + prior_samples) / (counts.sum() + 1e-9 + prior_samples)
    shared = _SHARED_SPREAD_SAMPLES + prior_samples
    low, high = math.exp(log_variances[0]), math.exp(log_variances[1])
    moved = np.empty(2)
    for end in range(2):
        ratio, count = shared * overall, float(shared)
        for branch, level in enumerate(levels):
            parts = (low * (1 - level), high * level)
            share = parts[end] / (parts[0] + parts[1])
            ratio, count = ratio + share * ratios[branch], count + share * counts[branch]
        moved[end] = max(log_variances[end] + math.log(max(ratio / count, 0.05)), floor)
    return moved


@kernel
def _accumulate(
    means: Array,
    spreads: Array,
    precision_table: Array,
    centre_table: Array,
    is_circular: bool,
    samples: Array,
    branches: Array,
    weights: Array,
) -> tuple[Array, Array, Array, Array]:
    counts, precisions, ratios = np.zeros((3, len(means)))
    pulls = np.zeros_like(means)
    for index, branch in enumerate(branches):
        error = (samples[index] - means[branch]) / spreads[branch]
        square = error.real**2 + error.imag**2
        counts[branch] += weights[index]
        if square > 1e6:  # Beyond the tables.
            ratios[branch] += weights[index]
            continue
        cell = noise_cell(np.float32(square if is_circular else error.real))
        precision, centre = weights[index] * precision_table[cell], centre_table[cell]
        precisions[branch] += precision
        pulls[branch] += precision * (error - centre)
        ratios[branch] += precision * (square - centre * error.real) / (1 + is_circular)
    return counts, precisions, pulls, ratios
