"""The recent signal, readable at any time between its samples."""

import numpy as np

from ...base.arrays import Array
from ...dsp.interpolator import interpolate_cubic

_LOUDEST = 1e12  # Squares and their sums stay finite in float32.


def tamed(samples: Array) -> Array:
    """Float32 samples in which NaN and infinity have become silence."""
    return np.where(np.abs(samples) < _LOUDEST, samples, 0).astype(np.float32)


class Tape:
    """Holds `sps` samples for each nominal symbol. Beyond its ends, it repeats the end sample."""

    def __init__(self, sps: int) -> None:
        self.sps = sps
        self.samples: Array = np.empty(0, np.float32)
        self._first = 0

    @property
    def start(self) -> float:
        return self._first / self.sps

    @property
    def end(self) -> float:
        return (self._first + len(self.samples)) / self.sps

    def append(self, samples: Array) -> None:
        self.samples = np.concatenate([self.samples, samples])

    def excerpt(self, start: float, end: float) -> "Tape":
        """A tape with the same times, which shares this one's memory."""
        first, last = (
            int(min(max(time * self.sps - self._first, 0), len(self.samples)))
            for time in (start, end)
        )
        part = Tape(self.sps)
        part.samples, part._first = self.samples[first:last], self._first + first
        return part

    def forget(self, before: float) -> None:
        kept = self.excerpt(before, self.end)
        self.samples, self._first = kept.samples, kept._first

    def read(self, times: Array) -> tuple[Array, Array]:
        """The signal at `times`, and its change for each symbol of delay."""
        return interpolate_cubic(self.samples, times, self.sps, self._first)
