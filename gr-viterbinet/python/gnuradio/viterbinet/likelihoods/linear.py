"""The classical baseline: least-squares taps and Gaussian noise."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from ..trellis.structure import Trellis
from . import robust
from .parametric import PRIOR_SAMPLES, Parametric, linear_design, sum_by_branch
from .protocol import Pilots, stored


class Linear(Parametric):
    """sample = offset + taps . (points - their mean) + Gaussian noise."""

    kind = "linear"

    def __init__(self, trellis: Trellis, coefficients: Array, spread: float) -> None:
        self.trellis = trellis
        self.coefficients = coefficients  # The offset, then the taps: shape (1 + memory,).
        self.means = linear_design(trellis) @ coefficients
        self.spread = max(spread, robust.SPREAD_FLOOR * self.means.std(), 1e-30)
        self.spreads = np.full(trellis.branches, self.spread)

    @classmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        start = np.zeros(1 + trellis.memory, robust.widen(pilots.samples[:0]).dtype)
        return cls(trellis, start, 0.0)._learn(pilots, prior_samples=0)

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        return self._learn(pilots, PRIOR_SAMPLES)

    def _learn(self, pilots: Pilots, prior_samples: int) -> Self:
        design = linear_design(self.trellis)
        errors = pilots.samples - self.means[pilots.branches]
        weighted = pilots.weights * errors
        counts = sum_by_branch(self.trellis, pilots.branches, pilots.weights)
        sums = sum_by_branch(self.trellis, pilots.branches, weighted)
        ridge = prior_samples * np.mean(abs(design) ** 2, axis=0)
        step = robust.solve(design, sums / (counts + 1e-300), counts, ridge)
        errors -= (design @ step)[pilots.branches]
        squares = np.vdot(pilots.weights * errors, errors).real / robust.axes(errors)
        freedom = max(counts.sum() + prior_samples - len(step), 1)
        spread = np.sqrt((squares + prior_samples * self.spread**2) / freedom)
        return type(self)(self.trellis, self.coefficients + step, spread)

    def rescale(self, gain: complex, offset: complex) -> Self:
        coefficients = gain * self.coefficients
        coefficients[0] += offset
        return type(self)(self.trellis, coefficients, abs(gain) * self.spread)

    def save(self) -> dict[str, Array]:
        return {"coefficients": self.coefficients, "spread": np.array(self.spread)}

    @classmethod
    def load(cls, trellis: Trellis, arrays: Mapping[str, Array]) -> Self:
        spread = float(stored(arrays, "spread"))
        require(spread > 0, "the spread must be positive")
        return cls(trellis, stored(arrays, "coefficients", 1 + trellis.memory, real=False), spread)
