"""Symbol timing, moved to wherever the trellis explains the signal best."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from .channel import Detection
from .series import HISTORY, Gaussian, whiten

WINDOW = 256  # Symbols that are judged together.
MAX_RATE_ERROR = 0.03

# Symbols from a window's centre, for its history and then for the window itself.
_PLACES = np.arange(-HISTORY, WINDOW) - WINDOW // 2
_POWERS = _PLACES[HISTORY:, None] ** np.arange(3.0)
_MAX_DELAY, _MAX_STRETCH = 0.25, 3e-3  # In one correction.
_PHASE_WANDER, _PERIOD_WANDER = 1e-3**2, 4e-6**2  # The variances that each symbol adds.


class Clock(NamedTuple):
    """A Kalman filter on the time of a window's central symbol, and the time between symbols."""

    centre: float
    period: float = 1.0
    centre_variance: float = 0.3**2
    covariance: float = 0.0
    period_variance: float = 3e-3**2

    @property
    def times(self) -> Array:
        """Of the window's symbols, after `HISTORY` earlier ones."""
        return self.centre + self.period * _PLACES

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

    def corrected(self, detection: Detection, gaussian: Gaussian, slopes: Array) -> "Clock":
        pull, sharpness = (timing_errors(detection, gaussian, slopes) @ _POWERS).tolist()
        known = _inverse(self.centre_variance, self.covariance, self.period_variance)
        of_centre, shared, of_period = _inverse(*map(sum, zip(known, sharpness, strict=True)))
        delay = _within(of_centre * pull[0] + shared * pull[1], _MAX_DELAY)
        stretch = _within(shared * pull[0] + of_period * pull[1], _MAX_STRETCH)
        period = 1 + _within(self.period + stretch - 1, MAX_RATE_ERROR)
        return Clock(self.centre + delay, period, of_centre, shared, of_period)


def timing_errors(detection: Detection, gaussian: Gaussian, slopes: Array) -> Array:
    """Shape (2, symbols): how the advantage grows with delay, and how sharply it peaks."""
    channel = detection.channel
    return _timing_errors(
        (whiten(slopes, channel.feedback), detection.errors, detection.weights),
        (whiten(slopes, gaussian.feedback), gaussian.innovations, detection.trust),
        channel.noise,
    )


@kernel
def _timing_errors(trellis: tuple[Array, ...], rival: tuple[Array, ...], noise: float) -> Array:
    (slopes, errors, weights), (rival_slopes, innovations, trust) = trellis, rival
    power = total = 0.0
    for step in range(len(trust)):
        power += trust[step] * innovations[step] ** 2
        total += trust[step]
    power = max(power / total, noise**2)
    result = np.empty((2, len(trust)))
    for step in range(len(trust)):
        motion = slopes[step] / noise
        # Without the rival's share, the likeliest timing at low SNR is that with the least signal.
        rival_pull = trust[step] * innovations[step] * rival_slopes[step] / power
        result[0, step] = rival_pull - weights[step] * motion * errors[step]
        result[1, step] = weights[step] * motion**2
    return result


def _inverse(first: float, shared: float, second: float) -> tuple[float, float, float]:
    """Of a symmetric 2 by 2 matrix."""
    determinant = max(first * second - shared**2, 1e-9 * first * second)
    return second / determinant, -shared / determinant, first / determinant


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
