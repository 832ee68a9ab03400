"""A stream's way from its samples to the likelihood, for any drift that is supposed."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .. import robust
from ..protocol import Pilots
from ..stages.design import recent_points
from ..stages.drift import (
    DC_I,
    DC_Q,
    GAIN,
    PHASE,
    Drift,
    Measurement,
    free_parameters,
    measure,
    slopes_of,
)  # fmt: skip
from ..stages.stages import Stages
from ..stages.synchronization import SampleReader, Synchronization
from .fit import BranchFit

SETTLING = 24  # Symbols decided to each side of a window, so that those within are sure.

_MAX_NATS = 20.0  # That one sample may count for. More lets an impulse decide.
_PART = 32  # Symbols.
# A part's mean deviation, over the pilots' RMS value. Patterns of symbols stay within these.
_FAINTEST, _LOUDEST = 0.15, 4.0
_LEVELS = (0.3, 2.4)  # The same for the mean size of a whole probe or window.


def level_of(samples: Array) -> float:
    """The mean size of normalised samples, with impulses clipped. The pilots' is near 0.8."""
    sizes = np.minimum(abs(samples[samples == samples]), 2 * _LOUDEST)
    return float(sizes.sum() / len(sizes)) if len(sizes) else 0.8


def is_off_level(samples: Array) -> bool:
    """Behind a prefilter, samples far too weak or too strong can seem to fit."""
    return not _LEVELS[0] < level_of(samples) < _LEVELS[1]


class Window(NamedTuple):
    """Symbols `first` on, under one drift. All the arrays have one value for each."""

    drift: Drift
    first: int
    outputs: Array  # What the likelihood sees.
    linear: Array  # The same before the network.
    recent: Array  # The points decided, less their mean, from `memory` - 1 symbols earlier.
    symbols: Array
    branches: Array
    misfits: Array

    @property
    def misfit(self) -> float:
        """The mean, or infinity if nearly all the samples are missing."""
        valid = self.misfits[self.misfits == self.misfits]
        return float(valid.sum() / len(valid)) if len(valid) >= SETTLING else np.inf


