"""Giving every frame of a recording the same timing, phase and gain, from its preamble on.

A detector that learns from earlier frames needs that, and each burst comes with its own.
"""

import numpy as np
from scipy import fft, signal

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...dsp.buffer import SampleBuffer
from ...frontends.protocol import MARGIN
from ...likelihoods import robust
from ..classical.judge import limited
from ..classical.pulse import pulse_response

_REACH = 8  # Symbols by which a frame may move: the strongest path may have become another.
_PHASES = 32  # Timings tried in each sample, where there are two a symbol.
_STEP = 0.5  # Of the way to each verified frame's pulse. Less is slower to follow fading.


class Aligner:
    """Matches each preamble to the waveform that the earlier frames lead it to expect.

    Frames have `sps` samples a symbol, 1 or 2, and `MARGIN` symbols more on each side.
    """

    def __init__(self, constellation: Constellation, preamble: Array, sps: int) -> None:
        self._constellation, self._preamble, self._sps = constellation, preamble, sps
        self._pulse = np.ones(1)  # About its middle.

    def align(self, samples: Array, tentative: Array | None = None) -> Array:
        """A front end's `tentative` symbols steady the timing and the phase. NaN is filled in."""
        valid = np.isfinite(samples)
        samples = np.where(valid, samples, np.median(samples[valid].real))
        symbols = self._preamble
        if tentative is not None:
            symbols = np.concatenate([symbols, tentative[len(symbols) :]])
        return self._aligned(samples.astype(np.result_type(samples, np.float64)), symbols)

    def learn(self, aligned: Array, symbols: Array) -> None:
        # A preamble's estimate has a small bias, which would add up from frame to frame.
        if len(self._pulse) > 1:
            aligned = self._aligned(aligned, symbols)
        tame = limited(aligned, 2 * np.quantile(abs(aligned), 0.9))[MARGIN * self._sps :]
        _, pulse = pulse_response(tame, symbols, self._constellation, self._sps, MARGIN)
        pulse = np.pad(pulse, (self._sps - 1, 0))
        if len(self._pulse) == len(pulse):  # The first frame has set the energy for good.
            pulse = self._pulse + _STEP * (pulse - self._pulse)
            pulse *= np.linalg.norm(self._pulse) / np.linalg.norm(pulse)
        self._pulse = pulse

    def _aligned(self, samples: Array, symbols: Array) -> Array:
        points = self._constellation.points - self._constellation.points.mean()
        impulses = np.zeros(len(symbols) * self._sps, points.dtype)
        impulses[:: self._sps] = points[symbols]
        expected = np.convolve(impulses, self._pulse, "same")
        samples = self._moved(samples, self._delay(samples, expected))
        own, known = samples[MARGIN * self._sps :], slice(len(self._preamble) * self._sps)
        design = np.column_stack([np.ones(len(expected)), expected])
        offset, gain = robust.regress(design[known], own[known])[0]
        if len(symbols) > len(self._preamble):  # Wrong ones shrink the gain, but do not turn it.
            offset, turn = robust.regress(design, own[: len(expected)])[0]
            gain = abs(gain) * turn / (abs(turn) or 1)
        # The radio's front end has taken DC out, over far more than a frame.
        return (samples - offset * (self._sps == 1)) / (gain or 1)

    def _delay(self, samples: Array, expected: Array) -> float:
        """In samples: the peak of the correlation."""
        first, count = (MARGIN - _REACH) * self._sps, 2 * _REACH * self._sps
        near = samples[first:][: len(expected) + count]
        near = near - np.median(near.real) * (self._sps == 1)
        near = limited(near, 2 * np.quantile(abs(near), 0.9) + 1e-30)
        size, phases = fft.next_fast_len(len(near) + count), _PHASES if self._sps > 1 else 1
        lags = fft.ifft(fft.fft(near, size) * fft.fft(expected, size).conj())[:count]
        peak = abs(signal.resample(lags, count * phases)).argmax()
        return peak / phases - _REACH * self._sps

    def _moved(self, samples: Array, delay: float) -> Array:
        if self._sps == 1:
            return SampleBuffer(samples).copy_of(
                round(delay), len(samples), np.median(samples.real)
            )
        size = fft.next_fast_len(len(samples) + 4 * MARGIN)
        turns = np.exp(2j * np.pi * delay * fft.fftfreq(size))
        return fft.ifft(fft.fft(samples, size) * turns)[: len(samples)]
