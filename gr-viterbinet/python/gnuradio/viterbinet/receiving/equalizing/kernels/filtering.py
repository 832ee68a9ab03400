"""Kernels that move samples: scaling and blanking, filtering, and removing the carrier."""

import math

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from ....trellis.simd import WIDTH, load, store
from ....trellis.simd_sums import plus, times, total_of
from . import CENTRE, TAPS
from .lanes import minus

_MAX_SIZE = 1e30  # More is no signal, and would overflow a filter's sums.


@kernel
def load_rows(
    samples: Array, first: int, count: int, phases: int, scale: float, limit: float
) -> tuple[Array, Array, int, int]:
    """`count` scaled rows from sample `first` on: zero if absent, NaN, or above `limit` in power.

    Also True for each sample so removed, in shape (phases, rows); their number; and the number
    above the limit.
    """
    rows, removed = np.empty((phases, 2, count), np.float32), np.empty((phases, count), np.bool_)
    gain, ceiling, zero = np.float32(scale), np.float32(limit), np.float32(0)
    gone = loud = 0
    for phase in range(phases):
        place = np.uint64(first + phase)
        for row in range(count):
            sample = samples[place] if place < np.uint64(len(samples)) else np.complex64(np.nan)
            rows[phase, 0, row], rows[phase, 1, row] = sample.real, sample.imag
            place += np.uint64(phases)
        for row in range(count):
            real, imag = gain * rows[phase, 0, row], gain * rows[phase, 1, row]
            power = real * real + imag * imag
            rows[phase, 0, row] = real if power <= ceiling else zero
            rows[phase, 1, row] = imag if power <= ceiling else zero
            removed[phase, row] = not power <= ceiling
            gone, loud = gone + (not power <= ceiling), loud + (power > ceiling)
    return rows, removed, gone, loud


@kernel
def add_product(out: Array, factor: complex, values: Array, first: int) -> None:
    """`out += factor * values[first:]`, both planar."""
    real, imag = np.float32(factor.real), np.float32(factor.imag)
    count, second = out.shape[1], first + values.shape[1]
    for index in range(0, count - WIDTH + 1, WIDTH):
        reals, imags = load(values, first + index), load(values, second + index)
        store(out, index, plus(load(out, index), minus(times(reals, real), times(imags, imag))))
        added = plus(times(imags, real), times(reals, imag))
        store(out, count + index, plus(load(out, count + index), added))
    for index in range(count - count % WIDTH, count):
        along, across = values[0, first + index], values[1, first + index]
        out[0, index] += real * along - imag * across
        out[1, index] += real * across + imag * along


@kernel
def filter_rows(rows: Array, taps: Array, frequency: float) -> Array:
    """Planar output t is the sum of `taps`, of shape (phases, N), on rows t onward.

    The taps are moved to the carrier's `frequency`, in radians a symbol, about tap `CENTRE`.
    """
    out = np.zeros((2, rows.shape[2] - taps.shape[1] + 1), np.float32)
    turn = complex(math.cos(frequency * CENTRE), math.sin(frequency * CENTRE))
    step = complex(math.cos(frequency), -math.sin(frequency))
    for tap in range(taps.shape[1]):
        for phase in range(len(rows)):
            if taps[phase, tap] != 0:
                add_product(out, taps[phase, tap] * turn, rows[phase], tap)
        turn *= step
    return out


@kernel
def output_weights(weights: Array, removed: Array, forward: Array, ratio: float) -> None:
    """From 1 to the noise's part of each output's error. A removed sample costs `ratio` noises."""
    for phase in range(len(removed)):
        for row in range(removed.shape[1]):
            if removed[phase, row]:
                for tap in range(max(row - len(weights) + 1, 0), min(row + 1, TAPS)):
                    value = forward[phase, tap]
                    added = ratio * (value.real * value.real + value.imag * value.imag)
                    weights[row - tap] /= 1 + weights[row - tap] * added


@kernel
def turn_rows(rows: Array, knots: Array, first: float, spacing: int, frequency: float) -> Array:
    """Remove a phase that is `knots[k]` at row `first + k * spacing`, and straight in between.

    Beyond the knots it advances by `frequency` radians a row.
    """
    count = rows.shape[2]
    turns, turned, start = np.empty((2, count), np.float32), np.empty_like(rows), 0
    phase = knots[0] - frequency * first
    turn = complex(math.cos(phase), -math.sin(phase))
    for knot in range(len(knots) + 1):
        end, advance = count, frequency
        if knot < len(knots):
            end = min(int(first) + 1 + knot * spacing, count)
            advance = (knots[knot] + frequency / 2 - phase) / (end - start)
        square = advance * advance  # A series is as good as a sine here, and far quicker.
        step = complex(1 - square / 2 * (1 - square / 12), advance * (square / 6 - 1))
        for row in range(np.uint64(start), np.uint64(end)):
            turns[0, row], turns[1, row] = turn.real, turn.imag
            turn *= step
        phase, start = phase + advance * (end - start), end
    for part in range(len(rows)):
        for row in range(count):
            real, imag = rows[part, 0, row], rows[part, 1, row]
            turned[part, 0, row] = real * turns[0, row] - imag * turns[1, row]
            turned[part, 1, row] = real * turns[1, row] + imag * turns[0, row]
    return turned


@kernel
def inner(first: Array, first_start: int, second: Array, second_start: int, count: int) -> complex:
    """The sum of conj(first) * second over `count` planar values, each from its own start."""
    real = imag = 0.0
    if count >= WIDTH:
        real_sums = imag_sums = times(load(first, first_start), 0)
        for index in range(0, count - WIDTH + 1, WIDTH):
            one, other = first_start + index, second_start + index
            reals, imags = load(first, one), load(first, one + first.shape[1])
            alongs, acrosses = load(second, other), load(second, other + second.shape[1])
            real_sums = plus(real_sums, plus(times(reals, alongs), times(imags, acrosses)))
            imag_sums = plus(imag_sums, minus(times(reals, acrosses), times(imags, alongs)))
        real, imag = total_of(real_sums), total_of(imag_sums)
    total = complex(real, imag)
    for index in range(max(count, 0) // WIDTH * WIDTH, count):
        one, other = first_start + index, second_start + index
        total += complex(first[0, one], -first[1, one]) * complex(
            second[0, other], second[1, other]
        )
    return total


@kernel
def power_of(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def without_impulses(samples: Array, ratio: float) -> Array:
    """Planar I/Q of all but two oversampled samples at each end.

    One that is not finite, or has `ratio` times the size of each of its four nearest neighbours,
    becomes the mean of the nearest two, or else zero.
    """
    planar = np.empty((2, max(len(samples) - 4, 0)), np.float32)
    for index in range(planar.shape[1]):
        before, value, after = samples[index + 1], samples[index + 2], samples[index + 3]
        near = max(abs(before.real) + abs(before.imag), abs(after.real) + abs(after.imag))
        size = abs(value.real) + abs(value.imag)
        if not size < _MAX_SIZE or size > ratio * near:
            far = max(power_of(samples[index]), power_of(samples[index + 4]))
            if not size < _MAX_SIZE or size * size > ratio * ratio * far:
                value = (before + after) * np.float32(0.5)
                value = value if abs(value.real) + abs(value.imag) < _MAX_SIZE else np.complex64(0)
        planar[0, index], planar[1, index] = value.real, value.imag
    return planar
