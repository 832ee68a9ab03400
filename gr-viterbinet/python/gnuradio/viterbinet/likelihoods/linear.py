"""The classical baseline: least-squares taps and Gaussian noise."""

import math
from collections.abc import Mapping

import numpy as np
from typing_extensions import Self

from ..base.arrays import Array
from ..base.errors import require
from ..base.jit import kernel
from ..trellis.structure import Trellis
from . import robust
from .parametric import PRIOR_SAMPLES, Parametric, design_powers, linear_design
from .protocol import Pilots, stored


class Linear(Parametric):
    """sample = offset + taps . (points - their mean) + Gaussian noise."""

    kind = "linear"

    def __init__(self, trellis: Trellis, coefficients: Array, spread: float) -> None:
        self.trellis = trellis
        self.coefficients = coefficients  # The offset, then the taps: shape (1 + memory,).
        self.means = linear_design(trellis) @ coefficients
        taps = coefficients[1:]
        self.signal_power = float(np.vdot(taps, taps).real) * trellis.constellation.power
        self.spread = max(spread, robust.SPREAD_FLOOR * math.sqrt(self.signal_power), 1e-30)
        self.spreads = np.empty(trellis.branches)
        self.spreads.fill(self.spread)

    @classmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        start = np.zeros(1 + trellis.memory, complex if robust.axes(pilots.samples) == 2 else float)
        return cls(trellis, start, 0.0)._learn(pilots, prior_samples=0)

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        return self._learn(pilots, PRIOR_SAMPLES)

    def _learn(self, pilots: Pilots, prior_samples: int) -> Self:
        design = linear_design(self.trellis)
        counts, sums, squares = _accumulate(self.means, *pilots)
        ridge = prior_samples * design_powers(self.trellis)
        step = robust.solve(design, sums / (counts + 1e-300), counts, ridge)
        moves = design @ step
        squares += np.vdot(moves, counts * moves - 2 * sums).real
        squares = max(squares, 0) / robust.axes(sums)
        freedom = max(sum(counts.tolist()) + prior_samples - len(step), 1)
        spread = math.sqrt((squares + prior_samples * self.spread**2) / freedom)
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


@kernel
def _accumulate(
    means: Array, samples: Array, branches: Array, weights: Array
) -> tuple[Array, Array, float]:
    """Each branch's weight and weighted sum of errors, and the weighted sum of all squares."""
    counts, sums, squares = np.zeros(len(means)), np.zeros_like(means), 0.0
    for index, branch in enumerate(branches):
        error = samples[index] - means[branch]
        counts[branch] += weights[index]
        sums[branch] += weights[index] * error
        squares += weights[index] * (error.real**2 + error.imag**2)
    return counts, sums, squares
