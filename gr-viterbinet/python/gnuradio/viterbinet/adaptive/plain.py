"""Fitting a model with no prefilter, and testing whether it leaves anything for one to do."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, as_samples
from ..base.constellation import Constellation
from ..base.errors import require
from ..dsp.buffer import SampleBuffer
from ..likelihoods.alignment import estimate_alignment
from ..likelihoods.detection import Detection
from ..likelihoods.kinds import Fitter
from ..likelihoods.linear import Linear
from ..likelihoods.moments import branch_moments
from ..likelihoods.parametric import sum_by_branch
from ..likelihoods.protocol import Likelihood, Pilots
from ..trellis.structure import Trellis
from .design import labels_of, load
from .model import Model
from .pilots import Synchronized
from .selection import score

_HELD_OUT = 0.25  # Of the pilots, at their end.
_MAX_HELD_OUT, _MAX_SCORED = 20_000, 50_000
_SIGNIFICANT = 18.0  # A correlation's chi-square. One of 300 passes this by chance in 1% of cases.
_FURTHEST = 96  # Symbols.
_CHEAP_BRANCHES = (16, 256)  # A trellis of each size is tried before a larger one is taken.
_STATES_A_SURVIVOR = 4  # The full search is about this much faster than the core's.


class PlainFit(NamedTuple):
    model: Model
    samples: Array  # The pilots' samples as its likelihood sees them.
    symbols: Array

    def detect(self, samples: Array, likelihood: Likelihood | None = None) -> Array:
        return Detection(likelihood or self.model.likelihood, self.model.delay).run(samples)

    def refitted(self, fit: Fitter) -> "PlainFit":
        model = self.model
        pilots = Pilots.of(model.trellis, self.samples, self.symbols, model.delay)
        return self._replace(model=replace(model, likelihood=fit(model.trellis, pilots)))

    def held_out_errors(self, fit: Fitter) -> Array:
        """True for each error on the last pilots, with the likelihood fitted to the others."""
        model, count = self.model, len(self.symbols)
        split = count - min(int(_HELD_OUT * count), _MAX_HELD_OUT)
        pilots = Pilots.of(model.trellis, self.samples, self.symbols[:split], model.delay)
        is_too_short = len(pilots.samples) <= 2 * model.trellis.memory
        if is_too_short or not np.ptp(pilots.samples.view(np.float32)):
            return np.zeros(0, bool)
        start = max(split + min(model.delay, 0) - 32, 0)
        detected = self.detect(self.samples[start:], fit(model.trellis, pilots))[split - start :]
        last_echo = split + model.delay + model.trellis.memory - 1
        own = SampleBuffer(self.samples).copy_of(last_echo, count - split)
        return (detected != self.symbols[split:])[np.isfinite(own)]

    def cost(self) -> float:
        """Its errors on the pilots with its time added, as `selection` prices them."""
        model, loaded = self.model, load(replace(self.model, synchronization=None))
        assert loaded
        samples = SampleBuffer(self.samples).copy_of(model.delay, len(self.symbols))
        is_scored = np.isfinite(samples) & (np.arange(len(samples)) < _MAX_SCORED)
        labels = labels_of(model.trellis.constellation)[self.symbols]
        found = score(loaded, samples[:, None], labels, is_scored, loaded.design.search.states)
        return found.priced(model.trellis.states / _STATES_A_SURVIVOR)

    def structure_left(self) -> float:
        """The nats a symbol by which its errors follow other symbols, conjugates or their past."""
        model, trellis = self.model, self.model.trellis
        is_complex = model.sample_type == "complex"
        moments = branch_moments(model.likelihood, is_complex)
        assert moments
        branches = trellis.windows(self.symbols)
        first = model.delay + trellis.memory - 1
        samples = SampleBuffer(self.samples).copy_of(first, len(branches))
        with np.errstate(over="ignore", invalid="ignore"):
            errors = np.nan_to_num((samples - moments.means[branches]) / moments.spreads[branches])
            errors = np.nan_to_num(errors / (1 + abs(errors) ** 2 / 9))
        # What depends on the branch alone is the likelihood's to model, or an error in the means.
        counts = sum_by_branch(trellis, branches, np.ones(len(branches)))
        biases = sum_by_branch(trellis, branches, errors) / counts.clip(1) * (counts > 8)
        errors -= biases[branches]
        points = trellis.constellation.points[self.symbols[trellis.memory - 1 :]]
        points, reach = points - points.mean(), min(len(errors) // 8, _FURTHEST)
        others = [points, points * np.roll(points, 1).conj(), abs(points) ** 2]
        others += [points.conj()] * trellis.constellation.is_complex
        squares = [_correlations(errors, one, reach) for one in others]
        squares.append(_correlations(errors, errors, reach)[reach + 1 :])
        powers = np.concatenate(squares) * (1 + is_complex)
        excess = powers[powers * len(errors) > _SIGNIFICANT + 4 * is_complex].sum()
        return float(excess / 2)


def fit_plain(
    samples: Array,
    symbols: Array,
    constellation: Constellation,
    memory: int | None,
    delay: int | None,
    fit: Fitter,
    found: Synchronized | None,
    near: int = 0,
) -> PlainFit | None:
    """None if the symbols explain nothing.

    `found` has any drift that must be taken out first, for samples that start at time `near`.
    """
    synchronization = None
    if found and found.drifts:
        settings, start = found.settings, round(found.settings.start) - near
        with np.errstate(over="ignore", invalid="ignore"):
            corrected = as_samples(found.samples[:, 0] * settings.scale + settings.centre)
        samples = SampleBuffer(corrected, start).copy_of(0, len(samples))
        if np.iscomplexobj(samples):
            turn = settings.frequency * start
            phases = {"phase": settings.phase - turn, "next_phase": settings.next_phase - turn}
            synchronization = replace(settings, start=0.0, next_start=0.0, **phases)

    def fitted(memory: int, delay: int, fit: Fitter) -> PlainFit:
        trellis = Trellis.of(constellation, memory)
        pilots = Pilots.of(trellis, samples, symbols, delay)
        require(
            len(pilots.samples) > 2 * memory, f"too few pilots for memory {memory}, delay {delay}"
        )
        sample_type = "complex" if np.iscomplexobj(samples) else "float"
        model = Model(fit(trellis, pilots), sample_type, delay, synchronization=synchronization)
        return PlainFit(model, samples, symbols)

    if memory is not None and delay is not None:
        return fitted(memory, delay, fit)
    if not (best := estimate_alignment(constellation, samples, symbols, memory, delay)):
        return None
    smaller = [most for most in _CHEAP_BRANCHES if 4 * most < constellation.order ** best[0]]
    if smaller and memory is None:
        others = (
            estimate_alignment(constellation, samples, symbols, None, delay, one) for one in smaller
        )
        best = min(
            [*filter(None, others), best], key=lambda one: fitted(one[0], one[1], Linear.fit).cost()
        )
    return fitted(best[0], best[1], fit)


def _correlations(errors: Array, values: Array, reach: int) -> Array:
    """Squared and normalised, at lags from `-reach` to `reach`."""
    errors, values = errors - errors.mean(), values - values.mean()
    powers = np.vdot(errors, errors).real * np.vdot(values, values).real
    sums = np.correlate(np.pad(errors, reach), values)
    return abs(sums) ** 2 / powers if values.std() > 1e-9 and powers else np.zeros(len(sums))