class SignalPath:
    """The reader, any stages, and the fit. `prefilter` and `fit` may be replaced."""

    def __init__(
        self, synchronization: Synchronization | None, stages: Stages | None, fit: BranchFit
    ) -> None:
        self.fit, self.is_synchronized = fit, synchronization is not None
        self.prefilter = stages.prefilter if stages else None
        self._network = stages.network if stages else None
        if synchronization is None and fit.is_known:
            fenced = robust.fence(fit.typical.ravel())
            synchronization = Synchronization(1, fenced.mean().item(), float(fenced.std()) + 1e-30)
        self.settings = synchronization or Synchronization()
        self.reader = SampleReader(self.settings, fit.is_complex)
        self.free = free_parameters(fit.is_complex, self.settings.rate)
        self._spare = self._network.reach if self._network else 0
        inputs = self.prefilter.inputs if self.prefilter else None
        # Symbols that an output depends on, to either side.
        self.reach = self._spare + (max(inputs.before, inputs.after) + 1 if inputs else 0)

    def samples(self, drift: Drift, first: int, count: int) -> Array:
        """All that the prefilter needs for these symbols."""
        assert self.prefilter
        inputs = self.prefilter.inputs
        return self.reader.read(drift, first - inputs.before, count + inputs.before + inputs.after)

    def linear(self, drift: Drift, first: int, count: int) -> Array:
        if self.prefilter:
            return self.prefilter.apply(self.samples(drift, first, count))
        if not (self.is_synchronized or drift.values.any() or drift.rates.any()):
            return self.reader.unchanged(first, count)
        samples = self.reader.read(drift, first, count)
        with np.errstate(over="ignore", invalid="ignore"):
            samples *= self.settings.scale
            samples += self.settings.centre
        return samples

    def outputs(self, drift: Drift, first: int, count: int) -> Array:
        linear = self.linear(drift, first - self._spare, count + 2 * self._spare)
        return self._network.apply(linear) if self._network else linear

    def window(self, drift: Drift, first: int, count: int) -> Window:
        margin = SETTLING + self._spare
        linear = self.linear(drift, first - margin, count + 2 * margin)
        outputs = self._network.apply(linear) if self._network else linear
        symbols, branches = self.fit.decide(outputs)
        inner, points = slice(SETTLING, -SETTLING), self.fit.trellis.constellation.points
        recent = (points - points.mean())[
            symbols[SETTLING + 1 - self.fit.trellis.memory : -SETTLING]
        ]
        misfits = self.fit.misfits(outputs[inner], branches[inner])
        parts = outputs[inner], linear[margin:-margin], recent, symbols[inner], branches[inner]
        return Window(drift, first, *parts, misfits)

    def is_even(self, drift: Drift, first: int, count: int) -> bool:
        """Whether each part that is not missing has a signal at about the pilots' level."""
        samples = self.reader.read(drift, first, max(count // _PART, 1) * _PART, np.inf)
        parts = samples.view(np.float32).clip(-8, 8).view(samples.dtype)
        parts = parts.reshape(-1, _PART * self.settings.rate)
        levels = abs(parts - parts.mean(axis=1, keepdims=True)).mean(axis=1)
        return not np.any((levels < _FAINTEST) | (levels > _LOUDEST))

    def saving(self, new: Window, old: Window) -> float:
        """With no prefilter, the log-likelihood ratio of two drifts on the same samples."""
        valid = np.isfinite(new.outputs) & np.isfinite(old.outputs)
        costs = [
            self.fit.metric.pilot_costs(Pilots(one.outputs, one.branches, valid).select(valid))
            + (1 + self.fit.is_complex) * one.drift.values[GAIN]
            for one in (old, new)
        ]
        return float(np.nan_to_num(costs[0] - costs[1]).clip(-_MAX_NATS, _MAX_NATS).sum())

    def errors(self, window: Window) -> Array:
        """What the linear part leaves."""
        if self.prefilter:
            return window.linear - np.convolve(window.recent, self.prefilter.target, "valid")
        return (window.outputs - self.fit.means[window.branches]) / self.fit.noise_spreads[
            window.branches
        ]

    def slopes(self, window: Window) -> Array:
        """The errors' derivatives by each free parameter: shape (parameters, N)."""
        drift, count = window.drift, len(window.linear)
        if self.prefilter:
            return slopes_of(
                lambda steps: self.linear(drift.plus(steps), window.first, count),
                window.linear, self.free, drift.values[GAIN],
            )  # fmt: skip
        # The means stand in for the samples, whose noise would bias the step.
        signal = self.fit.means[window.branches] - self.settings.centre
        offset = np.full(count, self.settings.scale * np.exp(-drift.values[GAIN]))
        if self.fit.is_complex:
            times = window.first - drift.symbol + np.arange(count)
            offset = offset * np.exp(-1j * (drift.values[PHASE] + drift.rates[PHASE] * times))
        slopes = {GAIN: signal, DC_I: offset, DC_Q: 1j * offset, PHASE: 1j * signal}
        return (
            -np.array([slopes[one] for one in self.free]) / self.fit.noise_spreads[window.branches]
        )

    def measure(self, window: Window, slopes: Array) -> Measurement:
        """The Gauss-Newton step for parameters with these slopes."""
        errors = self.errors(window)
        # Skewed noise leaves no bias only at the scale for which the fit's means were found.
        variance = 1.0 if not self.prefilter and self.fit.has_usual_size(errors) else None
        steps, variances = measure(errors, slopes, variance=variance)
        return Measurement(steps[0], variances[0])

    def is_quiet(self, window: Window) -> bool:
        """With no prefilter, a quick test that no parameter or tap would gain by moving."""
        with np.errstate(over="ignore", invalid="ignore"):
            errors = self.errors(window)
            errors /= 1 + abs(errors) ** 2 / 9
        if not np.isfinite(noise := np.vdot(errors, errors).real):
            return False
        sums = np.correlate(window.recent, errors)
        powers = (
            np.vdot(sums, sums).real / self.fit.trellis.constellation.power + abs(errors.sum()) ** 2
        )
        return bool(powers < noise * (len(sums) + 3 + 3 * len(sums) ** 0.5))

    def tap_slopes(self, window: Window) -> Array:
        """For a model with no prefilter, the errors' derivatives by the offset and each tap."""
        memory = self.fit.trellis.memory
        points = recent_points(window.recent, memory)[memory - 1 :].T
        rows = (
            np.vstack([np.ones(points.shape[1]), points]) / self.fit.noise_spreads[window.branches]
        )
        return np.vstack([rows, 1j * rows]) if self.fit.is_complex else rows
