"""A frame's SNR, from least-squares fits of the channel to short stretches of it."""

import numpy as np

from ...base.arrays import Array
from ...base.complex_math import power_of
from ...base.jit import kernel

_STRETCH = 192  # Symbols. In a longer one, fading would count as noise. A shorter one costs time.
_RIDGE = 1e-3  # In symbols. It only keeps a run of one symbol from making a fit singular.


def signal_and_noise(planar: Array, first: int, sent: Array, lags: range) -> tuple[float, float]:
    """The power in a sample that the symbols explain, echoes included, and what they leave.

    Args:
        planar: With no carrier: shape (2, 2, N), for I and Q and two samples a symbol.
            A missing sample is NaN.
        first: The place of its first symbol.
        sent: Its points: complex64.
        lags: Those at which the channel has paths, in symbols.
    """
    rows = len(sent) - len(lags) + 1
    stretches = max(round(rows / _STRETCH), 1 + (rows > 8 * len(lags)))
    length = rows // stretches
    series = np.empty((6, len(sent)), np.float32)
    system = np.empty((len(lags), len(lags) + 2), np.complex128)
    total, explained = _fit(planar, first, sent, lags[-1], length, stretches, series, system)
    noise = max(total - explained, 1e-7 * total) / (2 * stretches * max(length - len(lags), 1))
    return total / (2 * stretches * length) - noise, noise


@kernel
def _inner(series: Array, row: int, start: int, other: int, count: int) -> complex:
    """The sum of rows `row` and `row + 1` from `start` on, times the conjugate symbols."""
    real = imag = np.float32(0)
    for index in range(count):
        one, two = np.uint64(start + index), np.uint64(other + index)
        real += series[row, one] * series[4, two] + series[row + 1, one] * series[5, two]
        imag += series[row + 1, one] * series[4, two] - series[row, one] * series[5, two]
    return complex(real, imag)


@kernel
def _fit(
    planar: Array,
    first: int,
    sent: Array,
    latest: int,
    length: int,
    stretches: int,
    series: Array,
    system: Array,
) -> tuple[float, float]:
    """The samples' energy, and how much of it each stretch's own taps explain.

    `series` gets the even samples, the odd ones and the symbols, as planar I/Q.
    """
    count, total, explained = len(system), 0.0, 0.0
    for index in range(len(sent)):
        for row in range(4):
            sample = planar[row & 1, row >> 1, np.uint64(first + index)]
            series[row, index] = sample if sample == sample else 0
        series[4, index], series[5, index] = sent[index].real, sent[index].imag
    for stretch in range(stretches):
        start, newest = latest + stretch * length, count - 1 + stretch * length
        for row in range(4):
            for index in range(start, start + length):
                value = np.float64(series[row, np.uint64(index)])
                total += value * value
        for row in range(count):  # The normal equations' upper triangle, and both right sides.
            for side in range(3):
                own = start if side < 2 else newest
                value = _inner(series, 2 * side, own, newest - row, length)
                if side < 2:
                    system[row, count + side] = value
                else:
                    system[0, row] = value.conjugate() + (_RIDGE if row == 0 else 0.0)
        for row in range(1, count):
            for column in range(row, count):
                one, other = newest - row, newest - column
                gained = sent[one].conjugate() * sent[other]
                lost = sent[one + length].conjugate() * sent[other + length]
                system[row, column] = system[row - 1, column - 1] + gained - lost
        for pivot in range(count):  # Gaussian elimination, which is LDL on a Hermitian matrix.
            scale = 1 / max(system[pivot, pivot].real, _RIDGE)
            for row in range(pivot + 1, count):
                factor = system[pivot, row].conjugate() * scale
                for column in range(row, count + 2):
                    system[row, column] -= factor * system[pivot, column]
            for side in range(2):  # The taps themselves are never needed.
                explained += power_of(system[pivot, count + side]) * scale
    return total, explained
