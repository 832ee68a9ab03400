"""A channel's response to known symbols, by least squares: the one estimator of taps."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Array, variance_of
from ..base.constellation import Constellation
from .buffer import SampleBuffer

LAGS = range(-7, 13)  # Symbols from the first strong path, over which a response is estimated.

# A tap is kept if its power is this many times its variance. Less lets noise in as taps, and more
# loses weak echoes.
_SIGNIFICANT = 3.5
_TAP_PRICE = 2.0  # In the same unit: what a tap at either end of the response must bring.
_OUTLIER = 10.0  # Noise powers. Gaussian noise exceeds this once in 22,000 samples.
# The noise's autocorrelation is measured over this many symbols, with enough samples for each lag.
_COLOUR_SYMBOLS, _SAMPLES_A_COLOUR = 8, 64
_PULSE_REACH = 36  # Symbols on each side: as far as the longest classical equalizer sees.
_MOST_FOR_A_PULSE = 20_000  # Symbols. More would not show in a plot.


class Response(NamedTuple):
    """Sample p of symbol t is `level`, plus `taps[k, p]` on centred point t - k - `first`."""

    first: int
    taps: Array  # Shape (lags, rate). Those that are lost in the noise are zero.
    level: complex
    noise: float  # The power of what is left.
    signal: float  # The power that the taps explain.
    snr: float = 0.0  # Behind a filter matched to the taps, so noise beside the band is left out.
    colour: Array = np.ones(1)  # The noise's autocorrelation from lag 0 on, over its power.

    @property
    def lags(self) -> range:
        """From the first tap that is not zero to the last."""
        strong = self.first + np.flatnonzero(self.taps.any(axis=1))
        return range(strong[0], strong[-1] + 1)

    @property
    def arrival(self) -> int:
        """The lag of the first path within 6 dB of the strongest."""
        powers = abs(self.taps[:, 0]) ** 2
        return self.first + int(np.argmax(4 * powers >= powers.max()))


class Estimator:
    """Least squares for the response to one run of symbols.

    Args:
        centred: The points sent, less their mean. NaN is unknown.
        span: The response's taps.
    """

    def __init__(self, centred: Array, span: int) -> None:
        recent = sliding_window_view(centred, span)[:, ::-1]
        is_known = np.isfinite(recent).all(axis=1)
        self.rows = np.flatnonzero(is_known) + span - 1  # The newest symbol in each equation.
        self.terms = np.column_stack([recent[is_known], np.ones(len(self.rows))])
        self.gram = self.terms.conj().T @ self.terms
        ridge = 1e-4 * np.diag(self.gram.diagonal() + 1e-30)
        self._inverse = np.linalg.inv(self.gram + ridge)
        self.solver = self._inverse @ self.terms.conj().T
        self._variances = self._inverse.diagonal().real[:, None]

    def fit(self, samples: Array, first: int) -> tuple[Response, Array]:
        """From the samples of `rows`, of shape (rows, rate). Also returns what it expects of them.

        Missing samples and impulses are replaced by what the rest expect.
        """
        is_out, freedom = ~np.isfinite(samples), max(len(samples) - len(self.gram), 1)
        expected = np.zeros_like(samples)
        for _ in range(4):
            heard = np.where(is_out, expected, samples)
            weights = self.solver @ heard
            expected = self.terms @ weights
            misses = abs(heard - expected) ** 2
            noise = float(misses.sum()) / freedom / samples.shape[1] + 1e-30
            is_out |= misses > _OUTLIER * noise
            if not np.count_nonzero(is_out):
                break
        # The non-negative garrote: a tap shrinks to zero as its power falls to that of its error.
        evidence = abs(weights) ** 2 / (noise * self._variances) + 1e-30
        kept = weights * np.maximum(1 - _SIGNIFICANT / evidence, 0)
        taps = kept[:-1] if np.count_nonzero(kept[:-1]) else weights[:-1]
        signal = max(variance_of(expected) - noise * len(self.gram) / len(samples), 1e-30)
        level = kept[-1].sum() / samples.shape[1]
        return Response(first, taps * _worthwhile(evidence[:-1]), level, noise, signal), expected


def _worthwhile(evidence: Array) -> Array:
    """True for the run of lags, about the strongest, whose taps repay their number (Akaike)."""
    gains = evidence.sum(axis=1) - _TAP_PRICE * evidence.shape[1]
    peak, is_in = int(gains.argmax()), np.zeros((len(gains), 1), bool)
    before, after = gains[peak::-1].cumsum().argmax(), gains[peak:].cumsum().argmax()
    is_in[peak - before : peak + after + 1] = True
    return is_in


def response_of(
    samples: Array, values: Array, constellation: Constellation, lags: range = LAGS
) -> Response | None:
    """From conditioned samples of shape (N, rate) and their points, if enough."""
    centred = values - constellation.points.mean()
    if len(values) < 4 * len(lags):
        return None
    estimator = Estimator(centred if np.iscomplexobj(samples) else centred.real, len(lags))
    if len(estimator.rows) < 3 * len(lags):
        return None
    samples = samples[estimator.rows + lags[0]]
    response, expected = estimator.fit(samples, lags[0])
    if not (taps := response.taps.ravel()).any():  # The samples are all zero, or missing.
        return None
    left = np.where(np.isfinite(samples), samples - expected, 0).ravel()
    count = min(len(left) // _SAMPLES_A_COLOUR, _COLOUR_SYMBOLS * samples.shape[1])
    colour = np.correlate(left, left[: len(left) - count]) * np.linspace(1, 0, count + 1)
    matched = np.correlate(left, taps)
    noise = np.mean(abs(matched) ** 2) / (1 - len(lags) / len(samples)) + 1e-60
    return response._replace(
        snr=response.signal * samples.shape[1] * np.vdot(taps, taps).real / noise,
        colour=colour / (colour[0].real + 1e-60),
    )


def pulse_response(
    samples: Array,
    symbols: Array,
    constellation: Constellation,
    sps: int,
    reach: int = _PULSE_REACH,
) -> tuple[Array, Array]:
    """Lags in symbols from sample `t * sps`, and the whole response there to a unit symbol t."""
    points = (constellation.points - constellation.points.mean())[symbols[:_MOST_FOR_A_PULSE]]
    reach = min(reach, len(points) // 16)
    estimator = Estimator(points, 2 * reach + 1)
    heard = SampleBuffer(samples).copy_of(reach * sps, len(estimator.rows) * sps, 0)
    response = (estimator.solver @ heard.reshape(-1, sps))[:-1].ravel()
    return np.arange(len(response)) / sps - reach, response
