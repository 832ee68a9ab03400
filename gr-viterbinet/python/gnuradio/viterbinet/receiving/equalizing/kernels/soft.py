"""Soft symbols: what a channel with no echoes would have delivered, at the same reliability.

Where the tracker was sure, that is the matched filter's output with the neighbours cancelled.
Elsewhere BCJR gives each symbol's probabilities, and the output is the sample that implies them.
A posterior mean would squeeze the log-likelihood ratios, and need not lie nearest the MAP point.
"""

import math
from typing import Any

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from . import KNOWN, SILENT, TAPS
from .filtering import power_of, scaled, sliding_dot

# Symbols before and after a close call that BCJR decides again. Fewer cut error events short.
_BEFORE, _AFTER = 9, 6


@kernel
def cancel(
    filtered: Array,
    weights: Array,
    sent: Array,
    symbols: Array,
    margins: Array,
    count: int,
    trust: float,
    tables: Any,
) -> tuple[Array, Array, Array, Array, bool]:
    """The `count` soft symbols from `TAPS` on, if all their neighbours were decided rightly.

    Also each point's count and the sum of the places where it was seen, in shape (2, order): a
    known symbol counts as one, and a decision as `trust`. Then the errors that the decisions leave,
    which symbols BCJR should decide again, and whether there are any. `tables` is
    `FilterDesign.soft_tables`.
    """
    echoes, matched, bias, nominal, points, least_margin, most_move, memory = tables
    errors = sliding_dot(sent[TAPS + 1 - len(echoes) :], echoes)
    length, weighted = len(errors), np.zeros(len(errors) + TAPS, np.complex64)
    for step in range(length):
        errors[step] = filtered[np.uint64(TAPS + step)] - errors[step]
        weighted[step] = scaled(errors[step], weights[np.uint64(TAPS + step)])
    out, is_free = (
        sliding_dot(weighted[: count + len(matched) - 1], matched),
        np.zeros(len(sent), np.bool_),
    )
    seen = np.zeros((2, len(points)), np.complex128)
    before, after, is_unsure = _BEFORE * (memory > 1), _AFTER * (memory > 1), False
    for step in range(min(count + _BEFORE, length)):
        then, move = np.uint64(TAPS + step), np.complex64(0)
        if step < count:
            index, value = symbols[then], sent[then]
            weight = 1.0 if index == KNOWN else trust
            for point in range(len(points) if index == KNOWN else 0):
                index = point if points[point] == value else index
            move = out[step] + scaled(value, np.float32(bias))
            if trust and index < SILENT:
                seen[0, np.uint64(index)] += weight
                seen[1, np.uint64(index)] += weight * (value + move)
            out[step] = move + (nominal[np.uint64(index)] if index < SILENT else value)
        if (margins[then] < least_margin) | (weights[then] < 0.5) | (power_of(move) > most_move):
            for near in range(TAPS + max(step - before, 0), TAPS + min(step + after + 1, length)):
                is_free[near] = symbols[near] < SILENT
                is_unsure |= is_free[near]
    return out, seen, errors, is_free, is_unsure


@kernel
def gather(
    errors: Array, symbols: Array, is_free: Array, points: Array, head: Array
) -> tuple[Array, Array, Array]:
    """The free stretches, laid end to end for one run of BCJR on the target's `head`.

    Each has pinned symbols at both ends. Point 0, pinned, stands in for known symbols and silence.
    Returns each step's place in the block, its sample and its priors.
    """
    length, memory, rows, run, owed = len(symbols), len(head), 0, 0, 0
    places, samples = np.empty(length, np.int64), np.empty(length, np.complex64)
    priors = np.empty((length, len(points)), np.float32)
    for then in range(TAPS + 1 - memory, length):
        owed = (
            2 * memory - 1 if is_free[np.uint64(min(then + memory - 1, length - 1))] else owed - 1
        )
        run = run + 1 if owed > 0 else 0
        if run:
            sample = errors[then - TAPS] if run >= memory else np.complex64(np.nan)
            for age in range(memory):
                index = symbols[then - age]
                sample += head[age] * points[index if index < SILENT else 0]
            for point in range(len(points)):
                priors[rows, point] = is_free[then]
            priors[rows, symbols[then] if symbols[then] < SILENT else 0] = 1
            places[rows], samples[rows], rows = then, sample, rows + 1
    return places[:rows], samples[:rows], priors[:rows]


@kernel
def scatter(
    out: Array, places: Array, is_free: Array, probabilities: Array, cells: Any, variance: float
) -> None:
    """Write the samples that would give these probabilities on a clean channel with this noise.

    Each lies in the cell of its likeliest point, at the distance from the cell's two least certain
    faces that their log-likelihood ratios call for. `places` has each row's place in the block.
    With one face only, a sample keeps its place along it. `cells` is `Alphabet.cells`.
    """
    nominal, faces, beyond = cells
    order, depths = len(nominal), np.empty(faces.shape[1])
    for row in range(len(places)):
        place = places[row] - TAPS
        if place >= len(out) or not is_free[places[row]]:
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
            across = ((out[place] - nominal[best]) * other.conjugate()).real
        move = 1j * (across * one - along * other) * (1 / (one.conjugate() * other).imag)
        for point in range(order):  # Stay inside the faces that were not used, too.
            gap = nominal[point] - nominal[best]
            reach = (move * gap.conjugate()).real
            if reach > 0.4999 * power_of(gap):
                move *= 0.4999 * power_of(gap) / reach
        out[place] = nominal[best] + move
