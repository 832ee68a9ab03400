"""Kernels that move samples: scaling and blanking, filtering, and removing the carrier."""

import math

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from ....dsp.carrier import KNOT_SYMBOLS
from ....trellis.simd import WIDTH, load, store
from ....trellis.simd_sums import plus, times
from . import CENTRE, TAPS
from .lanes import times_j


@kernel
def power_of(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def scaled(value: complex, factor: float) -> complex:
    """Numba would make the factor complex first."""
    return complex(factor * value.real, factor * value.imag)


@kernel
def sliding_dot(values: Array, taps: Array) -> Array:
    """Output t is the sum of `taps[k] * values[t + k]`. Any filter or correlation is this."""
    count, half = len(values) - len(taps) + 1, WIDTH // 2
    out = np.zeros(count, np.complex64)
    for start in range(0, count if count >= WIDTH else 0, WIDTH):
        first = min(start, count - WIDTH)
        early = early_j = late = late_j = times(load(out, 0), 0)
        for tap in range(len(taps)):
            one, other = load(values, first + tap), load(values, first + half + tap)
            real, imag = taps[tap].real, taps[tap].imag
            early, early_j = plus(early, times(one, real)), plus(early_j, times(one, imag))
            late, late_j = plus(late, times(other, real)), plus(late_j, times(other, imag))
        store(out, first, plus(early, times_j(early_j)))
        store(out, first + half, plus(late, times_j(late_j)))
    for index in range(count if count < WIDTH else 0):
        for tap in range(len(taps)):
            out[index] += taps[tap] * values[index + tap]
    return out


@kernel
def load_rows(
    samples: Array, first: int, count: int, phases: int, scale: float, limit: float
) -> tuple[Array, Array, int]:
    """`count` scaled rows from sample `first` on: zero if absent, NaN, or above `limit` in power.

    Also True for each sample so removed, and the number above the limit.
    """
    rows, removed = np.empty((phases, count), np.complex64), np.empty((phases, count), np.bool_)
    gain, ceiling, loud = np.float32(scale), np.float32(limit), 0
    for phase in range(phases):
        for row in range(count):
            place = np.uint64(first + phase + row * phases)
            sample = samples[place] if place < np.uint64(len(samples)) else np.complex64(np.nan)
            sample = scaled(sample, gain)
            power = power_of(sample)
            rows[phase, row] = sample if power <= ceiling else np.complex64(0)
            removed[phase, row], loud = not power <= ceiling, loud + (power > ceiling)
    return rows, removed, loud


@kernel
def filter_rows(
    rows: Array, removed: Array, forward: Array, frequency: float, ratio: float
) -> tuple[Array, Array]:
    """The `forward` filter's output, with its taps moved to the carrier's `frequency`.

    Also how far each output counts, from 0 to 1, if a removed sample costs `ratio` noise powers.
    """
    count, taps = rows.shape[1] - TAPS + 1, np.empty(TAPS, np.complex64)
    out, weights = np.zeros(count, np.complex64), np.ones(count, np.float32)
    step = complex(math.cos(frequency), -math.sin(frequency))
    for phase in range(len(rows)):
        turn = complex(math.cos(frequency * CENTRE), math.sin(frequency * CENTRE))
        for tap in range(TAPS):
            taps[tap], turn = forward[phase, tap] * turn, turn * step
        part = sliding_dot(rows[phase], taps)
        for row in range(count):
            out[row] += part[row]
        for row in range(rows.shape[1]):
            if removed[phase, row]:
                for tap in range(max(row - count + 1, 0), min(row + 1, TAPS)):
                    weights[row - tap] /= 1 + weights[row - tap] * ratio * power_of(taps[tap])
    return out, weights


@kernel
def follow_knots(filtered: Array, phases: Array, knots: Array, frequency: float) -> None:
    """Put the smoothed phase in place of the PLL's, in `phases` and in `filtered`.

    The `knots` cover the symbols from `TAPS` on. Beyond them the phase advances by `frequency`.
    """
    first, last = TAPS + (KNOT_SYMBOLS - 1) / 2, len(knots) - 1
    for step in range(len(phases)):
        place = (step - first) / KNOT_SYMBOLS
        knot = np.uint64(min(max(int(place), 0), last))
        is_between = 0 < place < last
        slope = knots[knot + np.uint64(1)] - knots[knot] if is_between else frequency * KNOT_SYMBOLS
        phase = knots[knot] + slope * (place - knot)
        change, phases[step] = np.float32(phase - phases[step]), phase
        square = change * change  # A series is as good as a sine here, and far quicker.
        filtered[step] *= complex(1 - square / 2, change * (square / 6 - 1))
