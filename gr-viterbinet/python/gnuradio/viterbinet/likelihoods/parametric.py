"""Likelihoods that give each branch a mean and a spread, and share one noise shape."""

import math
from abc import abstractmethod
from functools import cached_property, lru_cache

import numpy as np
from typing_extensions import Self

from ..base.arrays import Array, variance_of
from ..trellis.branch_law import BranchLaw, all_costs, chosen_costs
from ..trellis.structure import Trellis
from .protocol import Likelihood, Pilots
from .robust import axes

# An update weighs what was known before as much as this many new samples. More would lag behind
# fading, and fewer would let a short preamble undo a good model.
PRIOR_SAMPLES = 128

_NOTHING = np.empty(0, np.float32)


class Parametric(Likelihood):
    """The means and spreads are all that the fast paths and the reduced-state search need."""

    _takes_any_sample = True

    means: Array  # Shape (branches,), real or complex like the samples.
    spreads: Array  # Shape (branches,): the noise's scale on one axis.

    @abstractmethod
    def rescale(self, gain: complex, offset: complex) -> Self:
        """The same channel received as `gain * sample + offset`."""

    def _noise_costs(self) -> Array:
        """`BranchLaw.noise_costs`."""
        return _NOTHING

    @cached_property
    def law(self) -> BranchLaw:
        noise_costs, dimensions = self._noise_costs(), axes(self.means)
        scale = 1 if len(noise_costs) else math.sqrt(2 * math.pi)
        spreads = self.spreads.astype(np.float32)
        imag_means = self.means.imag.astype(np.float32) if dimensions == 2 else _NOTHING
        offsets = np.log(spreads * scale) * dimensions
        return BranchLaw(
            self.means.real.astype(np.float32), imag_means, 1 / spreads, offsets, noise_costs
        )

    def costs(self, samples: Array) -> Array:
        return all_costs(self.law, samples)

    def pilot_costs(self, pilots: Pilots) -> Array:
        return chosen_costs(self.law, pilots.samples, pilots.branches).astype(np.float64)

    def errors(self, pilots: Pilots) -> Array:
        """Each pilot's distance from its mean, in spreads: shape (N,)."""
        return (pilots.samples - self.means[pilots.branches]) / self.spreads[pilots.branches]

    def span(self) -> tuple[complex, float]:
        centre = self.means.mean()
        distances = np.maximum(abs((self.means - centre).real), abs((self.means - centre).imag))
        return centre, (distances + 2 * self.spreads).max()

    @property
    def snr_db(self) -> float:
        """The variance of the means over the noise's squared scale, summed over the axes."""
        noise = axes(self.means) * (self.spreads @ self.spreads)
        return 10 * math.log10(variance_of(self.means) * len(self.means) / noise + 1e-10)


@lru_cache(maxsize=32)
def linear_design(trellis: Trellis) -> Array:
    """Shape (branches, 1 + memory): a one for the offset, then each branch's centred points."""
    centred = trellis.branch_points - trellis.constellation.points.mean()
    return np.column_stack([np.ones(trellis.branches), centred])


@lru_cache(maxsize=32)
def design_powers(trellis: Trellis) -> Array:
    """The mean square of each column of `linear_design`: what one sample tells of it."""
    return np.mean(abs(linear_design(trellis)) ** 2, axis=0)


def sum_by_branch(trellis: Trellis, branches: Array, values: Array) -> Array:
    if np.iscomplexobj(values):
        real, imag = (sum_by_branch(trellis, branches, part) for part in (values.real, values.imag))
        return real + 1j * imag
    return np.bincount(branches, values, trellis.branches)
