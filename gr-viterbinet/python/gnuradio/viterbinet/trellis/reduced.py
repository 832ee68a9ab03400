"""A reduced-state search, for trellises too large to search in full.

It is the M-algorithm (Anderson and Mohan, IEEE Trans. Commun., 1984).
"""

import numpy as np

from ..base.arrays import Array
from ..base.errors import whole_number
from ..base.jit import kernel
from .branch_law import BranchLaw, chosen_costs
from .search import Search, decision_depth
from .structure import Trellis

MAX_SURVIVORS = 4096

# A path this far behind the best is dropped even if there is room for it. Lower loses the true path
# after an impulse, and higher is slower.
_BEAM_NATS = 40


class ReducedSearch(Search):
    """Streams samples into symbols, keeping the best `survivors` states.

    Only the branches that leave a survivor are costed. Paths that meet in a state are merged, so
    with as many survivors as states this is the Viterbi algorithm.
    """

    def __init__(self, trellis: Trellis, law: BranchLaw, survivors: int, delay: int = 0) -> None:
        super().__init__(trellis, delay)
        survivors = min(whole_number("survivors", survivors, 1, MAX_SURVIVORS), trellis.states)
        self.law = law
        self._depth = decision_depth(trellis)
        # The start is unknown, so every state is alive for the first step.
        self._states = np.arange(trellis.states, dtype=np.int32)
        self._metrics = np.zeros(trellis.states, np.float32)
        self._alive = trellis.states
        # A link is its parent's place in the step before, times 256, plus its own symbol.
        self._links = np.empty((9 * self._depth, survivors), np.int32)
        self._filled = 0

    def _blank(self, count: int) -> Array:
        return np.full(count, np.nan, np.complex64 if len(self.law.imag_means) else np.float32)

    def _advance(self, inputs: Array) -> Array:
        decided = [np.empty(0, np.uint8)]
        while len(inputs):
            samples, inputs = np.split(inputs, [len(self._links) - self._filled])
            self._alive = _extend(
                self.law, samples, self._states, self._metrics, self._alive,
                self._links[self._filled :],
            )  # fmt: skip
            self._filled += len(samples)
            if self._filled == len(self._links):
                decided.append(self._finish()[: -self._depth])
                self._links[: self._depth] = self._links[-self._depth :]
                self._filled = self._depth
        return np.concatenate(decided)

    def _finish(self) -> Array:
        return _trace_back(self._links[: self._filled], self._metrics[: self._alive].argmin())


@kernel
def _extend(
    law: BranchLaw, samples: Array, states: Array, metrics: Array, alive: int, links: Array
) -> int:
    """Extend the first `alive` paths through the samples, and return how many are then alive."""
    state_count, survivors = len(states), links.shape[1]
    order, alive_most = len(law.offsets) // state_count, max(alive, survivors)
    place_of = np.full(state_count, -1, np.int32)
    new_states, new_links = np.empty(state_count, np.int32), np.empty(state_count, np.int32)
    new_metrics = np.empty(state_count, np.float32)
    branches = np.empty(alive_most * order, np.int64)
    repeated = np.empty(alive_most * order, samples.dtype)
    for step, sample in enumerate(samples):
        for parent in range(alive):
            for symbol in range(order):
                branches[parent * order + symbol] = symbol * state_count + states[parent]
                repeated[parent * order + symbol] = sample
        costs = chosen_costs(law, repeated, branches[: alive * order])
        if not np.isfinite(sample):
            costs[:] = 0
        count, least = 0, np.float32(np.inf)
        for parent in range(alive):
            for symbol in range(order):
                branch = branches[parent * order + symbol]
                metric = metrics[parent] + costs[parent * order + symbol]
                if metric > least + _BEAM_NATS:
                    continue
                least, state = min(least, metric), np.uint32(branch) // np.uint32(order)
                place = place_of[state]
                if place < 0:
                    place = place_of[state] = count
                    count += 1
                elif metric >= new_metrics[place]:
                    continue
                new_states[place], new_metrics[place] = state, metric
                new_links[place] = parent * 256 + symbol
        found = new_metrics[:count]
        worst = _cut_off(found, least, survivors)
        alive = 0
        for place in range(count):
            place_of[new_states[place]] = -1
            if found[place] <= worst and alive < survivors:
                states[alive], metrics[alive] = new_states[place], found[place] - least
                links[step, alive] = new_links[place]
                alive += 1
    return alive


@kernel
def _cut_off(metrics: Array, least: float, survivors: int) -> float:
    """The highest metric to keep, by bisection: counting vectorises, and sorting does not."""
    low, high = least, least + np.float32(_BEAM_NATS)
    limit = high
    for _ in range(24):
        count = np.int32(0)
        for index in range(len(metrics)):
            count = np.int32(count + (metrics[index] <= limit))
        if count == survivors or (count < survivors and limit == high):
            return limit
        low, high = (limit, high) if count < survivors else (low, limit)
        limit = np.float32(0.5) * (low + high)
    return low


@kernel
def _trace_back(links: Array, place: int) -> Array:
    symbols = np.empty(len(links), np.uint8)
    for step in range(len(links) - 1, -1, -1):
        place, symbols[step] = divmod(links[step, place], 256)
    return symbols
