"""A model as the core's tables and first state, and the core's state as a model again."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from ..base.arrays import Array, as_samples, power_of_two_within
from ..base.constellation import Constellation
from ..base.simd import FORBIDDEN, WIDTH
from ..dsp.interpolator import sinc_bank
from ..likelihoods.linear import Linear
from ..likelihoods.moments import BranchMoments, branch_moments
from ..likelihoods.parametric import Parametric, linear_design
from ..likelihoods.protocol import Likelihood, costs_of
from ..likelihoods.shortened import ShortenedMetric
from ..trellis.per_survivor import SurvivorSearch
from ..trellis.structure import Trellis
from .core import (
    DC_I,
    DC_Q,
    GAIN,
    ONES,
    PHASE,
    RATE,
    STEP,
    SURVIVOR_LAGS,
    TIMING,
    UNKNOWN_PAST,
    VALUE,
    Design,
    State,
    most_step_at,
)
from .parts import Parts
from .stages import MAX_CLOCK_OFFSET, MAX_SURVIVORS, Feedback, Prefilter, Synchronization

Trained = TypeVar("Trained", bound=Parts)

# Noise below this fraction of the distance between points causes no errors (a Q of 5), so a cleaner
# channel is taken to have that much. Otherwise harmless flaws would count as a loss of lock.
HARMLESS_SPREAD = 0.1
# A symbol is taken as foreign once its error costs more nats than this, by the samples' axes, and
# is over a third of the distance between points. A smaller error is distortion, to be learned.
_FOREIGN_NATS = {1: 2.0, 2: 2.8}
_SEQUENCE_GAIN = 1.4  # Echoes widen the distance between sequences by about this factor at most.
_LOUDEST = 30.0  # RMS values of the signal. A foreign value is limited to this.
_FIRST_STEP = 0.004  # Of each loop, until it has tuned itself.
_SETTLED_AGE = 1e5  # Symbols that a trained model's loops are taken to rest on.
_FREE_ECHOES = 3  # At least this many echoes adapt, whatever the model has.
# Windows, by the samples' axes. A likelihood with more is searched by its means and spreads.
MAX_TABULATED = {1: 256, 2: 64}
_CELLS = {1: 1024, 2: 96}  # Along each axis of its table.
_NO_TABLE = np.empty((0, 1, 1), np.float32)


class Loaded(NamedTuple):
    """A model, ready for the core. Its branch means are `unit * mean + zero` to the likelihood."""

    design: Design
    state: State
    unit: float
    zero: complex


def load(model: Parts, survivors: int | None = None, takes_foreign: bool = False) -> Loaded | None:
    """None for a plain model whose likelihood has no `span`, of which nothing can be measured.

    Args:
        model: The model.
        survivors: The most that the search may keep. None leaves it to the model.
        takes_foreign: Whether the search allows for silence, and symbols of other constellations.
    """
    trellis, stages, axes = model.trellis, model.stages, model.axes
    moments = _moments(model, axes)
    if moments is None:
        return None
    settings = model.synchronization or _levels_of(moments)
    # Without a prefilter the core works on the conditioned samples as they are.
    unit, zero = (1.0, 0.0) if stages else (settings.scale, settings.centre)
    prefilter = stages.prefilter if stages else Prefilter(1, 0, np.ones(1))
    feedback = stages.feedback if stages else None
    feedback = feedback or Feedback(
        np.zeros(0), min(power_of_two_within(trellis.states), MAX_SURVIVORS)
    )
    moments = BranchMoments((moments.means - zero) / unit, moments.spreads / unit)

    constellation, (means, spreads) = trellis.constellation, moments
    # The linear part of the likelihood's means, and then the feedback's.
    head = means @ linear_design(trellis)[:, 1:].conj() / (len(means) * constellation.power)
    lags = max(len(feedback.echoes), trellis.memory - 1, _FREE_ECHOES)
    echoes = _planar(head[1:], _whole(lags)) + _planar(feedback.echoes, _whole(lags))
    # A cost is scaled down to that in harmless noise.
    axis_noise, strongest = float(spreads @ spreads) / len(spreads), float(abs(head).max())
    gap = constellation.spacing * strongest
    softening = min(axis_noise / ((HARMLESS_SPREAD * gap) ** 2 + 1e-60), 1)
    search = _search_for(model, feedback, moments, head, softening, survivors)
    is_uneven = len(feedback.table) or len(feedback.shifts)
    is_tabulated = not (isinstance(model.likelihood, Linear) or is_uneven)
    if is_tabulated and len(search.beyond) <= MAX_TABULATED[axes]:
        table, corner, cell = _tabulate(model.metric, means, spreads, unit, zero, axes)
        branches = _windows(trellis, feedback.lead, 0)[1]
        table = _padded(softening * table[..., branches])
        search = search._replace(table=table, corner=complex(corner), cell=float(cell))

    fed_back = float(np.vdot(feedback.echoes, feedback.echoes).real)
    energy = np.vdot(head, head).real + fed_back
    power = means.var() + constellation.power * fed_back
    distance = constellation.spacing * min(math.sqrt(energy), _SEQUENCE_GAIN * strongest)
    margin = distance / 2 / math.sqrt(axis_noise)
    foreign = max(_FOREIGN_NATS[axes], softening / 2 / axis_noise * (gap / 3) ** 2)
    taps, mirror = (_by_phase(one, prefilter.rate) for one in (prefilter.taps, prefilter.mirror))
    design = Design(
        axes=axes,
        bank=sinc_bank() if prefilter.rate == 2 else np.ones((1, 1), np.float32),
        limit=float(min(settings.limit, 1e9)) if stages else 1e9,
        before=prefilter.before,
        taps=taps,
        mirror=mirror,
        places=_places(prefilter, axes),
        products=_planar(prefilter.products, len(prefilter.products)),
        bias=complex(prefilter.bias),
        tap_count=len(prefilter.taps),
        echo_count=lags,
        free_echoes=lags * (not stages or bool(stages.feedback)),
        adapts_taps=True,
        search=search._replace(
            lags=min(lags, SURVIVOR_LAGS),
            foreign=foreign if takes_foreign else FORBIDDEN,
            loudest=_LOUDEST * math.sqrt(power),
        ),
        level=complex(means.mean()),
        power=float(power) + 1e-30,
        noise=axes * axis_noise,
        variance=axes * axis_noise / softening,
        is_mmse=stages is not None,
        margin=margin,
        most_step=most_step_at(margin),
    )
    state = State(
        loops=loops_of(settings),
        taps=np.array([taps, 0 * taps]),
        echoes=np.array([echoes, 0 * echoes]),
        past=UNKNOWN_PAST,
        misfit=1.0,
        age=_SETTLED_AGE,
        rate_age=_SETTLED_AGE,
    )
    return Loaded(design, state, unit, zero)


def _search_for(
    model: Parts,
    feedback: Feedback,
    moments: BranchMoments,
    head: Array,
    softening: float,
    survivors: int | None,
) -> SurvivorSearch:
    """With a law for each window, and as yet no echoes, table of costs or foreign path.

    A window's mean is its branch's in the likelihood, plus the feedback's table and the shift of
    its point. The response to past symbols, `head[1:]`, is left to the echoes.
    """
    trellis, lead, (means, spreads) = model.trellis, feedback.lead, moments
    constellation, axes = trellis.constellation, 1 + np.iscomplexobj(means)
    depth, (symbols, priors) = feedback.depth(trellis.order), _labelling(constellation)
    windows, branches = _windows(trellis, lead, depth)
    centred = constellation.points - constellation.points.mean()
    shifts = feedback.shifts if len(feedback.shifts) else np.zeros(trellis.order)
    beyond = shifts[windows[:, lead]] * head[0]
    beyond = beyond - centred[windows[:, lead + 1 : lead + trellis.memory]] @ head[1:]
    if depth:
        beyond = beyond + feedback.table[_numbers(windows[:, :depth], trellis.order)]

    offsets = axes * np.log(spreads) - getattr(model.metric, "bonus", 0)
    expected, offsets = means[branches] + beyond, softening * (offsets - offsets.mean())
    precisions = softening / 2 / spreads[branches] ** 2
    law = np.array([expected.real, expected.imag, precisions, offsets[branches]])
    if isinstance(model.likelihood, Linear) and not (depth or lead):
        law = law[:, : len(symbols)]  # It is the same for every past.
    # The symbols ahead need states of their own.
    most = max(power_of_two_within(survivors or MAX_SURVIVORS), 2 * len(symbols) ** lead)
    sent = (centred + shifts)[symbols]
    return SurvivorSearch(
        axes=axes,
        states=max(min(feedback.survivors, most), WIDTH),
        bits=len(symbols).bit_length() - 1,
        lead=lead,
        lags=0,
        symbols=symbols,
        points=np.complex64(constellation.points[symbols] + priors[-1, : len(symbols)]),
        centre=complex(constellation.points.mean()),
        point_power=constellation.power,
        sent=_filled(np.array([sent.real, sent.imag])),
        first_tap=complex(head[0] + 1e-20),
        priors=priors,
        law=_filled(law),
        beyond=beyond.astype(np.complex64),
        table=_NO_TABLE,
        corner=0j,
        cell=1.0,
        foreign=FORBIDDEN,
        loudest=0.0,
    )


def loops_of(settings: Synchronization) -> Array:
    """`State.loops` at symbol 0."""
    loops, centre = np.zeros((4, 8)), complex(settings.centre)
    loops[VALUE, [GAIN, DC_I, DC_Q]] = math.log(settings.scale), centre.real, centre.imag
    loops[:2, PHASE] = settings.phase, settings.frequency
    loops[:2, TIMING] = settings.start, settings.clock_offset
    loops[STEP] = _FIRST_STEP
    return loops


def adapted(model: Trained, state: State) -> Trained:
    """The model with the taps, echoes, levels and rates that the core has come to."""
    if not (model.stages and model.synchronization):
        return model
    stages, values, rates = model.stages, state.loops[VALUE], state.loops[RATE]
    is_complex = model.sample_type == "complex"

    def joined(planar: Array) -> Array:
        return planar[0] + 1j * planar[1] if is_complex else planar[0]

    taps = joined(state.taps[0]).T.ravel()[: len(stages.prefilter.taps)]
    feedback = stages.feedback
    if feedback and (first := load(model)):
        echoes = joined(state.echoes[0] - first.state.echoes[0])[: first.design.echo_count]
        echoes[: len(feedback.echoes)] += feedback.echoes
        feedback = replace(feedback, echoes=echoes)
    settings = replace(
        model.synchronization,
        centre=joined(values[[DC_I, DC_Q]]).item(),
        scale=math.exp(values[GAIN]),
        frequency=math.remainder(rates[PHASE], math.tau),
        clock_offset=float(np.clip(rates[TIMING], -MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET)),
    )
    stages = replace(stages, prefilter=replace(stages.prefilter, taps=taps), feedback=feedback)
    return replace(model, synchronization=settings, stages=stages)


def _moments(model: Parts, axes: int) -> BranchMoments | None:
    """Behind a prefilter, the loops hold its errors orthogonal to the samples, as its fit did."""
    likelihood, stages = model.likelihood, model.stages
    if stages and not isinstance(likelihood, Parametric):
        means = linear_design(model.trellis)[:, 1:] @ stages.target
        variance = stages.variance or 0.01 * model.trellis.constellation.power
        return BranchMoments(means, np.full(len(means), math.sqrt(variance / axes)))
    moments = branch_moments(likelihood, axes == 2)
    if moments and stages and stages.variance and isinstance(likelihood, Parametric):
        metric = ShortenedMetric(likelihood, stages.variance)
        means = moments.means + metric.means - likelihood.means
        return BranchMoments(means, moments.spreads * metric.spreads / likelihood.spreads)
    return moments


def _levels_of(moments: BranchMoments) -> Synchronization:
    """A plain model's, from what its likelihood expects."""
    means, axes = moments.means, 1 + np.iscomplexobj(moments.means)
    power = means.var() + axes * np.mean(moments.spreads**2)
    return Synchronization(1, means.mean().item(), math.sqrt(power))


