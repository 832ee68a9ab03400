"""The filter that leaves the trellis one sample a symbol, with short echoes and white noise.

It is fitted by least squares to a whole frame's decisions, together with the echoes that it leaves.
Its taps are half a symbol apart, so no sampling phase is better than another, and they may change
smoothly through the frame, which takes out clock drift and fading. The first tap of what it leaves
is always one: the likelihood never sees the radio's gain or phase.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, toeplitz

from ...base.arrays import Array
from ...base.jit import kernel
from .finder import TAPS
from .tracker import add_window, filter_at

_RIDGE = 1e-3  # Of the burst's power. It keeps the empty band's noise out.
_FREEDOM = 22  # The taps that count: as many as lie inside the signal's band.
_SEGMENT = 32  # Symbols for which the taps stand still.
_DRIFT_ORDERS, _DRIFT_ROUNDS = 4, 4
# A shorter channel is taken if it adds no more noise than this. The current one gets more leeway.
_TOLERANCE, _CURRENT_TOLERANCE = 1.03, 1.06

_LAGS = np.arange(1, TAPS)
_SLOPE = 2 * (-1.0) ** _LAGS / _LAGS * np.cos(np.pi / 2 * _LAGS / TAPS) ** 2
_DERIVATIVE = toeplitz(np.append(0, _SLOPE), np.append(0, -_SLOPE)).astype(complex)


class Filtered(NamedTuple):
    samples: Array  # complex64, one a symbol.
    taps: Array  # The channel that is left, newest symbol first: shape (memory,).
    noise: float  # The power of what the taps do not explain.
    snr_db: float
    clock_offset: float  # The sender's symbol rate over the nominal one, less one.


def prefilter(parts: Array, sent: Array, memories: range, current: int | None) -> Filtered:
    """Filter a burst whose carrier is gone.

    Args:
        parts: The burst's samples.
        sent: The points that were probably sent: complex64, shape (symbols,).
        memories: The lengths that the remaining channel may have.
        current: The length to prefer.
    """
    skip = memories[-1] - 1
    own, cross, symbols = (
        sums / (len(sent) - skip) for sums in _covariances(parts, sent, memories[-1])
    )
    for square in (own, symbols):
        square.reshape(-1)[:: len(square) + 1] += _RIDGE
    factor = lapack.zpotrf(own)[0]
    filters = lapack.zpotrs(factor, cross)[0]
    errors = symbols - cross.conj().T @ filters
    whitener = lapack.ztrtri(lapack.zpotrf(errors)[0])[0]
    noises = (1 / np.cumsum(abs(whitener[0]) ** 2)).tolist()
    memory = next(
        one for one in memories if noises[one - 1] <= _TOLERANCE * noises[-1] or one > skip
    )
    if current in (memory - 1, memory + 1) and current in memories:
        memory = current if noises[current - 1] <= _CURRENT_TOLERANCE * noises[-1] else memory
    target = whitener[:memory, :memory] @ whitener[0, :memory].conj() * noises[memory - 1]
    forward = filters[:, :memory] @ target
    wanted = _convolve(sent, target.astype(np.complex64))
    samples, drift = _follow(parts, wanted, forward, factor, skip)
    misses = (samples - wanted)[skip:]
    noise = float(np.vdot(misses, misses).real) / len(misses)
    bias = complex(np.vdot(sent[skip:], misses)) / (len(misses) * symbols[0, 0].real)
    target[0] += bias.real  # The least error comes with a slightly weak first tap.
    noise = max(noise - bias.real**2 * symbols[0, 0].real, 1e-9)
    signal = np.vdot(target, target).real * symbols[0, 0].real
    snr_db = 10 * math.log10(signal / noise + 1e-9)
    return Filtered(samples, target, noise, snr_db, _clock_offset(forward, drift, own))


def _follow(
    parts: Array, wanted: Array, forward: Array, factor: Array, skip: int
) -> tuple[Array, Array]:
    """Let the taps vary as polynomials of time. Returns the samples, and the change a symbol."""
    count = len(wanted)
    shapes, slope = _polynomials(count)
    samples = _apply(parts, forward[None].astype(np.complex64), count)
    drift = None
    for _ in range(_DRIFT_ROUNDS):
        misses = wanted - samples
        misses[:skip] = 0
        noise = float(np.vdot(misses, misses).real) / count + 1e-12
        pulls = _correlate(parts, misses, _SEGMENT).T @ shapes / count
        steps = lapack.zpotrs(factor, pulls)[0]
        drift = steps[:, 1] * slope if drift is None else drift
        # A change that chance alone would explain is left out.
        gains = (pulls.conj() * steps).real.sum(axis=0) + 1e-30
        trust = np.maximum(1 - 1.5 * _FREEDOM * noise / count / gains, 0)
        gain = float(trust @ gains)
        if gain < 0.005 * noise:
            break
        change = _apply(parts, (shapes @ (steps * trust).T).astype(np.complex64), _SEGMENT)
        samples += change * np.float32(np.vdot(change, misses).real / np.vdot(change, change).real)
        if gain < 0.5 * noise:
            break
    return samples, drift


def _clock_offset(forward: Array, drift: Array, own: Array) -> float:
    """The part of the taps' drift that is a shift in time, and no change of gain or phase."""
    shift, weighted = _DERIVATIVE @ forward, own @ forward
    shift -= forward * (np.vdot(weighted, shift) / (np.vdot(weighted, forward) + 1e-30))
    weighted = own @ shift
    return float(np.vdot(weighted, drift).real / (np.vdot(weighted, shift).real + 1e-30))


