"""A pass is mostly noise. This picks the windows that are worth a search."""

import math

import numpy as np

from ...base.arrays import Array
from .baseband import Baseband
from .clock import WINDOW

# The standard deviations, over a window of white noise, of the three figures that describe it.
_SPREADS = np.array([0.1, 0.06, 0.024])
_ALIKE = 7.0  # The squared distance, in those, of two like windows. More misses weak bursts.
# After a jump of this squared distance from one window to the next, so many are searched anyway.
# Otherwise a few weak bursts that were missed would teach it to skip the rest.
_JUMP, _AFTER_JUMP = 40.0, 3
_REMEMBERED = 128  # Fruitless windows. Fewer would not cover noise that keeps changing.
_BLOCK = 32


class Squelch:
    """Nearest-neighbour novelty detection on each window's power, colour and amplitude law.

    The more like windows have been searched in vain, the more seldom the next is searched.

    Args:
        longest_rest: The most windows from one search to the next.
    """

    def __init__(self, baseband: Baseband, longest_rest: int) -> None:
        self._baseband, self._longest_rest = baseband, longest_rest
        self._fruitless, self._latest = np.empty((0, 3)), np.zeros(3)
        self._rest = self._owed = 0

    def is_open(self, centre: float) -> bool:
        sps = self._baseband.sps
        first = int((centre - WINDOW // 2) * sps)
        samples = self._baseband.excerpt(first, first + WINDOW * sps).samples.astype(float)
        samples -= samples.sum() / max(len(samples), 1)
        if not (power := samples @ samples):
            return False
        shape = np.abs(samples).sum() ** 2 / (len(samples) * power)
        colour = samples[sps:] @ samples[:-sps] / power
        figures = np.array([math.log(power), colour, shape]) / _SPREADS
        step, self._latest, self._rest = figures - self._latest, figures, self._rest + 1
        self._owed = _AFTER_JUMP if step @ step > _JUMP else self._owed - 1
        rest = min(np.count_nonzero(self._alike()) ** 3 // 4, self._longest_rest)
        return self._owed > 0 or self._rest >= rest

    def note(self, found_signal: bool) -> None:
        """How the search of the latest window ended."""
        self._rest = 0
        if found_signal:
            # The next window comes after the burst, so its jump means nothing.
            self._fruitless, self._owed = self._fruitless[~self._alike()], 0
            self._latest = np.full(3, np.nan)
        else:
            self._fruitless = np.vstack([self._fruitless[1 - _REMEMBERED :], self._latest])

    def _alike(self) -> Array:
        return np.square(self._fruitless - self._latest) @ np.ones(3) < _ALIKE


def steadiest_centre(baseband: Baseband, centre: float) -> float:
    """Of the windows within half a window of `centre`, that least likely to hold a burst's edge."""
    samples = baseband.read(centre + np.arange(-WINDOW, WINDOW - _BLOCK))[0]
    powers = samples.reshape(-1, _BLOCK).var(axis=1) + 1e-60
    mean = np.full(WINDOW // _BLOCK, _BLOCK / WINDOW)
    spread = np.log(np.convolve(powers, mean, "valid")) - np.convolve(np.log(powers), mean, "valid")
    return centre - WINDOW // 2 + _BLOCK * int(spread.argmin())
