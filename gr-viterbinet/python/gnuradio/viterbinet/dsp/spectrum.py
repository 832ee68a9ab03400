"""Finding signals anywhere in a recorded band, from its power spectrum."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..base.arrays import Array


class Band(NamedTuple):
    """A stretch of the spectrum that holds more power than noise would. All is in bins."""

    evidence: float  # The log-likelihood ratio against noise alone, for each spectrum averaged.
    centre: float
    width: int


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
    levels = powers / (np.quantile(smooth, 0.25) + 1e-6 * powers.mean() + 1e-60)
    bands: list[Band] = []
    while len(bands) < most:
        sums, best = np.concatenate([[0], np.cumsum(levels)]), Band(0.0, 0.0, 0)
        for width in (each for each in widths if each < len(powers)):
            ratios = np.maximum((sums[width:] - sums[:-width]) / width, 1)
            first = int(ratios.argmax())
            evidence = width * (ratios[first] - 1 - np.log(ratios[first]))
            best = max(best, Band(float(evidence), first + width // 2, width))
        if not best.evidence:
            break
        bands.append(best)
        levels[int(best.centre) - best.width // 2 :][: best.width] = 1
    return bands
