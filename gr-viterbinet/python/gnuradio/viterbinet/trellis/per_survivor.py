"""Reduced-state sequence estimation with per-survivor processing, with a survivor in each lane.

See Eyuboglu and Qureshi, IEEE Trans. Communications 36(1), 1988, and Raheli, Polydoros and Tzou,
the same journal 43, 1995. Each survivor cancels the echoes of its own past symbols, and looks up
its branches' means by them. So the channel may be far longer than the states.

A *label* numbers a point so that its lowest bits are the coarsest set partition. A *window* is the
labels of a path's last symbols, packed into one number with the newest in the lowest bits. A state
is a window's lowest bits. Branch `parent * order + label` enters the state that its own lowest bits
give. One more path, the *foreign* one, stands for silence and for symbols of other constellations.

These functions are parts of the adaptive core's kernel: `begin`, `extend` for each sample, and
`step_back` along a path.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.complex_math import power_of, product
from ..base.jit import inlined, kernel, subkernel
from ..base.simd import (
    FORBIDDEN,
    WIDTH,
    deinterleave,
    lanes,
    least_of,
    lesser,
    load,
    permute,
    spread,
    store,
    where_less,
)

MEAN_I, MEAN_Q, PRECISION, OFFSET = range(4)  # The rows of a law.
_KNEE, _CEILING = 9.0, 25.0  # Nats. A cost grows slowly past the first, and not past the second.
_LONGEST_WINDOW = 16  # Symbols.
_SWITCH = 8.0  # Nats for a path to leave the constellation, or to come back to it.
_SILENCE = 0.3  # Nats more for silence, so that a point wins where both fit.


class SurvivorSearch(NamedTuple):
    """What the search expects: sample = mean[window] + echoes . (past points - centre) + noise.

    Arrays of floats are float32. Those that vectors are loaded from repeat to fill one.
    """

    axes: int  # 1 for real samples, and 2 for complex ones.
    states: int  # A power of two, from 8 up.
    bits: int  # In a label.
    lead: int  # Symbols by which a window's newest is ahead of the sample: distortion reaches back.
    lags: int  # Of the echoes.
    symbols: Array  # Each label's index in the constellation: uint8.
    points: Array  # Each label's point: complex64. A spare label's is infinitely far.
    centre: complex  # Their mean, and their variance.
    point_power: float
    sent: Array  # Each label's point as it is really sent, less the centre: shape (2, labels).
    first_tap: complex  # The response to the sample's own symbol.
    priors: Array  # The cost of each label, in a row for each known label and then a free one.
    # cost = |residual - mean|^2 * precision + offset. Shape (4, N), for a window's lowest bits.
    law: Array
    # The likelihood sees `residual - beyond[window]`: complex64. There is one for each window, so
    # `& (len(beyond) - 1)` drops the labels that are too old for a window.
    beyond: Array
    table: Array  # Costs in place of the law's: shape (cells, cells or 1, windows), or else empty.
    corner: complex  # Where its first cell starts, and its cells' width.
    cell: float
    foreign: float  # Nats for a symbol that is not of the constellation.
    loudest: float  # The most of a residual that such a symbol may explain.


class Paths(NamedTuple):
    """The search's record. Rows are steps, and the column after the states is the foreign path."""

    known: Array  # Each step's label, or the number of labels if it is free.
    excess: Array  # How far a known symbol lies from its label's point.
    residuals: Array  # The sample less the survivor's echoes: shape (steps, 2, columns).
    parents: Array  # Each column's, one step before.
    windows: Array  # Before each step, and after the last.
    branches: Array  # Each branch's metric. Without soft output there is one row, used again.
    foreign: Array  # How far the foreign path's value lies from label 0's point.
    rejoined: Array  # Whether the foreign path took the place of state 0.
    # Even and odd steps take turns at these two.
    metrics: Array  # Shape (2, columns).
    pending: Array  # The echoes still to come from each path's past: (2, lags + 1, 2, columns).

    @classmethod
    def for_steps(cls, steps: int, search: SurvivorSearch, is_soft: bool) -> "Paths":
        columns, branches = search.states + 1, search.states << search.bits
        return cls(
            known=np.empty(steps + search.lead + 1, np.int32),
            excess=np.zeros(steps + search.lead, np.complex64),
            residuals=np.empty((steps, 2, columns), np.float32),
            parents=np.empty((steps, columns), np.int32),
            windows=np.empty((steps + 1, columns), np.int32),
            branches=np.empty((steps if is_soft else 1, branches + WIDTH), np.float32),
            foreign=np.empty(steps, np.complex64),
            rejoined=np.zeros(steps, np.bool_),
            metrics=np.zeros((2, search.states + WIDTH), np.float32),
            pending=np.zeros((2, search.lags + 1, 2, search.states + WIDTH), np.float32),
        )


