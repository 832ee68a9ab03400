"""Kernels that turn decisions and probabilities into soft symbols."""

import math

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from . import TAPS
from .filtering import add_product, power_of
from .tracking import KNOWN, SILENT

# Symbols before and after a close call that BCJR decides again. Fewer cut error events short.
_BEFORE, _AFTER = 9, 6


@kernel
def cancel(
    filtered: Array, weights: Array, sent: Array, target: Array, bias: float, count: int
) -> tuple[Array, Array]:
    """The errors that `sent` leaves, and each symbol's displacement with all its neighbours right.

    The second is the matched filter's output after interference cancellation, less the symbol, for
    the `count` symbols from `TAPS` on. `bias` is the MMSE over the symbols' power. Both are planar,
    and start at symbol `TAPS`.
    """
    length = sent.shape[1] - TAPS
    errors, energy = np.zeros((2, length), np.float32), -bias
    add_product(errors, 1 + 0j, filtered, TAPS)
    for age in range(len(target)):
        add_product(errors, -target[age], sent, TAPS - age)
        energy += power_of(target[age])
    weighted, moves = np.zeros((2, length + TAPS), np.float32), np.zeros((2, count), np.float32)
    later = weights[TAPS:]
    for part in range(2):
        for step in range(length):
            weighted[part, step] = errors[part, step] * later[step]
    add_product(moves, complex(bias / energy), sent, TAPS)
    for age in range(len(target)):
        add_product(moves, target[age].conjugate() * (1 / energy), weighted, age)
    return errors, moves


@kernel
def place(
    sent: Array, symbols: Array, moves: Array, nominal: Array, points: Array, trust: float
) -> tuple[Array, Array]:
    """Each decision's nominal point plus its displacement, as complex64.

    Also each point's count and summed displacement: shape (order, 3). A known symbol counts
    as one, and a decision as `trust`.
    """
    out, sums = np.empty(moves.shape[1], np.complex64), np.zeros((len(points), 3))
    for step in range(len(out)):
        then = np.uint64(TAPS + step)
        index, value = symbols[then], complex(sent[0, then], sent[1, then])
        weight = 1.0 if index == KNOWN else trust
        if index == KNOWN:
            for point in range(len(points)):
                index = point if points[point] == value else index
        if index < SILENT:
            own = np.uint64(index)
            value = nominal[own]
            sums[own, 0] += weight
            sums[own, 1] += weight * moves[0, step]
            sums[own, 2] += weight * moves[1, step]
        out[step] = value + complex(moves[0, step], moves[1, step])
    return out, sums