def _tabulate(
    metric: Likelihood, means: Array, spreads: Array, unit: float, zero: complex, axes: int
) -> tuple[Array, complex, float]:
    """`SurvivorSearch.table`, whose mean cost is half the axes, with its corner and its cell."""
    middle, count = means.mean(), _CELLS[axes]
    reach = float((abs(means - middle) + 6 * spreads).max())
    steps = (np.arange(count) + 0.5) * 2 * reach / count - reach
    places = middle + steps[:, None] + (1j * steps if axes == 2 else 0)
    costs = costs_of(metric, as_samples(unit * places + zero).ravel())
    masses = np.exp(costs.min(axis=0) - costs)
    costs = costs - np.mean((masses * costs).sum(axis=0) / masses.sum(axis=0)) + axes / 2
    table = np.minimum(costs, costs.min(axis=1, keepdims=True) + 100).reshape(*places.shape, -1)
    # Whatever lies outside falls in the outermost cells, and is an impulse that favours no branch.
    table[[0, -1]] = edge = np.median(table[[0, -1]])
    table[:, [0, -1][: 2 * (axes - 1)]] = edge
    return table, middle - reach * (1 + 1j), 2 * reach / count


@lru_cache(maxsize=16)
def _labelling(constellation: Constellation) -> tuple[Array, Array]:
    """`SurvivorSearch.symbols` and `priors`. Spare labels are forbidden."""
    points, count = constellation.points, power_of_two_within(2 * constellation.order - 1)
    members = _partition(np.arange(len(points)), abs(points[:, None] - points), count)
    is_allowed = np.vstack([np.eye(count, dtype=bool), members >= 0])
    return members.clip(0).astype(np.uint8), _filled(np.where(is_allowed, 0, FORBIDDEN))