@subkernel
def begin(values: Array, first: int, search: SurvivorSearch, echoes: Array, paths: Paths) -> None:
    """Start every path alike.

    Args:
        values: What was sent, as far as that is known: complex64, with NaN for the rest.
        first: The place in `values` of the first step's symbol.
        search: The design.
        echoes: The response to past symbols, from lag 1 on: shape (2, lags or more).
        paths: New, from `Paths.for_steps`.
    """
    window = 0
    for step in range(len(paths.known)):
        paths.known[step] = 1 << search.bits
    for step in range(-first, min(len(values) - first, len(paths.excess))):
        value, label = values[first + step], 0
        if value == value and step >= -max(search.lags, _LONGEST_WINDOW):
            label = nearest_label(search.points, value)
            excess = value - search.points[label]
            excess *= power_of(excess) > 1e-6 * search.point_power  # Less is rounding.
            if step >= 0:
                paths.known[step], paths.excess[step] = label, excess
            for lag in range((search.lags + step + 1) * (step < 0)):
                tap = complex(echoes[0, lag - step - 1], echoes[1, lag - step - 1])
                echo = tap * (sent_for(search.sent, label) + excess)
                paths.pending[0, lag, 0, 0] += echo.real
                paths.pending[0, lag, 1, 0] += echo.imag
        if step < search.lead:
            window = (window << search.bits | label) & (len(search.beyond) - 1)
    for path in range(search.states + 1):
        paths.windows[0, path] = window
        _copy_echoes(paths.pending, 0, 0, path)
    paths.metrics[0, search.states] = 0 if search.foreign < FORBIDDEN else FORBIDDEN


@inlined
def extend(
    step: int,
    sample: complex,
    weight: float,
    least: float,
    search: SurvivorSearch,
    echoes: Array,
    paths: Paths,
) -> float:
    """Add, compare and select for one sample, whose costs count by `weight`.

    `least` is the best metric before the step, and the result is that after it.
    """
    states, bits, order, old = search.states, search.bits, 1 << search.bits, step & 1
    excess, row = paths.excess[step], step * (len(paths.branches) > 1)
    sample -= excess * np.complex64(search.first_tap)
    for state in range(0, states, WIDTH):
        real = load(paths.pending, (old, 0, 0, state))
        imag = load(paths.pending, (old, 0, 1, state))
        store(paths.residuals, (step, 0, state), sample.real - real)
        store(paths.residuals, (step, 1, state), sample.imag - imag)
    _cost_branches(step, weight, search, paths, row)

    best = spread(FORBIDDEN)
    for state in range(0, states, WIDTH):
        winners, lowest = lanes() + state, load(paths.branches, (row, state))
        for rival in range(1, order):
            first = state + rival * states
            metrics = load(paths.branches, (row, first))
            winners = where_less(metrics, lowest, lanes() + first, winners)
            lowest = lesser(metrics, lowest)
        parents, best = winners >> bits, lesser(lowest, best)
        store(paths.metrics, (1 - old, state), lowest)
        store(paths.parents, (step, state), parents)

        # Each survivor takes over its parent's window and echoes, and adds its own symbol's.
        # Its parent lies in one of a few vectors, whose starts are `range(*sources)`.
        sources = (state >> bits) & -WIDTH, states, max(states >> bits, WIDTH)
        labels = winners & (order - 1)
        windows = (_pick(paths.windows, (step,), parents, sources) << bits) + labels
        store(paths.windows, (step + 1, state), windows & (len(search.beyond) - 1))
        if search.lead:
            labels = (windows >> bits * search.lead) & (order - 1)
        along = _pick(search.sent, (0,), labels, (0, order, WIDTH)) + excess.real
        across = _pick(search.sent, (1,), labels, (0, order, WIDTH)) + excess.imag
        for lag in range(search.lags):
            real, imag = product(along, across, echoes[0, lag], echoes[1, lag])
            real += _pick(paths.pending, (old, lag + 1, 0), parents, sources)
            store(paths.pending, (1 - old, lag, 0, state), real)
            if search.axes == 2:
                imag += _pick(paths.pending, (old, lag + 1, 1), parents, sources)
                store(paths.pending, (1 - old, lag, 1, state), imag)

    # The foreign path starts where it would cost less than the best, and ends once a fresh start
    # would be as good.
    paths.metrics[1 - old, states], after = FORBIDDEN, least_of(best)
    starts = after > least + search.foreign * (weight + 0.01)  # Rounding in a gap must not count.
    lasts = paths.metrics[old, states] < least + _SWITCH
    if (starts or lasts) and paths.known[step] == paths.known[step + search.lead] == order:
        _extend_foreign(step, sample, weight, search, echoes, paths)
    return min(after, paths.metrics[1 - old, states])


