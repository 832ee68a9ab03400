"""Choosing a model: each part is kept only if it wins on symbols that it was not fitted to.

Lengths and ridges go by the mean square error. The kind of nonlinearity and the survivors go by
symbol errors, since a nonlinear stage can lower that error by deciding early and still do harm.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, power_of_two_within
from ..base.constellation import Constellation
from ..dsp.buffer import SampleBuffer
from ..likelihoods.kinds import Fitter
from ..trellis.per_survivor import label_costs
from ..trellis.structure import MAX_BRANCHES
from .core import WARM_UP, step
from .design import Loaded, labels_of, load
from .fitting import model_of
from .least_squares import FOLDS, Regression, Shape, folds_of
from .model import Model
from .stages import Synchronization

# Symbols in a side of the prefilter, or in the echoes.
_SPANS = (0, 1, 2, 3, 5, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# By the samples' axes: how many samples to each side products of two may take in, and of three.
_SQUARES, _CUBES = {1: (0, 1, 2, 4, 6, 9, 14), 2: (0, 1, 2)}, {1: (0, 1, 2, 3, 5), 2: (0, 1)}
_DEEPEST = {False: 8, True: 3}  # Symbols in a table's window, for real points and for complex ones.
_LONGEST_LEAD = 2
_FEWEST_SURVIVORS, _MOST_SURVIVORS = 8, 128  # The fewest fill the vector lanes.

_SYMBOLS_A_TAP = 6  # With fewer, a filter that long cannot win, and is not tried.
_NONLINEAR_SYMBOLS = 1000  # With fewer, products and tables are not tried.
_WORTHWHILE = 0.98  # Of the mean square error: what products, a table or more lead must leave.
_CLEAN_SIGMAS = 7.0  # From a point to a decision threshold. Nothing more could then repay its cost.
# What a survivor costs, as a fraction of the errors: half the speed must buy about 3% of them. And
# what the root of the number of products does, since those make a model seem surer than it is.
_SURVIVOR_PRICE, _PRODUCT_PRICE = 0.0012, 0.008
_RICHER_MARGIN = 0.92  # A likelihood's many parameters are fitted to the symbols that judge it.
_TOO_FEW = 2.5  # Errors and near misses. Models with fewer cannot be told apart.
_NEAR_MISS_NATS = 6.0  # A symbol that wins by less counts as a part of an error.
_SCORED_AT_A_TIME = 4096


class Score(NamedTuple):
    """A model's errors on symbols that it was not fitted to."""

    wrong: Array  # For each of them.
    near_misses: float  # The errors, with a part of one for each that was nearly made.

    def priced(self, survivors: float, products: int = 0) -> float:
        """The errors with the time added. Models that make next to none go by the time alone."""
        price = _SURVIVOR_PRICE * survivors + _PRODUCT_PRICE * products**0.5
        return max(self.near_misses + np.count_nonzero(self.wrong), _TOO_FEW) * (1 + price)


class Chosen(NamedTuple):
    model: Model
    score: Score
    cost: float  # `Score.priced`.
    error: float  # The mean square, on symbols held out.


def choose(
    samples: Array,
    values: Array,
    constellation: Constellation,
    settings: Synchronization,
    fits: Sequence[Fitter],
    memory: int | None = None,
    nonlinear: bool = True,
    longest: int = _SPANS[-1],
    is_decided: bool = False,
) -> Chosen:
    """The model that makes the fewest errors for its time.

    Args:
        samples: Conditioned: shape (N, rate).
        values: The points that were sent: shape (N,). NaN is unknown.
        constellation: Theirs.
        settings: Those under which the samples were conditioned.
        fits: The ways to fit the likelihood, from the simplest.
        memory: The likelihood's. None chooses it.
        nonlinear: Whether products of samples and a table are tried.
        longest: The most symbols that a side of the prefilter, or the echoes, may span.
        is_decided: Whether the values are decisions. Products of samples would only learn to
            repeat those, mistakes and all.
    """
    axes, count = 1 + np.iscomplexobj(samples), np.count_nonzero(np.isfinite(values))
    taps = min(count / _SYMBOLS_A_TAP, folds_of(values)[1] / 2) / axes
    spans = [span for span in _SPANS if span <= min(max(taps / samples.shape[1] / 2, 2), longest)]
    # With real points a widely linear output would be real, and would hide the carrier's phase.
    largest = Shape(spans[-1], spans[-1], spans[-1], constellation.is_complex)
    if nonlinear and count >= _NONLINEAR_SYMBOLS:
        depth = min(
            int(math.log(MAX_BRANCHES + 0.5, constellation.order)), _DEEPEST[largest.is_wide]
        )
        largest = largest._replace(depth=depth, lead=min(_LONGEST_LEAD, depth - 1))
        if not is_decided:
            largest = largest._replace(squares=_SQUARES[axes][-1], cubes=_CUBES[axes][-1])
    regression = Regression(samples, values, constellation, largest)

    before, after, echoes = (min(span, spans[-1]) for span in (8, 12, 8))
    shape = Shape(before, after, echoes, largest.is_wide)
    regression.drop_outliers(shape)
    sides = {"after": spans, "echoes": spans, "before": spans}
    wide = {"is_wide": sorted({False, largest.is_wide})}
    linear = regression.best_shape(shape, wide, sides, {"ridge": _RIDGES}, sides)
    is_clean = (
        _CLEAN_SIGMAS**2 * regression.held_out_error(linear) / axes < constellation.spacing**2 / 4
    )
    shapes = [
        linear,
        *(_nonlinear_shapes(regression, linear) if largest.depth and not is_clean else ()),
    ]

    def candidate(shape: Shape, fit: Fitter) -> Chosen:
        return _with_best_survivors(
            regression, shape, model_of(regression, shape, settings, 1, fit, memory)
        )

    # Products of samples can sharpen a decision without mending it, so near misses flatter them.
    tried = {one: candidate(one, fits[0]) for one in shapes}
    errors = {one: np.count_nonzero(chosen.score.wrong) for one, chosen in tried.items()}
    without = [one for one in shapes if one.squares < 0]
    to_beat = min(errors[linear] - math.sqrt(errors[linear]), *(errors[one] for one in without))
    shapes = [one for one in shapes if one in without or errors[one] < to_beat]
    best = min((tried[one] for one in shapes), key=lambda one: one.cost)
    # A table leaves a richer likelihood nothing to add, and with no errors nothing could.
    for fit in fits[1:] if best.score.near_misses > _TOO_FEW else ():
        richer = min(
            (candidate(one, fit) for one in shapes if not one.depth), key=lambda one: one.cost
        )
        best = richer if richer.cost < _RICHER_MARGIN * best.cost else best
    return best


