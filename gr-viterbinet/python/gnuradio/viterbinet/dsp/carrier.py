"""The carrier's phase: a phase-locked loop for streams, and a smoother for whole frames."""

import math

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel

KNOT_SYMBOLS = 8  # The smoother's grid. Wider cannot follow phase noise; narrower only costs time.
_DECAYS = np.array([0.3, 0.55, 0.75, 0.88, 0.95, 0.985])  # From knot to knot: short to long.
_TABLE = 128  # Samples that the mixer turns at a time.


def mix(planar: Array, frequency: float, first: int = 0) -> None:
    """Move planar I/Q down by `frequency` cycles a sample, in place. It starts at sample `first`."""
    if frequency:
        _mix(
            planar,
            -math.tau * (frequency * first % 1),
            -math.tau * frequency,
            np.empty((2, _TABLE), np.float32),
        )


def remove_offset(planar: Array, frequency: float) -> Array:
    """A copy of a burst at two samples a symbol, moved down by `frequency` cycles a symbol."""
    turned = planar.copy()
    mix(turned, frequency / 2)
    return turned


def smooth_phases(phases: Array) -> tuple[Array, float]:
    """From each symbol's noisy phase: that amid each `KNOT_SYMBOLS`, and its mean step."""
    rows = np.empty((4, len(phases) // KNOT_SYMBOLS))
    slope = _smooth(phases, _DECAYS, rows)
    return rows[0], slope


def remove_phases(planar: Array, phases: Array, first: int) -> tuple[Array, float]:
    """Turn a burst back by a smooth form of each symbol's noisy phase. Also their mean frequency.

    The burst has two samples a symbol, and its first symbol is at sample `first`.

    A loop lags and can only look back. This looks both ways, as far as the phase noise allows.
    """
    knots, slope = smooth_phases(phases)
    turned = np.empty_like(planar)
    _turn_back(planar, knots, first + KNOT_SYMBOLS, turned)
    return turned, slope / (2 * math.pi * KNOT_SYMBOLS)


@kernel
def _mix(planar: Array, angle: float, rate: float, table: Array) -> None:
    """A table of turns serves each stretch, since a running product would not vectorise."""
    step, turn = complex(math.cos(rate), math.sin(rate)), 1 + 0j
    for index in range(_TABLE):
        table[0, index], table[1, index] = turn.real, turn.imag
        turn *= step
    step, turn = turn, complex(math.cos(angle), math.sin(angle))
    for start in range(0, planar.shape[1], _TABLE):
        cosine, sine = np.float32(turn.real), np.float32(turn.imag)
        for index in range(min(_TABLE, planar.shape[1] - start)):
            at = np.uint64(start + index)
            along = cosine * table[0, index] - sine * table[1, index]
            across = cosine * table[1, index] + sine * table[0, index]
            real, imag = planar[0, at], planar[1, at]
            planar[0, at] = real * along - imag * across
            planar[1, at] = real * across + imag * along
        turn *= step


@kernel
def _smooth(phases: Array, decays: Array, rows: Array) -> float:
    """A line, plus what is left through the smoother that best predicts each knot from the rest.

    The first of the four `rows` gets the knots, and the slope from knot to knot is returned.
    """
    best, knots, sums, weights, count = 0, 1, 2, 3, rows.shape[1]
    middle, mean, slope, least = (count - 1) / 2, 0.0, 0.0, np.inf
    for knot in range(count):
        total = 0.0
        for index in range(KNOT_SYMBOLS):
            total += phases[knot * KNOT_SYMBOLS + index] / KNOT_SYMBOLS
        rows[knots, knot], rows[best, knot] = total, 0
        mean += total / count
        slope += total * (knot - middle) * 12 / (count * (count * count - 1))
    for knot in range(count):
        rows[knots, knot] -= mean + slope * (knot - middle)
    for choice in range(len(decays)):
        decay, total, weight, misfit = decays[choice], 0.0, 0.0, 0.0
        for knot in range(count):
            rows[sums, knot], rows[weights, knot] = total, weight
            total, weight = decay * (total + rows[knots, knot]), decay * (weight + 1)
        total = weight = 0.0
        for knot in range(count - 1, -1, -1):
            rows[sums, knot] += total
            rows[weights, knot] += weight
            total, weight = decay * (total + rows[knots, knot]), decay * (weight + 1)
            error = rows[knots, knot] - rows[sums, knot] / rows[weights, knot]
            misfit += error * error
        if misfit < least:
            least = misfit
            for knot in range(count):
                wander = (rows[sums, knot] + rows[knots, knot]) / (rows[weights, knot] + 1)
                rows[best, knot] = mean + slope * (knot - middle) + wander
    return slope


@kernel
def _turn_back(planar: Array, knots: Array, first: int, turned: Array) -> None:
    """The first knot is at sample `first`. The phase is straight between knots, and beyond."""
    start, spacing = 0, 2 * KNOT_SYMBOLS
    for knot in range(len(knots) - 1):
        end = planar.shape[1] if knot == len(knots) - 2 else first + (knot + 1) * spacing
        rate = (knots[knot + 1] - knots[knot]) / spacing
        phase = knots[knot] + rate * (start - first - knot * spacing)
        turn = complex(math.cos(phase), -math.sin(phase))
        step = complex(math.cos(rate), -math.sin(rate))
        for index in range(start, end):
            at = np.uint64(index)
            value = complex(planar[0, at], planar[1, at]) * turn
            turned[0, at], turned[1, at] = value.real, value.imag
            turn *= step
        start = end
