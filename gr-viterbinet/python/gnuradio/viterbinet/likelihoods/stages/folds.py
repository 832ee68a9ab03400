"""Splitting pilots for cross-validation."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

FOLDS = 4

_MATCHED_SYMBOLS = 64  # A repeat is looked for wherever this many first symbols come again.
_MAX_MATCHES = 64  # Bounds the search in symbols that nearly repeat.


class Folds(NamedTuple):
    """Each fold is a stretch of the pilots or, if they repeat, of their pattern.

    Otherwise a model could win on the pilots held out by memorising the pattern.
    """

    numbers: Array  # The fold in which each pilot is held out: shape (N,).
    period: int  # The pattern's length, or N.

    @classmethod
    def of(cls, symbols: Array) -> "Folds":
        period = _period_of(symbols.tobytes())
        return cls(np.arange(len(symbols)) % period * FOLDS // period, period)

    def held_out(self, outputs: list[Array]) -> Array:
        """Each pilot's value from the one of `FOLDS` models that was not fitted to it."""
        return np.choose(self.numbers, outputs)


def _period_of(data: bytes) -> int:
    period = 0
    for _ in range(_MAX_MATCHES):
        period = data.find(data[:_MATCHED_SYMBOLS], period + 1)
        if period < 0:
            break
        if period >= FOLDS and data[period:] == data[:-period]:
            return period
    return len(data)
