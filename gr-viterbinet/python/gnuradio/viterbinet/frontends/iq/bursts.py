"""Cutting a stream of IQ into frames at two samples a symbol."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.blanker import Blanker
from ...dsp.buffer import SampleBuffer
from ...dsp.impulses import ImpulseInterpolator
from ...dsp.resampler import Resampler
from ..protocol import Readings
from .search import CONTEXT, PreambleSearch, Sighting
from .waveform import Waveform

# The equalizers' taps, half a symbol apart. They look further ahead than back, as they must to
# move a channel's energy to its first tap.
TAPS, TAPS_BEFORE = 32, 8

_LEAD_SYMBOLS = 4 * CONTEXT  # Silence put before the stream, so that a frame may open it.
_FLUSH_SYMBOLS = 512
_EDGE, _EDGE_LIMIT = 48, 16.0  # Samples, and the most power that one may have over the rest.
_SAMPLES_AT_A_TIME = 1 << 16  # They stay in the processor's cache.


class Burst(NamedTuple):
    """One frame. Symbol n's strongest path peaks near sample 2 n + `TAPS_BEFORE`."""

    parts: Array  # Real and imaginary: float32, shape (2, 2 symbols + TAPS). No DC, unit power.
    power: float  # Before it was scaled.
    frequency: float  # Roughly, in cycles a symbol.
    offset: int  # Where it starts in the stream, in samples.
    centre: float = 0.0  # The frequency that was mixed down to zero, in cycles a symbol.
    inverted: bool | None = None  # It was conjugated after that. A real preamble cannot tell.

    def readings(
        self, snr_db: float, frequency: float, clock_offset: float, locked: bool
    ) -> Readings:
        """`frequency` is that of `parts`, and `clock_offset` a ratio of symbol rates, less one."""
        carrier = self.centre + (-frequency if self.inverted else frequency)
        level_db = 10 * math.log10(self.power)
        return Readings(snr_db, carrier, 1e6 * clock_offset, level_db, self.inverted, locked)


def retimed(parts: Array, clock_offset: float) -> Array:
    """A burst's planar I/Q as complex64 on the sender's clock. Sample `TAPS_BEFORE` stays put."""
    places = TAPS_BEFORE + (np.arange(parts.shape[1]) - TAPS_BEFORE) / (1 + clock_offset)
    return ndimage.map_coordinates(parts[0] + 1j * parts[1], [places], order=5, mode="nearest")


class BurstFinder:
    """The bursts do not depend on how the stream is cut into calls."""

    def __init__(self, waveform: Waveform, carrier_offset: float | None = None) -> None:
        self.carrier_offset = carrier_offset
        self._sps, self._symbols = waveform.sps, waveform.format.max_symbols
        self._blanker = Blanker(self._sps, round((_LEAD_SYMBOLS + waveform.reach) * self._sps))
        self._interpolator = ImpulseInterpolator(self._sps)
        self._filter = Resampler(waveform.pulse, waveform.reach, self._sps, 2)
        self._search = PreambleSearch(waveform.format)
        self._filtered = SampleBuffer(np.empty((2, 0), np.float32))
        self._waiting: deque[Sighting] = deque()
        self._heard = 0

    def choose(self, carrier_offset: float | None) -> None:
        self.carrier_offset = carrier_offset

    def push(self, samples: Array) -> Iterator[Burst]:
        """The bursts that these samples complete."""
        self._heard += len(samples)
        for start in range(0, len(samples), _SAMPLES_AT_A_TIME):
            yield from self._bursts(self._blanker.push(samples[start : start + _SAMPLES_AT_A_TIME]))

    def flush(self) -> Iterator[Burst]:
        """The stream has ended: the last frame counts if nearly all of it was heard."""
        for burst in self._bursts(self._blanker.flush(math.ceil(_FLUSH_SYMBOLS * self._sps))):
            if burst.offset + 0.9 * self._symbols * self._sps <= self._heard:
                yield burst

    def _bursts(self, blanked: Array) -> Iterator[Burst]:
        filtered, length = self._filtered, 2 * self._symbols + TAPS
        filtered.append(self._filter.push(self._interpolator.push(blanked)))
        self._waiting.extend(self._search.scan(filtered.samples, filtered.start // 2))
        while self._waiting and 2 * self._waiting[0].start - TAPS_BEFORE + length <= filtered.end:
            start, frequency = self._waiting.popleft()
            cut = filtered.copy_of(2 * start - TAPS_BEFORE, length, 0)
            power = _normalise(cut)
            yield Burst(cut, power, frequency, round((start - _LEAD_SYMBOLS) * self._sps))
        wanted = min([self._search.scored - CONTEXT, *(one.start for one in self._waiting)])
        filtered.forget(min(2 * (wanted - TAPS_BEFORE), filtered.end // 2 * 2))


@kernel
def _normalise(parts: Array) -> float:
    """Remove the DC, scale to unit power and return that power. A loud neighbour is shut out."""
    length, power = parts.shape[1], 1e-36
    for axis in range(2):
        values, inner, total, squares = parts[axis], parts[axis, _EDGE:-_EDGE], 0.0, 0.0
        for index in range(len(inner)):
            total += inner[index]
        mean = np.float32(total / len(inner))
        for index in range(length):
            values[index] -= mean
        for index in range(len(inner)):
            squares += inner[index] * inner[index]
        power += squares / len(inner)
    for edge in range(-_EDGE, _EDGE):
        if parts[0, edge] ** 2 + parts[1, edge] ** 2 > _EDGE_LIMIT * power:
            parts[0, edge] = parts[1, edge] = 0
    values, scale = parts.reshape(-1), np.float32(power**-0.5)
    for index in range(len(values)):
        values[index] *= scale
    return power
