"""Tentative decisions and the carrier's phase, by reduced-state sequence estimation.

There is a survivor for each of four subsets of the constellation (Eyuboglu and Qureshi, IEEE Trans.
Communications 36(1), 1988), and one for silence, so that a burst may end anywhere. Each cancels the
echoes with its own symbols, and the best one steers a PLL. A vector's lanes are the survivors.
"""

import math
from typing import Any

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from ....dsp.carrier import pll_step
from ....trellis.simd import FORBIDDEN, WIDTH, load, store, sum_of_squares
from ....trellis.simd_sums import least_of, lesser, plus, times
from . import KNOWN, SILENT, TAPS
from .filtering import filter_rows, load_rows
from .lanes import minus, permute, where_less

SUBSETS = 4
CODES = 512  # A choice is the survivor that it extends, plus the symbol over this.

_SWITCH_NATS = 8.0  # To enter silence or leave it. Less, and noise would open gaps in a burst.
# The PLL steps once in so many symbols, on decisions that are at least so many old. Longer is
# quicker and surer, but the delay would make the widest loop ring.
_STRIDE, _DELAY = 4, 1
_MAX_SLIP = 1.0  # Radians: an impulse pulls the PLL no harder.
# A CUSUM test on the errors, in noise powers, each at most `_MAX_ERROR` so that one impulse is no
# loss of lock. With a lower allowance or alarm, noise alone would set it off.
_MAX_ERROR, _ALLOWANCE, _ALARM = 6.0, 2.2, 24.0
# What `_search` keeps of each survivor at each step: its choice, the nats by which that won, the
# phase error that it shows, and its error in noise powers.
_CHOICE, _LEAD, _SLIP, _ERROR = 0, 1, 2, 3


@kernel
def track(
    samples: Array, first: int, scale: float, known: Array, end: int, loop: Any, tables: Any
) -> Any:
    """Filter the symbols from sample `first` on, search them, and trace the best path back.

    Args:
        samples: The stream's, which are multiplied by `scale`.
        known: Each symbol's value, or NaN.
        end: The first symbol of the next burst, or their number. The PLL runs from `TAPS` to here.
        loop: The phase at symbol 0, the frequency, and the PLL's first and last gain a symbol.
        tables: `FilterDesign.tables`.
    """
    forward, limit, ratio, points, search = tables
    count = len(known) + TAPS - 1
    rows, removed, loud = load_rows(samples, first, count, len(forward), scale, limit)
    filtered, weights = filter_rows(rows, removed, forward, loop[1], ratio)
    steps, phases, best, frequency = _search(filtered, weights, known, end, loop, search)
    path = _trace(steps, phases, best, known, points, end)
    return (rows, removed, loud), (filtered, weights, phases, frequency), path


