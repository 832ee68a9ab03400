"""The Viterbi algorithm on a stream of branch costs."""

from abc import abstractmethod

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError
from . import survivors, unrolled
from .search import Search, decision_depth
from .structure import MAX_FULL_BRANCHES, Trellis

_ZERO = np.zeros(1, np.int32)
_ZERO_ADDRESS = _ZERO.ctypes.data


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
        return self._step(*self._table_and_rows(inputs))

    def _table_and_rows(self, inputs: Array) -> tuple[Array, Array | None]:
        """No rows means each in turn."""
        table = np.ascontiguousarray(inputs if self.table is None else self.table, np.float32)
        if table.shape[1:] != (self.trellis.branches,):
            raise ViterbiNetError(
                f"costs must have shape (N, {self.trellis.branches}), not {table.shape}"
            )
        return table, None if self.table is None else np.ascontiguousarray(inputs, np.int32)

    @abstractmethod
    def _step(self, table: Array, rows: Array | None) -> Array: ...


class TracebackViterbi(_FullSearch):
    """The Viterbi algorithm (Forney, Proc. IEEE, 1973), for an order that is a power of two.

    It traces back at fixed places in the stream, so a decision waits 1 to 9 decision depths.
    """

    def __init__(self, trellis: Trellis, delay: int = 0, table: Array | None = None) -> None:
        super().__init__(trellis, delay, table)
        period = survivors.RENORMALISE_STEPS
        self._depth = -(-decision_depth(trellis) // period) * period
        self._choices = np.empty((9 * self._depth, self._record_bytes()), np.uint8)
        self._filled = 0

    def run(self, inputs: Array) -> Array:
        if self._delay or self._filled:
            return super().run(inputs)
        symbols = np.empty(len(inputs), np.uint8)  # A frame: worth sparing the joins.
        written = self._select(*self._table_and_rows(inputs), symbols)
        self._filled = len(inputs) - written
        self._trace_back(symbols[written:])
        return symbols

    def _step(self, table: Array, rows: Array | None) -> Array:
        symbols = np.empty(self._filled + len(table if rows is None else rows), np.uint8)
        written = self._select(table, rows, symbols)
        self._filled = len(symbols) - written
        return symbols[:written]

    def _finish(self) -> Array:
        symbols = np.empty(self._filled, np.uint8)
        self._trace_back(symbols)
        return symbols

    def _record_bytes(self) -> int:
        return unrolled.compiled(self.trellis.order, self.trellis.states)[2]

    def _select(self, table: Array, rows: Array | None, out: Array) -> int:
        return unrolled.compiled(self.trellis.order, self.trellis.states)[0](
            self._metrics.ctypes.data, self._choices.ctypes.data,
            self._filled, len(self._choices), self._depth,
            table.ctypes.data, _ZERO_ADDRESS if rows is None else rows.ctypes.data,
            rows is not None, len(out) - self._filled, out.ctypes.data,
        )  # fmt: skip

    def _trace_back(self, out: Array) -> None:
        trace_back = unrolled.compiled(self.trellis.order, self.trellis.states)[1]
        trace_back(self._metrics.ctypes.data, self._choices.ctypes.data, len(out), out.ctypes.data)


class AnyOrderViterbi(TracebackViterbi):
    """The same decisions for any order, several times slower."""

    def _record_bytes(self) -> int:
        return self.trellis.states

    def _select(self, table: Array, rows: Array | None, out: Array) -> int:
        metrics, choices, rows = self._metrics, self._choices, _listed(table, rows)
        return survivors.advance(metrics, choices, self._filled, self._depth, table, rows, out)

    def _trace_back(self, out: Array) -> None:
        survivors.trace_back(self._metrics, self._choices[: len(out)], self.trellis.order, out)


class PaperViterbi(_FullSearch):
    """The paper's Algorithm 1, which has no traceback: a decision waits `memory - 1` symbols."""

    def __init__(self, trellis: Trellis, delay: int = 0, table: Array | None = None) -> None:
        super().__init__(trellis, delay, table)
        self._to_skip += trellis.memory - 1  # The first windows reach back before the stream.

    def _step(self, table: Array, rows: Array | None) -> Array:
        rows = _listed(table, rows)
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
    if not traceback:
        return PaperViterbi(trellis, delay, table)
    is_power_of_two = trellis.order & (trellis.order - 1) == 0
    return (TracebackViterbi if is_power_of_two else AnyOrderViterbi)(trellis, delay, table)


def _listed(table: Array, rows: Array | None) -> Array:
    return np.arange(len(table), dtype=np.int32) if rows is None else rows
