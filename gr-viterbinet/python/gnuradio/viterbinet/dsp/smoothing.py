"""Smoothing a noisy track in both directions, as widely as cross-validation allows."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from ..base.arrays import Array


def smooth(values: Array, widths: Iterable[float], weights: Array | None = None) -> Array:
    """The local mean under the Gaussian window that best predicts each value from the others.

    Args:
        values: Real or complex: shape (N,).
        widths: The standard deviations to try, in values. The mean of them all is tried too.
        weights: How much each value counts: shape (N,). None is the same for all.
    """
    weights = np.ones(len(values)) if weights is None else weights + 1e-30
    terms = weights * values
    options = [(terms.sum(), weights.sum())]
    for width in widths:
        window = np.exp(-0.5 * (np.arange(-round(3 * width), round(3 * width) + 1) / width) ** 2)
        options.append(
            tuple(ndimage.convolve1d(one, window, mode="constant") for one in (terms, weights))
        )

    def misfit(option: tuple[Array, Array]) -> float:
        others = (option[0] - terms) / (option[1] - weights + 1e-30)
        return float(weights @ abs(values - others) ** 2)

    sums, totals = min(options, key=misfit)
    return np.broadcast_to(sums / totals, len(values))