@inlined
def _pick(array: Array, row: Any, columns: Any, sources: tuple[int, int, int]) -> Any:
    """Eight columns of a row. They lie in the vectors that start at `range(*sources)`."""
    first, end, stride = sources
    values, source = permute(load(array, (*row, first)), columns), first + stride
    while source < end:
        values = where_less(columns, source, values, permute(load(array, (*row, source)), columns))
        source += stride
    return values


@inlined
def _cost_branches(
    step: int, weight: float, search: SurvivorSearch, paths: Paths, row: int
) -> None:
    """Each branch's cost, plus the metric of the survivor that it leaves."""
    states, bits, order, law = search.states, search.bits, 1 << search.bits, search.law
    known, mask = paths.known[step + search.lead], law.shape[1] - 1
    # Where the law needs no more labels than a branch's number holds, the lanes are 8 branches.
    if mask < states << bits and not len(search.table):
        for branch in range(0, states << bits, WIDTH):
            parents, source = (lanes() + branch) >> bits, (branch >> bits) & -WIDTH
            real = permute(load(paths.residuals, (step, 0, source)), parents)
            imag = permute(load(paths.residuals, (step, 1, source)), parents)
            metrics = permute(load(paths.metrics, (step & 1, source)), parents)
            metrics += load(search.priors, (known, branch & (order - 1)))
            costs = _costs(law, branch & mask, real, imag, weight)
            store(paths.branches, (row, branch), costs + metrics)
        return
    # Otherwise each survivor looks its own window up, and the lanes hold its branches.
    for label in range(0, order, WIDTH):
        priors = load(search.priors, (known, label))
        for path in range(states):
            real, imag = paths.residuals[step, 0, path], paths.residuals[step, 1, path]
            window = (paths.windows[step, path] << bits) & (len(search.beyond) - 1)
            if len(search.table):
                costs = _look_up(search, window, label, complex(real, imag)) * weight
            else:
                costs = _costs(law, (window & mask) + label, spread(real), spread(imag), weight)
            metrics = priors + paths.metrics[step & 1, path]
            store(paths.branches, (row, (path << bits) + label), costs + metrics)


@inlined
def _look_up(search: SurvivorSearch, window: int, label: int, residual: complex) -> Any:
    """The table's costs for the eight branches from this label on."""
    across, up, _ = search.table.shape
    place = (residual - search.beyond[np.uint64(window)] - search.corner) * (1 / search.cell)
    x, y = min(max(place.real, 0.0), across - 1.0), min(max(place.imag, 0.0), up - 1.0)
    return load(search.table, (int(x), int(y), window + label))