@lru_cache(maxsize=8)
def _polynomials(count: int) -> tuple[Array, float]:
    """Legendre's at each segment, with unit power; and the straight one's rise in a symbol."""
    times = (np.arange(0, count, _SEGMENT) + _SEGMENT / 2) * 2 / count - 1
    shapes = np.polynomial.legendre.legvander(times.clip(-1, 1), _DRIFT_ORDERS)
    shapes *= np.sqrt(2 * np.arange(_DRIFT_ORDERS + 1) + 1)
    return shapes.astype(complex), 2 * np.sqrt(3) / count


@kernel
def _convolve(sent: Array, taps: Array) -> Array:
    result = np.zeros(len(sent), np.complex64)
    for age in range(len(taps)):
        later = result[age:]
        for index in range(len(later)):
            later[index] += taps[age] * sent[index]
    return result


@kernel
def _apply(parts: Array, taps: Array, segment: int) -> Array:
    """Filter each segment with its row of `taps`."""
    samples = np.empty((parts.shape[1] - TAPS) // 2, np.complex64)
    rows = np.empty((2, TAPS), np.float32)
    for row in range(len(taps)):
        for tap in range(TAPS):
            rows[0, tap], rows[1, tap] = taps[row, tap].real, taps[row, tap].imag
        for step in range(row * segment, min((row + 1) * segment, len(samples))):
            samples[step] = filter_at(parts, 2 * step, rows)
    return samples


@kernel
def _correlate(parts: Array, values: Array, segment: int) -> Array:
    """Each segment's sum of a value times the conjugate of its window: shape (segments, TAPS)."""
    sums = np.empty((-(-len(values) // segment), TAPS), np.complex128)
    rows = np.empty((2, TAPS), np.float32)
    for row in range(len(sums)):
        rows.fill(0)
        for step in range(row * segment, min((row + 1) * segment, len(values))):
            add_window(rows, values[step], parts, 2 * step)
        for tap in range(TAPS):
            sums[row, tap] = complex(rows[0, tap], rows[1, tap])
    return sums


@kernel
def _inner(first: Array, second: Array) -> complex:
    total = np.complex64(0)
    for index in range(len(second)):
        total += first[index].conjugate() * second[index]
    return total


@kernel
def _covariances(parts: Array, sent: Array, memory: int) -> tuple[Array, Array, Array]:
    """Windows with windows, windows with symbols, and symbols with symbols, over the frame.

    Few are summed. The others are the same sums moved by a symbol, with their two ends mended.
    """
    skip, count = memory - 1, len(sent)
    halves = np.empty((2, parts.shape[1] // 2), np.complex64)  # The even samples, and the odd.
    for index in range(parts.shape[1]):
        halves[index & 1, index >> 1] = complex(parts[0, index], parts[1, index])
    own = np.empty((TAPS, TAPS), np.complex128)
    cross = np.empty((TAPS, memory), np.complex128)
    symbols = np.empty((memory, memory), np.complex128)
    for column in range(3):
        values = halves[column, :count].copy() if column < 2 else sent.copy()
        values[:skip].fill(0)
        sums = _correlate(parts, values, count)
        for tap in range(TAPS):
            (own if column < 2 else cross)[tap, column % 2] = sums[0, tap]
    for column in range(TAPS):
        for row in range(column, TAPS):
            if column >= 2:
                one, other = halves[row & 1, row // 2 - 1 :], halves[column & 1, column // 2 - 1 :]
                ends = one[count].conjugate() * other[count] - one[skip].conjugate() * other[skip]
                own[row, column] = own[row - 2, column - 2] + ends
            own[column, row] = own[row, column].conjugate()
    for age in range(memory):
        older = sent[skip - age : count - age]
        for row in range(TAPS if age else 0):
            one = halves[row & 1, row // 2 :]
            if row >= TAPS - 2:
                cross[row, age] = _inner(one[skip:], older)
            else:
                ends = one[skip].conjugate() * older[0] - one[count].conjugate() * sent[count - age]
                cross[row, age] = cross[row + 2, age - 1] + ends
        symbols[age, 0] = _inner(older, sent[skip:])
    for column in range(memory):
        for row in range(column, memory):
            if column:
                gained = sent[skip - row].conjugate() * sent[skip - column]
                lost = sent[count - row].conjugate() * sent[count - column]
                symbols[row, column] = symbols[row - 1, column - 1] + gained - lost
            symbols[column, row] = symbols[row, column].conjugate()
    return own, cross, symbols
