"""A linear Gaussian channel, seen through a receiver that clips or compresses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import Self

from ..base.arrays import Array
from ..base.errors import require
from ..trellis.structure import Trellis
from .linear import Linear
from .parametric import sum_by_branch
from .protocol import Likelihood, Pilots, stored

_ROUNDS = 8  # Fewer leave a hard clip partly undone.
_MAX_KNOTS = 48  # More would follow the noise in the quantiles.


@dataclass(frozen=True, eq=False)
class Warped(Likelihood):
    """Real samples pass a learned rising curve, which undoes what was done to signal and noise.

    The density model's nonlinearity acts before the noise, so it cannot describe this.
    """

    kind = "warped"

    trellis: Trellis
    knots: Array  # Shape (knots,): sample values, rising.
    straight: Array  # What each stands for.
    linear: Linear  # The channel before the curve.

    @classmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        """In turn, map the samples' quantiles onto the linear model's, and fit that model again."""
        count = len(pilots.samples)
        ordered = np.sort(pilots.samples).astype(np.float64)
        # Groups of neighbours make the knots. They are small at the ends, and never split a tie.
        fractions = 0.5 - np.cos(np.linspace(0, np.pi, min(int(count**0.5), _MAX_KNOTS))[:-1]) / 2
        edges = ordered[(fractions * count).astype(int)]
        firsts, ends = (np.searchsorted(ordered, edges, side) for side in ("left", "right"))
        firsts = np.unique([*firsts, *ends[(ends > firsts + 1) & (ends < count)]])
        sizes = np.diff(firsts, append=count)
        knots = np.add.reduceat(ordered, firsts) / sizes
        straight = (firsts + sizes / 2) / count
        counts = sum_by_branch(trellis, pilots.branches, pilots.weights)
        for _ in range(_ROUNDS):
            linear = Linear.fit(trellis, _straighten(pilots, knots, straight))
            model = cls(trellis, knots, straight, linear)
            straight = np.add.reduceat(_quantiles(linear, counts, count), firsts) / sizes
        return model

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        straightened = _straighten(pilots, self.knots, self.straight)
        return replace(self, linear=self.linear.update(straightened, learning_rate))

    def costs(self, samples: Array) -> Array:
        slopes = np.interp(samples, self.knots, np.gradient(self.straight, self.knots))
        costs = self.linear.costs(np.interp(samples, self.knots, self.straight).astype(np.float32))
        return costs - np.log(slopes + 1e-30, dtype=np.float32)[:, None]

    def span(self) -> tuple[complex, float]:
        low, high = np.interp(np.quantile(self.linear.means, [0, 1]), self.straight, self.knots)
        return (low + high) / 2, max(high - low, np.diff(self.knots).min()) / 2

    def save(self) -> dict[str, Array]:
        return {"heard": self.knots, "straight": self.straight, **self.linear.save()}

    @classmethod
    def load(cls, trellis: Trellis, arrays: Mapping[str, Array]) -> Self:
        knots = stored(arrays, "heard", None)
        require(len(knots) > 1 and (np.diff(knots) > 0).all(), "the curve's knots do not rise")
        stored(arrays, "coefficients", 1 + trellis.memory)  # They must be real.
        return cls(
            trellis, knots, stored(arrays, "straight", len(knots)), Linear.load(trellis, arrays)
        )


def _straighten(pilots: Pilots, knots: Array, straight: Array) -> Pilots:
    return pilots._replace(samples=np.interp(pilots.samples, knots, straight).astype(np.float32))


def _quantiles(linear: Linear, counts: Array, count: int) -> Array:
    """Where the model expects `count` sorted samples, from branches seen `counts` times each."""
    means, spread = linear.means[counts > 0], linear.spread
    grid = np.linspace(means.min() - 5 * spread, means.max() + 5 * spread, 1000)
    density = np.exp(-(((grid[:, None] - means) / spread) ** 2) / 2) @ counts[counts > 0]
    below = np.cumsum(density) - density / 2
    return np.interp((np.arange(count) + 0.5) / count, below / density.sum(), grid)
