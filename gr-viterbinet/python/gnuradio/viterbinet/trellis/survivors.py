"""The add-compare-select and traceback kernels of the Viterbi algorithm.

Step t reads its costs from `table[rows[t]]`, and records its choices in `choices[t]`.
"""

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from .simd import (
    FORBIDDEN,
    WIDTH,
    add_costs,
    halves,
    load,
    prefetch,
    select_pairs,
    step_halves,
    store,
    whole,
)

# Path metrics return to zero this often, so float32 stays precise on an endless stream.
_RENORMALISE_STEPS = 32
_STEPS_AHEAD, _CACHE_LINE_FLOATS = 16, 16


@kernel
def packs_choices(order: int, states: int) -> bool:
    """Whether the vector kernels apply. They record a bit a comparison, not a byte a state."""
    return order & (order - 1) == 0 and states >= WIDTH


@kernel
def step_any(metrics: Array, spare: Array, costs: Array, choices: Array, order: int) -> None:
    """One step of any trellis. A state's choice is the oldest symbol of its best branch."""
    states = len(metrics)
    leaves = 0
    for state in range(states):
        best, choice = np.float32(np.inf), 0
        for oldest in range(order):
            cost = costs[state * order + oldest]
            cost = max(cost, -FORBIDDEN) if cost < FORBIDDEN else FORBIDDEN
            metric = metrics[leaves] + np.float32(cost)
            choice = oldest if metric < best else choice
            best = min(best, metric)
            leaves = leaves + 1 if leaves + 1 < states else 0
        spare[state], choices[state] = best, choice
    for state in range(states):
        metrics[state] = spare[state]


@kernel
def _select(low: Any, high: Any, table: Array, first: int) -> tuple[Any, int]:
    """Add sixteen branches' costs to their metrics, and keep the better of each pair."""
    return select_pairs(
        add_costs(low, load(table, first)), add_costs(high, load(table, first + WIDTH))
    )


@kernel
def _steps_of_eight_states(
    metrics: Array, table: Array, rows: Array, count: int, choices: Array
) -> None:
    """Two symbols and eight states: the metrics never leave their registers."""
    held = halves(load(metrics, 0))
    for step in range(count):
        row = rows[step] * 16
        held, choices[step, 0] = step_halves(held, load(table, row), load(table, row + WIDTH))
    store(metrics, 0, whole(held))


@kernel
def _fetch_ahead(table: Array, rows: Array, step: int, branches: int) -> None:
    """A large table is not in the cache, and samples pick its rows at random."""
    row = rows[min(step + _STEPS_AHEAD, len(rows) - 1)] * branches
    for offset in range(0, branches + 1, _CACHE_LINE_FLOATS):
        prefetch(table, row + offset)


@kernel
def _steps_of_sixteen_states(
    metrics: Array, table: Array, rows: Array, count: int, choices: Array
) -> None:
    """Four symbols and sixteen states: `_steps_by_pairs` within the registers."""
    low, high = load(metrics, 0), load(metrics, WIDTH)
    for step in range(count):
        _fetch_ahead(table, rows, step, 64)
        row = rows[step] * 64
        first, choices[step, 0] = _select(low, high, table, row)
        second, choices[step, 1] = _select(low, high, table, row + 16)
        third, choices[step, 2] = _select(low, high, table, row + 32)
        fourth, choices[step, 3] = _select(low, high, table, row + 48)
        low, choices[step, 4] = select_pairs(first, second)
        high, choices[step, 5] = select_pairs(third, fourth)
    store(metrics, 0, low)
    store(metrics, WIDTH, high)


