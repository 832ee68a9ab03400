"""The density likelihood."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from ...base.arrays import Array
from ...base.errors import require
from ...trellis.structure import Trellis
from .. import robust
from ..parametric import PRIOR_SAMPLES, Parametric, linear_design
from ..protocol import Pilots, stored
from . import formulas, tracking
from .formulas import BEND_TERMS, Channel, Noise

_MAX_COMPONENTS = 16
# EM stops once a round moves the branches by less than this many spreads. With light tails one
# round goes nearly all the way, so an update may stop sooner.
_SETTLED, _SETTLED_WITH_LIGHT_TAILS, _LIGHT_TAIL_DEGREES = 0.06, 0.3, 10
_SKETCH_DEGREES = (30.0, 5.0, 2.0, 0.8)


class Density(Parametric):
    """A linear mean with a bend and corrections, a spread that follows the level, learned noise."""

    kind = "density"

    def __init__(self, trellis: Trellis, channel: Channel, noise: Noise) -> None:
        self.trellis, self.channel, self.noise = trellis, channel, noise
        self.is_complex = np.iscomplexobj(channel.coefficients)
        self.means = formulas.means(np, channel, trellis.branch_symbols, self.is_complex)
        self.levels = formulas.levels(self.means, self.is_complex)
        self.spreads = np.sqrt(formulas.variances(np, channel, self.levels))
        self._tables = tracking.noise_tables(noise, self.is_complex)

    @classmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        from .fitting import refine

        pilots = pilots._replace(samples=robust.dither(pilots.samples))
        return refine(cls.sketch(trellis, pilots), pilots)

    @classmethod
    def sketch(cls, trellis: Trellis, pilots: Pilots) -> Self:
        """A first fit in a millisecond or two: straight, with one Student's t for the noise."""
        design = linear_design(trellis)[pilots.branches]
        coefficients, variance = robust.regress(design, pilots.samples)
        channel = Channel(
            coefficients,
            trellis.constellation.points.astype(coefficients.dtype),
            np.zeros(BEND_TERMS, coefficients.dtype),
            np.zeros(trellis.branches, coefficients.dtype),
            np.full(2, np.log(variance / robust.axes(coefficients))),
            np.zeros(()),
        )
        best, least = None, np.inf
        for degrees in _SKETCH_DEGREES:  # Heavier tails, for as long as they help.
            noise = Noise(*np.array([[0.0], [0.0], [0.0], [np.log(degrees)]]))
            sketch = cls(trellis, channel, noise)._learn(pilots, 4, _SETTLED, prior_samples=0)
            cost = sketch.pilot_costs(pilots).sum()
            if best is not None and not cost < least:
                break
            best, least, channel = sketch, cost, sketch.channel
        assert best is not None
        return best

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        is_light = self.noise.log_degrees.min() > np.log(_LIGHT_TAIL_DEGREES)
        settled = _SETTLED_WITH_LIGHT_TAILS if is_light else _SETTLED
        return self._learn(pilots, 5, settled, PRIOR_SAMPLES)

    def _learn(self, pilots: Pilots, rounds: int, settled: float, prior_samples: int) -> Self:
        model = self
        for _ in range(rounds):
            sums = model.branch_sums(pilots)
            channel = tracking.step(self.trellis, model.channel, model.levels, sums, prior_samples)
            before, model = model, type(self)(self.trellis, channel, self.noise)
            moves = abs(model.means - before.means) + abs(model.spreads - before.spreads)
            if (moves / model.spreads).mean() < settled:
                break
        return model

    def branch_sums(self, pilots: Pilots) -> tracking.BranchSums:
        return tracking.branch_sums(self.means, self.spreads, self._tables, pilots)

    def rescale(self, gain: complex, offset: complex) -> Self:
        channel, noise = self.channel, self.noise
        coefficients = gain * channel.coefficients
        coefficients[0] += offset
        bend, log_variances = channel.bend.copy(), channel.log_variances + 2 * np.log(abs(gain))
        if self.is_complex:
            bend[0] *= (gain / abs(gain)) ** 2  # The mirror image turns the other way.
        elif gain.real < 0:
            bend[::2] *= -1
            log_variances, noise = log_variances[::-1], noise._replace(centres=-noise.centres)
        channel = channel._replace(
            coefficients=coefficients, bend=bend, log_variances=log_variances
        )
        return type(self)(self.trellis, channel, noise)

    def _noise_costs(self) -> Array:
        return self._tables.costs

    def exact_costs(self, samples: Array) -> Array:
        """`costs` from the formulas, with no table: slow, and the fast paths' reference."""
        errors = (robust.widen(samples)[:, None] - self.means) / self.spreads
        flat = (abs(errors) ** 2 if self.is_complex else errors).ravel()
        costs = formulas.noise_costs(np, self.noise, flat, self.is_complex).reshape(errors.shape)
        return costs + robust.axes(self.means) * np.log(self.spreads)

    def save(self) -> dict[str, Array]:
        return {**self.channel._asdict(), **self.noise._asdict()}

    @classmethod
    def load(cls, trellis: Trellis, arrays: Mapping[str, Array]) -> Self:
        coefficients = stored(arrays, "coefficients", 1 + trellis.memory, real=False)
        real = not np.iscomplexobj(coefficients)
        channel = Channel(
            coefficients,
            stored(arrays, "points", trellis.order, real=real),
            stored(arrays, "bend", BEND_TERMS, real=real),
            stored(arrays, "corrections", trellis.branches, real=real),
            stored(arrays, "log_variances", 2),
            stored(arrays, "bulge"),
        )
        count = len(stored(arrays, "log_weights", None))
        require(0 < count <= _MAX_COMPONENTS, f"the noise has {count} components")
        return cls(
            trellis, channel, Noise(*(stored(arrays, name, count) for name in Noise._fields))
        )
