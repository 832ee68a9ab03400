"""Samples in, symbols out: a likelihood and a search joined by the fastest path that fits."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..trellis.reduced import ReducedSearch
from ..trellis.search import Search
from ..trellis.structure import MAX_FULL_BRANCHES
from ..trellis.viterbi import viterbi
from .linear import Linear
from .minimum_phase import MinimumPhaseFilter
from .parametric import Parametric
from .protocol import Likelihood, costs_of
from .table import CostTable

_DEFAULT_SURVIVORS = 64  # Fewer are faster, and lose the true path where the first taps are weak.
_COSTS_AT_A_TIME = 1 << 16  # They stay in the processor's cache, and memory stays flat.


class Detection:
    """One stream's detection: `push` samples, then `flush`. N samples give N symbols.

    Args:
        likelihood: The model.
        delay: As for `Search`.
        traceback: False gives the paper's Algorithm 1.
        survivors: The states that a reduced search keeps. None searches in full where it can.
        table: The likelihood's table, which repays its making on a long stream.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        delay: int = 0,
        traceback: bool = True,
        survivors: int | None = None,
        table: CostTable | None = None,
    ) -> None:
        trellis = likelihood.trellis
        self._likelihood, self._table = likelihood, table
        self._prefilter: MinimumPhaseFilter | None = None
        self._search: Search
        if survivors is None and trellis.branches <= MAX_FULL_BRANCHES:
            self._search = viterbi(trellis, delay, traceback, table.costs if table else None)
        elif isinstance(likelihood, Parametric):
            require(traceback, "the reduced-state search always traces back")
            survivors = _DEFAULT_SURVIVORS if survivors is None else survivors
            if isinstance(likelihood, Linear) and survivors < trellis.states:
                prefilter = MinimumPhaseFilter(likelihood)
                if prefilter.helps:
                    self._prefilter, likelihood = prefilter, prefilter.channel
            self._search = ReducedSearch(trellis, likelihood.law, survivors, delay)
        else:
            raise ViterbiNetError(
                f"the reduced-state search needs a linear or density model, not {likelihood.kind}"
            )

    def push(self, samples: Array) -> Array:
        if isinstance(self._search, ReducedSearch):
            return self._search.push(self._prefilter.push(samples) if self._prefilter else samples)
        size = self._samples_at_a_time
        pieces = (samples[start : start + size] for start in range(0, len(samples), size))
        symbols = [self._search.push(self._inputs(piece)) for piece in pieces]
        return (
            symbols[0] if len(symbols) == 1 else np.concatenate([np.empty(0, np.uint8), *symbols])
        )

    def flush(self) -> Array:
        if self._prefilter:
            return self._search.run(self._prefilter.flush())
        return self._search.flush()

    def run(self, samples: Array) -> Array:
        is_full = not isinstance(self._search, ReducedSearch)
        if is_full and 0 < len(samples) <= self._samples_at_a_time:
            return self._search.run(self._inputs(samples))
        return np.concatenate([self.push(samples), self.flush()])

    @property
    def _samples_at_a_time(self) -> int:
        if self._table:
            return self._table.samples_at_a_time
        return max(_COSTS_AT_A_TIME // self._likelihood.trellis.branches, 1)

    def _inputs(self, samples: Array) -> Array:
        return self._table.rows(samples) if self._table else costs_of(self._likelihood, samples)
