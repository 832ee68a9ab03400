"""The first pass through a frame: a small trellis whose decisions steer the carrier and equalizer.

This is per-survivor processing (Raheli, Polydoros and Tzou, IEEE Trans. Communications 43, 1995):
each survivor cancels the echoes with its own past symbols, so the PLL and the LMS taps hold with
the eye closed. The taps are half a symbol apart, and follow the symbol clock and fading.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.carrier import pll_step
from .preamble_fit import FEEDBACK_TAPS, DfeTaps
from .windows import add_window, filter_at

_BINARY_STATES = 4  # With two, BPSK slips in deep multipath. Other orders have a state a point.
# The squared distance between points over the noise's power at which a slicer errs under once in
# 10,000 symbols. One survivor then serves, in a third of the time.
_CLEAR_EYE = 32.0
_CLEAR_INTERVAL = 4  # Symbols between the taps' steps then, which are twice as large. A power of 2.
_PHASE_SYMBOLS = 48  # Known symbols that give the first phase. Over more, it may have moved.
# Symbols that the loops wait for a better decision, and that the output does. A longer first would
# make the loops ring; a survivor's history holds 16.
_LOOP_DELAY, _DECISION_DELAY = 2, 14
_FAR_DELAY = FEEDBACK_TAPS - 1  # The age at which a decision is first needed for the far echoes.
_DIGIT_BITS, _DIGIT = 4, 15
# The taps stand still while the last ten decisions alternate or repeat. Such a run says nothing of
# most of the band, and would let the forward taps decay.
_RUN = (1 << 10 * _DIGIT_BITS) - 1
_ERROR_LIMIT = 4.0  # Times the noise's power: an impulse pulls the loops no harder than this.
_NOISE_STEP = 0.02  # Of the running mean of the errors' power, at each symbol.
_FORBIDDEN = 1e30


class LoopGains(NamedTuple):
    """The fraction of an error that each loop corrects at each symbol."""

    phase: float
    taps: float


# The slow ones jitter less on a still channel. The fast ones follow fading and phase noise.
SLOW, FAST = LoopGains(0.03, 0.004), LoopGains(0.08, 0.012)


class SurvivorTracker:
    """For symbols among `points` (complex64), whose least squared distance is `spacing`."""

    def __init__(self, points: Array, spacing: float) -> None:
        self._points, self._clear_noise = points, spacing / _CLEAR_EYE
        self._states = _BINARY_STATES if len(points) == 2 else len(points)
        self._power = float(np.mean(abs(points) ** 2))

    def run(
        self, planar: Array, known: Array, equalizer: DfeTaps, gains: LoopGains, symbols: Array
    ) -> tuple[Array, DfeTaps]:
        """Fill in the `symbols` of a burst with nearly no carrier offset. It opens with `known`.

        Returns the carrier's phase as each symbol alone shows it, in unwrapped radians, and the
        equalizer as the burst's end has left it.
        """
        forward, feedback = equalizer.forward.copy(), equalizer.feedback.copy()
        is_clear = self.is_clear(equalizer) and gains == SLOW
        states = 1 if is_clear or len(known) >= len(symbols) else self._states
        phases, series = np.zeros(len(symbols)), np.empty((3, len(symbols) + 32), np.complex64)
        metrics, histories = np.zeros((2, states), np.float32), np.zeros((2, states), np.int64)
        settings = (
            equalizer.noise,
            equalizer.rotation,
            gains.phase,
            gains.taps,
            self._power,
            is_clear,
        )
        state = (forward, feedback, metrics, histories, series)
        noise = _track(planar, self._points, known.copy(), *settings, *state, symbols, phases)
        return phases, DfeTaps(forward, feedback, noise)

    def is_clear(self, equalizer: DfeTaps) -> bool:
        return equalizer.noise < self._clear_noise


@kernel
def _echo(feedback: Array, points: Array, history: int) -> complex:
    total = np.complex64(0)
    for age in range(FEEDBACK_TAPS):
        total += feedback[age] * points[np.uint64(history >> _DIGIT_BITS * age & _DIGIT)]
    return total


@kernel
def _track(
    planar: Array,
    points: Array,
    known: Array,
    noise: float,
    frequency: float,
    phase_step: float,
    tap_step: float,
    symbol_power: float,
    is_clear: bool,
    forward: Array,
    feedback: Array,
    metrics: Array,
    histories: Array,
    series: Array,
    symbols: Array,
    phases: Array,
) -> float:
    """Returns the errors' final power.

    The rows of `series` get the forward filter's output; the part of it that is settled, which for
    one state is all that it should be, and for more the far echoes; and each state's residual.
    """
    order, count, states = len(points), len(symbols), metrics.shape[1]
    stride, turn, history, signal_power = states // order, 1e-30 + 0j, 0, 1.0
    for age in range(len(feedback)):
        signal_power += (feedback[age] * feedback[age].conjugate()).real
    per_power = 1 / (signal_power * symbol_power)
    rotation = complex(math.cos(frequency), math.sin(frequency))
    for step in range(min(len(known), _PHASE_SYMBOLS)):  # The sum is kept at the latest symbol.
        history = history << _DIGIT_BITS | np.int64(known[step])
        expected = points[known[step]] + _echo(feedback, points, history >> _DIGIT_BITS)
        turn = turn * rotation + filter_at(planar, 2 * step, forward) * expected.conjugate()
    back = min(len(known), _PHASE_SYMBOLS) - 1 - len(feedback)  # To where the loops start.
    phase, history = math.atan2(turn.imag, turn.real) - back * frequency, 0
    turn = complex(math.cos(phase), -math.sin(phase))
    first_phase, first_frequency = phase, frequency
    offset = np.float32(0)
    interval, tap_step = (_CLEAR_INTERVAL, 2 * tap_step) if is_clear else (1, tap_step)
    for step in range(count):
        old, new, now = np.uint64(step & 1), np.uint64(~step & 1), np.uint64(step)
        series[0, now] = filter_at(planar, 2 * step, forward)
        far = np.complex64(0)
        for age in range(FEEDBACK_TAPS, min(len(feedback), step)):  # The survivors agree by then.
            far += feedback[age] * points[symbols[np.uint64(step - 1 - age)]]
        sample = np.complex64(series[0, now] * turn) - far
        least, forced = np.float32(np.inf), np.int64(known[now]) if step < len(known) else -1
        if states == 1:
            echo, nearest = _echo(feedback, points, history), 0
            for symbol in range(order):
                miss = sample - echo - points[symbol]
                metric = miss.real * miss.real + miss.imag * miss.imag
                nearest, least = (symbol, metric) if metric < least else (nearest, least)
            nearest = forced if forced >= 0 else nearest
            history = history << _DIGIT_BITS | nearest
            series[1, now] = far + echo + points[np.uint64(nearest)]
        else:
            series[1, now] = far
            for state in range(states):
                series[2, state] = sample - _echo(feedback, points, histories[old, state])
            for kept in range(stride):
                for symbol in range(order):
                    best, origin = np.float32(np.inf), np.uint64(0)
                    for oldest in range(order):
                        state = np.uint64(oldest * stride + kept)
                        miss = series[2, state] - points[symbol]
                        metric = metrics[old, state] + miss.real * miss.real + miss.imag * miss.imag
                        origin, best = (state, metric) if metric < best else (origin, best)
                    best = np.float32(_FORBIDDEN) if (forced >= 0) & (symbol != forced) else best
                    grown = histories[old, origin] << _DIGIT_BITS | symbol
                    state = np.uint64(kept * order + symbol)
                    metrics[new, state], histories[new, state] = best - offset, grown
                    history, least = (grown, best) if best < least else (history, least)
            offset = least - offset  # Taken off at the next step, so the metrics stay small.
        if step < _LOOP_DELAY + len(feedback):
            symbols[now] = history & _DIGIT
            continue
        symbols[np.uint64(step - _FAR_DELAY)] = history >> _DIGIT_BITS * _FAR_DELAY & _DIGIT
        if step >= _DECISION_DELAY:
            decision = history >> _DIGIT_BITS * _DECISION_DELAY & _DIGIT
            symbols[np.uint64(step - _DECISION_DELAY)] = decision

        then, past = np.uint64(step - _LOOP_DELAY), history >> _DIGIT_BITS * (_LOOP_DELAY + 1)
        expected = series[1, then]
        if states > 1:
            expected += points[np.uint64(history >> _DIGIT_BITS * _LOOP_DELAY & _DIGIT)]
            expected += _echo(feedback, points, past)
        error = expected - series[0, then] * turn
        power = error.real * error.real + error.imag * error.imag
        if power > _ERROR_LIMIT * noise:
            error *= np.sqrt(_ERROR_LIMIT * noise / power)
            power = _ERROR_LIMIT * noise
        noise += _NOISE_STEP * (power - noise) + 1e-9
        slip = (expected * error.conjugate()).imag * per_power
        phases[then] = phase + slip
        turn, frequency, advance = pll_step(turn, frequency, slip, phase_step)
        phase += advance
        if step & (interval - 1) or (history ^ history >> 2 * _DIGIT_BITS) & _RUN == 0:
            continue
        pull = np.complex64(tap_step / 2 * error * turn.conjugate())
        add_window(forward, pull, planar, 2 * (step - _LOOP_DELAY))
        pull = np.complex64(error * (tap_step / symbol_power))
        for age in range(FEEDBACK_TAPS):
            point = points[np.uint64(past >> _DIGIT_BITS * age & _DIGIT)]
            feedback[age] -= pull * point.conjugate()
        for age in range(FEEDBACK_TAPS, len(feedback)):
            point = points[symbols[np.uint64(step - _LOOP_DELAY - 1 - age)]]
            feedback[age] -= pull * point.conjugate()

    for age in range(_DECISION_DELAY):
        symbols[count - 1 - age] = history >> _DIGIT_BITS * age & _DIGIT
    for age in range(_LOOP_DELAY):
        phases[count - 1 - age] = phase
    for step in range(len(feedback)):
        phases[step] = first_phase + (step - len(feedback)) * first_frequency
    return noise