@kernel
def _steps_by_pairs(
    metrics: Array, spare: Array, table: Array, rows: Array, count: int, choices: Array
) -> None:
    """Branches into one state are neighbours, so rounds of pairwise minima leave the survivors."""
    states, branches = len(metrics), table.shape[1]
    for step in range(count):
        row = rows[step] * branches
        for pair in range(branches // (2 * WIDTH)):
            first = 2 * WIDTH * pair
            low = load(metrics, first & (states - 1))
            high = load(metrics, (first + WIDTH) & (states - 1))
            best, choices[step, pair] = _select(low, high, table, row + first)
            store(spare, WIDTH * pair, best)
        left = branches // 2
        while left > states:
            recorded = (branches - left) // WIDTH
            for pair in range(left // (2 * WIDTH)):
                best, choices[step, recorded + pair] = select_pairs(
                    load(spare, 2 * WIDTH * pair), load(spare, 2 * WIDTH * pair + WIDTH)
                )
                store(spare, WIDTH * pair, best)
            left //= 2
        for state in range(0, states, WIDTH):
            store(metrics, state, load(spare, state))


@kernel
def renormalise(metrics: Array) -> None:
    least = metrics[0]
    for metric in metrics:
        least = min(least, metric)
    for state in range(len(metrics)):
        metrics[state] -= least


@kernel
def trace_back(metrics: Array, choices: Array, order: int, symbols: Array) -> None:
    """Follow the best survivor back through `choices`, writing a symbol for each step."""
    states = len(metrics)
    branches, state = states * order, np.argmin(metrics)
    shift = int(np.log2(states) + 0.5)
    if branches == 2 * WIDTH and order == 2:
        for step in range(len(choices) - 1, -1, -1):
            symbols[step] = state >> 2
            state = (2 * state & 7) | (choices[step, 0] >> (state & 7) & 1)
    elif branches == 8 * WIDTH and order == 4:
        for step in range(len(choices) - 1, -1, -1):
            bits = 0  # All of a step's choices, so that no load waits for the state.
            for column in range(6):
                bits |= np.int64(choices[step, column]) << 8 * column
            state = 2 * state + (bits >> 32 >> state & 1)
            state = 2 * state + (bits >> state & 1)
            symbols[step], state = state >> 4, state & 15
    elif packs_choices(order, states):
        for step in range(len(choices) - 1, -1, -1):
            left = states
            while left < branches:
                bit = branches - 2 * left + state
                state = 2 * state + (choices[step, bit >> 3] >> (bit & 7) & 1)
                left *= 2
            symbols[step] = state >> shift
            state &= states - 1
    else:
        for step in range(len(choices) - 1, -1, -1):
            symbols[step], state = divmod(state * order + choices[step, state], states)


@kernel
def advance(
    metrics: Array, choices: Array, filled: int, depth: int, table: Array, rows: Array, out: Array
) -> tuple[int, int]:
    """Run the steps. Whenever `choices` is full, all but its last `depth` become symbols.

    Returns the rows of `choices` now filled, and the symbols written to `out`.
    """
    states, branches = len(metrics), table.shape[1]
    order, spare = branches // states, np.empty(branches, np.float32)
    done = written = 0
    while done < len(rows):
        count = min(len(rows) - done, _RENORMALISE_STEPS - filled % _RENORMALISE_STEPS)
        if branches == 2 * WIDTH and order == 2:
            _steps_of_eight_states(metrics, table, rows[done:], count, choices[filled:])
        elif branches == 8 * WIDTH and order == 4:
            _steps_of_sixteen_states(metrics, table, rows[done:], count, choices[filled:])
        elif packs_choices(order, states):
            _steps_by_pairs(metrics, spare, table, rows[done:], count, choices[filled:])
        else:
            for step in range(count):
                step_any(metrics, spare, table[rows[done + step]], choices[filled + step], order)
        done += count
        filled += count
        if filled % _RENORMALISE_STEPS == 0:
            renormalise(metrics)
        if filled == len(choices):
            trace_back(metrics, choices, order, out[written:])
            written += filled - depth
            for step in range(depth):
                for column in range(choices.shape[1]):
                    choices[step, column] = choices[filled - depth + step, column]
            filled = depth
    return filled, written


@kernel
def advance_without_traceback(metrics: Array, table: Array, rows: Array, out: Array) -> None:
    """The paper's Algorithm 1: after each step, the oldest symbol of the best window."""
    states = len(metrics)
    spare, choices = np.empty(states, np.float32), np.empty(states, np.uint8)
    for step in range(len(rows)):
        step_any(metrics, spare, table[rows[step]], choices, table.shape[1] // states)
        renormalise(metrics)
        out[step] = choices[np.argmin(metrics)]
