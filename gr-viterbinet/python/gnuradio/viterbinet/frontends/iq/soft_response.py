"""A burst's response to its symbols as time goes on, from pilots and soft decisions.

Weighted least squares on the symbols' means, with their variances counted as noise: see Otnes and
Tüchler, IEEE Trans. Wireless Communications 3(6), 2004. The sums are taken for each segment of the
frame, so that a steady channel and a fading one can both be fitted from them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...framing.convolutional import PILOT_SPACING, PILOT_SYMBOLS

SEGMENT = (PILOT_SPACING + PILOT_SYMBOLS) // 2  # Symbols. Every other one has a block of pilots.

# The smoothers to choose from, as standard deviations in segments. The shortest follows a Doppler
# shift of 1e-3 of the baud, and the longest is nearly the frame's mean.
_PHASE_WIDTHS, _FADING_WIDTHS = (16.0, 6.0, 2.5, 1.0), (4.0, 1.8, 0.8)
# A steady fit is kept unless its misfit is this many times what chance gives.
_UNSTEADY = 1.6
_PERIODOGRAM_BINS = 1024


class BurstResponse(NamedTuple):
    """sample[n, p] = exp(j phase) * sum over k of taps[k, p] * symbol[n - lags[k]] + noise."""

    taps: Array  # For each segment: shape (segments, lags, 2), at two samples a symbol.
    phases: Array  # For each segment, in radians.
    drift: float  # The sender's symbol rate over the nominal one, less one.
    spacing: int | None  # Segments over which the taps change nearly in a line. None if constant.

    def turned_taps(self) -> Array:
        """With the phases in them: complex64."""
        return (self.taps * np.exp(1j * self.phases)[:, None, None]).astype(np.complex64)


class Sums(NamedTuple):
    """Each segment's normal equations, weighted by one over the noise."""

    grams: Array  # Shape (segments, lags, lags).
    pulls: Array  # Shape (segments, lags, 2).

    @classmethod
    def of(cls, design: Array, samples: Array, weights: Array) -> "Sums":
        """The arguments have shape (segments, `SEGMENT`, ...): lags, 2 and 1."""
        weighted = design.transpose(0, 2, 1).conj()
        weighted *= weights.transpose(0, 2, 1)
        return cls((weighted @ design).astype(complex), (weighted @ samples).astype(complex))

    def misfit(self, taps: Array) -> float:
        """Minus the log-likelihood of taps for each segment, in nats, but for a constant."""
        return float(np.vdot(taps, self.grams @ taps - 2 * self.pulls).real)


def fit_response(sums: Sums, lags: Array) -> BurstResponse:
    """A fixed response under a wandering carrier and a drifting clock, or else a fading one."""
    steady = _fit_steady(sums, lags)
    turned = steady.turned_taps()
    errors = abs(sums.pulls - sums.grams @ turned) ** 2
    scales = np.einsum("jkk->jk", sums.grams).real[:, :, None]
    if errors.sum() < _UNSTEADY * 2 * scales.sum():
        return steady
    fading, misfit = _fit_fading(sums)
    return fading._replace(drift=steady.drift) if misfit < sums.misfit(turned) else steady


