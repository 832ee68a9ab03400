"""The first pass through a frame: a small trellis whose decisions steer the carrier and equalizer.

Each survivor cancels the echoes with its own past symbols, so the loops hold with the eye closed.
The taps are half a symbol apart, and follow the symbol clock and fading as they adapt.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.carrier import pll_step
from .bursts import TAPS
from .preamble_fit import FEEDBACK_TAPS, Equalizer
from .windows import add_window, filter_at

_MIN_STATES = 4
_LOOP_DELAY, _DECISION_DELAY = 2, 14  # Symbols. A survivor's history holds 16.
_DIGIT_BITS, _DIGIT = 4, 15
_ERROR_LIMIT = 4.0  # Times the noise's power: an impulse pulls the loops no harder than this.
_FORBIDDEN = 1e30


class LoopGains(NamedTuple):
    """The share of an error that each loop corrects at each symbol."""

    phase: float
    taps: float


SLOW, FAST = LoopGains(0.03, 0.004), LoopGains(0.08, 0.012)


def track(
    parts: Array, points: Array, known: Array, equalizer: Equalizer, gains: LoopGains
) -> tuple[Array, Array]:
    """Decide a burst whose carrier offset is nearly gone. It opens with the `known` symbols.

    Returns the symbols, and the carrier's phase as each one alone shows it, in unwrapped radians.
    """
    count = (parts.shape[1] - TAPS) // 2
    symbols, phases = np.empty(count, np.uint8), np.zeros(count)
    forward = np.array([equalizer.forward.real, equalizer.forward.imag], np.float32)
    feedback = equalizer.feedback.astype(np.complex64)
    _track(parts, points, known, forward, feedback, equalizer.noise, *gains, symbols, phases)
    return symbols, phases


@kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _digit(history: int, age: int) -> int:
    return np.uint64(history >> _DIGIT_BITS * age & _DIGIT)


@kernel
def _echo(feedback: Array, points: Array, history: int) -> complex:
    total = np.complex64(0)
    for age in range(FEEDBACK_TAPS):
        total += feedback[age] * points[_digit(history, age)]
    return total


@kernel
def _track(
    parts: Array,
    points: Array,
    known: Array,
    forward: Array,
    feedback: Array,
    noise: float,
    phase_step: float,
    tap_step: float,
    symbols: Array,
    phases: Array,
) -> None:
    order, count = len(points), len(symbols)
    states = max(order, _MIN_STATES)
    stride = states // order
    metrics, histories = np.zeros((2, states), np.float32), np.zeros((2, states), np.int64)
    residuals, filtered = np.empty(states, np.complex64), np.empty(count, np.complex64)
    symbol_power = signal_power = 0.0
    for point in points:
        symbol_power += _power(point) / order
    for age in range(FEEDBACK_TAPS):
        signal_power += _power(feedback[age])
    signal_power = symbol_power * (1 + signal_power)
    turn, phase, frequency, history = 1 + 0j, 0.0, 0.0, 0

    for step in range(count):
        old, new = np.uint64(step & 1), np.uint64(~step & 1)
        filtered[step] = filter_at(parts, 2 * step, forward)
        sample = np.complex64(filtered[step] * turn)
        for state in range(states):
            residuals[state] = sample - _echo(feedback, points, histories[old, state])
        least = np.float32(np.inf)
        for kept in range(stride):
            for symbol in range(order):
                best, origin = np.float32(np.inf), np.uint64(0)
                for oldest in range(order):
                    state = np.uint64(oldest * stride + kept)
                    metric = metrics[old, state] + _power(residuals[state] - points[symbol])
                    origin = state if metric < best else origin
                    best = min(best, metric)
                if step < len(known) and symbol != known[step]:
                    best = np.float32(_FORBIDDEN)
                grown, state = histories[old, origin] << _DIGIT_BITS | symbol, kept * order + symbol
                metrics[new, np.uint64(state)], histories[new, np.uint64(state)] = best, grown
                history = grown if best < least else history
                least = min(least, best)
        for state in range(states):
            metrics[new, state] -= least
        if step >= _DECISION_DELAY:
            symbols[step - _DECISION_DELAY] = _digit(history, _DECISION_DELAY)
        if step < _LOOP_DELAY + FEEDBACK_TAPS:
            continue

        then, past = step - _LOOP_DELAY, history >> _DIGIT_BITS * (_LOOP_DELAY + 1)
        expected = points[_digit(history, _LOOP_DELAY)] + _echo(feedback, points, past)
        error = expected - filtered[then] * turn
        power = _power(error)
        if power > _ERROR_LIMIT * noise:
            error *= np.sqrt(_ERROR_LIMIT * noise / power)
            power = _ERROR_LIMIT * noise
        noise += 0.02 * (power - noise) + 1e-9
        slip = (expected * error.conjugate()).imag / signal_power
        phases[then] = phase + slip
        add_window(forward, np.complex64(tap_step / 2 * error * turn.conjugate()), parts, 2 * then)
        pull = np.complex64(error * (tap_step / symbol_power))
        for age in range(FEEDBACK_TAPS):
            feedback[age] -= pull * points[_digit(past, age)].conjugate()
        turn, frequency, advance = pll_step(turn, frequency, slip, phase_step)
        phase += advance

    for age in range(_DECISION_DELAY):
        symbols[count - 1 - age] = _digit(history, age)
    for age in range(_LOOP_DELAY):
        phases[count - 1 - age] = phase
