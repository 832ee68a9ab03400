"""Reading a signal between its samples."""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel


@kernel
def interpolate_cubic(samples: Array, times: Array, sps: int, first: int) -> tuple[Array, Array]:
    """Lagrange's cubic, which needs about four samples a symbol. The end samples repeat.

    Args:
        samples: Real: shape (N,). The first is sample `first` of the stream.
        times: In symbols from the stream's start: shape (M,).
        sps: Samples a symbol.
        first: See `samples`.

    Returns:
        The signal at each time, and its change for each symbol of delay: both of shape (M,).
    """
    values, slopes, last = np.empty(len(times)), np.empty(len(times)), len(samples) - 1
    for index in range(len(times)):
        place = min(max(times[index] * sps - first, 0.0), last)
        whole = int(place)
        part = place - whole
        before, here = samples[max(whole - 1, 0)], samples[whole]
        after, beyond = samples[min(whole + 1, last)], samples[min(whole + 2, last)]
        square = (before + after) / 2 - here
        cube = (beyond - before) / 6 + (here - after) / 2
        line = after - here - square - cube
        values[index] = here + part * (line + part * (square + part * cube))
        slopes[index] = sps * (line + part * (2 * square + part * 3 * cube))
    return values, slopes
