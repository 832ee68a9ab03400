"""The Viterbi algorithm's loops for any trellis. `unrolled` has faster ones for most.

Step t reads its costs from `table[rows[t]]`, and records its choices in `choices[t]`.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from ..base.simd import FORBIDDEN

# Path metrics return to zero this often, so float32 stays precise on an endless stream.
RENORMALISE_STEPS = 32


@kernel
def _step(metrics: Array, spare: Array, costs: Array, choices: Array, order: int) -> None:
    """Add, compare, select. A state's choice is the oldest symbol of its best branch."""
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
def _best_state(metrics: Array) -> int:
    best = 0
    for state in range(len(metrics)):
        best = state if metrics[state] < metrics[best] else best
    return best


@kernel
def _renormalise(metrics: Array) -> None:
    least = metrics[_best_state(metrics)]
    for state in range(len(metrics)):
        metrics[state] -= least


@kernel
def trace_back(metrics: Array, choices: Array, order: int, symbols: Array) -> None:
    """Follow the best survivor back through `choices`, writing a symbol for each step."""
    state = _best_state(metrics)
    for step in range(len(choices) - 1, -1, -1):
        symbols[step], state = divmod(state * order + choices[step, state], len(metrics))


@kernel
def advance(
    metrics: Array, choices: Array, filled: int, depth: int, table: Array, rows: Array, out: Array
) -> int:
    """Run the steps, with `filled` rows of `choices` in use. Returns the symbols written to `out`.

    Whenever `choices` is full, all but its last `depth` rows become symbols.
    """
    states, written = len(metrics), 0
    order, spare = table.shape[1] // states, np.empty(states, np.float32)
    for row in rows:
        _step(metrics, spare, table[row], choices[filled], order)
        filled += 1
        if filled % RENORMALISE_STEPS == 0:
            _renormalise(metrics)
        if filled == len(choices):
            trace_back(metrics, choices, order, out[written:])
            written += filled - depth
            for step in range(depth):
                for state in range(states):
                    choices[step, state] = choices[filled - depth + step, state]
            filled = depth
    return written


@kernel
def advance_without_traceback(metrics: Array, table: Array, rows: Array, out: Array) -> None:
    """The paper's Algorithm 1: after each step, the oldest symbol of the best window."""
    states = len(metrics)
    spare, choices = np.empty(states, np.float32), np.empty(states, np.uint8)
    for step in range(len(rows)):
        _step(metrics, spare, table[rows[step]], choices, table.shape[1] // states)
        _renormalise(metrics)
        out[step] = choices[_best_state(metrics)]
