"""Symbol timing, moved to wherever the trellis explains the signal best. It needs no open eye."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...likelihoods.autoregressive import whiten
from .expectation import HISTORY, Expectation, NullHypothesis

WINDOW = 256  # Symbols that are judged together. Fewer let noise pass; more miss short bursts.
MAX_RATE_ERROR = 0.065

# In one correction, as symbols and as a fraction of the period. Larger steps overshoot.
_MAX_DELAY, _MAX_STRETCH = 0.25, 3e-3
# The variances that each symbol adds. More follows a worse clock, and jitters more in noise.
_PHASE_WANDER, _PERIOD_WANDER = 1e-3**2, 4e-6**2


class Clock(NamedTuple):
    """A Kalman filter on the time of a window's central symbol, and the time between symbols."""

    centre: float
    period: float = 1.0
    centre_variance: float = 0.3**2
    covariance: float = 0.0
    period_variance: float = 3e-3**2

    def times(self, window: int = WINDOW) -> Array:
        """Of the window's symbols, after `HISTORY` earlier ones."""
        return self.centre + self.period * _places(window)[0]

    def moved(self, symbols: int) -> "Clock":
        covariance = self.covariance + symbols * self.period_variance
        growth = symbols * (self.covariance + covariance) + abs(symbols) * _PHASE_WANDER
        return Clock(
            self.centre + symbols * self.period,
            self.period,
            self.centre_variance + growth,
            covariance,
            self.period_variance + abs(symbols) * _PERIOD_WANDER,
        )

    def corrected(self, fit: Expectation, null: NullHypothesis, slopes: Array) -> "Clock":
        powers = _places(len(fit.errors))[1]
        gradient, curvature = ((row @ powers).tolist() for row in _timing_errors(fit, null, slopes))
        known = _inverse(self.centre_variance, self.covariance, self.period_variance)
        of_centre, shared, of_period = _inverse(*map(sum, zip(known, curvature, strict=True)))
        delay = _within(of_centre * gradient[0] + shared * gradient[1], _MAX_DELAY)
        stretch = _within(shared * gradient[0] + of_period * gradient[1], _MAX_STRETCH)
        period = 1 + _within(self.period + stretch - 1, MAX_RATE_ERROR)
        return Clock(self.centre + delay, period, of_centre, shared, of_period)


def _timing_errors(fit: Expectation, null: NullHypothesis, slopes: Array) -> tuple[Array, Array]:
    """The gradient and curvature of each symbol's log-likelihood ratio, with respect to delay."""
    motion = whiten(slopes, fit.model.whitener / fit.model.noise, len(fit.errors))
    errors, weighted = fit.reliability * null.errors, fit.weights * motion
    power = max(errors @ null.errors / fit.reliability.sum(), fit.model.noise**2)
    # Without the null's term, the likeliest timing at low SNR is that with the least signal.
    gradient = errors * whiten(slopes, null.whitener / power) - weighted * fit.errors
    return gradient, weighted * motion


@cache
def _places(window: int) -> tuple[Array, Array]:
    """Symbols from the centre, history included; and powers 0 to 2 of the window's own."""
    places = np.arange(-HISTORY, window, dtype=float) - window // 2
    return places, places[HISTORY:, None] ** np.arange(3.0)


def _inverse(first: float, shared: float, second: float) -> tuple[float, float, float]:
    """Of a symmetric 2 by 2 matrix."""
    determinant = max(first * second - shared**2, 1e-9 * first * second)
    return second / determinant, -shared / determinant, first / determinant


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
