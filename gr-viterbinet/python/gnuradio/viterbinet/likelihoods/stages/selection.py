"""Choosing the stages: each is kept only if it wins on pilots that it was not fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...trellis.structure import MAX_FULL_BRANCHES, Trellis
from ..detection import Detection
from ..kinds import Fitter
from ..linear import Linear
from ..parametric import Parametric
from ..protocol import Likelihood, Pilots
from ..robust import spacing
from ..table import CostTable, tabulate
from . import contest, shapes
from .design import FilterDesigner
from .folds import FOLDS, Folds
from .metric import shortened_metric
from .network import Network
from .pilot_sync import Synchronized
from .prefilter import Prefilter
from .shapes import FilterShape
from .stages import Stages

_PILOTS_A_TAP = 6  # With fewer, a filter that long cannot win, and is not tried.
_MAX_MEMORY = 8
_NONLINEAR_PILOTS = 1000  # With fewer, products and networks are not tried.
# Fractions of the held-out mean square error. Each costs about four times as much in errors.
_WORTHWHILE_GAIN = 0.005  # A nonlinear stage that gains less is not put to the test.
_DRIFT_GAIN = 0.02  # What following the gain and DC must save, as a long filter can do it too.
_BRANCH_PRICE = 0.0006  # Times the root of the branches. Lower buys few errors with much time.
_CLEAN_SIGMAS = 7.0  # From a point to a decision threshold. Lower leaves no room for drift.


@dataclass(frozen=True)
class Candidate:
    """One choice of stages, fitted once without each fold."""

    designer: FilterDesigner
    shape: FilterShape
    trellis: Trellis
    symbols: Array
    fit: Fitter
    networks: tuple[Network, ...] = ()

    @cached_property
    def prefilters(self) -> list[Prefilter]:
        return [self.designer.design(self.shape, fold) for fold in range(FOLDS)]

    def held_out(self, samples: Array | None = None) -> Array:
        outputs = [self.designer.filtered(one, samples) for one in self.prefilters]
        outputs = [one.correct(z) for one, z in zip(self.networks, outputs)] or outputs
        return self.designer.folds.held_out(outputs)

    @cached_property
    def pilots(self) -> Pilots:
        return Pilots.of(self.trellis, self.held_out(), self.symbols)

    @cached_property
    def likelihood(self) -> Likelihood:
        """Fitted to held-out outputs, so that it expects the errors that new samples will have."""
        return self.fit(self.trellis, self.pilots)

    @cached_property
    def variance(self) -> float:
        is_parametric = isinstance(self.likelihood, Parametric)
        return _variance(self.likelihood, self.pilots) if is_parametric else 0.0

    @cached_property
    def _metric(self) -> tuple[Likelihood, CostTable | None]:
        metric = shortened_metric(self.likelihood, self.variance)
        is_real = not np.iscomplexobj(self.pilots.samples)
        return metric, tabulate(metric, "float") if is_real else None

    def detect(self, samples: Array) -> Array:
        return Detection(self._metric[0], table=self._metric[1]).run(self.held_out(samples))

    def with_networks(self) -> "Candidate":
        from .network_training import NetworkRecipe, fit_networks

        designer, folds = self.designer, self.designer.folds
        # A shift register's pattern can be predicted from as many neighbours as it has stages.
        reach = int(np.clip(np.log2(folds.period) - 3, 1, NetworkRecipe().reach))
        networks = fit_networks(
            [designer.filtered(one) for one in self.prefilters],
            [designer.targets(one) for one in self.prefilters],
            [np.flatnonzero(designer.is_used & (folds.numbers != fold)) for fold in range(FOLDS)],
            NetworkRecipe()._replace(reach=reach),
        )
        return replace(self, networks=tuple(networks))

    def stages(self) -> Stages:
        """The prefilter is fitted again to all the pilots, and the folds' networks are averaged."""
        network = Network.mean_of(self.networks) if self.networks else None
        return Stages(self.designer.design(self.shape), network, self.variance)

    def noise(self) -> float:
        """About a third of the noise on the samples, as an RMS value."""
        error = self.designer.held_out_errors(self.shape)[-1]
        return float(0.3 * error**0.5 / (np.linalg.norm(self.prefilters[0].weights[:-1]) + 1e-9))


