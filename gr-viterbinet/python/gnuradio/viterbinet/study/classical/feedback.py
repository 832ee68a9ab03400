"""The decision-feedback loop."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel


@kernel
def feed_back(filtered: Array, taps: Array, points: Array, levels: Array) -> tuple[Array, Array]:
    """Each symbol's nearest level, once the earlier decisions' echoes are taken out.

    Args:
        filtered: The forward filter's output: shape (N,). All four are complex128.
        taps: The echoes of the last symbol, the one before, and so on.
        points: What each decision feeds back: shape (order,).
        levels: Where each point lands: shape (order,).

    Returns:
        The decisions, and the values that they were made on: both of shape (N,).
    """
    symbols, values = np.empty(len(filtered), np.uint8), np.empty(len(filtered), np.complex128)
    for index in range(len(filtered)):
        value = filtered[index]
        for tap in range(min(len(taps), index)):
            value -= taps[tap] * points[symbols[index - 1 - tap]]
        best, least = 0, np.inf
        for symbol in range(len(levels)):
            error = value - levels[symbol]
            distance = error.real**2 + error.imag**2
            if distance < least:
                best, least = symbol, distance
        symbols[index], values[index] = best, value
    return symbols, values