@inlined
def _costs(law: Array, first: int, real: Any, imag: Any, weight: float) -> Any:
    """Of eight residuals, under the law from column `first` on.

    An impulse's cost is limited. The weight comes first, so that mere noise stays below the knee.
    """
    along, across = load(law, (MEAN_I, first)) - real, load(law, (MEAN_Q, first)) - imag
    costs = (along * along + across * across) * (load(law, (PRECISION, first)) * weight)
    costs = lesser(lesser(costs, _CEILING), 0.1 * costs + 0.9 * _KNEE)
    return costs + load(law, (OFFSET, first)) * weight


@subkernel
def _extend_foreign(
    step: int, sample: complex, weight: float, search: SurvivorSearch, echoes: Array, paths: Paths
) -> None:
    """One more path takes any value as sent, or silence, so a burst may end or hold other symbols.

    With the value that explains the sample, decision feedback becomes a linear equalizer. The path
    always has label 0, and an excess beyond that point. So it can rejoin the others at state 0.
    """
    own, old, new, pending = search.states, step & 1, ~step & 1, paths.pending
    parent, metric = _best_state(paths.metrics, old, own)
    metric += np.float32(_SWITCH)
    if paths.metrics[old, own] <= metric:
        parent, metric = own, paths.metrics[old, own]
    residual = sample - complex(pending[old, 0, 0, parent], pending[old, 0, 1, parent])
    window = (paths.windows[step, parent] << search.bits) & (len(search.beyond) - 1)
    mean, precision = law_of(search.law, window)
    sent = sent_for(search.sent, label_of(window, search.bits, search.lead))
    miss, first_tap = residual - mean, np.complex64(search.first_tap)
    excess = -sent - np.complex64(search.centre)
    cost = power_of(miss - first_tap * excess) * precision + np.float32(_SILENCE)
    if cost > search.foreign:
        scale = min(search.loudest / math.sqrt(power_of(miss)), 1.0) / power_of(first_tap)
        cost, excess = np.float32(search.foreign), miss * first_tap.conjugate() * np.float32(scale)
    metric += weight * cost + (np.float32(1) - weight) * np.float32(0.1)  # A gap favours points.

    paths.residuals[step, 0, own], paths.residuals[step, 1, own] = residual.real, residual.imag
    paths.metrics[new, own], paths.parents[step, own] = metric, parent
    paths.windows[step + 1, own], paths.foreign[step] = window, excess
    for lag in range(search.lags):
        echo = complex(echoes[0, lag], echoes[1, lag]) * (sent + excess)
        pending[new, lag, 0, own] = pending[old, lag + 1, 0, parent] + echo.real
        pending[new, lag, 1, own] = pending[old, lag + 1, 1, parent] + echo.imag

    # Where known symbols begin, every path must take them, so coming back costs nothing.
    metric += np.float32(_SWITCH if paths.known[step + 1] == 1 << search.bits else 0)
    if metric < paths.metrics[new, 0]:
        paths.metrics[new, 0], paths.windows[step + 1, 0], paths.rejoined[step] = metric, window, 1
        _copy_echoes(pending, new, own, 0)


@subkernel
def _copy_echoes(pending: Array, turn: int, source: int, target: int) -> None:
    for lag in range(pending.shape[1]):
        pending[turn, lag, 0, target] = pending[turn, lag, 0, source]
        pending[turn, lag, 1, target] = pending[turn, lag, 1, source]


@inlined
def _best_state(metrics: Array, turn: int, states: int) -> tuple[int, float]:
    """The state with the least metric, and that metric."""
    lowest, best = load(metrics, (turn, 0)), lanes()
    for state in range(WIDTH, states, WIDTH):
        others = load(metrics, (turn, state))
        lowest, best = lesser(others, lowest), where_less(others, lowest, lanes() + state, best)
    least = least_of(lowest)
    return int(least_of(where_less(least, lowest, FORBIDDEN, best))), least


@inlined
def best_path(metrics: Array, states: int) -> int:
    """The best path's column after an even number of steps.

    Its metric is taken from them all, or single precision would lose their differences.
    """
    best, least = _best_state(metrics, 0, states)
    if metrics[0, states] < least:
        best, least = states, metrics[0, states]
    for state in range(0, states + 1, WIDTH):
        store(metrics, (0, state), load(metrics, (0, state)) - least)
    return best


