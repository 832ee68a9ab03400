"""The filter that leaves the trellis one sample a symbol, with short echoes and white noise.

It is fitted by least squares to a whole frame's decisions, together with the echoes that it leaves.
Its taps are half a symbol apart, so no sampling phase is better than another, and they may change
smoothly through the frame, which takes out clock drift and fading. The first tap of what it leaves
is always one: the likelihood never sees the radio's gain or phase.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from ...base.arrays import Array
from ...dsp.shortening import Moments, Shortener
from ...dsp.snr import snr_db
from .bursts import TAPS
from .windows import apply_taps, convolve, correlate, covariances

_RIDGE = 1e-3  # Of the burst's power. It keeps the empty band's noise out.
_FREEDOM = 22  # The taps that count: as many as lie inside the signal's band.
_SEGMENT = 32  # Symbols for which the taps stand still.
_DRIFT_ORDERS, _DRIFT_ROUNDS = 4, 4
# This much less noise than the squared distance between points is about 5 dB more than the code
# needs. The longest channel, which costs the most time, is then not worth it.
_AMPLE = 1 / 40
# The share of noise that a shorter channel may add, with ample SNR and without. The current one
# may add twice as much.
_AMPLE_TOLERANCE, _TOLERANCE = 0.03, 0.01

_LAGS = np.arange(TAPS)
_TAPER = np.cos(np.pi / 2 * _LAGS / TAPS) ** 2
_SLOPE = np.append(0, 2 * (-1.0) ** _LAGS[1:] / _LAGS[1:]) * _TAPER
_DERIVATIVE = toeplitz(_SLOPE, -_SLOPE).astype(complex)
# Towards the band's edge, where its two sides overlap, the taps have more ways to follow a clock.
_INNER_BAND = toeplitz(np.sinc(0.35 * _LAGS) * _TAPER).astype(complex)


class Filtered(NamedTuple):
    samples: Array  # complex64, one a symbol.
    taps: Array  # The channel that is left, newest symbol first: shape (memory,).
    noise: float  # The power of what the taps do not explain.
    snr_db: float
    clock_offset: float  # The sender's symbol rate over the nominal one, less one.


class Prefilter:
    """For symbols among `points`. The channel that it leaves has one of the `memories`."""

    def __init__(self, points: Array, memories: range) -> None:
        self._points, self._memories = points, memories
        distances = abs(points[:, None] - points)
        self._ample_noise = _AMPLE * distances[distances > 0].min() ** 2

    def run(self, parts: Array, symbols: Array, current_memory: int | None) -> Filtered:
        """Filter a burst whose carrier is gone, given the symbols that were probably sent."""
        sent, longest = self._points[symbols], self._memories[-1]
        skip = longest - 1  # The first symbols' echoes are not known.
        own, cross, among = covariances(parts, sent, longest)
        for square in (own, among):
            square.reshape(-1)[:: len(square) + 1] += _RIDGE
        shortener = Shortener(Moments(own, cross, among))
        noises, targets = shortener.errors, shortener.targets
        memory = self._choose(noises.tolist(), current_memory)
        forward, target = shortener.design(memory)
        wanted = convolve(sent, target.astype(np.complex64))
        samples, drift = _follow(parts, wanted, forward, shortener, skip)

        # The least error comes with a first tap that is a little weak.
        misses, power = (samples - wanted)[skip:], among[0, 0].real
        bias = float(np.vdot(sent[skip:], misses).real / (len(misses) * power))
        target[0] = targets[0, -1] = 1 + bias
        noise = max(float(np.vdot(misses, misses).real / len(misses) - bias**2 * power), 1e-9)
        signal = np.vdot(targets[:, -1], targets[:, -1]).real * power
        snr = snr_db(signal, noise * noises[-1] / noises[memory - 1])
        return Filtered(samples, target, noise, snr, _clock_offset(forward, drift, own))

    def _choose(self, noises: list[float], current: int | None) -> int:
        longest = self._memories[-1]
        leeway = noises[-1] * (_AMPLE_TOLERANCE if noises[-1] < self._ample_noise else _TOLERANCE)
        enough = [one for one in self._memories if noises[one - 1] <= noises[-1] + leeway]
        memory = min(enough, default=longest)
        if current in (memory - 1, memory + 1) and current in self._memories:
            memory = current if noises[current - 1] <= noises[-1] + 2 * leeway else memory
        if memory == longest and len(self._memories) > 1 and noises[-2] < self._ample_noise:
            return longest - 1
        return memory


def _follow(
    parts: Array, wanted: Array, forward: Array, shortener: Shortener, skip: int
) -> tuple[Array, Array]:
    """Let the taps vary as polynomials of time. Returns the samples, and the change a symbol."""
    count = len(wanted)
    shapes, slope = _polynomials(count)
    samples = apply_taps(parts, forward[None].astype(np.complex64), count)
    applied = np.zeros(TAPS, complex)
    for _ in range(_DRIFT_ROUNDS):
        misses = wanted - samples
        misses[:skip] = 0
        noise = float(np.vdot(misses, misses).real) / count + 1e-12
        pulls = correlate(parts, misses, _SEGMENT).T @ shapes / count
        steps = shortener.solve(pulls)
        drift = (applied + steps[:, 1]) * slope
        # A change that chance alone would explain is left out.
        gains = (pulls.conj() * steps).real.sum(axis=0) + 1e-30
        trust = np.maximum(1 - 1.5 * _FREEDOM * noise / count / gains, 0)
        gain = float(trust @ gains)
        if gain < 0.005 * noise:
            break
        change = apply_taps(parts, (shapes @ (steps * trust).T).astype(np.complex64), _SEGMENT)
        size = np.vdot(change, misses).real / np.vdot(change, change).real
        samples += size * change
        applied += size * trust[1] * steps[:, 1]
        if gain < 0.5 * noise:
            break
    return samples, drift


def _clock_offset(forward: Array, drift: Array, own: Array) -> float:
    """The part of the taps' drift that is a shift in time, and no change of gain or phase."""
    inner = np.array([forward, _DERIVATIVE @ forward, drift]) @ _INNER_BAND
    (steady, both, pulled), (_, shifted, moved), _ = (inner.conj() @ own @ inner.T).tolist()
    along = both.conjugate() / (steady + 1e-30)
    return (moved - along * pulled).real / ((shifted - along * both).real + 1e-30)


@lru_cache(maxsize=8)
def _polynomials(count: int) -> tuple[Array, float]:
    """Legendre's at each segment, with unit power; and the straight one's rise in a symbol."""
    times = (np.arange(0, count, _SEGMENT) + _SEGMENT / 2) * 2 / count - 1
    shapes = np.polynomial.legendre.legvander(times.clip(-1, 1), _DRIFT_ORDERS)
    shapes *= np.sqrt(2 * np.arange(_DRIFT_ORDERS + 1) + 1)
    return shapes.astype(complex), 2 * np.sqrt(3) / count
