"""Kernels on a burst's windows: the `TAPS` samples that an equalizer sees for each symbol."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from .bursts import TAPS


@kernel
def filter_at(parts: Array, start: int, taps: Array) -> complex:
    """`TAPS` samples from `start` on, times the taps. Both arrays hold real and imaginary rows."""
    real = imag = np.float32(0)
    for tap in range(TAPS):
        index = np.uint64(start + tap)
        real += taps[0, tap] * parts[0, index] - taps[1, tap] * parts[1, index]
        imag += taps[0, tap] * parts[1, index] + taps[1, tap] * parts[0, index]
    return complex(real, imag)


@kernel
def add_window(taps: Array, factor: complex, parts: Array, start: int) -> None:
    """Add `factor` times the conjugates of the `TAPS` samples from `start` on."""
    for tap in range(TAPS):
        real, imag = parts[0, np.uint64(start + tap)], parts[1, np.uint64(start + tap)]
        taps[0, tap] += factor.real * real + factor.imag * imag
        taps[1, tap] += factor.imag * real - factor.real * imag


@kernel
def convolve(sent: Array, taps: Array) -> Array:
    result = np.zeros(len(sent), np.complex64)
    for age in range(len(taps)):
        later = result[age:]
        for index in range(len(later)):
            later[index] += taps[age] * sent[index]
    return result


@kernel
def apply_taps(parts: Array, taps: Array, segment: int) -> Array:
    """Filter each segment with its row of `taps`."""
    samples = np.empty((parts.shape[1] - TAPS) // 2, np.complex64)
    rows = np.empty((2, TAPS), np.float32)
    for row in range(len(taps)):
        for tap in range(TAPS):
            rows[0, tap], rows[1, tap] = taps[row, tap].real, taps[row, tap].imag
        for step in range(row * segment, min((row + 1) * segment, len(samples))):
            samples[step] = filter_at(parts, 2 * step, rows)
    return samples


@kernel
def correlate(parts: Array, values: Array, segment: int) -> Array:
    """Each segment's sum of a value times the conjugate of its window: shape (segments, TAPS)."""
    sums = np.empty((-(-len(values) // segment), TAPS), np.complex128)
    rows = np.empty((2, TAPS), np.float32)
    for row in range(len(sums)):
        rows.fill(0)
        for step in range(row * segment, min((row + 1) * segment, len(values))):
            add_window(rows, values[step], parts, 2 * step)
        for tap in range(TAPS):
            sums[row, tap] = complex(rows[0, tap], rows[1, tap])
    return sums


@kernel
def _inner(first: Array, second: Array) -> complex:
    total = np.complex64(0)
    for index in range(len(second)):
        total += first[index].conjugate() * second[index]
    return total


@kernel
def covariances(parts: Array, sent: Array, memory: int) -> tuple[Array, Array, Array]:
    """Windows with windows, windows with symbols, and symbols with symbols: means over the frame.

    Few are summed. The others are the same sums moved by a symbol, with their two ends mended.
    """
    skip, count = memory - 1, len(sent)
    halves = np.empty((2, parts.shape[1] // 2), np.complex64)  # The even samples, and the odd.
    for index in range(parts.shape[1]):
        halves[index & 1, index >> 1] = complex(parts[0, index], parts[1, index])
    own = np.empty((TAPS, TAPS), np.complex128)
    cross = np.empty((TAPS, memory), np.complex128)
    symbols = np.empty((memory, memory), np.complex128)
    for column in range(3):
        values = halves[column, :count].copy() if column < 2 else sent.copy()
        values[:skip].fill(0)
        sums = correlate(parts, values, count)
        for tap in range(TAPS):
            (own if column < 2 else cross)[tap, column % 2] = sums[0, tap]
    for column in range(TAPS):
        for row in range(column, TAPS):
            if column >= 2:
                one, other = halves[row & 1, row // 2 - 1 :], halves[column & 1, column // 2 - 1 :]
                ends = one[count].conjugate() * other[count] - one[skip].conjugate() * other[skip]
                own[row, column] = own[row - 2, column - 2] + ends
            own[column, row] = own[row, column].conjugate()
    for age in range(memory):
        older = sent[skip - age : count - age]
        for row in range(TAPS if age else 0):
            one = halves[row & 1, row // 2 :]
            if row >= TAPS - 2:
                cross[row, age] = _inner(one[skip:], older)
            else:
                ends = one[skip].conjugate() * older[0] - one[count].conjugate() * sent[count - age]
                cross[row, age] = cross[row + 2, age - 1] + ends
        symbols[age, 0] = _inner(older, sent[skip:])
    for column in range(memory):
        for row in range(column, memory):
            if column:
                gained = sent[skip - row].conjugate() * sent[skip - column]
                lost = sent[count - row].conjugate() * sent[count - column]
                symbols[row, column] = symbols[row - 1, column - 1] + gained - lost
            symbols[column, row] = symbols[row, column].conjugate()
    return own / (count - skip), cross / (count - skip), symbols / (count - skip)
