"""The carrier's phase: a phase-locked loop for streams, and a smoother for whole frames."""

import math

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel

_KNOT_SYMBOLS = 8
_DECAYS = (0.3, 0.55, 0.75, 0.88, 0.95, 0.985)  # From knot to knot: short smoothers to long.


@kernel
def pll_step(
    turn: complex, frequency: float, error: float, gain: float
) -> tuple[complex, float, float]:
    """One symbol of a critically damped second-order PLL (Rice, Digital Communications, app. C).

    Args:
        turn: exp(-j phase): what the samples are multiplied by.
        frequency: In radians a symbol.
        error: The phase that `turn` left in the last sample, in radians.
        gain: The share of it to correct at once. Higher follows more phase noise, and jitters more.

    Returns:
        The next `turn` and `frequency`, and the radians by which the phase advanced.
    """
    frequency += gain * gain / 4 * error
    advance = frequency + gain * error
    turn *= complex(1 - advance * advance / 2, advance * (advance * advance / 6 - 1))
    return turn * (1.5 - 0.5 * (turn.real**2 + turn.imag**2)), frequency, advance


def remove_offset(parts: Array, frequency: float) -> Array:
    """Turn a burst back by `frequency` cycles a symbol, from its first sample on."""
    spacing = parts.shape[1]
    return _turn_back(parts, np.array([0, math.pi * frequency * spacing]), 0, spacing)


def remove_phases(parts: Array, phases: Array, first: int) -> tuple[Array, float]:
    """Turn a burst back by a smooth form of each symbol's noisy phase. Also their mean frequency.

    The burst has two samples a symbol, and its first symbol is at sample `first`.

    A loop lags and can only look back. This looks both ways, as far as the phase noise allows.
    """
    knots, slope = _smooth(phases)
    turned = _turn_back(parts, knots, first + _KNOT_SYMBOLS, 2 * _KNOT_SYMBOLS)
    return turned, slope / (2 * math.pi * _KNOT_SYMBOLS)


@kernel
def _smooth(phases: Array) -> tuple[Array, float]:
    """A line, plus what is left through the smoother that best predicts each knot from the rest."""
    count = len(phases) // _KNOT_SYMBOLS
    knots, best = np.zeros(count), np.zeros(count)
    middle, mean, slope = (count - 1) / 2, 0.0, 0.0
    for knot in range(count):
        for index in range(_KNOT_SYMBOLS):
            knots[knot] += phases[knot * _KNOT_SYMBOLS + index] / _KNOT_SYMBOLS
        mean += knots[knot] / count
        slope += knots[knot] * (knot - middle) * 12 / (count * (count * count - 1))
    for knot in range(count):
        knots[knot] -= mean + slope * (knot - middle)
    sums, weights, least = np.empty(count), np.empty(count), np.inf
    for decay in _DECAYS:
        total = weight = misfit = 0.0
        for knot in range(count):
            sums[knot], weights[knot] = total, weight
            total, weight = decay * (total + knots[knot]), decay * (weight + 1)
        total = weight = 0.0
        for knot in range(count - 1, -1, -1):
            sums[knot], weights[knot] = sums[knot] + total, weights[knot] + weight
            total, weight = decay * (total + knots[knot]), decay * (weight + 1)
            misfit += (knots[knot] - sums[knot] / weights[knot]) ** 2
        if misfit < least:
            least = misfit
            for knot in range(count):
                wander = (sums[knot] + knots[knot]) / (weights[knot] + 1)
                best[knot] = mean + slope * (knot - middle) + wander
    return best, slope


@kernel
def _turn_back(parts: Array, knots: Array, first: int, spacing: int) -> Array:
    """The phase is `knots[k]` at sample `first + k * spacing`, and straight between and beyond."""
    turned = np.empty(parts.shape, np.float32)
    start = 0
    for knot in range(len(knots) - 1):
        end = parts.shape[1] if knot == len(knots) - 2 else first + (knot + 1) * spacing
        rate = (knots[knot + 1] - knots[knot]) / spacing
        phase = knots[knot] + rate * (start - first - knot * spacing)
        turn = complex(math.cos(phase), -math.sin(phase))
        step = complex(math.cos(rate), -math.sin(rate))
        for index in range(np.uint64(start), np.uint64(end)):
            value = complex(parts[0, index], parts[1, index]) * turn
            turned[0, index], turned[1, index] = value.real, value.imag
            turn *= step
        start = end
    return turned
