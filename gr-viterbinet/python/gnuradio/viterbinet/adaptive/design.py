"""A model as the core's tables and first state, and the core's state as a model again."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from ..base.arrays import Array, as_samples
from ..base.constellation import Constellation
from ..base.simd import FORBIDDEN, WIDTH
from ..dsp.interpolator import sinc_bank
from ..likelihoods.linear import Linear
from ..likelihoods.moments import BranchMoments, branch_moments
from ..likelihoods.parametric import Parametric, linear_design
from ..likelihoods.protocol import Likelihood, costs_of
from ..likelihoods.shortened import ShortenedMetric
from .core import (
    DC_I,
    DC_Q,
    GAIN,
    MAX_STEP,
    PHASE,
    RATE,
    STEP,
    TIMING,
    UNKNOWN_PAST,
    VALUE,
    Design,
    State,
)
from .parts import Parts
from .stages import MAX_CLOCK_OFFSET, MAX_SURVIVORS, Feedback, Prefilter, Synchronization

Trained = TypeVar("Trained", bound=Parts)

# Noise below this fraction of the distance between points causes no errors (a Q of 5), so a cleaner
# channel is taken to have that much. Otherwise harmless flaws would count as a loss of lock.
HARMLESS_SPREAD = 0.1
# Nats for a foreign symbol, by the samples' axes. A point costs more once its error is a third of
# the distance between points, or 2.5 times the noise's power.
_FOREIGN_NATS = {1: 2.0, 2: 2.8}
# Decisions are sure once a threshold lies this many noise spreads from a point. Echoes widen that
# distance in a sequence, by about the second factor at most.
_SURE_SIGMAS, _SEQUENCE_GAIN = 3.0, 1.4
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
    far: Array  # The part of each window's mean that the likelihood does not know of.
    unit: float
    zero: complex


def load(model: Parts, survivors: int | None = None, takes_foreign: bool = False) -> Loaded | None:
    """None for a plain model whose likelihood has no `span`, of which nothing can be measured.

    The search expects the prefilter to give `law[window] + echoes . past symbols`. A window's mean
    in `law` is its branch's in the likelihood, plus `far`: the feedback's table, and the shifts of
    the points. `first_tap` and `head` are the linear part of the likelihood's means.

    Args:
        model: The model.
        survivors: The most that the search may keep. None leaves it to the model.
        takes_foreign: Whether the search allows for silence, and symbols of other constellations.
    """
    trellis, stages, axes = model.trellis, model.stages, 1 + (model.sample_type == "complex")
    moments = _moments(model, axes)
    if moments is None:
        return None
    settings = model.synchronization or _levels_of(moments)
    # Without a prefilter the core works on the conditioned samples as they are.
    unit, zero = (1.0, 0.0) if stages else (settings.scale, settings.centre)
    prefilter = stages.prefilter if stages else Prefilter(1, 0, np.ones(1))
    feedback = stages.feedback if stages else None
    feedback = feedback or Feedback(np.zeros(0), min(_power_of_two(trellis.states), MAX_SURVIVORS))
    constellation, order, lead = trellis.constellation, trellis.order, feedback.lead
    symbols, labels, priors = _labelling(constellation)
    points = constellation.points
    shifts = feedback.shifts if len(feedback.shifts) else np.zeros(order)

    # Each window's branch in the likelihood, and its mean.
    depth = feedback.depth(order)
    windows = symbols[_digits(len(symbols), max(trellis.memory + lead, depth))]
    branches = _numbers(windows[:, lead : lead + trellis.memory], order)
    means, spreads = (moments.means - zero) / unit, moments.spreads / unit
    centred = linear_design(trellis)[:, 1:]
    head = means @ centred.conj() / (len(means) * constellation.power)
    far = shifts[windows[:, lead : lead + trellis.memory]] @ head
    if depth:
        far = far + feedback.table[_numbers(windows[:, :depth], order)]

    # A cost is scaled down to that in harmless noise, and is half the axes on average.
    floor = HARMLESS_SPREAD * constellation.spacing * abs(head).max()
    softening = min(np.mean(spreads**2) / (floor**2 + 1e-60), 1)
    offsets = axes * np.log(spreads) - getattr(model.metric, "bonus", 0)
    parts = (
        means[branches] + far,
        softening / 2 / spreads**2,
        softening * (offsets - offsets.mean()),
    )
    law = np.array([parts[0].real, parts[0].imag, parts[1][branches], parts[2][branches]])
    table, corner, cell = _NO_TABLE, 0j, 1.0
    if not (
        isinstance(model.likelihood, Linear) or far.any() or len(windows) > MAX_TABULATED[axes]
    ):
        table, corner, cell = _tabulate(model.metric, means, spreads, unit, zero, axes)
        table = _padded(softening * table[..., branches])

    energy = np.sum(abs(head) ** 2) + np.sum(abs(feedback.echoes) ** 2)
    distance = constellation.spacing * min(math.sqrt(energy), _SEQUENCE_GAIN * abs(head).max())
    sigmas = distance / 2 / math.sqrt(np.mean(spreads**2))
    adapting = max(len(feedback.echoes), trellis.memory - 1, _FREE_ECHOES)
    lags = _whole(adapting)
    taps, mirror = (_by_phase(one, prefilter.rate) for one in (prefilter.taps, prefilter.mirror))
    fewest = 2 * len(symbols) ** lead if lead else 1  # The symbols ahead need states of their own.
    design = Design(
        axes=axes,
        bank=sinc_bank(16) if prefilter.rate == 2 else np.ones((1, 1), np.float32),
        limit=float(min(settings.limit, 1e9)) if stages else 1e9,
        before=prefilter.before,
        taps=taps,
        mirror=mirror,
        places=_places(prefilter, axes),
        products=_planar(prefilter.products, len(prefilter.products)),
        bias=complex(prefilter.bias),
        has_tap=_by_phase(np.ones(len(prefilter.taps)), prefilter.rate)[0],
        adapts_taps=True,
        has_echo=np.float32(np.arange(lags) < adapting * (not stages or bool(stages.feedback))),
        states=min(feedback.survivors, max(_power_of_two(survivors or MAX_SURVIVORS), fewest)),
        bits=len(symbols).bit_length() - 1,
        lead=lead,
        symbols=symbols,
        labels=labels,
        points=np.array([points[symbols], (points + shifts)[symbols]], np.complex64),
        centre=complex(constellation.points.mean()),
        point_power=constellation.power,
        priors=priors,
        law=_padded(law.reshape(4, -1, len(symbols)).transpose(1, 0, 2)),
        table=table,
        corner=complex(corner),
        cell=float(cell),
        first_tap=complex(head[0] + 1e-20),
        head=_planar(head[1:], lags),
        level=complex(means.mean()),
        power=float(means.var() + constellation.power * np.sum(abs(feedback.echoes) ** 2)) + 1e-30,
        noise=float(axes * np.mean(spreads**2)),
        variance=float(axes * np.mean(spreads**2) / softening),
        most_step=MAX_STEP * min(max(float(sigmas / _SURE_SIGMAS) ** 5, 0.01), 1),
        shrinks=stages is not None,
        foreign=_FOREIGN_NATS[axes] if takes_foreign else FORBIDDEN,
    )
    echoes = _planar(feedback.echoes, lags)
    state = State(
        loops=loops_of(settings),
        taps=np.array([taps, 0 * taps]),
        echoes=np.array([echoes, 0 * echoes]),
        past=UNKNOWN_PAST,
        noise=1.0,
        age=_SETTLED_AGE,
        rate_age=_SETTLED_AGE,
    )
    return Loaded(design, state, far.astype(np.complex64), unit, zero)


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
    feedback = stages.feedback and replace(stages.feedback, echoes=joined(state.echoes[0]))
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
    """`Design.table`, with costs that are half the axes on average; its corner and its cell."""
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
def _labelling(constellation: Constellation) -> tuple[Array, Array, Array]:
    """`Design.symbols`, `labels` and `priors`. Spare labels are forbidden."""
    points, count = constellation.points, _power_of_two(2 * constellation.order - 1)
    members = _partition(np.arange(len(points)), abs(points[:, None] - points), count)
    symbols = members.clip(0).astype(np.uint8)
    is_allowed = np.vstack([np.eye(count, dtype=bool), members >= 0])
    labels = np.argsort(members)[count - len(points) :].astype(np.uint8)
    return symbols, labels, _padded(np.where(is_allowed, 0, FORBIDDEN))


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
def _digits(labels: int, depth: int) -> Array:
    """Each window's labels, newest first: shape (windows, depth)."""
    return (np.arange(labels**depth)[:, None] // labels ** np.arange(depth) % labels).astype(
        np.uint8
    )


def _numbers(symbols: Array, order: int) -> Array:
    """Rows of symbol indices, newest first, as a trellis numbers its branches."""
    return symbols @ order ** np.arange(symbols.shape[1])[::-1]


def _places(prefilter: Prefilter, axes: int) -> Array:
    """`Design.places`. The window's fourth plane holds the ones."""
    samples, axis = np.divmod(prefilter.factors, axes)
    lags, phase = np.divmod(samples, prefilter.rate)
    rows = np.where(prefilter.factors < 0, 3 * prefilter.rate, axis * prefilter.rate + phase)
    return np.stack([rows, lags.clip(0)], axis=-1)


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


def _padded(values: Array) -> Array:
    """Float32, with room after it for the vector that the kernel loads from its last place."""
    room = np.zeros(values.size + WIDTH, np.float32)
    padded = room[: values.size].reshape(values.shape)
    padded[:] = values
    return padded


def _whole(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _power_of_two(count: int) -> int:
    """The largest that is no more than `count`."""
    return 1 << count.bit_length() - 1
