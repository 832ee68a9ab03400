"""Soft symbols: what a channel with no echoes would have delivered, at the same reliability.

Where the search was sure, that is the matched filter's output with the neighbours cancelled. Where
it was not, the output is moved to the distance from its cell's edge that the search's own odds call
for. A posterior mean would squeeze the log-likelihood ratios, and need not lie nearest the
decision.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from ..base.simd import FORBIDDEN
from .core import WARM_UP, Block, Design, Paths, Track

_SURE_NATS = 5.0  # A path that wins by this much is right 150 times to one.
_NEIGHBOUR = 1.7  # Times a point's least squared distance. A square grid's diagonal must not count.


def label_costs(block: Block, design: Design) -> Array:
    """For a block made with `soft`: the nats by which the best path with each label is behind.

    Shape (steps, labels), in step with `block.track`.
    """
    return _label_costs(block.paths, block.track.states, design.states, design.bits, design.lead)


def soft_symbols(block: Block, design: Design) -> tuple[Array, Array]:
    """The block's soft symbols, and the matched filter's outputs from which they were made."""
    return _soft_symbols(
        block.track, label_costs(block, design), block.state.echoes, design, block.length
    )


@kernel
def _label_costs(paths: Paths, best_states: Array, states: int, bits: int, lead: int) -> Array:
    """The backward pass of max-log BCJR, over the branches that the forward search has costed."""
    steps, order = len(best_states), 1 << bits
    costs = np.full((steps + lead, order), np.float32(FORBIDDEN))
    # How far the best whole path through each state is behind the best of all.
    behind, entering = np.empty(states, np.float32), np.empty(states, np.float32)
    for state in range(states):
        behind[state] = paths.metrics[steps, state] - paths.metrics[steps, best_states[-1]]
    for index in range(steps - 1, -1, -1):
        now, row = np.uint64(index), np.uint64(index + lead)
        if best_states[now] < states:  # The best path may go on as the foreign one.
            behind[best_states[now]] = 0
        for state in range(states):
            winner = np.uint64(int(paths.choices[now, state]) + state)
            entering[state] = behind[state] - paths.branches[now, winner]
        for state in range(states):
            least = np.float32(FORBIDDEN)
            for label in range(order):
                branch = np.uint64(state * order + label)
                cost = paths.branches[now, branch] + entering[branch & np.uint64(states - 1)]
                least, costs[row, label] = min(least, cost), min(costs[row, label], cost)
            behind[state] = least
    return costs[:steps]


@kernel
def _soft_symbols(
    track: Track, costs: Array, echoes: Array, design: Design, count: int
) -> tuple[Array, Array]:
    soft, matched = np.empty(count, np.complex64), np.empty(count, np.complex64)
    response, energy, length = np.empty(1 + echoes.shape[2], np.complex64), 0.0, 1
    for lag in range(len(response)):
        response[lag] = design.first_tap
        if lag:
            real = echoes[0, 0, lag - 1] + design.head[0, lag - 1]
            response[lag] = complex(real, echoes[0, 1, lag - 1] + design.head[1, lag - 1])
        energy += _dot(response[lag], response[lag])
        length = lag + 1 if _dot(response[lag], response[lag]) > 1e-3 * energy else length
    # An MMSE filter leaves each symbol a little weak, and the errors hold what is missing.
    shortfall = design.shrinks * min(design.noise / design.point_power, 0.5)
    gain = 1 / (energy - shortfall)
    inverse = design.first_tap.conjugate() * (1 / _dot(design.first_tap, design.first_tap))
    unit = design.variance * 2 / design.axes * gain  # Squared distance for each nat.
    for index in range(count):
        now = np.uint64(WARM_UP + index)
        value = track.values[now]
        if track.is_foreign[now]:
            soft[index] = matched[index] = value + track.errors[now] * inverse
            continue
        total = np.complex64(0)
        for lag in range(min(length, len(costs) - WARM_UP - index)):
            later = now + np.uint64(lag)
            if track.misfits[later] < np.inf:
                total += response[lag].conjugate() * track.errors[later]
        move = (total + (value - design.centre) * shortfall) * gain
        label = track.windows[now] >> design.bits * design.lead & len(design.symbols) - 1
        matched[index] = value + move + design.points[1, label] - design.points[0, label]
        if value == design.points[0, label]:
            move = _with_odds(move, label, costs[now], design.points[0], unit)
        soft[index] = value + move
    return soft, matched


@kernel
def _with_odds(move: complex, label: int, costs: Array, points: Array, unit: float) -> complex:
    """The move from a point that shows the search's doubts, and stays in the point's cell."""
    nearest = np.inf
    for other in range(len(points)):
        gap = points[other] - points[label]
        nearest = min(nearest, _dot(gap, gap)) if gap else nearest
    for other in range(len(points)):
        gap, nats = points[other] - points[label], max(costs[other] - costs[label], 0.01)
        if 0 < _dot(gap, gap) < _NEIGHBOUR * nearest:
            margin, wanted = _dot(gap, gap) - 2 * _dot(move, gap), min(nats, _SURE_NATS) * unit
            if nats < _SURE_NATS or margin < wanted:
                move += gap * ((margin - wanted) / (2 * _dot(gap, gap)))
    for other in range(len(points)):
        gap = points[other] - points[label]
        if _dot(move, gap) > 0.4999 * _dot(gap, gap):
            move *= 0.4999 * _dot(gap, gap) / _dot(move, gap)
    return move


@kernel
def _dot(first: complex, second: complex) -> float:
    return first.real * second.real + first.imag * second.imag
