"""Folding echoes that no trellis reaches into the paths that it does.

This is linear MMSE turbo equalization (Tüchler, Singer and Koetter, IEEE Trans. Signal Processing
50(3), 2002). With no decisions it is a linear equalizer, and with sure ones a matched filter.
"""

import numpy as np
from scipy import fft

from ...base.arrays import Array

_WEAKEST = 0.03  # Of the near paths' peak power. Where they have less, the filter would blow up.


def fold_echoes(
    unexplained: Array, taps: Array, lags: Array, near: int, variance: float, noise: Array
) -> tuple[Array, float]:
    """Filter what soft decisions leave of a burst, so that it seems to come by the near paths.

    Args:
        unexplained: The samples less the response to the symbols' means: two a symbol, shape (N,).
        taps: The response: shape (lags, 2).
        lags: In symbols.
        near: How many of the lags, from the first, are the near paths.
        variance: What is unknown of a symbol, on average.
        noise: Its autocorrelation, half a symbol apart, from lag zero on.

    Returns:
        The filtered samples, and the factor by which their noise and interference exceed `noise`.
    """
    size = fft.next_fast_len(len(unexplained) + 256)
    responses = np.zeros((3, size), complex)
    places = 2 * lags[:, None] + np.arange(2)
    responses[0, places[:near]], responses[1, places] = taps[:near], taps
    responses[2, : len(noise)] = noise
    close, whole, one_side = fft.fft(responses)
    floor = np.maximum(2 * one_side.real - noise[0], 1e-3 * noise[0])
    powers, density = abs(close) ** 2, variance / 2
    weights = (density * powers + floor) / (powers + _WEAKEST * powers.max())
    gains = weights * close * whole.conj() / (density * abs(whole) ** 2 + floor)
    # A gain of one on each symbol's own response keeps its prior out of its own evidence.
    gains *= (powers / floor).sum() / (gains * whole * close.conj() / floor).sum().real
    left = density * abs(gains * whole - close) ** 2 + abs(gains) ** 2 * floor
    growth = float((powers * left / floor**2).sum() / (powers / floor).sum())
    return fft.ifft(gains * fft.fft(unexplained, size))[: len(unexplained)], growth
