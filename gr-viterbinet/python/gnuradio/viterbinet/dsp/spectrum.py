"""Finding signals anywhere in a recorded band, from its power spectrum."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..base.arrays import Array


class Band(NamedTuple):
    """A stretch of the spectrum that holds more power than noise would. All is in bins."""

    evidence: float  # The log-likelihood ratio against noise alone, for each spectrum averaged.
    centre: float
    width: int


def power_spectrum(planar: Array, window: Array) -> Array:
    """Welch's average over segments of the window's length, lowest frequency first.

    Each segment is scaled to the same power, so a loud moment cannot hide a quiet one.
    """
    segments = np.empty((planar.shape[1] // len(window), len(window)), np.complex64)
    segments.real, segments.imag = planar.reshape(2, -1, len(window)) * window
    squares = fft.fft(segments, overwrite_x=True).view(np.float32)
    squares *= squares
    sums = 1 / (squares.sum(axis=1) + np.float32(1e-30)) @ squares
    powers, half = sums[::2] + sums[1::2], (len(window) + 1) // 2
    return np.concatenate([powers[half:], powers[:half]], dtype=float)


def without_lines(powers: Array, width: int) -> Array:
    """A spectrum with its peaks of under `width` bins cut down: carriers, spurs, a DC spike."""
    return np.minimum(powers, 2 * ndimage.grey_opening(powers, width, mode="wrap"))


def find_bands(powers: Array, widths: list[int], most: int = 1) -> list[Band]:
    """The likeliest bands, best first, no two of which overlap by much.

    This is the generalised likelihood ratio test for a flat band of unknown level over a flat
    floor (Kay, Detection Theory, chapter 9). The floor is the spectrum's lower quartile.

    Args:
        powers: A power spectrum, lowest frequency first: shape (bins,).
        widths: Those that a signal may have, in bins.
        most: How many bands to give at most.
    """
    smooth = ndimage.uniform_filter1d(powers, max(min(widths) // 5, 1))
    floor = np.partition(smooth, len(smooth) // 4)[len(smooth) // 4] + 1e-6 * powers.mean() + 1e-60
    levels, sums = powers / floor, np.zeros(len(powers) + 1)
    bands: list[Band] = []
    while len(bands) < most:
        np.cumsum(levels, out=sums[1:])
        best = Band(0.0, 0.0, 0)
        for width in (each for each in widths if each < len(powers)):
            totals = sums[width:] - sums[:-width]
            first = int(totals.argmax())
            ratio = max(float(totals[first]) / width, 1)
            best = max(best, Band(width * (ratio - 1 - math.log(ratio)), first + width // 2, width))
        if not best.evidence > 0:
            break
        bands.append(best)
        # A strong signal's skirts go with it, or they would outweigh a weak neighbour.
        first = int(best.centre) - best.width // 2
        last, most_skirt = first + best.width - 1, best.width // 2
        below = _skirt(smooth[first::-1][:most_skirt], floor)
        levels[first - below : last + 1 + _skirt(smooth[last:][:most_skirt], floor)] = 1
    return bands


def _skirt(outwards: Array, floor: float) -> int:
    """For how many bins the powers keep falling, well above the floor."""
    falls = (outwards[1:] < outwards[:-1]) & (outwards[1:] > 2 * floor)
    return len(falls) if falls.all() else int(falls.argmin())