def linear_candidate(
    found: Synchronized,
    symbols: Array,
    constellation: Constellation,
    memory: int | None,
    fit: Fitter,
) -> Candidate:
    """The best linear prefilter, with the memory that repays its branches unless one is given."""
    rate, folds = found.synchronization.rate, Folds.of(symbols)
    points, is_complex = (
        constellation.points[symbols] - constellation.points.mean(),
        np.iscomplexobj(found.samples),
    )
    taps = min(len(symbols) / _PILOTS_A_TAP, folds.period / 2, 400) / (1 + is_complex)
    spans = [span for span in shapes.SPANS if span <= max(taps / rate / 2, 1)]
    memories = np.arange(1, 1 + min(_MAX_MEMORY, max(folds.period // 16, 2)))
    branches = float(constellation.order) ** memories
    branches = branches[branches <= MAX_FULL_BRANCHES]
    # With real points a widely linear output would be real, and would hide the carrier's phase.
    largest = FilterShape(spans[-1], spans[-1], memory or len(branches), constellation.is_complex)
    if len(symbols) >= _NONLINEAR_PILOTS:
        squares, cubes = shapes.SQUARE_REACHES[is_complex], shapes.CUBE_REACHES[is_complex]
        largest = replace(largest, squares=squares[-1], cubes=cubes[-1])

    def design(samples: Array) -> tuple[FilterDesigner, FilterShape]:
        designer = FilterDesigner(samples, rate, points, folds, largest)
        shape = FilterShape(min(spans[-1], 12), min(spans[-1], 12), largest.memory, largest.is_wide)
        designer.drop_outliers(shape)
        sides = {"before": spans, "after": spans}
        wide = {"is_wide": sorted({False, largest.is_wide})}
        return designer, designer.best_shape(shape, wide, sides, {"ridge": shapes.RIDGES}, sides)

    designer, shape = design(found.samples)
    if found.steady is not None:
        other = design(found.steady)
        if (
            other[0].held_out_errors(other[1])[-1]
            < (1 + _DRIFT_GAIN) * designer.held_out_errors(shape)[-1]
        ):
            designer, shape = other
    if not memory:
        costs = np.log(designer.held_out_errors(shape)) + _BRANCH_PRICE * branches**0.5
        is_clean = _is_clean(designer.held_out_errors(shape), constellation, is_complex)
        shape = replace(
            shape, memory=int(is_clean.argmax() if is_clean.any() else costs.argmin()) + 1
        )
    return Candidate(designer, shape, Trellis.of(constellation, shape.memory), symbols, fit)


def best_candidate(linear: Candidate, with_network: bool = True) -> Candidate:
    """The winner among the linear prefilter, two with products, and networks behind them."""
    designer, candidates = linear.designer, [linear]
    is_complex, shape = np.iscomplexobj(designer.samples), linear.shape
    is_clean = _is_clean(designer.held_out_errors(shape), linear.trellis.constellation, is_complex)
    if designer.largest.squares < 0 or is_clean[-1]:
        return linear
    ridges = {"product_ridge": shapes.PRODUCT_RIDGES}
    for reaches in (
        {"squares": shapes.SQUARE_REACHES[is_complex]},
        {"cubes": shapes.CUBE_REACHES[is_complex]},
    ):
        shape = designer.best_shape(shape, reaches, ridges, reaches)
        errors = [designer.held_out_errors(one)[-1] for one in (shape, candidates[-1].shape)]
        if errors[0] < (1 - _WORTHWHILE_GAIN) * errors[1]:
            candidates.append(replace(linear, shape=shape))
    best = _winner(candidates)
    if not with_network:
        return best
    rivals = [best]
    for base in [best] if best is linear else [best, linear]:
        corrected = base.with_networks()
        if _roughly(corrected) < (1 - _WORTHWHILE_GAIN) * _roughly(base):
            rivals.append(corrected)
    return _winner(rivals)


def held_out_errors(candidate: Candidate) -> tuple[Array, Array]:
    """Each pilot as detected by stages that were not fitted to it, and which are valid."""
    folds, outputs = candidate.designer.folds, candidate.held_out()
    decisions = []
    for fold in range(FOLDS):
        others = np.where(folds.numbers == fold, np.nan, outputs)
        likelihood = candidate.fit(
            candidate.trellis, Pilots.of(candidate.trellis, others, candidate.symbols)
        )
        decisions.append(Detection(shortened_metric(likelihood, candidate.variance)).run(outputs))
    return folds.held_out(decisions), np.isfinite(outputs)


def _is_clean(errors: Array, constellation: Constellation, is_complex: bool) -> Array:
    """Whether each mean square error is so low that nothing more could repay its cost."""
    return _CLEAN_SIGMAS**2 * errors / (1 + is_complex) < (spacing(constellation) / 2) ** 2


def _winner(candidates: list[Candidate]) -> Candidate:
    """In a tie, the first."""
    first = candidates[0]
    if len(candidates) == 1:
        return first
    detectors, designer = [one.detect for one in candidates], first.designer
    scores = contest.scores(
        detectors, designer.samples, first.symbols, designer.is_used, first.noise()
    )
    return candidates[int(scores.argmin())]


def _roughly(candidate: Candidate) -> float:
    """The held-out errors' variance, without the cost of fitting the candidate's likelihood."""
    return _variance(Linear.fit(candidate.trellis, candidate.pilots), candidate.pilots)


def _variance(likelihood: Parametric, pilots: Pilots) -> float:
    powers = abs(pilots.samples - likelihood.means[pilots.branches]) ** 2
    return float(powers.clip(max=25 * np.quantile(powers, 0.68)).mean())
