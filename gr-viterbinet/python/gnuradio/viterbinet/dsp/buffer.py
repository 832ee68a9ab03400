"""The recent part of a stream, addressed by each sample's number in the whole stream."""

import numpy as np

from ..base.arrays import Array


class SampleBuffer:
    """Holds samples `start` to `end - 1` in `samples`, along its last axis.

    Args:
        samples: What it holds at first. This sets the type, and the rows of planar I/Q.
        start: The number of the first.
    """

    def __init__(self, samples: Array, start: int = 0) -> None:
        self.samples, self.start = samples, start

    @property
    def end(self) -> int:
        return self.start + self.samples.shape[-1]

    def append(self, samples: Array) -> None:
        self.samples = np.concatenate([self.samples, samples], axis=-1)

    def forget(self, before: int) -> None:
        """Let go of the samples before this one."""
        kept = self.excerpt(before, self.end)
        self.samples, self.start = kept.samples, kept.start

    def excerpt(self, start: int, end: int) -> "SampleBuffer":
        """As much of `start` to `end - 1` as is held, in this buffer's own memory."""
        first = min(max(start - self.start, 0), self.samples.shape[-1])
        return SampleBuffer(self.samples[..., first : max(end - self.start, 0)], self.start + first)

    def copy_of(self, start: int, count: int, filler: float = np.nan) -> Array:
        """`count` samples from `start` on, with `filler` for those that are not held."""
        held = self.excerpt(start, start + count)
        if held.end - held.start == count:
            return held.samples.copy()
        result = np.full((*self.samples.shape[:-1], count), filler, self.samples.dtype)
        if held.end > held.start:
            result[..., held.start - start : held.end - start] = held.samples
        return result
