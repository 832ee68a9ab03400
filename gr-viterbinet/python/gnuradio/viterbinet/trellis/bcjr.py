"""The BCJR algorithm: branch costs in, probabilities out.

See Bahl, Cocke, Jelinek and Raviv, IEEE Trans. Information Theory 20(2), 1974.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from ..base.simd import WIDTH
from .forward_backward import relative_costs, smooth_any, smooth_vectors, sum_groups
from .search import Search, decision_depth
from .structure import MAX_FULL_BRANCHES, Trellis

MIN_PRIOR = 1e-6  # With any less, the vector kernel's products would leave float32.


class Posteriors(NamedTuple):
    branches: Array  # Shape (N, branches), float32: each row sums to one.
    mean_cost: float  # Minus the log-likelihood of the whole input, in nats a sample.


def posteriors(
    trellis: Trellis, costs: Array, priors: Array | None = None, overwrite: bool = False
) -> Posteriors:
    """Each branch's probability at each sample, given the whole input. Those under 1e-10 are rough.

    Args:
        trellis: The trellis. Its states at both ends are unknown.
        costs: Shape (N, branches).
        priors: The probability of each step's newest symbol: shape (N, order). None is even.
            Any that is below `MIN_PRIOR` counts as that.
        overwrite: Whether the result may take the place of `costs`, which spares the cache.
    """
    costs, priors = _checked(trellis, costs, priors)
    if trellis.states >= WIDTH and trellis.order.bit_count() == 1:
        branches = costs if overwrite else np.empty_like(costs)
        total = smooth_vectors(costs, priors, branches)
    else:
        start = np.full(trellis.states, 1 / trellis.states)
        branches, total = _smooth(costs, priors, start, len(costs))
    return Posteriors(branches, total / max(len(costs), 1))


def symbol_probabilities(trellis: Trellis, branches: Array) -> Array:
    """Shape (N, order), from branch probabilities of shape (N, branches)."""
    return sum_groups(np.ascontiguousarray(branches, np.float32), trellis.order)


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
        branches, _ = _smooth(*_checked(self.trellis, costs, None), self._forward, count)
        symbols = symbol_probabilities(self.trellis, branches[:count])
        tiny = np.finfo(np.float32).tiny
        return np.log(symbols @ self._bits + tiny) - np.log(symbols @ (1 - self._bits) + tiny)


def _checked(trellis: Trellis, costs: Array, priors: Array | None) -> tuple[Array, Array]:
    """As the kernels take them: they check no index."""
    require(
        costs.shape[1:] == (trellis.branches,),
        f"costs must have shape (N, {trellis.branches}), not {costs.shape}",
    )
    shape = (len(costs), trellis.order)
    if priors is None:
        priors = np.full(shape, 1 / trellis.order, np.float32)
    else:
        require(priors.shape == shape, f"priors must have shape {shape}, not {priors.shape}")
        priors = np.maximum(priors, MIN_PRIOR, dtype=np.float32, order="C")
    return np.ascontiguousarray(costs, np.float32), priors


def _smooth(costs: Array, priors: Array, forward: Array, count: int) -> tuple[Array, float]:
    """In double precision. The state probabilities `forward` move on by `count` samples."""
    weights = np.empty_like(costs)
    least = relative_costs(costs, weights)
    np.exp(weights, out=weights)  # NumPy's exp is vectorised; Numba's is not.
    return weights, least + smooth_any(weights, priors, forward, count)
