"""Tentative decisions and the carrier's phase, by reduced-state sequence estimation.

There is a survivor for each of four subsets of the constellation (Eyuboglu and Qureshi, IEEE Trans.
Communications 36(1), 1988), and one for silence, so that a burst may end anywhere. Each cancels the
echoes with its own symbols, and the best one steers a PLL. A vector's lanes are the survivors.
"""

import math

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from ....dsp.carrier import pll_step
from ....trellis.simd import FORBIDDEN, WIDTH, load, store, sum_of_squares
from ....trellis.simd_sums import least_of, lesser, plus, times
from . import TAPS
from .lanes import minus, permute, where_less

SUBSETS = 4
SILENT, KNOWN = 256, 257  # In place of a point's index.
CODES = 512  # A choice is the survivor that it extends, plus the symbol over this.

_SWITCH_NATS = 8.0  # To enter silence or leave it. Less, and noise would open gaps in a burst.
# The PLL steps once in so many symbols, on decisions that are at least so many old. Longer is
# quicker and surer, but the delay would make the widest loop ring.
_STRIDE, _DELAY = 4, 1
_MAX_SLIP = 1.0  # Radians: an impulse pulls the PLL no harder.
# A CUSUM test on the errors, in noise powers, each at most `_MAX_ERROR` so that one impulse is no
# loss of lock. With a lower allowance or alarm, noise alone would set it off.
_MAX_ERROR, _ALLOWANCE, _ALARM = 6.0, 2.2, 24.0
# What `search` keeps of each survivor at each step: its choice, the nats by which that won, the
# phase error that it shows, and its error in noise powers.
_CHOICE, _LEAD, _SLIP, _ERROR = 0, 1, 2, 3


