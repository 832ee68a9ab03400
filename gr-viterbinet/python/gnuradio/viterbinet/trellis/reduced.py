"""A reduced-state search (the M-algorithm), for trellises too large to search in full."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import whole_number
from ..base.jit import kernel
from .branch_law import BranchLaw, branch_cost
from .search import Search, decision_depth
from .structure import Trellis

MAX_SURVIVORS = 4096


class ReducedSearch(Search):
    """Streams samples into symbols, keeping the best `survivors` states.

    Only the branches that leave a survivor are costed. Paths that meet in a state are merged, so
    with as many survivors as states this is the Viterbi algorithm.
    """

    def __init__(self, trellis: Trellis, law: BranchLaw, survivors: int, delay: int = 0) -> None:
        super().__init__(trellis, delay)
        survivors = min(whole_number("survivors", survivors, 1, MAX_SURVIVORS), trellis.states)
        self._law = law
        self._depth = decision_depth(trellis)
        # The start is unknown, so every state is alive for the first step.
        self._states = np.arange(trellis.states, dtype=np.int32)
        self._metrics = np.zeros(trellis.states, np.float32)
        self._alive = trellis.states
        # A link is its parent's place in the step before, times 256, plus its own symbol.
        self._links = np.empty((9 * self._depth, survivors), np.int32)
        self._filled = 0

    def _blank(self, count: int) -> Array:
        return np.full(count, np.nan, np.complex64 if len(self._law.imag_means) else np.float32)

    def _advance(self, inputs: Array) -> Array:
        decided = [np.empty(0, np.uint8)]
        while len(inputs):
            samples, inputs = np.split(inputs, [len(self._links) - self._filled])
            self._alive = _extend(
                self._law, samples, self._states, self._metrics, self._alive,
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
    order = len(law.offsets) // state_count
    place_of = np.full(state_count, -1, np.int32)
    new_states, new_links = np.empty(state_count, np.int32), np.empty(state_count, np.int32)
    new_metrics = np.empty(state_count, np.float32)
    for step, sample in enumerate(samples):
        count, heard = 0, np.isfinite(sample)
        for parent in range(alive):
            for symbol in range(order):
                branch = symbol * state_count + states[parent]
                metric = metrics[parent] + (branch_cost(law, sample, branch) if heard else 0.0)
                state = np.uint32(branch) // np.uint32(order)
                place = place_of[state]
                if place < 0:
                    place = place_of[state] = count
                    count += 1
                elif metric >= new_metrics[place]:
                    continue
                new_states[place], new_metrics[place] = state, metric
                new_links[place] = parent * 256 + symbol
        found = new_metrics[:count]
        least = found.min()
        worst = np.partition(found, survivors - 1)[survivors - 1] if count > survivors else np.inf
        ties = survivors - (found < worst).sum()
        alive = 0
        for place in range(count):
            place_of[new_states[place]] = -1
            if found[place] < worst or (found[place] == worst and ties > 0):
                ties -= found[place] == worst
                states[alive], metrics[alive] = new_states[place], found[place] - least
                links[step, alive] = new_links[place]
                alive += 1
    return alive


@kernel
def _trace_back(links: Array, place: int) -> Array:
    symbols = np.empty(len(links), np.uint8)
    for step in range(len(links) - 1, -1, -1):
        place, symbols[step] = divmod(links[step, place], 256)
    return symbols
