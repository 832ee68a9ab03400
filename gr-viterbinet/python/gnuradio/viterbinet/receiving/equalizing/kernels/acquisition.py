"""Kernels that find a training sequence, and fit the channel and the carrier offset to it."""

import math
from typing import Any

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from .filtering import load_rows, power_of, sliding_dot

_IMPULSE = 24.0  # Times the samples' geometric mean power, which is about half their mean.
_OUTLIER = 7.0  # Times the mean power of what the fit leaves.
_PATH = 0.15  # Of the strongest path's power. Any lower, and the sequence's sidelobes would pass.
_PEAK = 0.22  # The normalised correlation at which a search tries a fit. Lower tries more in vain.
_ROUNDS = 5


@kernel
def fit_sequence(
    samples: Array, first: int, phases: int, reach: int, frequency: float, tables: Any
) -> Any:
    """Fit a sequence that starts within `reach` rows of sample `first`, from this `frequency`.

    `tables` has the sequence, its conjugate, and the inverse of its Gram matrix. Returns the rows
    from `first` to the first tap and to the first path, the samples' scale, the normalised
    correlation, and the result of `_fit_taps`.
    """
    length, span = len(tables[0]), len(tables[2])
    margin, scale = span + reach, _unit_scale(samples, first, first + length * phases)
    first -= margin * phases
    rows, removed, _ = load_rows(samples, first, length + 2 * margin, phases, scale, _IMPULSE)
    row, correlation = _locate(rows, tables[1], span, reach)
    fit = _fit_taps(rows, removed, row + span - 1, tables, frequency)
    return row - margin, row - margin + first_path(fit[0]), scale, correlation, fit


@kernel
def correlation_peaks(
    samples: Array, first: int, count: int, phases: int, conjugate: Array
) -> Array:
    """Which of `count` rows from sample `first` on correlate with a sequence's `conjugate`."""
    length, energy, least = len(conjugate), 0.0, 0.0
    scale = _unit_scale(samples, first, first + (count + length - 1) * phases)
    # The level may be that of the gaps, so this limit only keeps the sums finite.
    row = load_rows(samples, first, count + length - 1, phases, scale, 1e12)[0][0]
    sums, is_peak = sliding_dot(row, conjugate), np.empty(count, np.bool_)
    for index in range(length):
        least += _PEAK * power_of(conjugate[index])
        energy += power_of(np.complex128(row[index - 1])) if index else 0.0
    for index in range(count):
        energy += power_of(np.complex128(row[index + length - 1]))
        is_peak[index] = power_of(sums[index]) > least * abs(energy)
        energy -= power_of(np.complex128(row[index]))
    return is_peak


@kernel
def _unit_scale(samples: Array, first: int, last: int) -> float:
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
def _locate(rows: Array, conjugate: Array, span: int, reach: int) -> tuple[int, float]:
    """The row of the first of `span` taps that cover the paths, and the peak correlation, up to 1.

    The sequence is expected at row `span + reach`, give or take `reach`.
    """
    middle = peak = span + reach
    powers, most, energy, own = np.zeros(2 * middle + 1), 0.0, 1e-30, 0.0
    for phase in range(len(rows)):
        for lag, total in enumerate(sliding_dot(rows[phase], conjugate)):
            powers[lag] += power_of(total)
    for lag in range(middle - reach, middle + reach + 1):
        score = powers[lag] * (1 - 0.01 * abs(lag - middle))  # A periodic sequence has many peaks.
        peak, most = (lag, score) if score > most else (peak, most)
    early = late = peak
    for distance in range(1, span - 2):
        if powers[peak + distance] > _PATH * powers[peak] and peak + distance - early < span - 2:
            late = peak + distance
        if powers[peak - distance] > _PATH * powers[peak] and late - peak + distance < span - 2:
            early = peak - distance
    for index in range(len(conjugate)):
        own += power_of(conjugate[index])
        for phase in range(len(rows)):
            energy += power_of(rows[phase, peak + index])
    return (early + late) // 2 - (span - 1) // 2, powers[peak] / (energy * own)


@kernel
def _fit_taps(
    rows: Array, is_out: Array, first: int, tables: Any, frequency: float
) -> tuple[Array, float, float, float]:
    """Least squares on the rows from `first` on, with the carrier offset by Gauss-Newton steps.

    Outliers join `is_out`, and the fit fills in for them. Returns the taps at the middle row, the
    frequency in radians a symbol, and the powers explained and left in a sample.
    """
    sequence, conjugate, inverse = tables
    phases, span, count = len(rows), len(inverse), len(sequence) - len(inverse) + 1
    taps, backwards = np.zeros((phases, span), np.complex128), np.empty(span, np.complex64)
    turned, misses = np.zeros((phases, count), np.complex64), np.zeros((phases, count))
    middle, signal, noise = (count - 1) / 2, 0.0, 0.0
    for _ in range(_ROUNDS):
        slope = signal = noise = 0.0
        used, step = 0, complex(math.cos(frequency), -math.sin(frequency))
        for phase in range(phases):
            turn = complex(math.cos(frequency * middle), math.sin(frequency * middle))
            for row in range(count):
                if not is_out[phase, first + row]:
                    turned[phase, row] = rows[phase, first + row] * turn
                turn *= step
            cross = sliding_dot(conjugate, turned[phase])
            for tap in range(span):
                total = np.complex64(0)
                for other in range(span):
                    total += inverse[tap, other] * cross[other]
                backwards[tap] = taps[phase, span - 1 - tap] = total
            for row, fitted in enumerate(sliding_dot(sequence, backwards)):
                miss, turned[phase, row] = turned[phase, row] - fitted, fitted
                misses[phase, row], signal = power_of(miss), signal + power_of(fitted)
                if not is_out[phase, first + row]:
                    slope += (row - middle) * (miss * fitted.conjugate()).imag
                    noise, used = noise + misses[phase, row], used + 1
        signal, noise, is_clean = signal / (phases * count) + 1e-30, noise / max(used, 1), True
        for phase in range(phases):
            for row in range(count):
                is_out[phase, first + row] |= misses[phase, row] > _OUTLIER * noise + 1e-3 * signal
                is_clean &= not is_out[phase, first + row]
        change = slope / (signal * phases * (count * count * count / 12))
        frequency += change
        if is_clean and change * change * count * count * count * signal < 3 * noise:
            break
    return taps, frequency, signal if 2 * used > phases * count else 0.0, noise
