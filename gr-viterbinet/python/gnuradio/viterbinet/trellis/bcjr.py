"""The BCJR algorithm: branch costs in, probabilities out."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from ..base.jit import kernel
from .search import Search, decision_depth
from .structure import MAX_FULL_BRANCHES, Trellis

# No branch is less likely than exp(-this) beside the best, so some path always survives.
_MAX_COST_GAP = 80.0


class Posteriors(NamedTuple):
    branches: Array  # Shape (N, branches), float32: each row sums to one.
    mean_cost: float  # Minus the log-likelihood of the whole input, in nats a sample.


def posteriors(trellis: Trellis, costs: Array) -> Posteriors:
    """Each branch's probability at each sample, given all `costs`, of shape (N, branches)."""
    start = np.full(trellis.states, 1 / trellis.states)
    branches, total_cost = _smooth(trellis, costs, start, len(costs))
    return Posteriors(branches, total_cost / max(len(costs), 1))


def symbol_probabilities(trellis: Trellis, branches: Array) -> Array:
    """Shape (N, order), from branch probabilities of shape (N, branches)."""
    return _sum_groups(branches, trellis.order)


class Bcjr(Search):
    """Streams costs into bit LLRs, log P(1) / P(0), of shape (N, bits a symbol)."""

    def __init__(self, trellis: Trellis, delay: int = 0) -> None:
        super().__init__(trellis, delay)
        trellis.require_at_most(MAX_FULL_BRANCHES, "BCJR")
        self._bits = trellis.constellation.bits.astype(np.float32)
        self._depth = decision_depth(trellis)
        self._forward = np.full(trellis.states, 1 / trellis.states)
        self._held = self._blank(0)

    def _advance(self, inputs: Array) -> Array:
        costs, block = np.concatenate([self._held, inputs]), 16 * self._depth
        llrs = [np.empty((0, self._bits.shape[1]), np.float32)]
        while len(costs) >= block + self._depth:
            llrs.append(self._llrs(costs[: block + self._depth], block))
            costs = costs[block:]
        self._held = costs
        return np.concatenate(llrs)

    def _finish(self) -> Array:
        return self._llrs(self._held, len(self._held))

    def _llrs(self, costs: Array, count: int) -> Array:
        branches, _ = _smooth(self.trellis, costs, self._forward, count)
        symbols = symbol_probabilities(self.trellis, branches[:count])
        tiny = np.finfo(np.float32).tiny
        return np.log(symbols @ self._bits + tiny) - np.log(symbols @ (1 - self._bits) + tiny)


def _smooth(trellis: Trellis, costs: Array, forward: Array, count: int) -> tuple[Array, float]:
    """Branch probabilities and total cost. `forward` moves on by `count` samples, in place."""
    require(
        costs.shape[1:] == (trellis.branches,),
        f"costs must have shape (N, {trellis.branches}), not {costs.shape}",
    )
    weights, least = _relative_costs(np.ascontiguousarray(costs, np.float32))
    np.exp(weights, out=weights)  # NumPy's exp is vectorised; Numba's is not.
    return weights, least - _forward_backward(weights, forward, count)


@kernel
def _relative_costs(costs: Array) -> tuple[Array, float]:
    """Each row's least cost minus its costs, and the sum of the least costs."""
    relative, total = np.empty_like(costs), 0.0
    for step in range(len(costs)):
        least = np.float32(np.inf)
        for cost in costs[step]:
            least = cost if cost < least else least
        total += least if np.isfinite(least) else 0.0
        for branch in range(costs.shape[1]):
            gap = costs[step, branch] - least
            relative[step, branch] = -gap if gap < _MAX_COST_GAP else -_MAX_COST_GAP
    return relative, total


@kernel
def _forward_backward(weights: Array, start: Array, count: int) -> float:
    """Turn branch likelihoods into probabilities in place, and return the log-likelihood."""
    steps, states = len(weights), len(start)
    order = weights.shape[1] // states
    forward, paths = np.empty((steps + 1, states)), np.empty(order * states)
    forward[0] = start
    log_likelihood = 0.0
    for step in range(steps):
        total = 0.0
        for newest in range(order):
            for state in range(states):
                branch = newest * states + state
                paths[branch] = forward[step, state] * weights[step, branch]
                total += paths[branch]
        for state in range(states):
            arriving = 0.0
            for oldest in range(order):
                arriving += paths[state * order + oldest]
            forward[step + 1, state] = arriving / total
        log_likelihood += np.log(total / order)
    start[:] = forward[count]

    backward = np.ones(states)
    for step in range(steps - 1, -1, -1):
        total = 0.0
        for state in range(states):
            for oldest in range(order):
                branch = state * order + oldest
                paths[branch] = backward[state] * weights[step, branch]
                total += paths[branch]
        joint = 0.0
        for state in range(states):
            leaving = 0.0
            for newest in range(order):
                leaving += paths[newest * states + state]
            backward[state] = leaving / total + 1e-200
            joint += leaving * forward[step, state]
        for newest in range(order):
            for state in range(states):
                branch = newest * states + state
                weights[step, branch] = paths[branch] * forward[step, state] / joint
    return log_likelihood


@kernel
def _sum_groups(values: Array, groups: int) -> Array:
    size = values.shape[1] // groups
    sums = np.zeros((len(values), groups), np.float32)
    for row in range(len(values)):
        for group in range(groups):
            for member in range(size):
                sums[row, group] += values[row, group * size + member]
    return sums