def labels_of(constellation: Constellation) -> Array:
    """Each point's label in the search. A spare label stands for point 0, but costs too much."""
    symbols, priors = _labelling(constellation)
    return np.lexsort([symbols, priors[-1, : len(symbols)]])[: constellation.order]


def _partition(members: Array, distances: Array, count: int) -> Array:
    """Ungerboeck's set partitioning: the members by label, with -1 for spare ones.

    Each level gives two colours along a minimum spanning tree, which parts near neighbours.
    """
    if count == 1:
        return members if len(members) else np.array([-1])
    colours, among = np.full(len(members), -1), distances[np.ix_(members, members)]
    colours[:1] = 0
    for _ in members[1:]:
        crossing = np.where((colours >= 0)[:, None] & (colours < 0), among, np.inf)
        inside, outside = np.unravel_index(crossing.argmin(), crossing.shape)
        colours[outside] = 1 - colours[inside]
    halves = np.array_split(members[np.argsort(colours, kind="stable")], 2)
    return np.column_stack([_partition(half, distances, count // 2) for half in halves]).ravel()


@lru_cache(maxsize=16)
def _windows(trellis: Trellis, lead: int, depth: int) -> tuple[Array, Array]:
    """Each window's symbol indices, newest first, and its branch in the likelihood."""
    symbols, length = _labelling(trellis.constellation)[0], max(trellis.memory + lead, depth)
    count = len(symbols)
    windows = symbols[np.arange(count**length)[:, None] // count ** np.arange(length) % count]
    return windows, _numbers(windows[:, lead : lead + trellis.memory], trellis.order)


def _numbers(symbols: Array, order: int) -> Array:
    """Rows of symbol indices, newest first, as a trellis numbers its branches."""
    return symbols @ order ** np.arange(symbols.shape[1])[::-1]


def _places(prefilter: Prefilter, axes: int) -> Array:
    """`Design.places`."""
    samples, axis = np.divmod(prefilter.factors, axes)
    lags, phase = np.divmod(samples.clip(0), prefilter.rate)
    return np.stack([np.where(prefilter.factors < 0, ONES, axis), phase, lags], axis=-1)


def _by_phase(taps: Array, rate: int) -> Array:
    """Shape (2, rate, lags): planar, and padded to whole vectors."""
    lags = _whole(-(-len(taps) // rate))
    return np.ascontiguousarray(
        _planar(taps, rate * lags).reshape(2, lags, rate).transpose(0, 2, 1)
    )


def _planar(values: Array, count: int) -> Array:
    planar = np.zeros((2, count), np.float32)
    planar[0, : len(values)], planar[1, : len(values)] = values.real, values.imag
    return planar


def _filled(rows: Array) -> Array:
    """`_padded`, with each row repeated until it fills a vector."""
    return _padded(rows[:, np.arange(max(rows.shape[1], WIDTH)) % rows.shape[1]])


def _padded(values: Array) -> Array:
    """Float32, with room after it for the vector that the kernel loads from its last place."""
    room = np.zeros(values.size + WIDTH, np.float32)
    padded = room[: values.size].reshape(values.shape)
    padded[:] = values
    return padded


def _whole(count: int) -> int:
    return -(-count // WIDTH) * WIDTH
