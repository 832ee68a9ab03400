"""Choosing the stages: each is kept only if it wins on pilots that it was not fitted to."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...trellis.structure import MAX_FULL_BRANCHES, Trellis
from ..kinds import Fitter
from ..linear import Linear
from ..robust import spacing
from . import contest, shapes
from .candidate import Candidate
from .design import FilterDesigner
from .folds import Folds
from .pilot_sync import Synchronized
from .shapes import FilterShape

_PILOTS_A_TAP = 6  # With fewer, a filter that long cannot win, and is not tried.
_MAX_MEMORY = 8
_NONLINEAR_PILOTS = 1000  # With fewer, products and networks are not tried.
# Fractions of the held-out mean square error. Each costs about four times as much in errors.
_WORTHWHILE_GAIN = 0.005  # A nonlinear stage that gains less is not put to the test.
_DRIFT_GAIN = 0.02  # What following the gain and DC must save, as a long filter can do it too.
_BRANCH_PRICE = 0.0006  # Times the root of the branches. Lower buys few errors with much time.
_MODEST_BRANCHES = 512  # A trellis up to this size is tried even if the error does not call for it.
_MEMORY_MARGIN = 0.96  # Its many means are fitted to the very pilots that judge it.
_TIE_MARGIN = 0.93  # For a rival that does not lower the variance. Chance gives about this much.
_CLEAN_SIGMAS = 7.0  # From a point to a decision threshold. Lower leaves no room for drift.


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


def best_candidate(linear: Candidate, products: bool, network: bool, may_grow: bool) -> Candidate:
    """The winner once products, a longer trellis and networks have been tried, where allowed."""
    designer = linear.designer
    errors, is_complex = designer.held_out_errors(linear.shape), np.iscomplexobj(designer.samples)
    if (
        designer.largest.squares < 0
        or _is_clean(errors, linear.trellis.constellation, is_complex)[-1]
    ):
        return linear
    best = _winner([linear, *_with_products(linear)] if products else [linear])
    if may_grow:
        best = _winner([best, *_with_more_memory(best)], _MEMORY_MARGIN)
    if not (products and network):
        return best
    # Products can leave a network less to work with than the linear filter does. For complex
    # samples a second trial would take too long.
    bases = [best, replace(best, shape=replace(best.shape, squares=-1, cubes=-1))]
    bases = bases[: 1 + (bases[1].shape != best.shape and not is_complex)]
    corrected = [one.with_networks() for one in bases]
    limits = [(1 - _WORTHWHILE_GAIN) * one.rough_variance() for one in bases]
    return _winner(
        [best, *(one for one, limit in zip(corrected, limits) if one.rough_variance() < limit)]
    )


def _with_products(linear: Candidate) -> Iterator[Candidate]:
    """With the best of the second order, and then of the third too, if each lowers the error."""
    designer, shape = linear.designer, linear.shape
    is_complex, least = np.iscomplexobj(designer.samples), designer.held_out_errors(shape)[-1]
    for name, reaches in (("squares", shapes.SQUARE_REACHES), ("cubes", shapes.CUBE_REACHES)):
        reach = {name: reaches[is_complex]}
        shape = designer.best_shape(shape, reach, {"product_ridge": shapes.PRODUCT_RIDGES}, reach)
        if (error := designer.held_out_errors(shape)[-1]) < (1 - _WORTHWHILE_GAIN) * least:
            least = error
            yield replace(linear, shape=shape)


def _with_more_memory(candidate: Candidate) -> Iterator[Candidate]:
    """A longer trellis can gain by its branches' own means, which no mean square error shows."""
    constellation, longest = candidate.trellis.constellation, candidate.designer.largest.memory
    memory = min(int(math.log(_MODEST_BRANCHES + 0.5, constellation.order)), longest)
    if memory > candidate.shape.memory:
        shape = replace(candidate.shape, memory=memory)
        errors = candidate.designer.held_out_errors(shape)
        gains = errors[-1] < (1 - _WORTHWHILE_GAIN / 2) * errors[candidate.shape.memory - 1]
        if gains or not isinstance(candidate.likelihood, Linear):
            yield replace(candidate, shape=shape, trellis=Trellis.of(constellation, memory))


def _is_clean(errors: Array, constellation: Constellation, is_complex: bool) -> Array:
    """Whether each mean square error is so low that nothing more could repay its cost."""
    return _CLEAN_SIGMAS**2 * errors / (1 + is_complex) < (spacing(constellation) / 2) ** 2


def _winner(candidates: list[Candidate], margin: float = 1.0) -> Candidate:
    """The first, unless another has under `margin` times its errors."""
    first = candidates[0]
    if len(candidates) == 1:
        return first
    detectors, designer = [one.detect for one in candidates], first.designer
    variances = [one.effective_variance() for one in candidates]
    scores = contest.scores(
        detectors, designer.samples, first.symbols, designer.is_used, first.noise(), variances
    )
    scores[0] *= margin
    scores[1:] /= np.where(np.array(variances[1:]) < variances[0], 1, _TIE_MARGIN)
    return candidates[int(scores.argmin())]
