"""A stream of samples in, and every branch's cost for each symbol out."""

from collections.abc import Iterator

from ..base.arrays import Array
from .model import Model
from .protocol import costs_of
from .table import tabulate

_COSTS_AT_A_TIME = 1 << 17  # They stay in the processor's cache.


class CostStream:
    """One stream's costs under one model: `push` samples, then `flush`."""

    def __init__(self, model: Model) -> None:
        self.model, self._table = model, tabulate(model.likelihood, model.sample_type)

    def push(self, samples: Array) -> Iterator[Array]:
        """Float32, each of shape (N, branches)."""
        table, size = self._table, _COSTS_AT_A_TIME // self.model.trellis.branches
        size = min(size, table.samples_at_a_time) if table else size
        for start in range(0, len(samples), size):
            piece = samples[start : start + size]
            yield table.look_up(piece) if table else costs_of(self.model.likelihood, piece)

    def flush(self) -> Iterator[Array]:
        """The costs that were held back."""
        return iter(())
