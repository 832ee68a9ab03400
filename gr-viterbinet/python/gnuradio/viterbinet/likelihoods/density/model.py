"""The density likelihood."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from typing_extensions import Self

from ...base.arrays import Array
from ...base.errors import require
from ...trellis.branch_law import ERROR_GRID, BranchLaw, all_costs, chosen_costs
from ...trellis.structure import Trellis
from .. import robust
from ..parametric import PRIOR_SAMPLES, Parametric, linear_design
from ..protocol import Pilots, stored
from . import formulas, tracking
from .formulas import NONLINEAR_TERMS, Channel, NoiseShape

_MAX_COMPONENTS = 16
# EM stops once a round moves the branches by less than this many spreads. With light tails one
# round goes nearly all the way, so an update may stop sooner.
_SETTLED, _SETTLED_WITH_LIGHT_TAILS, _LIGHT_TAIL_DEGREES = 0.06, 0.3, 10
_AXIAL_NATS = 3.0  # What noise on each axis must save over circular noise.
_TRIAL_DEGREES = (30.0, 5.0, 2.0, 0.8)  # Of Student's t: from nearly Gaussian to beyond Cauchy.
_STORED_KEYS = ("coefficients", "points", "bend", "corrections", "log_variances", "bulge")
# Copies, so that the kernels need not be compiled again for strided arrays.
_AXES = (lambda values: values.real.copy(), lambda values: values.imag.copy())


class Density(Parametric):
    """A linear mean with a nonlinearity, a spread that follows the level, and learned noise.

    Complex noise is the same in all directions or, if `is_axial`, strikes I and Q independently.
    """

    kind = "density"

    def __init__(
        self, trellis: Trellis, channel: Channel, noise: NoiseShape, is_axial: bool = False
    ) -> None:
        self.trellis, self.channel, self.noise = trellis, channel, noise
        self.is_complex = channel.coefficients.dtype.kind == "c"
        self.is_axial, self.is_circular = is_axial, self.is_complex and not is_axial
        self.means = formulas.means(np, channel, trellis.branch_symbols, self.is_complex)
        self.levels = formulas.levels(self.means, self.is_complex)
        self.spreads = np.sqrt(formulas.variances(np, channel, self.levels))
        self._tables = tracking.noise_tables(noise, self.is_circular)

    def changed(self, channel: Channel, noise: NoiseShape | None = None) -> Self:
        return type(self)(self.trellis, channel, noise or self.noise, self.is_axial)

    @classmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        from .fitting import refine  # It imports torch.

        pilots = pilots._replace(samples=robust.dither(pilots.samples))
        return refine(cls.fit_roughly(trellis, pilots), pilots)

    @classmethod
    def fit_roughly(cls, trellis: Trellis, pilots: Pilots) -> Self:
        """A first fit in a millisecond or two: straight, with one Student's t for the noise."""
        design = linear_design(trellis)[pilots.branches]
        coefficients, variance = robust.regress(design, pilots.samples)
        channel = Channel(
            coefficients,
            trellis.constellation.points.astype(coefficients.dtype),
            np.zeros(NONLINEAR_TERMS, coefficients.dtype),
            np.zeros(trellis.branches, coefficients.dtype),
            np.full(2, np.log(variance / robust.axes(coefficients))),
            np.zeros(()),
        )
        usual, cost = cls._fit_student(trellis, channel, pilots, is_axial=False)
        if usual.is_complex and not usual.has_light_tails:
            axial, axial_cost = cls._fit_student(trellis, usual.channel, pilots, is_axial=True)
            return axial if axial_cost < cost - _AXIAL_NATS else usual
        return usual

    @classmethod
    def _fit_student(
        cls, trellis: Trellis, channel: Channel, pilots: Pilots, is_axial: bool
    ) -> tuple[Self, float]:
        """The best of a few Student's t, and the pilots' cost under it."""
        best, least = None, np.inf
        for degrees in _TRIAL_DEGREES:  # Heavier tails, for as long as they help.
            noise = NoiseShape(*np.array([[0.0], [0.0], [0.0], [np.log(degrees)]]))
            trial = cls(trellis, channel, noise, is_axial)._learn(pilots, 4, _SETTLED, 0)
            cost = trial.pilot_costs(pilots).sum()
            helps = best is None or cost < least
            if helps:
                best, least = trial, cost
            # Tails that are far too light blow the spread up. Such a trial says nothing.
            if trial.channel.log_variances.max() < channel.log_variances.max() + 1:
                if not helps:
                    break
                channel = trial.channel
        assert best is not None
        return best, least

    @property
    def has_light_tails(self) -> bool:
        return min(self.noise.log_degrees.tolist()) > math.log(_LIGHT_TAIL_DEGREES)

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        settled = _SETTLED_WITH_LIGHT_TAILS if self.has_light_tails else _SETTLED
        return self._learn(pilots, 5, settled, PRIOR_SAMPLES)

    def _learn(self, pilots: Pilots, rounds: int, settled: float, prior_samples: int) -> Self:
        model = self
        for _ in range(rounds):
            sums = model.branch_sums(pilots)
            channel = tracking.step(self.trellis, model.channel, model.levels, sums, prior_samples)
            before, model = model, model.changed(channel)
            moves = abs(model.means - before.means) + abs(model.spreads - before.spreads)
            if (moves / model.spreads).sum() < settled * len(moves):
                break
        return model

    def branch_sums(self, pilots: Pilots) -> tracking.BranchSums:
        if not self.is_axial:
            return tracking.branch_sums(self.means, self.spreads, self._tables, pilots)

        def sums(part: Callable[[Array], Array]) -> tracking.BranchSums:
            valid = pilots._replace(samples=part(pilots.samples))
            return tracking.branch_sums(part(self.means), self.spreads, self._tables, valid)

        return tracking.both_axes(*map(sums, _AXES))

    def rescale(self, gain: complex, offset: complex) -> Self:
        channel, noise = self.channel, self.noise
        coefficients = gain * channel.coefficients
        coefficients[0] += offset
        terms = channel.nonlinearity.copy()
        log_variances = channel.log_variances + 2 * np.log(abs(gain))
        if self.is_complex:
            terms[0] *= (gain / abs(gain)) ** 2  # The mirror image turns the other way.
        elif gain.real < 0:
            terms[::2] *= -1
            log_variances, noise = log_variances[::-1], noise._replace(centres=-noise.centres)
        channel = channel._replace(
            coefficients=coefficients, nonlinearity=terms, log_variances=log_variances
        )
        return self.changed(channel, noise)

    def _noise_costs(self) -> Array:
        if not self.is_axial:
            return self._tables.costs
        # A law is circular. It serves only the reduced search, and has each error lie on one axis.
        sizes = np.append(0, np.sqrt(abs(ERROR_GRID)))
        costs = formulas.noise_costs(np, self.noise, sizes, is_circular=False)
        return (costs[1:] + costs[0]).astype(np.float32)

    @cached_property
    def _axis_laws(self) -> list[BranchLaw]:
        inverses, offsets = np.array([1 / self.spreads, np.log(self.spreads)], np.float32)
        means = (part(self.means).astype(np.float32) for part in _AXES)
        return [BranchLaw(one, one[:0], inverses, offsets, self._tables.costs) for one in means]

    def costs(self, samples: Array) -> Array:
        if not self.is_axial:
            return super().costs(samples)
        samples = np.where(np.isfinite(samples), samples, np.complex64(complex(np.nan, np.nan)))
        return np.add(*(all_costs(law, part(samples)) for law, part in zip(self._axis_laws, _AXES)))

    def pilot_costs(self, pilots: Pilots) -> Array:
        if not self.is_axial:
            return super().pilot_costs(pilots)
        real, imag = (
            chosen_costs(law, part(pilots.samples), pilots.branches)
            for law, part in zip(self._axis_laws, _AXES)
        )
        return real.astype(np.float64) + imag

    def exact_costs(self, samples: Array) -> Array:
        """`costs` from the formulas, with no table: slow, and the fast paths' reference."""
        errors = (robust.widen(samples)[:, None] - self.means) / self.spreads
        seen = formulas.noise_errors(np, errors.ravel(), self.is_complex, self.is_circular)
        costs = sum(formulas.noise_costs(np, self.noise, axis, self.is_circular) for axis in seen)
        return np.reshape(costs, errors.shape) + robust.axes(self.means) * np.log(self.spreads)

    def save(self) -> dict[str, Array]:
        axial = {"axial": np.ones(())} if self.is_axial else {}
        return {**dict(zip(_STORED_KEYS, self.channel)), **self.noise._asdict(), **axial}

    @classmethod
    def load(cls, trellis: Trellis, arrays: Mapping[str, Array]) -> Self:
        coefficients = stored(arrays, "coefficients", 1 + trellis.memory, real=False)
        real = not np.iscomplexobj(coefficients)
        channel = Channel(
            coefficients,
            stored(arrays, "points", trellis.order, real=real),
            stored(arrays, "bend", NONLINEAR_TERMS, real=real),
            stored(arrays, "corrections", trellis.branches, real=real),
            stored(arrays, "log_variances", 2),
            stored(arrays, "bulge"),
        )
        count = len(stored(arrays, "log_weights", None))
        require(0 < count <= _MAX_COMPONENTS, f"the noise has {count} components")
        noise = NoiseShape(*(stored(arrays, name, count) for name in NoiseShape._fields))
        return cls(trellis, channel, noise, is_axial="axial" in arrays and not real)