@kernel
def gather(
    errors: Array,
    moves: Array,
    weights: Array,
    symbols: Array,
    margins: Array,
    points: Array,
    head: Array,
    least_margin: float,
    most_move: float,
) -> tuple[Array, Array, Array, Array, bool]:
    """The unsure stretches, laid end to end for one run of BCJR on the target's `head`.

    Each has pinned symbols at both ends. Point 0, pinned, stands in for known symbols and silence.
    Returns each step's sample, weight and priors, and its place in the output, or -1. Then whether
    any weight is below one.
    """
    length, count, memory, order = errors.shape[1], moves.shape[1], len(head), len(points)
    is_free = np.zeros(length + 2 * TAPS, np.bool_)
    first, last, is_weighted = length + TAPS, 0, False
    is_unsure = np.empty(min(count + _BEFORE, length), np.bool_)
    for step in range(len(is_unsure)):
        then = np.uint64(TAPS + step)
        is_unsure[step] = (margins[then] < least_margin) | (weights[then] < np.float32(0.5))
    for step in range(count):
        size = moves[0, step] * moves[0, step] + moves[1, step] * moves[1, step]
        is_unsure[step] |= size > most_move
    for step in range(len(is_unsure)):
        if is_unsure[step]:
            first, last = min(first, step), step
            before, after = (_BEFORE, _AFTER) if memory > 1 else (0, 0)
            for near in range(max(step - before, 0), min(step + after + 1, length)):
                is_free[TAPS + near] = symbols[TAPS + near] < SILENT
    samples, kept = np.empty(length + TAPS, np.complex64), np.empty(length + TAPS, np.float32)
    priors = np.empty((length + TAPS, order), np.float32)
    places, rows, run, owed = np.empty(length + TAPS, np.int64), 0, 0, 0
    for then in range(
        TAPS + max(first - _BEFORE, 0) - memory + 1, TAPS + min(last + _AFTER + memory, length)
    ):
        owed = 2 * memory - 1 if is_free[np.uint64(then + memory - 1)] else owed - 1
        if owed <= 0:
            run = 0
            continue
        sample = complex(np.nan, np.nan)
        if run >= memory - 1:
            sample = complex(errors[0, then - TAPS], errors[1, then - TAPS])
            for age in range(memory):
                index = symbols[then - age]
                sample += head[age] * points[index if index < SILENT else 0]
        for point in range(order):
            priors[rows, point] = is_free[then]
        priors[rows, symbols[then] if symbols[then] < SILENT else 0] = 1
        samples[rows], kept[rows], is_weighted = (
            sample,
            weights[then],
            is_weighted | (weights[then] < 1),
        )
        places[rows] = then - TAPS if is_free[then] and then < TAPS + count else -1
        rows, run = rows + 1, run + 1
    return samples[:rows], kept[:rows], priors[:rows], places[:rows], is_weighted


@kernel
def scatter(
    out: Array,
    places: Array,
    probabilities: Array,
    nominal: Array,
    faces: Array,
    beyond: Array,
    variance: float,
) -> None:
    """Write the samples that would give these probabilities on a clean channel with this noise.

    Each lies in the cell of its likeliest point, at the distance from the cell's two least certain
    faces that their log-likelihood ratios call for.

    Args:
        out: The soft symbols. With one face only, each keeps its place along that face.
        places: The index into `out` for each row of `probabilities`, or -1.
        probabilities: Shape (N, order).
        nominal: The constellation.
        faces: From each point to its nearest neighbours, or zero: shape (order, most neighbours).
        beyond: One for each point that lies beyond each face: shape (order, neighbours, order).
        variance: The noise's power.
    """
    order, depths = len(nominal), np.empty(faces.shape[1])
    for row in range(len(places)):
        if places[row] < 0:
            continue
        best, first, second = 0, 0, -1
        for point in range(order):
            best = point if probabilities[row, point] > probabilities[row, best] else best
        for face in range(len(depths)):  # In the face's own length, from the point towards it.
            far = near = np.float32(1e-12)
            for point in range(order):
                far += probabilities[row, point] * beyond[best, face, point]
                near += probabilities[row, point] * (1 - beyond[best, face, point])
            ratio = max(math.log(near / far), 1e-2)
            depths[face] = 0.5 - ratio * variance / (2 * power_of(faces[best, face]) + 1e-30)
            first = face if depths[face] > depths[first] else first
        one = faces[best, first]
        for face in range(len(depths)):
            skew = (one.conjugate() * faces[best, face]).imag
            if abs(skew) > 0.3 * power_of(one) and (second < 0 or depths[face] > depths[second]):
                second = face
        other = faces[best, second] if second >= 0 else 1j * one
        along = depths[first] * power_of(one)
        across = depths[second] * power_of(other)
        if second < 0:
            across = ((out[places[row]] - nominal[best]) * other.conjugate()).real
        move = 1j * (across * one - along * other) * (1 / (one.conjugate() * other).imag)
        for point in range(order):  # Stay inside the faces that were not used, too.
            gap = nominal[point] - nominal[best]
            reach = (move * gap.conjugate()).real
            if reach > 0.4999 * power_of(gap):
                move *= 0.4999 * power_of(gap) / reach
        out[places[row]] = nominal[best] + move
