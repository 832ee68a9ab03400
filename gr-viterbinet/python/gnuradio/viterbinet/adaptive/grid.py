"""Samples at any rate, on the grid of one or two a symbol that the core takes."""

import copy
import math

import numpy as np

from ..base.arrays import Array
from ..base.errors import number
from ..base.jit import kernel
from ..dsp.buffer import SampleBuffer
from ..dsp.interpolator import windowed_sinc
from ..dsp.resampler import Resampler

MAX_SPS = 1000.0

_LEVEL_SYMBOLS = 256  # Impulses are judged against this many. With fewer, a pattern would seem one.
_IMPULSE_DEVIATIONS = 6.0  # Lower would cut the peaks of a signal with much interference.
_BRIDGED_SYMBOLS = 2  # Shorter gaps are filled in, or the resampler would widen them.


def check_sps(sps: float) -> float:
    return number("sps", sps, 1, MAX_SPS)


def rate_for(sps: float) -> int:
    """Samples a symbol on the grid."""
    return 1 if sps == 1 else 2


class Grid:
    """`push` samples, then `flush`. Sample k of `buffer` lies at input sample `k * sps / rate`.

    Args:
        sps: Input samples a symbol, from 1 up, whole or not.
        axes: The rows of `buffer`: 1 for real samples, and 2 for I and Q.
        rotation: Radians a symbol by which the input turns, and is turned back.
    """

    def __init__(self, sps: float, axes: int, rotation: float = 0.0) -> None:
        self.rate, self.buffer = rate_for(sps), SampleBuffer(np.empty((axes, 0), np.float32))
        self._sps, self._rotation, self._count = sps, rotation, 0
        self.is_complex = axes == 2
        self._resampler: Resampler | None = None
        self._levels = np.zeros((axes, 6))  # The state of `_remove_impulses`.
        if sps not in (1, 2):
            # The filter is flat over 80% of the narrower band, or 90% if that is the input's.
            band, zeros = (2, 8) if sps > 2 else (sps, 16)
            self._lead = math.ceil(zeros / band * sps)
            self._resampler = Resampler(
                lambda times: windowed_sinc(band * times, zeros), self._lead / sps, sps, 2, axes
            )

    @property
    def duration(self) -> float:
        """What has been pushed, in nominal symbols."""
        return self._count / self._sps

    @property
    def horizon(self) -> float:
        """The time, in nominal symbols, up to which `buffer` is filled."""
        return self.buffer.end / self.rate

    def push(self, samples: Array) -> None:
        """Float32 or complex64, with NaN for what was not received."""
        if self._rotation:
            turns = self._rotation / self._sps * (self._count + np.arange(len(samples)))
            with np.errstate(over="ignore", invalid="ignore"):
                samples = samples * np.exp(-1j * turns).astype(np.complex64)
        planar = np.array([samples.real, samples.imag]) if self.is_complex else samples.real[None]
        if self._resampler and len(samples):
            planar = planar.copy()
            _remove_impulses(planar, self._levels, self._sps)
            if not self._count:  # The filter reaches before the stream, which is taken to rest.
                self._resampler.push(np.nan_to_num(planar[:, :1]).repeat(self._lead, axis=1))
            planar = self._resampler.push(planar)
        self._count += len(samples)
        self.buffer.append(planar)

    def flush(self) -> None:
        if self._resampler and self._count:
            last = self._levels[:, :1].astype(np.float32)
            self.buffer.append(self._resampler.push(last.repeat(self._resampler.length, axis=1)))
            self.buffer = self.buffer.excerpt(0, math.ceil(self.duration * self.rate))

    def without_empty_axis(self) -> "Grid":
        """What it holds now: as real samples, if those were only made complex to suit a port."""
        if not self.is_complex or np.nan_to_num(self.buffer.samples[1]).any():
            return self
        real = Grid(self.rate, 1)
        real.buffer = SampleBuffer(self.buffer.samples[:1], self.buffer.start)
        return real

    def snapshot(self) -> "Grid":
        """With samples of its own, to work on and throw away."""
        twin = copy.copy(self)
        twin.buffer = SampleBuffer(self.buffer.samples.copy(), self.buffer.start)
        return twin

    def forget(self, time: float) -> None:
        self.buffer.forget(math.floor(time * self.rate))

    def read(self, time: int, count: int) -> Array:
        """`count` symbols' samples from this time on, of shape (count, rate). NaN is missing.

        The result may share the buffer's memory.
        """
        start, length = time * self.rate, count * self.rate
        planar = self.buffer.excerpt(start, start + length).samples
        if planar.shape[1] < length:
            planar = self.buffer.copy_of(start, length)
        if not self.is_complex:
            return planar.reshape(count, self.rate)
        joined = np.empty(length, np.complex64)
        joined.real, joined.imag = planar
        return joined.reshape(count, self.rate)


def whole_grid(samples: Array, sps: float, rotation: float = 0.0) -> Grid:
    """The grid of a whole capture."""
    grid = Grid(sps, 1 + np.iscomplexobj(samples), rotation)
    grid.push(samples)
    grid.flush()
    return grid


@kernel
def _remove_impulses(planar: Array, levels: Array, sps: float) -> None:
    """In place, repeat the last good sample over impulses and gaps, which a filter would smear.

    An impulse lasts up to an eighth of a symbol, and lies far from both the running mean and the
    last sample. Each row of `levels` carries one axis's state from call to call.
    """
    for row in range(len(planar)):
        last, mean, deviation, seen, wild, missing = levels[row]
        for index in range(planar.shape[1]):
            value = np.float64(planar[row, index])
            distance = min(abs(value - mean), abs(value - last))
            is_settled = seen >= _LEVEL_SYMBOLS * sps / 4
            is_wild = is_settled and distance > _IMPULSE_DEVIATIONS * deviation
            if not abs(value) < 1e30 or (is_wild and wild <= sps // 8):
                wild, missing = wild + is_wild, missing + 1
                planar[row, index] = last if missing <= _BRIDGED_SYMBOLS * sps else np.nan
                continue
            last, seen, wild, missing = value, seen + 1, wild * is_wild, 0.0
            gain = 1 / min(seen, _LEVEL_SYMBOLS * sps)
            mean += gain * (value - mean)
            deviation += gain * (abs(value - mean) - deviation)
        for place, kept in enumerate((last, mean, deviation, seen, wild, missing)):
            levels[row, place] = kept
