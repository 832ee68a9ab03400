"""A pass is mostly noise. This picks the windows that are worth a search."""

import math

import numpy as np

from .baseband import Baseband
from .clock import WINDOW

# The standard deviations, over a window of noise, of the three figures that describe it.
_SPREADS = np.array([0.1, 0.06, 0.024])
_CHANGE = 10.0  # Their chi-square that noise passes once in 50. Higher misses weak bursts.
_LEARNING_WINDOWS = 16  # Fewer would soon take a burst that is hard to acquire for the noise.
_BINARY = 0.7  # (Mean magnitude)**2 over the power: 0.64 for noise, and 1 for two levels.
_BLOCK = 32


class Squelch:
    """Opens on a window unlike those in which searches found nothing, and now and then anyway.

    Args:
        longest_rest: The most windows from one search to the next.
    """

    def __init__(self, baseband: Baseband, longest_rest: int) -> None:
        self._baseband, self._longest_rest = baseband, longest_rest
        self._noise, self._latest = np.zeros(3), np.zeros(3)
        self._fruitless = self._rest = 0
        self._is_usual = False

    def is_open(self, centre: float) -> bool:
        samples = self._baseband.read(centre + np.arange(-WINDOW, WINDOW) / 2)[0]
        samples -= samples.sum() / len(samples)
        power = samples @ samples + 1e-60
        shape = np.abs(samples).sum() ** 2 / (len(samples) * power)
        self._latest = np.array([math.log(power), samples[2:] @ samples[:-2] / power, shape])
        change = (self._latest - self._noise) / _SPREADS
        self._is_usual = change @ change < _CHANGE and shape < _BINARY
        self._rest += 1
        if self._is_usual and self._rest <= min(self._fruitless // 2, self._longest_rest - 1):
            return False
        self._rest = 0
        return power > 1e-60

    def note(self, found_signal: bool) -> None:
        """How the search of the latest window ended."""
        if not found_signal:
            self._fruitless += 1
            self._noise += (self._latest - self._noise) / min(self._fruitless, _LEARNING_WINDOWS)
        elif self._is_usual:  # Signals look like the noise here.
            self._fruitless = 0


def steadiest_centre(baseband: Baseband, centre: float) -> float:
    """Of the windows within half a window of `centre`, that least likely to hold a burst's edge."""
    samples = baseband.read(centre + np.arange(-WINDOW, WINDOW - _BLOCK))[0]
    powers = samples.reshape(-1, _BLOCK).var(axis=1) + 1e-60
    mean = np.full(WINDOW // _BLOCK, _BLOCK / WINDOW)
    spread = np.log(np.convolve(powers, mean, "valid")) - np.convolve(np.log(powers), mean, "valid")
    return centre - WINDOW // 2 + _BLOCK * int(spread.argmin())
