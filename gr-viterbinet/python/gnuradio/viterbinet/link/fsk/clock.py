"""Symbol timing, moved to wherever the trellis explains the signal best."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...base.arrays import Array
from .channel import Detection
from .series import HISTORY, Gaussian, whiten

WINDOW = 256  # Symbols that are judged together.
MAX_RATE_ERROR = 0.03

# Symbols from a window's centre, for its history and then for the window itself.
_PLACES = np.arange(-HISTORY, WINDOW) - WINDOW // 2
_BASIS = np.stack([np.ones(WINDOW), _PLACES[HISTORY:]])
# Variances of the phase and the period: before anything is known, and what each symbol adds.
_UNKNOWN = np.diag([0.3, 3e-3]) ** 2
_WANDER = np.diag([1e-3, 4e-6]) ** 2
_MAX_STEP = np.array([0.25, 3e-3])


def timing_errors(detection: Detection, gaussian: Gaussian, slopes: Array) -> tuple[Array, Array]:
    """At each symbol: how the detection's advantage grows with delay, and how sharply it peaks."""
    channel, weights = detection.channel, detection.weights
    motion = whiten(slopes, channel.feedback) / channel.noise
    pull = -weights * motion * detection.errors / channel.noise
    # Without the rival's share, the likeliest timing at low SNR is that with the least signal.
    trusted = detection.trust * gaussian.innovations
    power = trusted @ gaussian.innovations / detection.trust.sum() + 1e-60
    pull += trusted * whiten(slopes, gaussian.feedback) / max(power, channel.noise**2)
    return pull, weights * motion**2


@dataclass(frozen=True)
class Clock:
    """A Kalman filter on the time of a window's central symbol, and the time between symbols."""

    centre: float
    period: float = 1.0
    covariance: Array = field(default_factory=_UNKNOWN.copy)

    @property
    def times(self) -> Array:
        """Of the window's symbols, after `HISTORY` earlier ones."""
        return self.centre + self.period * _PLACES

    def moved(self, symbols: int) -> "Clock":
        step = np.array([[1, symbols], [0, 1]])
        covariance = step @ self.covariance @ step.T + abs(symbols) * _WANDER
        return Clock(self.centre + symbols * self.period, self.period, covariance)

    def unsettled(self) -> "Clock":
        return replace(self, covariance=_UNKNOWN)

    def corrected(self, detection: Detection, gaussian: Gaussian, slopes: Array) -> "Clock":
        pull, sharpness = timing_errors(detection, gaussian, slopes)
        information = (_BASIS * sharpness) @ _BASIS.T
        covariance = _inverse(_inverse(self.covariance) + information)
        delay, stretch = np.minimum(np.maximum(covariance @ (_BASIS @ pull), -_MAX_STEP), _MAX_STEP)
        period = min(max(self.period + stretch, 1 - MAX_RATE_ERROR), 1 + MAX_RATE_ERROR)
        return Clock(self.centre + delay, period, covariance)


def _inverse(matrix: Array) -> Array:
    (first, cross), (_, second) = matrix.tolist()
    determinant = max(first * second - cross**2, 1e-9 * first * second)
    return np.array([[second, -cross], [-cross, first]]) / determinant
