"""Kernels that find a known preamble through an unknown channel, at any gain and offset."""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel

BLOCK = 64  # Outliers are judged against blocks of this many samples.
SPAN = 8  # The taps over which a preamble's echoes are gathered.

_WHITENING_TAPS = 3  # Enough to null a tone. Each one more takes a symbol from the preamble.


@kernel
def clip_outliers(values: Array) -> Array:
    """Clip just beyond the quartiles of the three nearest blocks, so impulses count little."""
    blocks = len(values) // BLOCK
    clipped = np.empty(blocks * BLOCK)
    lows, highs = np.empty(blocks), np.empty(blocks)
    finite = np.empty(BLOCK, np.float32)
    for block in range(blocks):
        for index in range(BLOCK):
            value = values[block * BLOCK + index]
            finite[index] = value if np.isfinite(value) else 0
        low, high = np.float32(-np.inf), np.float32(-np.inf)
        for value in finite:  # Counting ranks vectorises; sorting does not.
            below = np.int32(0)
            for index in range(BLOCK):
                below = np.int32(below + (finite[index] < value))
            low = max(low, value) if below <= BLOCK // 4 else low
            high = max(high, value) if below < 3 * BLOCK // 4 else high
        lows[block], highs[block] = low - (high - low) / 8, high + (high - low) / 8
        clipped[block * BLOCK : (block + 1) * BLOCK] = finite
    for block in range(blocks):
        before, after = max(block - 1, 0), min(block + 1, blocks - 1)
        low = min(lows[before], lows[block], lows[after])
        high = max(highs[before], highs[block], highs[after])
        for index in range(block * BLOCK, (block + 1) * BLOCK):
            clipped[index] = min(max(clipped[index], low), high)
    return clipped


@kernel
def _add_correlation(total: Array, values: Array, pattern: Array) -> None:
    for start in range(len(total)):
        window, value = values[start : start + len(pattern)], 0.0
        for index in range(len(pattern)):
            value += window[index] * pattern[index]
        total[start] += value


@kernel
def _add_variation(total: Array, values: Array, length: int) -> None:
    """Each window's sum of squares about its mean, restarted every block so no error builds up."""
    for first in range(0, len(total), BLOCK):
        plain, squares = 0.0, 0.0
        for value in values[first : first + length - 1]:
            plain, squares = plain + value, squares + value * value
        peak = 0.0
        for start in range(first, min(first + BLOCK, len(total))):
            newest, oldest = values[start + length - 1], values[start]
            plain, squares = plain + newest, squares + newest * newest
            peak = max(peak, squares)
            total[start] += squares - plain * plain / length + 1e-12 * peak
            plain, squares = plain - oldest, squares - oldest * oldest


@kernel
def normalised_correlations(real: Array, imag: Array, pattern: Array) -> Array:
    """The squared, normalised correlation of each window with the pattern: from 0 to 1.

    `pattern` has shape (2, length): real and imaginary parts, with zero mean and unit norm.
    `imag` is empty for real samples.
    """
    length = pattern.shape[1]
    in_phase, quadrature, variation = np.zeros((3, len(real) - length + 1))
    _add_correlation(in_phase, real, pattern[0])
    _add_variation(variation, real, length)
    if len(imag):
        _add_correlation(quadrature, imag, pattern[0])
        _add_variation(variation, imag, length)
        if pattern[1].any():
            _add_correlation(in_phase, imag, pattern[1])
            _add_correlation(quadrature, real, -pattern[1])
    for start in range(len(variation)):
        power = in_phase[start] ** 2 + quadrature[start] ** 2
        in_phase[start] = power / (variation[start] + 1e-300)
    return in_phase


@kernel
def peaks(correlations: Array, first: int, last: int, threshold: float) -> Array:
    """Places from `first` to `last` whose `SPAN` correlations sum to more than any neighbour's."""
    sums = np.zeros(len(correlations) - SPAN + 1)
    for lag in range(SPAN):
        for start in range(len(sums)):
            sums[start] += correlations[start + lag]
    found = np.empty((last - first) // SPAN + 1, np.int64)
    count = 0
    for start in range(first, last):
        if sums[start] > threshold:
            wins = True
            for distance in range(1, 2 * SPAN):
                wins &= (
                    sums[start] > sums[start - distance] and sums[start] >= sums[start + distance]
                )
            if wins:
                found[count] = start
                count += 1
    return found[:count]


@kernel
def whitened_correlation(real: Array, imag: Array, points: Array, start: int) -> float:
    """The normalised correlation of the whitened samples with the preamble, over `SPAN` delays.

    It runs from 0 to 1. `points` is the preamble, and begins at sample `start`. Tones, and data or
    noise with a coloured spectrum, can correlate with a preamble by chance: whitened, they do not.
    """
    rows, known = len(points) - SPAN + 1, 1 + _WHITENING_TAPS
    columns = np.empty((known + SPAN + 1, rows), np.complex128)
    for row in range(rows):
        columns[0, row] = 1
        for age in range(known):
            place = start + SPAN - 1 + row - age
            columns[age if age else -1, row] = complex(real[place], imag[place] if len(imag) else 0)
        for age in range(SPAN):
            columns[known + age, row] = points[SPAN - 1 + row - age]
    energies = np.array([_inner(column, column).real for column in columns])
    unpredicted = 0.0
    for index in range(known + SPAN):  # Gram-Schmidt: the last column ends as the residual.
        if index == known:
            unpredicted = _inner(columns[-1], columns[-1]).real
        energy = _inner(columns[index], columns[index]).real
        if energy > 1e-13 * energies[index]:
            for later in range(index + 1, len(columns)):
                factor = _inner(columns[index], columns[later]) / energy
                for row in range(rows):
                    columns[later, row] -= factor * columns[index, row]
    if unpredicted <= 1e-12 * energies[-1]:
        return 0.0
    return 1 - _inner(columns[-1], columns[-1]).real / unpredicted


@kernel
def _inner(first: Array, second: Array) -> complex:
    total = 0j
    for index in range(len(first)):
        total += first[index].conjugate() * second[index]
    return total
