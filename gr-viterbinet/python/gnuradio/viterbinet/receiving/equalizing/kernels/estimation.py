"""Kernels that estimate the channel by least squares. Taps have shape (phases, N)."""

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from . import CENTRE, TAPS
from .filtering import add_product, inner, power_of

_SWEEPS = 5
# A tap is kept if its power is this many times its variance. Less lets noise in as taps, and more
# loses weak echoes.
_SIGNIFICANT = 3.5
_OUTLIER = 10.0  # Noise powers. Gaussian noise exceeds this once in 22,000 samples.


@kernel
def residuals_of(
    rows: Array, removed: Array, sent: Array, taps: Array, first: int, last: int
) -> tuple[Array, int, float, int]:
    """What `taps` leave of the rows from `first` to `last`, with outliers clipped.

    It is zero in silence and for removed samples, and ends with the last symbol that is not silent.
    Also the number of samples that count, their robust mean power, and the number of outliers.
    """
    while last > first and sent[0, last - 1 - CENTRE] == 0 and sent[1, last - 1 - CENTRE] == 0:
        last -= 1
    phases, count, valid = len(rows), max(last - first, 0), 0
    left, powers = np.zeros((phases, 2, count), np.float32), np.empty(phases * count, np.float32)
    reals, imags = sent[0, first - CENTRE :], sent[1, first - CENTRE :]
    for phase in range(phases):
        out, gone, own = left[phase], removed[phase, first:], powers[phase * count :]
        add_product(out, 1 + 0j, rows[phase], first)
        for tap in range(TAPS):
            if taps[phase, tap] != 0:
                add_product(out, -taps[phase, tap], sent, first - tap)
        for row in range(count):
            counts = (not gone[row]) & ((reals[row] != 0) | (imags[row] != 0))
            real, imag = out[0, row] * np.float32(counts), out[1, row] * np.float32(counts)
            out[0, row], out[1, row], own[row] = real, imag, real * real + imag * imag
            valid += counts
    level = np.float32(1e30)
    for _ in range(4):
        total, ceiling = np.float32(0), np.float32(4) * level
        for index in range(len(powers)):
            total += powers[index] if powers[index] < ceiling else ceiling
        level = np.float32(total / max(valid, 1) / 0.98)  # Clipping takes 2% of Gaussian noise.
    outliers, ceiling = 0, np.float32(_OUTLIER) * level
    for phase in range(phases):
        for row in range(count):
            if powers[np.uint64(phase * count + row)] > ceiling:
                factor = np.sqrt(ceiling / 4 / powers[phase * count + row])
                left[phase, 0, row] *= factor
                left[phase, 1, row] *= factor
                outliers += 1
    return left, valid, level, outliers


@kernel
def normal_equations(
    left: Array, sent: Array, taps: Array, first: int
) -> tuple[Array, Array, float, float, int]:
    """The Gram matrix and right-hand side for the taps, from `residuals_of`.

    Then, over the taps that are not zero: the output power by which the best taps differ from
    `taps`, that by which those of the block's two halves differ, and the number of these taps.
    """
    phases, count = len(left), left.shape[2]
    gram, cross = np.empty((TAPS, TAPS), np.complex128), np.empty((phases, TAPS), np.complex128)
    half, last = count // 2, first + count
    for lag in range(TAPS):
        total = inner(sent, first, sent, first - lag, count)
        for tap in range(TAPS - lag):
            gram[tap, tap + lag], gram[tap + lag, tap] = total, total.conjugate()
            if tap + lag < TAPS - 1:
                total += _product(sent, first - 1 - tap, lag) - _product(sent, last - 1 - tap, lag)
    moved, drift, active = 0.0, 0.0, 0
    for phase in range(phases):
        for tap in range(TAPS):
            early = inner(sent, first - tap, left[phase], 0, half)
            late = inner(sent, first - tap + half, left[phase], half, count - half)
            total = early + late
            if taps[phase, tap] != 0:
                moved, drift = moved + power_of(total), drift + power_of(early - late)
                active += 1
            for other in range(TAPS):
                total += gram[tap, other] * taps[phase, other]
            cross[phase, tap] = total
    scale = 1 / (gram[CENTRE, CENTRE].real * count * phases + 1e-30)
    return gram, cross, moved * scale, 4 * drift * scale, active


@kernel
def _product(sent: Array, place: int, lag: int) -> complex:
    newer = complex(sent[0, place], -sent[1, place])
    return newer * complex(sent[0, place - lag], sent[1, place - lag])


@kernel
def solve_sparse(gram: Array, cross: Array, start: Array, noise: float) -> Array:
    """Least squares by coordinate descent from `start`, with the non-negative garrote on each tap.

    What the symbols do not excite, as in a run of zeros, stays as it was.
    """
    taps, size = start.copy(), len(gram)
    for phase in range(len(taps)):
        for _ in range(_SWEEPS):
            moved = 0.0
            for tap in range(size):
                weight, pull = gram[tap, tap].real + 1e-9, cross[phase, tap]
                for other in range(size):
                    pull -= gram[tap, other] * taps[phase, other]
                value = taps[phase, tap] + pull * (1 / weight)
                value *= max(1 - _SIGNIFICANT * noise / (weight * power_of(value) + 1e-30), 0.0)
                moved += weight * power_of(value - taps[phase, tap])
                taps[phase, tap] = value
            if moved < noise:
                break
    return taps


@kernel
def autocorrelation(left: Array) -> Array:
    """Sums of conj(sample) * later sample, at lags of 0 to `TAPS` symbols in single samples."""
    phases, count = len(left), left.shape[2]
    sums = np.zeros(TAPS * phases, np.complex128)
    for lag in range(len(sums)):
        for phase in range(phases):
            rows, other = divmod(phase + lag, phases)
            sums[lag] += inner(left[phase], 0, left[other], min(rows, count), count - rows)
    return sums


@kernel
def best_match(old: Array, new: Array, gram: Array) -> tuple[int, complex, float, float]:
    """The shift and gain for which tap `shift + k` of `old` is most like tap k of `new`.

    Also their normalised correlation, from 0 to 1, and the energy of the difference under `gram`.
    """
    phases, size = new.shape
    shift, gain, most, old_power, new_power = 0, 0j, -1.0, 1e-30, 1e-30
    for phase in range(phases):
        for tap in range(TAPS):
            old_power += power_of(old[phase, tap])
        for tap in range(size):
            new_power += power_of(new[phase, tap])
    for trial in range(1 - size, TAPS):
        total = 0j
        for phase in range(phases):
            for tap in range(max(-trial, 0), min(size, TAPS - trial)):
                total += old[phase, trial + tap].conjugate() * new[phase, tap]
        if power_of(total) > most:
            shift, gain, most = trial, total * (1 / old_power), power_of(total)
    misfit, difference = 0.0, np.empty(size, np.complex128)
    for phase in range(phases):
        for tap in range(size):
            inside = 0 <= shift + tap < TAPS
            difference[tap] = new[phase, tap] - (gain * old[phase, shift + tap] if inside else 0j)
        for tap in range(size):
            for other in range(size):
                misfit += (difference[tap].conjugate() * gram[tap, other] * difference[other]).real
    return shift, gain, most / (old_power * new_power), misfit