def _fit_steady(sums: Sums, lags: Array) -> BurstResponse:
    inverse = np.linalg.inv(sums.grams.sum(axis=0) + 1e-6 * np.eye(len(lags)))
    phases = _carrier_phases(sums, inverse @ sums.pulls.sum(axis=0))
    pulls = sums.pulls * np.exp(-1j * phases)[:, None, None]
    taps = inverse @ pulls.sum(axis=0)
    # Wiener's shrinkage: a tap that is mostly the estimate's own noise does more harm than good.
    powers = (abs(taps) ** 2).mean(axis=1) + 1e-30
    taps *= np.maximum(1 - 1.5 * inverse.diagonal().real / powers, 0.05)[:, None]

    slope = (_derivative(tuple(lags)) @ taps.ravel()).reshape(taps.shape)
    sharpness = _along(slope, sums.grams @ slope).real + 1e-30
    times = np.arange(len(pulls)) - np.arange(len(pulls)) @ sharpness / sharpness.sum()
    along = _along(slope, pulls - sums.grams @ taps).real
    precision = times**2 @ sharpness
    rate = float(times @ along / precision)  # Half symbols a segment.
    shifts = times * rate * max(1 - 1 / (precision * rate**2 + 1e-30), 0)
    # A shift of a tenth of a half symbol leaves an error 30 dB down.
    moved = abs(shifts[-1] - shifts[0])
    spacing = None if moved < 0.2 else max(len(pulls) // (1 + int(moved)), 1)
    return BurstResponse(
        taps + shifts[:, None, None] * slope, phases, rate / (2 * SEGMENT), spacing
    )


def _carrier_phases(sums: Sums, taps: Array) -> Array:
    """The periodogram's peak, and the rest through the smoother that cross-validates best."""
    gains = _along(taps, sums.pulls)
    # Pilots come every other segment, so half a cycle a segment would do as well: keep near zero.
    bins = np.arange(-_PERIODOGRAM_BINS // 8, _PERIODOGRAM_BINS // 8)
    peak = bins[abs(np.fft.fft(gains, _PERIODOGRAM_BINS)[bins]).argmax()]
    line = 2 * np.pi * peak / _PERIODOGRAM_BINS * np.arange(len(gains))
    gains = gains * np.exp(-1j * line)
    parts = _smoothers(len(gains), _PHASE_WIDTHS) @ gains.view(float).reshape(-1, 2)
    smooth = parts.view(complex)[..., 0]
    others = smooth - gains
    scores = (others.conj() / (abs(others) + 1e-30) @ gains).real
    best = smooth[scores.argmax()]
    return line + np.angle(best * np.append(1, best[:-1]).conj()).cumsum()


def _along(taps: Array, each: Array) -> Array:
    """The inner product of these taps with each segment's: shape (segments,)."""
    return each.reshape(len(each), -1) @ taps.conj().ravel()


def _fit_fading(sums: Sums) -> tuple[BurstResponse, float]:
    """Local least squares, at the width that best predicts each segment from the others."""
    count, length = sums.pulls.shape[:2]
    smoothers = _smoothers(count, _FADING_WIDTHS)
    grams, pulls = (np.tensordot(smoothers, part, 1) for part in sums)
    # The prior on each tap is its mean power under the middle smoother, less that estimate's noise.
    inverses = np.linalg.inv(grams[1] + np.eye(length))
    powers = (abs(inverses @ pulls[1]) ** 2).mean(axis=(0, 2))
    powers = np.maximum(powers - np.einsum("jkk->k", inverses).real / count, 0.02 * powers + 1e-9)
    grams += np.diag(1 / powers)
    held_out = np.linalg.solve(grams - sums.grams, pulls - sums.pulls)
    best = int(np.argmin([sums.misfit(taps) for taps in held_out]))
    taps = np.linalg.solve(grams[best], pulls[best])
    spacing = max(int(_FADING_WIDTHS[best]), 1)
    # Akaike's price, in nats, for the taps that a fading fit has beyond a steady one.
    price = 2 * length * count / (2.5 * _FADING_WIDTHS[best])
    return BurstResponse(taps, np.zeros(count), 0.0, spacing), sums.misfit(taps) + price


@cache
def _smoothers(count: int, widths: tuple[float, ...]) -> Array:
    """Gaussian weights of peak one: shape (widths, count, count)."""
    distances = np.arange(count) - np.arange(count)[:, None]
    return np.exp(-((distances / np.array(widths)[:, None, None]) ** 2) / 2)


@cache
def _derivative(lags: tuple[int, ...]) -> Array:
    """Of a band-limited response at these lags and the half symbols after them, flattened."""
    places = (2 * np.array(lags)[:, None] + np.arange(2)).ravel()
    gaps = places[:, None] - places
    return np.where(gaps, (-1.0) ** gaps / np.where(gaps, gaps, 1), 0) * np.exp(-((gaps / 8) ** 2))
