"""What a preamble tells: the carrier offset, the echoes, and an equalizer to start from."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz

from ...base.arrays import Array
from ...dsp.shortening import Moments, Shortener
from .bursts import TAPS, TAPS_BEFORE, Burst
from .search import MAX_KNOWN
from .waveform import Waveform

FEEDBACK_TAPS = 7

_EARLY, _LATE = 5, 6  # Symbols of the channel before and after its strongest path.
_TRIALS = 0.005 * np.linspace(-1, 1, 9)
_NOISE_FLOOR = 2e-3  # Of the burst's power. An equalizer any sharper would be brittle.


class Equalizer(NamedTuple):
    """`forward` on the samples gives about a symbol plus `feedback` on the symbols before it."""

    forward: Array  # Shape (TAPS,), half a symbol apart, oldest sample first.
    feedback: Array  # Shape (FEEDBACK_TAPS,), newest symbol first.
    noise: float  # The power of what is left.


class PreambleFit:
    """Estimates the channel and derives the equalizer. Training one directly takes more symbols."""

    def __init__(self, waveform: Waveform) -> None:
        frame_format, lags = waveform.format, _EARLY + 1 + _LATE
        points = frame_format.constellation.points
        self._pulse_share = 1 - waveform.rolloff / 4  # The filtered signal's mean power over Es.
        self._symbol_power = frame_format.constellation.power
        design = sliding_window_view(points[frame_format.preamble[:MAX_KNOWN]], lags)[:, ::-1]
        basis, triangle = np.linalg.qr(design.astype(complex))
        self._taps_of = np.linalg.inv(triangle)
        self._doubts = (abs(self._taps_of) ** 2).sum(axis=1, keepdims=True)
        self._basis = basis.conj().T
        self._places = TAPS_BEFORE + 2 * _LATE + np.arange(2 * len(design)).reshape(-1, 2)
        self._trial_turns = np.exp(-1j * np.pi * self._places[:, :, None] * _TRIALS)

        # Which tap of the channel joins each symbol to each of the equalizer's samples.
        others = [*range(1, TAPS // 2 + _EARLY), *range(-_LATE - TAPS_BEFORE, -FEEDBACK_TAPS)]
        symbols = np.array([*range(0, -1 - FEEDBACK_TAPS, -1), *others])
        taps = np.arange(TAPS)[:, None] - TAPS_BEFORE + 2 * (_EARLY - symbols)
        self._paths = np.where((taps >= 0) & (taps < 2 * lags), taps, -1)
        pulse = waveform.pulse(np.arange(-TAPS, TAPS + 1) / 2)
        overlaps = np.correlate(pulse, pulse, "full")[2 * TAPS :][:TAPS]
        self._noise_shape = toeplitz(overlaps / overlaps[0]) + 0.02 * np.eye(TAPS)

    def run(self, burst: Burst) -> tuple[float, float, Equalizer]:
        """The offset in cycles a symbol, the SNR in dB, and the equalizer for no offset."""
        samples = burst.parts[0, self._places] + 1j * burst.parts[1, self._places]
        frequency = burst.frequency + self._fine_offset(self._turned(samples, burst.frequency))
        samples = self._turned(samples, frequency)
        explained = self._basis @ samples
        total = np.vdot(samples, samples).real
        left = total - np.vdot(explained, explained).real
        noise = max(left / (samples.size - explained.size), _NOISE_FLOOR)
        taps = self._taps_of @ explained
        powers = abs(taps) ** 2
        taps *= powers / (powers + 2 * noise * self._doubts)  # Taps lost in the noise fade out.
        snr_db = 10 * math.log10(max(total / samples.size / noise - 1, 0.01) / self._pulse_share)
        return frequency, snr_db, self._design(np.append(taps, 0)[self._paths], noise)

    def _turned(self, samples: Array, frequency: float) -> Array:
        return samples * np.exp(-1j * np.pi * frequency * self._places)

    def _fine_offset(self, samples: Array) -> float:
        trials = (samples[:, :, None] * self._trial_turns).reshape(len(samples), -1)
        fits = (abs(self._basis @ trials) ** 2).reshape(-1, len(_TRIALS)).sum(axis=0)
        best = min(max(int(fits.argmax()), 1), len(fits) - 2)
        below, peak, above = fits[best - 1 : best + 2].tolist()
        shift = (above - below) / max(2 * (2 * peak - below - above), abs(above - below), 1e-30)
        return float(_TRIALS[best] + shift * (_TRIALS[1] - _TRIALS[0]))

    def _design(self, channel: Array, noise: float) -> Equalizer:
        """The decision-feedback equalizer with the least mean square error."""
        memory, power = 1 + FEEDBACK_TAPS, self._symbol_power
        shortener = Shortener(Moments.of_channel(channel, memory, power, noise * self._noise_shape))
        forward, target = shortener.design(memory)
        return Equalizer(forward, target[1:], float(shortener.errors[-1]))
