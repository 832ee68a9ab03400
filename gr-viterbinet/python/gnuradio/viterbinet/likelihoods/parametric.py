"""Likelihoods that give each branch a mean and a spread, and share one noise shape."""

from abc import abstractmethod
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from ..base.arrays import Array, as_samples
from ..trellis.branch_law import BranchLaw, all_costs, chosen_costs
from ..trellis.structure import Trellis
from .protocol import Likelihood, Pilots
from .robust import axes

# An update weighs what was known before as much as this many new samples.
PRIOR_SAMPLES = 128


class Parametric(Likelihood):
    """The means and spreads are all that the fast paths and the reduced-state search need."""

    means: Array  # Shape (branches,), real or complex like the samples.
    spreads: Array  # Shape (branches,): the noise's scale on one axis.

    @abstractmethod
    def rescale(self, gain: complex, offset: complex) -> Self:
        """The same channel heard as `gain * sample + offset`."""

    def _noise_costs(self) -> Array:
        """`BranchLaw.noise_costs`."""
        return np.empty(0, np.float32)

    @cached_property
    def law(self) -> BranchLaw:
        noise_costs, dimensions = self._noise_costs(), axes(self.means)
        gaussian_constant = 0 if len(noise_costs) else np.log(2 * np.pi) / 2
        return BranchLaw(
            as_samples(self.means.real),
            as_samples(self.means.imag if dimensions == 2 else []),
            as_samples(1 / self.spreads),
            as_samples(dimensions * (np.log(self.spreads) + gaussian_constant)),
            noise_costs,
        )

    def costs(self, samples: Array) -> Array:
        return all_costs(self.law, samples)

    def pilot_costs(self, pilots: Pilots) -> Array:
        return chosen_costs(self.law, pilots.samples, pilots.branches)

    def errors(self, pilots: Pilots) -> Array:
        """Each pilot's distance from its mean, in spreads: shape (N,)."""
        return (pilots.samples - self.means[pilots.branches]) / self.spreads[pilots.branches]

    def span(self) -> tuple[float, float]:
        low, high = (self.means - 2 * self.spreads).min(), (self.means + 2 * self.spreads).max()
        return (low + high) / 2, (high - low) / 2

    @property
    def snr_db(self) -> float:
        """The variance of the means over the noise's squared scale, summed over the axes."""
        noise = axes(self.means) * np.mean(self.spreads**2)
        return float(10 * np.log10(self.means.var() / noise + 1e-10))


@lru_cache(maxsize=32)
def linear_design(trellis: Trellis) -> Array:
    """Shape (branches, 1 + memory): a one for the offset, then each branch's centred points."""
    centred = trellis.branch_points - trellis.constellation.points.mean()
    return np.column_stack([np.ones(trellis.branches), centred])


def sum_by_branch(trellis: Trellis, branches: Array, values: Array) -> Array:
    if np.iscomplexobj(values):
        real, imag = (sum_by_branch(trellis, branches, part) for part in (values.real, values.imag))
        return real + 1j * imag
    return np.bincount(branches, values, trellis.branches)
