"""Kernels that estimate the channel by least squares. Taps have shape (phases, N)."""

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from . import CENTRE, TAPS
from .filtering import power_of, sliding_dot

_SWEEPS = 5
# A tap is kept if its power is this many times its variance. Less lets noise in as taps, and more
# loses weak echoes.
_SIGNIFICANT = 3.5
_OUTLIER = 10.0  # Noise powers. Gaussian noise exceeds this once in 22,000 samples.


@kernel
def residuals_of(
    rows: Array, removed: Array, sent: Array, taps: Array
) -> tuple[Array, int, float, int]:
    """What `taps` leave of the rows, with outliers clipped. `sent` starts `TAPS - 1` sooner.

    It is zero in silence and for removed samples. Also the number of samples that count, their
    robust mean power, and the number of outliers.
    """
    left, powers = np.empty(rows.shape, np.complex64), np.empty(rows.size, np.float32)
    (phases, count), valid, backwards = rows.shape, 0, np.empty(TAPS, np.complex64)
    for phase in range(phases):
        for tap in range(TAPS):
            backwards[tap] = taps[phase, TAPS - 1 - tap]
        model = sliding_dot(sent, backwards)
        for row in range(count):
            counts = not removed[phase, row] and sent[row + TAPS - 1 - CENTRE] != 0
            left[phase, row] = rows[phase, row] - model[row] if counts else np.complex64(0)
            powers[phase * count + row], valid = power_of(left[phase, row]), valid + counts
    level = np.float32(1e30)
    for _ in range(4):
        total, ceiling = np.float32(0), np.float32(4) * level
        for index in range(len(powers)):
            total += powers[index] if powers[index] < ceiling else ceiling
        level = np.float32(total / max(valid, 1) / 0.98)  # Clipping takes 2% of Gaussian noise.
    outliers, ceiling = 0, np.float32(_OUTLIER) * level
    for index in range(len(powers)):
        if powers[index] > ceiling:
            left[index // count, index % count] *= np.sqrt(ceiling / 4 / powers[index])
            outliers += 1
    return left, valid, level, outliers


@kernel
def normal_equations(
    left: Array, sent: Array, conjugate: Array, taps: Array
) -> tuple[Array, Array, float]:
    """The Gram matrix and right-hand side for the taps, from `residuals_of`.

    Then the output power by which the best taps differ from `taps`, over those that are not zero.
    """
    (phases, count), last = left.shape, TAPS - 1
    gram, cross = np.empty((TAPS, TAPS), np.complex128), np.empty((phases, TAPS), np.complex128)
    sums = sliding_dot(sent, conjugate[last:])
    for lag in range(TAPS):  # Down a diagonal, the sum moves back by a symbol at each step.
        total = np.complex128(sums[last - lag])
        for tap in range(TAPS - lag):
            gram[tap, tap + lag], gram[tap + lag, tap] = total, total.conjugate()
            gained, lost = last - 1 - tap, last - 1 - tap + count
            total += conjugate[gained] * sent[gained - lag] - conjugate[lost] * sent[lost - lag]
    moved = 0.0
    for phase in range(phases):
        sums = sliding_dot(conjugate, left[phase])
        for tap in range(TAPS):
            moved += power_of(sums[last - tap]) if taps[phase, tap] != 0 else 0.0
            cross[phase, tap] = sums[last - tap]
            for other in range(TAPS):
                cross[phase, tap] += gram[tap, other] * taps[phase, other]
    return gram, cross, moved / (gram[CENTRE, CENTRE].real * count * phases + 1e-30)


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