@inlined
def step_back(step: int, path: int, search: SurvivorSearch, paths: Paths) -> Any:
    """What the path in this column after a step did in it.

    Returns its column before the step, its window, the excess of its value over its label's point,
    its error, and whether it was foreign.
    """
    window, excess = paths.windows[step + 1, path], paths.excess[step]
    is_foreign = path == search.states or (paths.rejoined[step] and path == 0)
    column = search.states if is_foreign else path
    parent = np.int64(paths.parents[step, column]) & 0xFFFF  # It spares a test for a minus sign.
    source = column if is_foreign else parent
    error = complex(paths.residuals[step, 0, source], paths.residuals[step, 1, source])
    error -= law_of(search.law, window)[0]
    if is_foreign:
        excess = paths.foreign[step]
        error -= excess * np.complex64(search.first_tap)
    return parent, window, excess, error, is_foreign


@inlined
def law_of(law: Array, window: int) -> tuple[complex, float]:
    """A window's mean and precision."""
    column = np.uint64(window & (law.shape[1] - 1))
    return complex(law[MEAN_I, column], law[MEAN_Q, column]), law[PRECISION, column]


@inlined
def label_of(window: int, bits: int, lead: int) -> int:
    """That of the symbol which the sample belongs to."""
    return (window >> bits * lead) & ((1 << bits) - 1)


@inlined
def sent_for(sent: Array, label: int) -> complex:
    return complex(sent[0, np.uint64(label)], sent[1, np.uint64(label)])


@subkernel
def nearest_label(points: Array, value: complex) -> int:
    label, least = 0, np.inf
    for other in range(len(points)):
        distance = power_of(value - points[other])
        label, least = (other, distance) if distance < least else (label, least)
    return label


def label_costs(paths: Paths, best_states: Array, search: SurvivorSearch) -> Array:
    """The nats by which the best path with each label is behind the best of all.

    This is the backward pass of max-log BCJR, over the branches of a soft search. `best_states`
    holds the best path's column after each step. The result has a row for each step, and a column
    for each label or more.
    """
    steps, order = len(best_states), 1 << search.bits
    costs = np.empty((steps + search.lead, max(order, WIDTH)), np.float32)
    costs[: search.lead] = FORBIDDEN
    gaps = np.empty(search.states * order, np.float32)
    gaps[: search.states] = paths.metrics[0, : search.states]
    _go_back(paths.branches, best_states, search.states, order, gaps, costs[search.lead :])
    return costs[:steps]


@kernel
def _go_back(
    branches: Array, best_states: Array, states: int, order: int, gaps: Array, costs: Array
) -> None:
    """`gaps` holds how far the best whole path through each state, or each branch, is behind."""
    count = states * order
    for step in range(len(best_states) - 1, -1, -1):
        for state in range(0, states, WIDTH):
            lowest = load(branches, (step, state))
            for rival in range(1, order):
                lowest = lesser(load(branches, (step, state + rival * states)), lowest)
            # The best path may go on as the foreign one, which has no branches.
            others = lanes() + (state - best_states[np.uint64(step)])
            behind = where_less(others * others, 1, 0, load(gaps, state))
            for rival in range(order):
                branch = state + rival * states
                store(gaps, branch, load(branches, (step, branch)) - lowest + behind)
        for label in range(0, order, WIDTH):
            least, branch, half = spread(FORBIDDEN), label, WIDTH // 2
            while branch < count:
                least, branch = lesser(load(gaps, branch), least), branch + max(order, WIDTH)
            while half >= order:  # With few labels, each has several lanes.
                least, half = lesser(least, permute(least, lanes() + half)), half // 2
            store(costs, (step, label), least)
        left = count
        while left > states:  # The branches that leave a state are neighbours.
            left //= 2
            for first in range(0, left, WIDTH):
                even, odd = deinterleave(load(gaps, 2 * first), load(gaps, 2 * first + WIDTH))
                store(gaps, first, lesser(even, odd))
