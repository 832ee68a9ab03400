"""Kernels on a burst's windows: the `TAPS` samples that an equalizer sees for each symbol."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.shortening import Moments
from .bursts import TAPS


@kernel
def filter_at(planar: Array, start: int, taps: Array) -> complex:
    """`TAPS` samples from `start` on, times the taps. Both arrays are planar I/Q."""
    real = imag = np.float32(0)
    for tap in range(TAPS):
        index = np.uint64(start + tap)
        real += taps[0, tap] * planar[0, index] - taps[1, tap] * planar[1, index]
        imag += taps[0, tap] * planar[1, index] + taps[1, tap] * planar[0, index]
    return complex(real, imag)


@kernel
def add_window(taps: Array, factor: complex, planar: Array, start: int) -> None:
    """Add `factor` times the conjugates of the `TAPS` samples from `start` on."""
    for tap in range(TAPS):
        real, imag = planar[0, np.uint64(start + tap)], planar[1, np.uint64(start + tap)]
        taps[0, tap] += factor.real * real + factor.imag * imag
        taps[1, tap] += factor.imag * real - factor.real * imag


def convolve(sent: Array, taps: Array) -> Array:
    """The first `len(sent)` outputs. Both are complex64."""
    result = taps[0] * sent
    for age in range(1, len(taps)):
        result[age:] += taps[age] * sent[:-age]
    return np.asarray(result)


def apply_taps(planar: Array, taps: Array, segment: int) -> Array:
    """Filter each `segment` symbols with their row of `taps`: complex, of shape (rows, TAPS)."""
    samples = np.empty((planar.shape[1] - TAPS) // 2, np.complex64)
    _apply_taps(
        planar, np.ascontiguousarray(taps), segment, np.empty((2, TAPS), np.float32), samples
    )
    return samples


def correlate(planar: Array, values: Array, segment: int) -> Array:
    """Each segment's sum of a value times the conjugate of its window: shape (segments, TAPS)."""
    sums = np.empty((-(-len(values) // segment), TAPS), np.complex128)
    _correlate(planar, values, segment, np.empty((2, TAPS), np.float32), sums)
    return sums


def covariances(planar: Array, sent: Array, memory: int, ridge: float) -> Moments:
    """Those of the windows and the last `memory` symbols, as means over the frame.

    Few are summed. The others are the same sums moved by a symbol, with the ends corrected.
    """
    skip, count = memory - 1, len(sent)
    samples = np.empty(planar.shape[1], np.complex64)
    samples.real, samples.imag = planar
    own, cross = np.empty((TAPS, TAPS), complex), np.empty((TAPS, memory), complex)
    among = np.empty((memory, memory), complex)
    halves = samples.reshape(-1, 2).T.copy()  # The even samples, and the odd.
    tail = halves[:, TAPS // 2 - 1 + skip : TAPS // 2 - 1 + count]
    for age in range(memory):
        older = sent[skip - age : count - age]
        cross[-2:, age] = np.vdot(tail[0], older), np.vdot(tail[1], older)
        among[age, 0] = np.vdot(older, sent[skip:])
    for column, values in ((own[:, 0], halves[0]), (own[:, 1], halves[1]), (cross[:, 0], sent)):
        values = values[:count].copy()
        values[:skip] = 0
        column[:] = correlate(planar, values, count)[0]
    _complete(samples, sent, own, cross, among)
    for square in (own, among):
        square.reshape(-1)[:: len(square) + 1] += ridge * (count - skip)
    return Moments(own / (count - skip), cross / (count - skip), among / (count - skip))


@kernel
def _apply_taps(planar: Array, taps: Array, segment: int, rows: Array, samples: Array) -> None:
    for row in range(len(taps)):
        for tap in range(TAPS):
            rows[0, tap], rows[1, tap] = taps[row, tap].real, taps[row, tap].imag
        for step in range(row * segment, min((row + 1) * segment, len(samples))):
            samples[step] = filter_at(planar, 2 * step, rows)


@kernel
def _correlate(planar: Array, values: Array, segment: int, rows: Array, sums: Array) -> None:
    for row in range(len(sums)):
        for tap in range(TAPS):
            rows[0, tap] = rows[1, tap] = 0
        for step in range(row * segment, min((row + 1) * segment, len(values))):
            add_window(rows, values[step], planar, 2 * step)
        for tap in range(TAPS):
            sums[row, tap] = complex(rows[0, tap], rows[1, tap])


@kernel
def _complete(samples: Array, sent: Array, own: Array, cross: Array, among: Array) -> None:
    """From the first two columns of `own`, the last two rows of `cross` and the first columns."""
    skip, count = len(among) - 1, len(sent)
    for column in range(TAPS):
        for row in range(column, TAPS):
            if column >= 2:
                gained = samples[2 * count + row - 2].conjugate() * samples[2 * count + column - 2]
                lost = samples[2 * skip + row - 2].conjugate() * samples[2 * skip + column - 2]
                own[row, column] = own[row - 2, column - 2] + gained - lost
            own[column, row] = own[row, column].conjugate()
    for column in range(skip + 1):
        for row in range(TAPS - 2 if column else 0):
            gained = samples[2 * skip + row].conjugate() * sent[skip - column]
            lost = samples[2 * count + row].conjugate() * sent[count - column]
            cross[row, column] = cross[row + 2, column - 1] + gained - lost
        for row in range(column, skip + 1):
            if column:
                gained = sent[skip - row].conjugate() * sent[skip - column]
                lost = sent[count - row].conjugate() * sent[count - column]
                among[row, column] = among[row - 1, column - 1] + gained - lost
            among[column, row] = among[row, column].conjugate()