@kernel
def _search(
    filtered: Array, weights: Array, known: Array, end: int, loop: Any, tables: Any
) -> tuple[Array, Array, int, float]:
    """The steps for `_trace`, the PLL's phase at each, the best survivor, and the last frequency.

    `filtered` is turned back by that phase, in place. `lanes` has shape (members, 4, WIDTH): the
    real and imaginary part of each subset's next member, its cost, and its index over `CODES`.
    """
    lanes, feedback, noise, power = tables
    count, echoes = len(known), len(feedback)
    steps, phases = np.empty((count, 4, WIDTH), np.float32), np.empty(count)
    pending, table = np.zeros((echoes + 1, 2, WIDTH), np.float32), np.zeros((7, WIDTH), np.float32)
    # Rows 0 to 2 are the cost to come from a subset, from silence, or from known symbols. Row 3 is
    # each lane's number, and rows 4 to 6 let a survivor's metric and residual be read alone.
    for lane in range(WIDTH):
        table[int(lane != SUBSETS), lane], table[3, lane] = _SWITCH_NATS, lane
        # After a known history the survivors would be twins, and tie at the first decision.
        table[4, lane] = 0 if lane <= (0 if known[0] == known[0] else SUBSETS) else FORBIDDEN
    zeros, own, metrics = load(table, 2 * WIDTH), load(table, 3 * WIDTH), load(table, 4 * WIDTH)
    phase, frequency, gain, last_gain = loop
    turn, advance = complex(math.cos(phase), -math.sin(phase)), frequency
    frequency, best, slip, is_free = _STRIDE * frequency, 0, 0.0, True
    precision, sensitivity = np.float32(1 / noise), np.float32(1 / power)

    for step in range(count):
        at, row = np.uint64(step), 4 * WIDTH * step
        rotation = turn * complex(1, -advance * (step % _STRIDE))
        sample = filtered[at] = np.complex64(filtered[at] * rotation)
        phases[at], weight, value = phase + advance * (step % _STRIDE), weights[at], known[at]
        reals = minus(plus(zeros, sample.real), load(pending, 0))
        imags = minus(plus(zeros, sample.imag), load(pending, WIDTH))
        second = plus(zeros, FORBIDDEN)
        if value.real == value.real:
            real, imag = plus(zeros, value.real), plus(zeros, value.imag)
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
                    left, up = plus(along, -table[5, state]), plus(across, -table[6, state])
                    metric = plus(metric, times(sum_of_squares(left, up), weight * precision))
                    choice = plus(load(lanes, member + 3 * WIDTH), state)
                    second = lesser(second, where_less(metric, first, first, metric))
                    chosen, first = where_less(metric, first, choice, chosen), lesser(metric, first)
                real = where_less(first, before, along, real)
                imag = where_less(first, before, across, imag)
            is_free = False
        metrics = first
        for age in range(echoes):
            tap, here = feedback[age], 2 * WIDTH * age
            echo = minus(times(real, tap.real), times(imag, tap.imag))
            store(pending, here, plus(permute(load(pending, here + 2 * WIDTH), chosen), echo))
            echo = plus(times(real, tap.imag), times(imag, tap.real))
            here += WIDTH
            store(pending, here, plus(permute(load(pending, here + 2 * WIDTH), chosen), echo))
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
def _trace(steps: Array, phases: Array, best: int, known: Array, points: Array, end: int) -> Any:
    """Follow the `best` survivor back.

    Returns:
        Each symbol's value, its index, the nats by which its path won there, and the phase that it
        alone shows. Then the symbol from which the errors are too large for the model, or else
        `end`; their mean up to there outside silence; and their mean around `end`. In noise powers.
    """
    count, survivor = len(known), np.uint64(best)
    sent, symbols, angles = np.empty_like(known), np.empty(count, np.int16), np.empty(count)
    margins, errors = np.empty(count, np.float32), np.empty(count, np.float32)
    for back in range(count):
        then = np.uint64(count - 1 - back)
        choice, margins[then] = steps[then, _CHOICE, survivor], steps[then, _LEAD, survivor]
        angles[then] = phases[then] + _limited(steps[then, _SLIP, survivor])
        errors[then] = steps[then, _ERROR, survivor]
        survivor, index = np.uint64(np.int32(choice)), np.uint64(np.int32(choice * CODES) % CODES)
        sent[then], symbols[then] = known[then] if index == KNOWN else points[index], index
    excess, onset, total, valid, beyond = 0.0, TAPS, 0.0, 0, 0.0
    for step in range(TAPS, end):
        error, counts = min(errors[np.uint64(step)], _MAX_ERROR), symbols[np.uint64(step)] != SILENT
        total, valid = total + counts * error, valid + counts
        excess = max(excess + (error - _ALLOWANCE), 0.0)
        onset = onset if excess else step + 1
        if excess > _ALARM:
            break
    for step in range(end - 2, min(end + 6, count) if end < count else 0):
        beyond += errors[step] / 8
    locked = onset if excess > _ALARM else end
    return sent, symbols, margins, angles, locked, total / max(valid, 1), beyond
