"""The recent IQ, and any stretch of it at any frequency, matched-filtered."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...dsp.blanker import blank, block_length
from ...dsp.buffer import SampleBuffer
from ...dsp.carrier import mix
from ...dsp.impulses import ImpulseInterpolator
from ...dsp.resampler import Resampler
from .waveform import Waveform

# Blanking a strong neighbour's peaks spreads it over the band. Where what was blanked could be over
# this fraction of the filtered power, no blanking is tried too. Gaussian noise alone gives 0.012.
_SPLATTER = 0.03


class BandTuning(NamedTuple):
    frequency: float  # In the recorded band, in cycles a symbol.
    inverted: bool = False  # The spectrum is mirrored about that.

    def moved(self, frequency: float) -> "BandTuning":
        """Onto a carrier that lies at `frequency` once this tuning has been applied."""
        return BandTuning(
            self.frequency + (-frequency if self.inverted else frequency), self.inverted
        )


class Downconverter:
    """Symbol n is at input sample n * sps. What was not received counts as silence."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._block = waveform, block_length(waveform.sps)
        self._interpolator = ImpulseInterpolator(waveform.sps)
        self._filter = Resampler(waveform.pulse, waveform.reach, waveform.sps, 2)
        self._buffer = SampleBuffer(np.empty(0, np.complex64))
        self._arrived: list[Array] = []  # Joined only when read: a frame may take many calls.
        self.received = 0  # Samples.

    def append(self, samples: Array) -> None:
        self._arrived.append(np.array(samples, np.complex64))
        self.received += len(samples)

    def forget(self, symbol: int) -> None:
        """No stretch will start before this symbol."""
        self._buffer.forget(self._stretch(symbol, symbol)[0])

    def has(self, symbol: int) -> bool:
        """Whether a stretch may end here: all that it would read has been received."""
        sps, reach = self._waveform.sps, self._waveform.reach
        return (symbol - reach) * sps + self._filter.length + self._block + 2 <= self.received

    def samples(self, first: int, count: int) -> Array:
        """Of the input, by sample number. They must not be written to."""
        buffer = self._buffer
        if first + count > buffer.end and self._arrived:
            joined = np.concatenate([buffer.samples, *self._arrived])
            buffer.samples, self._arrived = joined, []
        if buffer.start <= first and first + count <= buffer.end:
            return buffer.samples[first - buffer.start : first - buffer.start + count]
        return buffer.copy_of(first, count)

    def baseband(self, start: int, end: int, tuning: BandTuning) -> Array:
        """Symbols `start` to `end - 1` with no DC or impulses: planar I/Q, two samples a symbol."""
        first, count = self._stretch(start, end)
        samples, sps = self.samples(first, count), self._waveform.sps
        origin, is_random = (start - self._waveform.reach) * sps - first, self._waveform.is_random

        def filtered(tolerance: float) -> tuple[Array, float]:
            planar, removed = blank(samples, self._block, tolerance, is_random)
            mix(planar, tuning.frequency / sps, first)
            if is_random and tolerance == 1:
                removed += self._interpolator.run(planar)
            return self._filter.run(planar, origin, 2 * (end - start)), removed

        planar, removed = filtered(1)
        if removed and removed / sps > _SPLATTER * mean_power(planar):
            planar = min(planar, filtered(1e30)[0], key=mean_power)
        if tuning.inverted:
            planar[1] *= -1
        return planar

    def _stretch(self, start: int, end: int) -> tuple[int, int]:
        """The first input sample and their number: whole blocks, one of which is to settle on."""
        sps, reach, block = self._waveform.sps, self._waveform.reach, self._block
        first = math.floor((start - reach) * sps) - block
        last = math.ceil((end - reach) * sps) + self._filter.length
        return first, -((first - last) // block) * block


def mean_power(planar: Array) -> float:
    return float(planar.ravel() @ planar.ravel()) / planar.shape[1]
