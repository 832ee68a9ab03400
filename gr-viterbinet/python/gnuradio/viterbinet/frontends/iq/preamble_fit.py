"""What a preamble tells: the carrier offset, the echoes, and an equalizer to start from."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...dsp.carrier import mix
from ...dsp.shortening import Moments, Shortener
from .bursts import TAPS, TAPS_BEFORE, Burst
from .search import LATEST_ECHO, MAX_KNOWN, bin_width
from .waveform import Waveform

FEEDBACK_TAPS = 7  # At least. There are more for far echoes.

# The channel's lags from its main path, in symbols, by the least preamble that can pay for them.
_LAGS = {64: range(-5, 7), 32: range(-2, 4), 0: range(-1, 3)}
_TRIALS = np.linspace(-1, 1, 9)  # In the search's bins.
_NOISE_FLOOR = 2e-3  # Of the burst's power. An equalizer any sharper would be brittle.
# The energy in the preamble of one far path, and of all 12 on one side, over the noise's in a
# sample. Noise passes in about one frame of 1,000; a path that is missed costs up to 0.4 dB.
_CLEAR_ECHO, _CLEAR_ECHOES = 9.0, 26.0


class DfeTaps(NamedTuple):
    """`forward` on the samples gives about a symbol plus `feedback` on the symbols before it."""

    forward: Array  # Planar: shape (2, TAPS), half a symbol apart, oldest sample first.
    feedback: Array  # complex64, newest symbol first: `FEEDBACK_TAPS` or more.
    noise: float  # The power of what is left.
    rotation: float = 0.0  # The carrier offset that the samples still have, in radians a symbol.


class Acquired(NamedTuple):
    burst: Burst  # With its `frequency` made exact, and taken out.
    snr_db: float | None  # The preamble's, if it was fitted.
    lags: range  # Those at which the channel has paths, in symbols from the main one.
    equalizer: DfeTaps


class _Layout:
    """Least squares on the preamble for a channel with these lags, and the MMSE-DFE for it."""

    def __init__(self, known: Array, lags: range) -> None:
        self.symbols = np.arange(lags[-1], len(known) + lags[0])
        basis, triangle = np.linalg.qr(known[self.symbols[:, None] - np.array(lags)])
        self.basis, self.projector = basis, basis.conj().T.copy()
        self.taps_of = np.linalg.pinv(triangle, 1e-6)
        self.variances = (abs(self.taps_of) ** 2).sum(axis=1, keepdims=True)
        self.places = slice(TAPS_BEFORE + 2 * lags[-1], TAPS_BEFORE + 2 * (len(known) + lags[0]))
        self.memory = 1 + max(FEEDBACK_TAPS, lags[-1] + 1)
        # Which tap of the channel joins each symbol to each of the equalizer's samples.
        others = [*range(1, TAPS // 2 - lags[0]), *range(-lags[-1] - TAPS_BEFORE, 1 - self.memory)]
        symbols = np.array([*range(0, -self.memory, -1), *others])
        taps = np.arange(TAPS)[:, None] - TAPS_BEFORE - 2 * (lags[0] + symbols)
        self.paths = np.where((taps >= 0) & (taps < 2 * len(lags)), taps, -1)

    def samples(self, planar: Array) -> Array:
        """Shape (symbols, 2)."""
        return np.array(planar[:, self.places].T, float, order="C").view(complex).reshape(-1, 2)


class PreambleFit:
    """Estimates the channel and derives the equalizer. Training one directly takes more symbols."""

    def __init__(self, waveform: Waveform) -> None:
        constellation = waveform.format.constellation
        known = constellation.points[waveform.format.preamble[:MAX_KNOWN]].astype(complex)
        self._waveform, self._symbol_power = waveform, constellation.power
        self._noise_shape = waveform.noise_shape(TAPS)
        self._lags = next(lags for least, lags in _LAGS.items() if len(known) >= least)
        self._near = self._far = near = _Layout(known, self._lags)
        far = np.empty(0, int)
        if len(known) >= max(_LAGS):
            self._far = _Layout(known, range(self._lags[0], LATEST_ECHO + 1))
            far = np.setdiff1d(np.arange(1 - LATEST_ECHO, LATEST_ECHO + 1), self._lags)
        self._trials = bin_width(len(known)) * _TRIALS
        turns = np.exp(-2j * np.pi * self._trials[:, None, None] * near.symbols)
        self._trial_projectors = (near.projector * turns).reshape(-1, len(near.symbols))
        # The part of each far path that the near ones cannot stand in for, with unit energy.
        paths = np.pad(known, LATEST_ECHO)[LATEST_ECHO + near.symbols[:, None] - far]
        paths -= near.basis @ (near.projector @ paths)
        self._far_paths = (paths / (np.linalg.norm(paths, axis=0) + 1e-9)).conj().T

    def run(self, burst: Burst) -> Acquired:
        """The burst's samples are turned in place."""
        lags, layout = self._lags, self._near
        frequency = burst.frequency + self._fine_offset(burst, layout)
        mix(burst.planar, frequency / 2)
        samples = layout.samples(burst.planar)
        signal, noise, taps = _estimate(layout, samples)
        echoes = _energies(self._far_paths @ samples).reshape(2, len(self._far_paths) // 2) / (
            2 * noise
        )
        early, late = (_has_echo(side.tolist()) for side in echoes)
        if late:
            layout = self._far
            signal, noise, taps = _estimate(layout, layout.samples(burst.planar))
        lags = range(-LATEST_ECHO if early else lags[0], LATEST_ECHO + 1 if late else lags.stop)

        floored = max(noise, _NOISE_FLOOR)
        powers = abs(taps) ** 2
        channel = np.zeros(taps.size + 1, complex)  # Taps lost in the noise fade out.
        channel[:-1] = (taps * (powers / (powers + 2 * floored * layout.variances))).ravel()
        moments = Moments.of_channel(
            channel[layout.paths], layout.memory, self._symbol_power, floored * self._noise_shape
        )
        shortener = Shortener(moments)
        forward, target = shortener.design(layout.memory)
        planar = np.array([forward.real, forward.imag], np.float32)
        equalizer = DfeTaps(planar, target[1:].astype(np.complex64), float(shortener.errors[-1]))
        snr = self._waveform.snr_db(signal, noise)
        return Acquired(burst._replace(frequency=frequency), snr, lags, equalizer)

    def _fine_offset(self, burst: Burst, layout: _Layout) -> float:
        """Where a parabola through the best three trials peaks."""
        samples = layout.samples(burst.planar)
        if burst.frequency:
            samples *= np.exp(-2j * math.pi * burst.frequency * layout.symbols)[:, None]
        fits = _energies((self._trial_projectors @ samples).reshape(len(_TRIALS), -1))
        best = min(max(int(fits.argmax()), 1), len(fits) - 2)
        below, peak, above = fits[best - 1 : best + 2].tolist()
        shift = (above - below) / max(2 * (2 * peak - below - above), abs(above - below), 1e-30)
        return float(self._trials[best] + shift * (self._trials[1] - self._trials[0]))


def _energies(rows: Array) -> Array:
    values = rows.view(float)
    return np.asarray((values * values).sum(axis=1))


def _has_echo(energies: list[float]) -> bool:
    return bool(energies) and (max(energies) > _CLEAR_ECHO or sum(energies) > _CLEAR_ECHOES)


def _estimate(layout: _Layout, samples: Array) -> tuple[float, float, Array]:
    """The signal's power, the noise's, and the taps: shape (lags, 2)."""
    explained = layout.projector @ samples
    total = float(np.vdot(samples, samples).real)
    left = max(total - float(np.vdot(explained, explained).real), 1e-9)
    noise = left / (samples.size - explained.size)
    return total / samples.size - noise, noise, layout.taps_of @ explained
