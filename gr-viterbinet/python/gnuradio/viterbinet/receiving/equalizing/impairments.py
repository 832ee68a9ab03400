"""What outlasts a burst's channel: the noise's spectrum and tails, and the sender's distortion."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from ...base.arrays import Array
from ...likelihoods.density.formulas import NoiseShape
from ...likelihoods.density.tracking import noise_tables
from .channel import Residuals
from .kernels import TAPS
from .kernels.filtering import sliding_dot

_MEMORY = 16384  # Samples or symbols. With fewer, the estimates' own noise would cost SNR.
_WHITE = 0.03  # Of the noise is taken as white, lest the filter trust an empty band too far.
_MIN_IMPULSE_RATE = 1e-3  # Decision errors alone leave almost this many outliers.
# The points move once their shifts' power is this part of the noise's. Wrong decisions at a low SNR
# feign a little less.
_MIN_DISTORTION = 0.06


class Impairments(NamedTuple):
    correlations: Array  # Sums of the noise's autocorrelation at unit power, by lag in samples.
    samples: float  # How many were judged, and how many of those were outliers.
    outliers: float
    counts: Array  # Of each point, and the sum of the places where it was seen: shape (order,).
    sums: Array

    @classmethod
    def none(cls, order: int, phases: int) -> "Impairments":
        zeros = np.zeros(order)
        return cls(np.zeros(TAPS * phases, complex), 0, 0, zeros, zeros + 0j)

    @property
    def knows_spectrum(self) -> bool:
        return self.correlations[0].real > _MEMORY / 2

    def with_spectrum(self, residuals: Residuals) -> "Impairments":
        noise = residuals.values.T.ravel()
        padded = np.concatenate([noise, np.zeros(len(self.correlations) - 1, np.complex64)])
        sums = sliding_dot(padded, noise.conj()).astype(complex)
        sums *= residuals.samples / (sums[0].real + 1e-30)
        kept = min(_MEMORY / 2 / (self.correlations[0].real + 1), 1)
        return self._replace(correlations=kept * self.correlations + sums)

    def with_block(self, residuals: Residuals, seen: Array) -> "Impairments":
        """`seen` has each point's count, and the sum of its places: shape (2, order)."""
        kept = min(_MEMORY / (self.samples + 1), 1)
        news = residuals.samples, residuals.outliers, seen[0].real, seen[1]
        return Impairments(
            self.correlations, *(kept * old + new for old, new in zip(self[1:], news, strict=True))
        )

    def noise_shape(self) -> Array:
        """E[conj(noise) noise^T] over the filter's window at unit power, shrunk towards white."""
        total, lags = self.correlations[0].real + 1e-30, len(self.correlations)
        shape = self.correlations / total
        colour = total * np.vdot(shape[1:], shape[1:]).real
        shape *= (1 - _WHITE) * max(1 - 1.5 * lags / (colour + 1e-30), 0)
        shape[0] = 1
        return toeplitz(shape.conj(), shape)

    def noise_costs(self) -> Array:
        """`BranchLaw.noise_costs`: empty for Gaussian noise, or else with a tail for impulses."""
        rate = (self.outliers - 3) / (self.samples + 1)
        if rate < _MIN_IMPULSE_RATE:
            return np.empty(0, np.float32)
        weights = np.log([1, 2.0 ** np.ceil(np.log2(2 * rate))])  # Rounded, so tables are reused.
        mixture = NoiseShape(weights, np.zeros(2), np.log([1.0, 4.0]), np.log([100.0, 3.0]))
        return noise_tables(mixture, is_circular=True).costs

    def points(self, nominal: Array, noise: float) -> Array:
        """The constellation as it is really sent, given the noise's power on a soft symbol."""
        weighted = self.counts * nominal
        gain = np.vdot(nominal, self.sums) / (np.vdot(nominal, weighted) + 1e-30)
        shifts = (self.sums / (gain + 1e-30) - weighted) / (self.counts + 4)
        distortion = self.counts @ abs(shifts) ** 2
        chance = 2 * len(nominal) * noise
        if distortion <= chance + _MIN_DISTORTION * noise * self.counts.sum():
            return nominal
        return (nominal + shifts * (1 - chance / 2 / distortion)).astype(np.complex64)