def _nonlinear_shapes(regression: Regression, linear: Shape) -> Iterator[Shape]:
    """With the best table, the best products of samples, and both, if each lowers the error."""
    largest, order = regression.largest, regression.constellation.order
    best, least = None, regression.held_out_error(linear)
    for lead in range(largest.lead + 1):
        depths = {"depth": range(lead + 1, largest.depth + 1)}
        shape = regression.best_shape(
            linear._replace(lead=lead), depths, {"table_ridge": _RIDGES[2:]}
        )
        is_searchable = not lead or 2 * order**lead <= _MOST_SURVIVORS
        if is_searchable and regression.held_out_error(shape) < _WORTHWHILE * least:
            best, least = shape, regression.held_out_error(shape)
    if best:
        yield best
    if largest.squares < 0:
        return
    axes = 1 + np.iscomplexobj(regression.samples)
    reaches = {"squares": _SQUARES[axes], "cubes": (-1, *_CUBES[axes])}
    shape = regression.best_shape(linear, reaches, {"product_ridge": (*_RIDGES[1:], 0.1)}, reaches)
    if regression.held_out_error(shape) < _WORTHWHILE * regression.held_out_error(linear):
        yield shape
        if best:
            yield shape._replace(depth=best.depth, lead=best.lead, table_ridge=best.table_ridge)


def _with_best_survivors(regression: Regression, shape: Shape, model: Model) -> Chosen:
    """Each fold is detected with the prefilter and the feedback of the others."""
    assert model.stages and model.stages.feedback
    stages, feedback, memory = model.stages, model.stages.feedback, model.trellis.memory

    def without(fold: int) -> Loaded | None:
        prefilter, echoes, table = regression.fit(shape, fold)
        echoes[: memory - 1] -= stages.target[1 : 1 + len(echoes)]
        others = replace(feedback, echoes=echoes, table=table)
        conditioned = Synchronization(regression.rate)
        held_out = replace(stages, prefilter=prefilter, feedback=others)
        return load(replace(model, synchronization=conditioned, stages=held_out))

    folds = [
        (without(fold), regression.is_known & (regression.folds == fold)) for fold in range(FOLDS)
    ]
    best, survivors = None, max(2 * model.trellis.order**shape.lead, _FEWEST_SURVIVORS)
    survivors = power_of_two_within(2 * survivors - 1)
    labels = labels_of(regression.constellation)[regression.symbols]
    while survivors <= _MOST_SURVIVORS:
        scores = [score(one, regression.samples, labels, rows, survivors) for one, rows in folds]
        total = Score(
            np.concatenate([one.wrong for one in scores]), sum(one.near_misses for one in scores)
        )
        cost = total.priced(survivors, len(stages.prefilter.products))
        if not best or cost < best.cost:
            chosen = replace(stages, feedback=replace(feedback, survivors=survivors))
            best = Chosen(
                replace(model, stages=chosen), total, cost, regression.held_out_error(shape)
            )
        elif survivors > 4 * best.model.stages.feedback.survivors:  # type: ignore[union-attr]
            break
        survivors *= 2
    assert best
    return best


def score(
    loaded: Loaded | None, samples: Array, labels: Array, is_scored: Array, survivors: int
) -> Score:
    """With nothing adapting, on samples of shape (N, rate) from the model's first symbol on."""
    assert loaded
    design, places = loaded.design.searching(states=survivors), np.flatnonzero(is_scored)
    planar = np.array([samples.real, samples.imag][: design.axes], np.float32)
    held, margins = SampleBuffer(planar.reshape(design.axes, -1)), [np.zeros(0)]
    while len(places):
        own, places = np.split(places, [np.searchsorted(places, places[0] + _SCORED_AT_A_TIME)])
        state = loaded.state.moved(own[0])
        block = step(held, int(own[-1] - own[0]) + 1, design, state, adapt=False, soft=True)
        costs = label_costs(block.paths, block.track.states, design.search)
        costs = costs[WARM_UP + own - own[0], : len(design.search.points)]
        sent = (np.arange(len(own)), labels[own])
        right, costs[sent] = costs[sent], np.inf
        margins.append(costs.min(axis=1) - right)
    margin = np.concatenate(margins)
    return Score(margin <= 0, float(np.sum((0.5 - margin / (2 * _NEAR_MISS_NATS)).clip(0, 1))))
