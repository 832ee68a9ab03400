"""The sender's side of the waveform: symbols into bursts of root-raised-cosine IQ."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...dsp.resampler import Resampler
from .waveform import Waveform

# Symbols of silence after a burst, and in a burst with its silence. With fewer, the end of the
# last frame stays in a channel's filter or in a receiver's look-ahead.
_SILENCE_SYMBOLS, _MIN_BURST_SYMBOLS = 128, 512
_PIECE_SAMPLES = 1 << 16  # Made at a time. More would leave the cache; fewer cost more calls.
_PEAK_PHASES = 512  # Sampling times in a symbol at which the highest possible peak is sought.
_LOOKAHEAD_SYMBOLS = 16  # The most by which the resampler's filter is longer than the pulse.


class Modulator:
    """`push` each frame of a burst, then `end` it. Both give pieces of complex64.

    Args:
        waveform: The format, the rate and the pulse.
        buffer_samples: Silence makes each burst a whole number of buffers of this size.
    """

    def __init__(self, waveform: Waveform, buffer_samples: int = 1) -> None:
        self.peak = 0.9  # The highest magnitude that any symbols can make.
        self.carrier_offset = 0.0  # Over the symbol rate.
        self._waveform, self._buffer_samples = waveform, buffer_samples
        self._piece = math.ceil(_PIECE_SAMPLES / waveform.sps)  # Symbols.
        self._new_filter = _Interpolator if waveform.sps.is_integer() else _FractionalInterpolator
        self._mixer = _Mixer()
        self.reset()
        points = waveform.format.constellation.points
        self._points = (points / abs(points).max()).astype(np.complex64)

    def reset(self) -> None:
        """Begin a burst, whether or not the one before has ended."""
        self._filter = self._new_filter(self._waveform)
        self._symbols = self._last_frame = self._samples = 0

    @property
    def in_burst(self) -> bool:
        return self._symbols > 0

    def burst_samples(self, symbols: int, last_frame: int) -> int:
        """The length of a burst of `symbols`, of which `last_frame` are its last frame's."""
        # A receiver waits for as many symbols as the longest frame has.
        longest = self._waveform.format.max_symbols
        span = max(longest + _SILENCE_SYMBOLS, _MIN_BURST_SYMBOLS)
        samples = math.ceil(
            (symbols + max(span - last_frame, _SILENCE_SYMBOLS)) * self._waveform.sps
        )
        return -(-samples // self._buffer_samples) * self._buffer_samples

    def push(self, frame: Array) -> Iterator[Array]:
        """One frame's symbol indices. The ends of its pulses wait for what follows."""
        self._symbols, self._last_frame = self._symbols + len(frame), len(frame)
        yield from self._shape(self._points[frame] * np.float32(self.peak))

    def end(self) -> Iterator[Array]:
        """The rest of the burst but for its last sample, a zero that is left for a tag."""
        yield from self._shape(
            np.zeros(2 * self._waveform.reach + _LOOKAHEAD_SYMBOLS, np.complex64)
        )
        silence = self.burst_samples(self._symbols, self._last_frame) - self._samples - 1
        self.reset()
        for start in range(0, silence, _PIECE_SAMPLES):
            yield np.zeros(min(silence - start, _PIECE_SAMPLES), np.complex64)

    def _shape(self, points: Array) -> Iterator[Array]:
        for start in range(0, len(points), self._piece):
            samples = self._filter.push(points[start : start + self._piece])
            self._samples += len(samples)
            yield self._mixer.shift(samples, self.carrier_offset / self._waveform.sps)


def _polyphase(waveform: Waveform, phases: int) -> Array:
    """The pulse at each delay in symbols and each phase: shape (2 x reach, phases)."""
    times = np.arange(2 * waveform.reach * phases) / phases - waveform.reach
    return waveform.pulse(times).reshape(-1, phases)


class _Interpolator:
    """A polyphase interpolator for a whole `sps`. Points within 1 give samples within 1."""

    def __init__(self, waveform: Waveform) -> None:
        bank = _polyphase(waveform, int(waveform.sps))
        self._bank = (bank[::-1] / abs(bank).sum(axis=0).max()).astype(np.complex64)
        self._history = np.zeros(len(bank) - 1, np.complex64)

    def push(self, points: Array) -> Array:
        held = np.concatenate([self._history, points])
        self._history = held[len(points) :]
        return (sliding_window_view(held, len(self._bank)).copy() @ self._bank).ravel()


class _FractionalInterpolator:
    """The same for any `sps`."""

    def __init__(self, waveform: Waveform) -> None:
        bank = _polyphase(waveform, _PEAK_PHASES)
        self._gain = np.float32((bank.sum(axis=0) / abs(bank).sum(axis=0)).min())
        self._resampler = Resampler(waveform.pulse, waveform.reach, 1, waveform.sps)
        self._lead = np.zeros(2 * waveform.reach, np.complex64)  # So that the first pulse is whole.

    def push(self, points: Array) -> Array:
        points, self._lead = np.concatenate([self._lead, points]), self._lead[:0]
        planar = self._resampler.push(np.stack([points.real, points.imag]) * self._gain)
        return np.ascontiguousarray(planar.T).view(np.complex64).ravel()


class _Mixer:
    """Shifts pieces in frequency, with no step in phase between them."""

    def __init__(self) -> None:
        self._frequency = self._phase = 0.0  # Cycles a sample, and cycles.
        self._tone: Array = np.empty(0, np.complex64)

    def shift(self, samples: Array, frequency: float) -> Array:
        if not frequency and not self._phase:
            return samples
        if frequency != self._frequency or len(samples) > len(self._tone):
            tone = np.exp(2j * np.pi * frequency * np.arange(len(samples)))
            self._frequency, self._tone = frequency, tone.astype(np.complex64)
        start = np.complex64(np.exp(2j * np.pi * self._phase))
        self._phase = (self._phase + frequency * len(samples)) % 1
        return samples * self._tone[: len(samples)] * start
