"""A stream of samples in and symbols out, with the drift followed."""

from collections.abc import Iterable

import numpy as np

from ..base.arrays import Array
from .detection import Detection
from .tracking.tracker import Piece, Tracker


class SymbolStream:
    """`push` samples, then `flush`. `Model.symbol_stream` makes one."""

    def __init__(self, tracker: Tracker, delay: int, traceback: bool) -> None:
        self.tracker, fit = tracker, tracker.fit
        self._detection = Detection(fit.metric, delay, traceback, fit.survivors, fit.table)

    def push(self, samples: Array) -> Array:
        return self._detect(self.tracker.push(samples))

    def flush(self) -> Array:
        return np.concatenate([self._detect(self.tracker.flush()), self._detection.flush()])

    def _detect(self, pieces: Iterable[Piece]) -> Array:
        symbols = [np.empty(0, np.uint8)]
        for samples, fit in pieces:
            self._detection.use(fit.metric, fit.table)
            symbols.append(self._detection.push(samples))
        return symbols[1] if len(symbols) == 2 else np.concatenate(symbols)