@kernel
def search(
    filtered: Array,
    weights: Array,
    known: Array,
    lanes: Array,
    feedback: Array,
    noise: float,
    power: float,
    loop: tuple[float, float, float, float],
    end: int,
) -> tuple[Array, Array, int, float]:
    """Extend the survivors through one block. The PLL runs from symbol `TAPS` to `end`.

    Args:
        filtered: The forward filter's output: planar, shape (2, N).
        weights: How far each output counts, from 0 to 1.
        known: Each symbol's value, or NaN: shape (N,).
        lanes: Shape (members, 4, WIDTH): the real and imaginary part of each subset's next member,
            its cost, and its index over `CODES`.
        feedback: The echoes, newest first: complex64.
        noise: The error's power.
        power: The output's power.
        loop: The phase at symbol 0, the frequency, and the PLL's first and last gain a symbol.
        end: The first symbol of the next burst, or N.

    Returns:
        The steps for `trace`, the PLL's phase at each, the best survivor, and the last frequency.
    """
    count, echoes = len(known), len(feedback)
    steps, phases = np.empty((count, 4, WIDTH), np.float32), np.empty(count)
    pending, table = np.zeros((echoes + 1, 2, WIDTH), np.float32), np.zeros((7, WIDTH), np.float32)
    for lane in range(
        WIDTH
    ):  # The cost to come from a subset, from silence, or from known symbols.
        table[int(lane != SUBSETS), lane], table[3, lane] = _SWITCH_NATS, lane
        table[4, lane] = 0 if lane <= SUBSETS else FORBIDDEN
    zeros, own, metrics = load(table, 2 * WIDTH), load(table, 3 * WIDTH), load(table, 4 * WIDTH)
    phase, frequency, gain, last_gain = loop
    turn, advance = complex(math.cos(phase), -math.sin(phase)), frequency
    frequency, best, slip, is_free = _STRIDE * frequency, 0, 0.0, True
    precision, sensitivity = np.float32(1 / noise), np.float32(1 / power)

    for step in range(count):
        at, row = np.uint64(step), 4 * WIDTH * step
        rotation = turn * complex(1, -advance * (step % _STRIDE))
        sample = np.complex64(complex(filtered[0, at], filtered[1, at]) * rotation)
        phases[at], weight, value = phase + advance * (step % _STRIDE), weights[at], known[at]
        reals = minus(plus(zeros, sample.real), load(pending, 0))
        imags = minus(plus(zeros, sample.imag), load(pending, WIDTH))
        second, real, imag = (
            plus(zeros, FORBIDDEN),
            plus(zeros, value.real),
            plus(zeros, value.imag),
        )
        if value.real == value.real:
            distances = sum_of_squares(minus(reals, real), minus(imags, imag))
            first = plus(metrics, times(distances, weight * precision))
            chosen, is_free = plus(own, KNOWN / CODES), True
        else:
            store(table, 4 * WIDTH, metrics)
            store(table, 5 * WIDTH, reals)
            store(table, 6 * WIDTH, imags)
            first, chosen, real, imag = second, plus(zeros, SILENT / CODES), zeros, zeros
            for member in range(0, lanes.size, 4 * WIDTH):
                before, along, across = first, load(lanes, member), load(lanes, member + WIDTH)
                for state in range(SUBSETS + 1):
                    switch = load(table, WIDTH * (2 if is_free else state // SUBSETS))
                    metric = plus(plus(switch, load(lanes, member + 2 * WIDTH)), table[4, state])
                    distances = sum_of_squares(
                        plus(along, -table[5, state]), plus(across, -table[6, state])
                    )
                    metric = plus(metric, times(distances, weight * precision))
                    choice = plus(load(lanes, member + 3 * WIDTH), state)
                    second = lesser(second, where_less(metric, first, first, metric))
                    chosen, first = where_less(metric, first, choice, chosen), lesser(metric, first)
                real, imag = (
                    where_less(first, before, along, real),
                    where_less(first, before, across, imag),
                )
            is_free = False
        metrics = first
        for age in range(echoes):
            tap, here = feedback[age], 2 * WIDTH * age
            echo = minus(times(real, tap.real), times(imag, tap.imag))
            store(pending, here, plus(permute(load(pending, here + 2 * WIDTH), chosen), echo))
            echo = plus(times(real, tap.imag), times(imag, tap.real))
            store(
                pending, here + WIDTH, plus(permute(load(pending, here + 3 * WIDTH), chosen), echo)
            )
        reals, imags = minus(permute(reals, chosen), real), minus(permute(imags, chosen), imag)
        slips = minus(times(imags, sample.real), times(reals, sample.imag))
        store(steps, row + _CHOICE * WIDTH, chosen)
        store(steps, row + _LEAD * WIDTH, minus(second, first))
        store(steps, row + _SLIP * WIDTH, times(slips, weight * sensitivity))
        store(steps, row + _ERROR * WIDTH, times(sum_of_squares(reals, imags), weight * precision))

        # The PLL measures and corrects at different steps, so the search need not wait for it.
        if step % _STRIDE == 1 or step == count - 1:
            least = plus(zeros, least_of(metrics))
            best = int(least_of(where_less(least, metrics, plus(zeros, SUBSETS), own)))
            metrics, slip, survivor = minus(metrics, least), 0.0, np.uint64(best)
            if TAPS + _DELAY + _STRIDE <= step < end:
                for age in range(_DELAY + _STRIDE):
                    then = np.uint64(step - age)
                    slip += _limited(steps[then, _SLIP, survivor]) if age >= _DELAY else 0.0
                    survivor = np.uint64(np.int32(steps[then, _CHOICE, survivor]))
                gain -= _STRIDE / 4 * gain * gain  # As 4 / symbols: near a least-squares line.
        if step % _STRIDE == _STRIDE - 1:
            wide = _STRIDE * max(gain, last_gain)
            turn, frequency, moved = pll_step(turn, frequency, slip / _STRIDE, wide)
            phase, advance = phase + moved, frequency / _STRIDE
    return steps, phases, best, advance


@kernel
def _limited(slip: float) -> float:
    return max(min(slip, np.float32(_MAX_SLIP)), np.float32(-_MAX_SLIP))


@kernel
def trace(
    steps: Array, phases: Array, best: int, known: Array, points: Array, end: int
) -> tuple[Array, Array, Array, int, float, float]:
    """Follow the `best` survivor back. `phases` become what each symbol alone shows.

    Returns:
        Each symbol's planar value, its index, and the nats by which its path won there. Then the
        symbol from which the errors are too large for the model, or else `end`; their mean up to
        there outside silence; and their mean over the eight symbols around `end`. In noise powers.
    """
    count, survivor = len(known), np.uint64(best)
    sent, symbols = np.empty((2, count), np.float32), np.empty(count, np.int16)
    margins, errors = np.empty(count, np.float32), np.empty(count, np.float32)
    for back in range(count):
        then = np.uint64(count - 1 - back)
        choice, margins[then] = steps[then, _CHOICE, survivor], steps[then, _LEAD, survivor]
        phases[then] += _limited(steps[then, _SLIP, survivor])
        errors[then] = steps[then, _ERROR, survivor]
        survivor, index = np.uint64(np.int32(choice)), np.uint64(np.int32(choice * CODES) % CODES)
        value = known[then] if index == KNOWN else points[index]
        sent[0, then], sent[1, then], symbols[then] = value.real, value.imag, index
    excess, onset, total, valid, beyond = 0.0, TAPS, 0.0, 0, 0.0
    for step in range(TAPS, end):
        error, counts = min(errors[np.uint64(step)], _MAX_ERROR), symbols[np.uint64(step)] != SILENT
        excess, total, valid = (
            max(excess + (error - _ALLOWANCE), 0.0),
            total + counts * error,
            valid + counts,
        )
        onset = onset if excess else step + 1
        if excess > _ALARM:
            break
    for step in range(end - 2, min(end + 6, count) if end < count else 0):
        beyond += errors[step] / 8
    return sent, symbols, margins, onset if excess > _ALARM else end, total / max(valid, 1), beyond
