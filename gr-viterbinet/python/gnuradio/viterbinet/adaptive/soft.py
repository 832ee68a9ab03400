"""Soft symbols: what a channel with no echoes would have delivered, at the same reliability.

Where the search was sure, that is the matched filter's output with the neighbours cancelled. Where
it was not, the output is moved to the distance from its cell's edge that the search's own odds call
for. A posterior mean would squeeze the log-likelihood ratios, and need not lie nearest the
decision.
"""

import math

import numpy as np

from ..base.arrays import Array
from ..base.complex_math import power_of
from ..base.jit import inlined, kernel, subkernel
from ..base.simd import WIDTH, lanes, load, total_of, where_less
from ..trellis.per_survivor import SurvivorSearch, label_costs, sent_for
from .core import WARM_UP, Block, Design, Track, response_of_search

_SURE_NATS = 5.0  # A path that wins by this much is right 150 times to one.
_NEGLIGIBLE = 1e-3  # Of the response's energy, which the matched filter may leave out.
_INSIDE = 0.4999  # Of the way to a neighbour: just inside a point's cell, whatever the rounding.
_NEIGHBOUR = 1.7  # Times a point's least squared distance. A square grid's diagonal must not count.


def soft_symbols(block: Block, design: Design) -> tuple[Array, Array]:
    """For a block made with `soft`: its soft symbols, and the matched filter's outputs."""
    search = design.search
    # An MMSE filter leaves each symbol a little weak, and the errors hold what is missing.
    shortfall = design.is_mmse * min(design.noise / search.point_power, 0.5)
    soft, matched = np.empty(block.length, np.complex64), np.empty(block.length, np.complex64)
    costs = label_costs(block.paths, block.track.states, search)
    response, nat = response_of_search(design, block.state), design.variance * 2 / design.axes
    labels = np.empty(len(search.symbols), np.int32)
    _soften(block.track, costs, response, shortfall, nat, search, labels, soft, matched)
    return soft, matched


@kernel
def _soften(
    track: Track,
    costs: Array,
    response: Array,
    shortfall: float,
    nat: float,
    search: SurvivorSearch,
    labels: Array,
    soft: Array,
    matched: Array,
) -> None:
    """Each output is the decided point plus a `move`: the errors through the matched filter.

        move = (sum of conj(response[k]) * errors[n + k] + shortfall * point) / (energy - shortfall)

    `nat` is the squared error that costs one nat. `labels` is room for each point's. `matched` gets
    the same from the point as it is really sent, with no regard to the search's odds.
    """
    points, centre, energy, length = search.points, np.complex64(search.centre), 0.0, 1
    for lag in range(len(response)):
        energy += power_of(response[lag])
        length = lag + 1 if power_of(response[lag]) > _NEGLIGIBLE * energy else length
    gain, squared_gap = np.float32(1 / (energy - shortfall)), np.inf
    for label in range(len(points)):
        if power_of(points[label]) < np.inf:
            labels[search.symbols[label]] = label
            squared_gap = min(squared_gap, _nearest_gap(points, label))
    inverse = search.first_tap.conjugate() * (1 / power_of(search.first_tap))
    # A symbol that is sure, and no further than this from its point, lies where it should.
    safe = max(squared_gap - _SURE_NATS * nat * gain, 0.0) * _INSIDE / math.sqrt(squared_gap)
    for index in range(len(soft)):
        now = np.uint64(WARM_UP + index)
        value, label = track.values[now], labels[track.symbols[now]]
        if track.is_foreign[now]:
            soft[index] = matched[index] = value + track.errors[now] * inverse
            continue
        move = (value - centre) * np.float32(shortfall)
        for lag in range(min(length, len(costs) - WARM_UP - index)):
            if track.misfits[now + np.uint64(lag)] < np.inf:
                move += response[lag].conjugate() * track.errors[now + np.uint64(lag)]
        move *= gain
        matched[index] = value + move + sent_for(search.sent, label) + centre - points[label]
        contenders, sure = np.float32(0), costs[now, label] + _SURE_NATS
        for first in range(0, len(points), WIDTH):
            is_near = where_less(load(costs, (now, first)), sure, 1, 0)
            contenders += total_of(where_less(lanes() + first, len(points), is_near, 0))
        if value == points[label] and (contenders > 1 or power_of(move) > safe * safe):
            move = np.complex64(_with_odds(move, label, costs[now], points, nat * gain))
        soft[index] = value + move


@subkernel
def _nearest_gap(points: Array, label: int) -> float:
    """The squared distance from a point to its nearest neighbour."""
    squared_gap = np.inf
    for other in range(len(points)):
        if other != label:
            squared_gap = min(squared_gap, power_of(points[other] - points[label]))
    return squared_gap


@subkernel
def _with_odds(move: complex, label: int, costs: Array, points: Array, unit: float) -> complex:
    """The move from a point that shows the search's doubts, and stays in the point's cell."""
    squared_gap = _nearest_gap(points, label)
    for other in range(len(points)):
        gap, nats = points[other] - points[label], max(costs[other] - costs[label], 0.01)
        if 0 < power_of(gap) < _NEIGHBOUR * squared_gap:
            margin, wanted = power_of(gap) - 2 * _dot(move, gap), min(nats, _SURE_NATS) * unit
            if nats < _SURE_NATS or margin < wanted:
                move += gap * ((margin - wanted) / (2 * power_of(gap)))
    for other in range(len(points)):
        gap = points[other] - points[label]
        if _dot(move, gap) > _INSIDE * power_of(gap):
            move *= _INSIDE * power_of(gap) / _dot(move, gap)
    return move


@inlined
def _dot(first: complex, second: complex) -> float:
    return first.real * second.real + first.imag * second.imag
