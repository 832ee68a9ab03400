"""Quick looks at a tape that tell acquisition where to start."""

import numpy as np

from ...base.arrays import Array
from .clock import MAX_RATE_ERROR, WINDOW
from .series import local_mean
from .tape import Tape

_SPAN = 3 * WINDOW
_BAND = slice(_SPAN * 3 // 10, _SPAN * 7 // 10)  # Around half the baud rate.
_RATES = (2 * _BAND.start + np.arange(4 * _SPAN) / 4) / _SPAN
_NEAR = np.flatnonzero(np.abs(_RATES - 1) < MAX_RATE_ERROR)
_BLOCK = 32


def clock_line(tape: Tape, centre: float) -> tuple[float, float]:
    """The period that the spectrum suggests, and its line's power over the mean power near it."""
    samples = tape.read(centre + np.arange(-_SPAN, _SPAN) / 2)[0]
    samples -= samples.mean()
    samples /= np.sqrt(np.abs(local_mean(samples**2, 128))) + 1e-30  # FM noise is louder.
    band = np.fft.rfft(samples)[_BAND]
    band /= np.sqrt(np.abs(local_mean(np.abs(band) ** 2, 24))) + 1e-30
    # Squaring adds frequencies, so those that mirror each other about half the baud rate line up.
    powers: Array = np.abs(np.fft.fft(np.fft.ifft(band, _SPAN) ** 2, len(_RATES))[_NEAR]) ** 2
    return float(1 / _RATES[_NEAR[powers.argmax()]]), float(powers.max() / (powers.mean() + 1e-60))


def steadiest_centre(tape: Tape, centre: float) -> float:
    """Of the windows within half a window of `centre`, that least likely to hold a burst's edge."""
    samples = tape.read(centre + np.arange(-WINDOW, WINDOW - _BLOCK))[0]
    powers = samples.reshape(-1, _BLOCK).var(axis=1) + 1e-60
    mean = np.full(WINDOW // _BLOCK, _BLOCK / WINDOW)
    spread = np.log(np.convolve(powers, mean, "valid")) - np.convolve(np.log(powers), mean, "valid")
    return centre - WINDOW // 2 + _BLOCK * int(spread.argmin())
