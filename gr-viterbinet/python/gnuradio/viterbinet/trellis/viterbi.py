"""The Viterbi algorithm on a stream of branch costs."""

from abc import abstractmethod

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from . import survivors
from .search import Search, decision_depth
from .structure import MAX_FULL_BRANCHES, Trellis


class _FullSearch(Search):
    """Takes costs of shape (N, branches) or, given a `table` of costs, its row numbers."""

    def __init__(self, trellis: Trellis, delay: int = 0, table: Array | None = None) -> None:
        trellis.require_at_most(MAX_FULL_BRANCHES, "a full search")
        super().__init__(trellis, delay)
        self.table = table
        self._metrics = np.zeros(trellis.states, np.float32)

    def _blank(self, count: int) -> Array:
        """A table's last row favours no branch."""
        if self.table is None:
            return super()._blank(count)
        return np.full(count, len(self.table) - 1, np.int32)

    def _advance(self, inputs: Array) -> Array:
        if self.table is not None:
            return self._step(self.table, inputs)
        require(
            inputs.shape[1:] == (self.trellis.branches,),
            f"costs must have shape (N, {self.trellis.branches}), not {inputs.shape}",
        )
        costs = np.ascontiguousarray(inputs, np.float32)
        return self._step(costs, np.arange(len(costs), dtype=np.int32))

    @abstractmethod
    def _step(self, table: Array, rows: Array) -> Array: ...


class TracebackViterbi(_FullSearch):
    """Traces back at fixed places in the stream, so a decision waits 1 to 9 decision depths."""

    def __init__(self, trellis: Trellis, delay: int = 0, table: Array | None = None) -> None:
        super().__init__(trellis, delay, table)
        self._depth = -(-decision_depth(trellis) // 32) * 32  # Whole renormalisation periods.
        packed = survivors.packs_choices(trellis.order, trellis.states)
        width = (trellis.branches - trellis.states) // 8 if packed else trellis.states
        self._choices = np.empty((9 * self._depth, width), np.uint8)
        self._filled = 0

    def _step(self, table: Array, rows: Array) -> Array:
        symbols = np.empty(self._filled + len(rows), np.uint8)
        self._filled, written = survivors.advance(
            self._metrics, self._choices, self._filled, self._depth, table, rows, symbols
        )
        return symbols[:written]

    def _finish(self) -> Array:
        symbols = np.empty(self._filled, np.uint8)
        choices = self._choices[: self._filled]
        survivors.trace_back(self._metrics, choices, self.trellis.order, symbols)
        return symbols


class PaperViterbi(_FullSearch):
    """The paper's Algorithm 1, which has no traceback: a decision waits `memory - 1` symbols."""

    def __init__(self, trellis: Trellis, delay: int = 0, table: Array | None = None) -> None:
        super().__init__(trellis, delay, table)
        self._to_skip += trellis.memory - 1  # The first windows reach back before the stream.

    def _step(self, table: Array, rows: Array) -> Array:
        symbols = np.empty(len(rows), np.uint8)
        survivors.advance_without_traceback(self._metrics, table, rows, symbols)
        return symbols

    def _finish(self) -> Array:
        best_branch = int(self._metrics.argmin()) * self.trellis.order
        return self.trellis.branch_symbols[best_branch, -2::-1].astype(np.uint8)


def viterbi(
    trellis: Trellis, delay: int = 0, traceback: bool = True, table: Array | None = None
) -> Search:
    """A new streaming search, from an unknown state: `viterbi(trellis).run(costs)` is symbols."""
    return (TracebackViterbi if traceback else PaperViterbi)(trellis, delay, table)
