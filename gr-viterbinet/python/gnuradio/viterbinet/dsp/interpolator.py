"""Reading a signal between its samples."""

from functools import cache

import numpy as np
from scipy import special

from ..base.arrays import Array
from ..base.jit import kernel

_PHASE_BITS = 9  # 512 places between two samples: the timing error is then 60 dB down.
_TAPS = 16
_KAISER_BETA = 5.5  # Higher has less ripple, and passes less of the band.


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


def windowed_sinc(places: Array, reach: float) -> Array:
    """The low-pass pulse that is zero at each whole place but 0, under a Kaiser window."""
    inside = (1 - (places / reach) ** 2).clip(0)
    return np.sinc(places) * special.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)


@cache
def sinc_bank() -> Array:
    """A polyphase interpolator that is flat over 80% of the band: shape (phases, taps)."""
    phases = np.arange(1 << _PHASE_BITS)[:, None] / (1 << _PHASE_BITS)
    bank = windowed_sinc(np.arange(1, _TAPS + 1) - _TAPS // 2 - phases, _TAPS / 2)
    return (bank / bank.sum(axis=1, keepdims=True)).astype(np.float32)
