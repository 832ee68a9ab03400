"""Kernels that find a training sequence, and fit the channel and the carrier offset to it."""

import math

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from .filtering import add_product, inner, power_of

_OUTLIER = 7.0  # Times the mean power of what the fit leaves.
_PATH = (
    0.15  # Of the strongest path's power. Any lower, and the sequence's sidelobes pass as paths.
)
_ROUNDS = 5


@kernel
def correlation_peaks(rows: Array, pattern: Array, threshold: float) -> Array:
    """The rows where the normalised correlation, from 0 to 1, rises above `threshold`.

    `pattern` is the sequence's conjugate at unit energy.
    """
    length, sums = len(pattern), np.zeros((2, rows.shape[2] - len(pattern) + 1), np.float32)
    for tap in range(length):
        add_product(sums, pattern[tap], rows[0], tap)
    peaks, found, energy = np.empty(sums.shape[1], np.int64), 0, 0.0
    for row in range(rows.shape[2]):
        energy += power_of(np.complex128(complex(rows[0, 0, row], rows[0, 1, row])))
        if row >= length - 1:
            first = np.uint64(row - length + 1)
            power = sums[0, first] * sums[0, first] + sums[1, first] * sums[1, first]
            if power > threshold * abs(energy):
                peaks[found], found = first, found + 1
            energy -= power_of(np.complex128(complex(rows[0, 0, first], rows[0, 1, first])))
    return peaks[:found]


@kernel
def unit_scale(samples: Array, first: int, last: int) -> float:
    """The factor that makes the geometric mean power one, over some of these samples."""
    logs, count = 0.0, 0
    for index in range(max(first, 0), min(last, len(samples)), (last - first) // 32 | 1):
        real, imag = np.float64(samples[index].real), np.float64(samples[index].imag)
        if 0 < real * real + imag * imag < np.inf:
            logs, count = logs + math.log(real * real + imag * imag), count + 1
    return math.exp(-logs / max(2 * count, 1))


@kernel
def first_path(taps: Array) -> int:
    """The first tap within 6 dB of the strongest, at the first sampling phase."""
    first, most = 0, 0.0
    for tap in range(taps.shape[1] - 1, -1, -1):
        power = power_of(taps[0, tap])
        first, most = tap if 4 * power >= most else first, max(most, power)
    return first


@kernel
def locate(rows: Array, sequence: Array, span: int, reach: int) -> tuple[int, float]:
    """The row of the first of `span` taps that cover the paths, and the peak correlation, up to 1.

    The planar `sequence` is expected at row `span + reach`, give or take `reach`.
    """
    length, middle = sequence.shape[1], span + reach
    powers, peak, most, energy = np.zeros(2 * middle + 1), middle, 0.0, 1e-30
    for lag in range(len(powers)):
        for phase in range(len(rows)):
            powers[lag] += power_of(inner(sequence, 0, rows[phase], lag, length))
        score = powers[lag] * (1 - 0.01 * abs(lag - middle))  # A periodic sequence has many peaks.
        if abs(lag - middle) <= reach and score > most:
            peak, most = lag, score
    early = late = peak
    for distance in range(1, span - 2):
        if powers[peak + distance] > _PATH * powers[peak] and peak + distance - early < span - 2:
            late = peak + distance
        if powers[peak - distance] > _PATH * powers[peak] and late - peak + distance < span - 2:
            early = peak - distance
    for phase in range(len(rows)):
        energy += inner(rows[phase], peak, rows[phase], peak, length).real
    correlation = powers[peak] / (energy * inner(sequence, 0, sequence, 0, length).real)
    return (early + late) // 2 - (span - 1) // 2, correlation


@kernel
def fit_taps(
    rows: Array, removed: Array, first: int, design: Array, inverse: Array, frequency: float
) -> tuple[Array, float, float, float]:
    """Least-squares taps, with the carrier offset by Gauss-Newton steps and outliers filled in.

    Args:
        rows: The samples.
        removed: Ones for those that are missing.
        first: The row that `design` starts at.
        design: The symbols that each tap meets in each row: planar, shape (span, 2, N).
        inverse: The conjugate of its pseudo-inverse, in the same form.
        frequency: To start from, in radians a symbol.

    Returns:
        The taps at the middle row, the frequency, and the powers explained and left in a sample.
    """
    phases, (span, _, count) = len(rows), design.shape
    taps, turned = np.zeros((phases, span), np.complex128), np.empty((2, count), np.float32)
    model, is_out = np.zeros((phases, 2, count), np.float32), np.zeros((phases, count), np.bool_)
    misses, middle, signal, noise = np.zeros((phases, count)), (count - 1) / 2, 0.0, 0.0
    for _ in range(_ROUNDS):
        slope = signal = noise = 0.0
        used, step = 0, complex(math.cos(frequency), -math.sin(frequency))
        for phase in range(phases):
            turn = complex(math.cos(frequency * middle), math.sin(frequency * middle))
            for row in range(count):
                value = complex(rows[phase, 0, first + row], rows[phase, 1, first + row]) * turn
                is_out[phase, row] |= removed[phase, first + row]
                if is_out[phase, row]:
                    value = complex(model[phase, 0, row], model[phase, 1, row])
                turned[0, row], turned[1, row], turn = value.real, value.imag, turn * step
            for row in range(count):
                model[phase, 0, row] = model[phase, 1, row] = 0
            for tap in range(span):
                taps[phase, tap] = inner(inverse[tap], 0, turned, 0, count)
                add_product(model[phase], taps[phase, tap], design[tap], 0)
            for row in range(count):
                fitted = complex(model[phase, 0, row], model[phase, 1, row])
                miss = complex(turned[0, row], turned[1, row]) - fitted
                misses[phase, row], signal = power_of(miss), signal + power_of(fitted)
                if not is_out[phase, row]:
                    slope += (row - middle) * (miss * fitted.conjugate()).imag
                    noise, used = noise + misses[phase, row], used + 1
        signal, noise = signal / (phases * count) + 1e-30, noise / max(used, 1)
        is_clean = True
        for phase in range(phases):
            for row in range(count):
                is_out[phase, row] |= misses[phase, row] > _OUTLIER * noise + 1e-3 * signal
                is_clean &= not is_out[phase, row]
        change = slope / (signal * phases * (count * count * count / 12))
        frequency += change
        if is_clean and change * change * count * count * count * signal < 3 * noise:
            break
    return taps, frequency, signal if 2 * used > phases * count else 0.0, noise
