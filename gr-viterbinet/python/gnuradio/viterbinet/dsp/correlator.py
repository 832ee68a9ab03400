"""Finding a short known sequence through an unknown channel, at any gain and DC offset.

`correlations` scores every place, or `OffsetCorrelator` does if the carrier may be off. The `peaks`
are then tested by `whitened_correlation`, or by a fit of the channel's response.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel

BLOCK = 64  # Outliers are judged against blocks of this many samples.
SPAN = 8  # The taps over which a preamble's echoes are gathered.

_WHITENING_TAPS = 3  # Enough to null a tone. Each one more takes a symbol from the preamble.
_PIECE = 12  # Symbols. The carrier must hardly turn over one; shorter pieces cost more time.
_WIDTH = 128  # Places that are correlated at a time, of which `SPAN` overlap the next.
_TILE = _WIDTH - SPAN


@kernel
def clip_outliers(values: Array) -> Array:
    """Clip just beyond the quartiles of the three nearest blocks, so impulses count little."""
    blocks = len(values) // BLOCK
    clipped = np.empty(blocks * BLOCK)
    lows, highs = np.empty(blocks), np.empty(blocks)
    finite = np.empty(BLOCK, np.float32)
    for block in range(blocks):
        for index in range(BLOCK):
            value = values[block * BLOCK + index]
            finite[index] = value if np.isfinite(value) else 0
        low, high = np.float32(-np.inf), np.float32(-np.inf)
        for value in finite:  # Counting ranks vectorises; sorting does not.
            below = np.int32(0)
            for index in range(BLOCK):
                below = np.int32(below + (finite[index] < value))
            low = max(low, value) if below <= BLOCK // 4 else low
            high = max(high, value) if below < 3 * BLOCK // 4 else high
        lows[block], highs[block] = low - (high - low) / 8, high + (high - low) / 8
        clipped[block * BLOCK : (block + 1) * BLOCK] = finite
    for block in range(blocks):
        before, after = max(block - 1, 0), min(block + 1, blocks - 1)
        low = min(lows[before], lows[block], lows[after])
        high = max(highs[before], highs[block], highs[after])
        for index in range(block * BLOCK, (block + 1) * BLOCK):
            clipped[index] = min(max(clipped[index], low), high)
    return clipped


def correlations(samples: Array, pattern: Array) -> Array:
    """The squared, normalised correlation of each window of finite samples with a pattern: 0 to 1.

    The pattern has no mean, and is zero where its symbols are not known.
    """
    is_known = (pattern != 0).astype(float)
    sums, powers = (np.correlate(one, is_known) for one in (samples, abs(samples) ** 2))
    variations = powers - abs(sums) ** 2 / is_known.sum() + 1e-9 * powers + 1e-300
    return abs(np.correlate(samples, pattern)) ** 2 / np.vdot(pattern, pattern).real / variations


def peaks(scores: Array, distance: int, threshold: float) -> list[int]:
    """The places over the threshold that outscore all within `distance`, but near the ends."""
    places = (scores[distance:-distance] > threshold).nonzero()[0].tolist()
    found, after = [], 0
    for place in places:
        if place >= after:
            best = int(scores[place : place + 2 * distance + 1].argmax())
            found += [place + distance] * (best == distance)
            after = place + best - distance if best > distance else place + 1
    return found


@kernel
def whitened_correlation(samples: Array, points: Array, start: int) -> float:
    """The normalised correlation of the whitened samples with the preamble, over `SPAN` delays.

    It runs from 0 to 1. `points` is the preamble, and begins at sample `start`. Tones, and data or
    noise with a coloured spectrum, can correlate with a preamble by chance: whitened, they do not.
    """
    rows, known = len(points) - SPAN + 1, 1 + _WHITENING_TAPS
    columns = np.empty((known + SPAN + 1, rows), np.complex128)
    for row in range(rows):
        columns[0, row] = 1
        for age in range(known):
            place = start + SPAN - 1 + row - age
            columns[age if age else -1, row] = samples[place]
        for age in range(SPAN):
            columns[known + age, row] = points[SPAN - 1 + row - age]
    energies = np.array([_inner(column, column).real for column in columns])
    unpredicted = 0.0
    for index in range(known + SPAN):  # Gram-Schmidt: the last column ends as the residual.
        if index == known:
            unpredicted = _inner(columns[-1], columns[-1]).real
        energy = _inner(columns[index], columns[index]).real
        if energy > 1e-13 * energies[index]:
            for later in range(index + 1, len(columns)):
                factor = _inner(columns[index], columns[later]) / energy
                for row in range(rows):
                    columns[later, row] -= factor * columns[index, row]
    if unpredicted <= 1e-12 * energies[-1]:
        return 0.0
    return 1 - _inner(columns[-1], columns[-1]).real / unpredicted


@kernel
def _inner(first: Array, second: Array) -> complex:
    total = 0j
    for index in range(len(first)):
        total += first[index].conjugate() * second[index]
    return total


class OffsetCorrelator:
    """Scores each place by the normalised correlation, summed over `span` paths: from 0 to 1.

    It tries many carrier offsets at once. Each piece of the preamble is correlated once, and the
    pieces' sums are then turned for each offset: the partial matched filter of GPS acquisition.

    Args:
        patterns: The preamble's points, in one or more forms: shape (forms, symbols).
        offsets: The trial offsets from each form, in cycles a symbol: shape (trials,).
        span: 4 or 8.
    """

    def __init__(self, patterns: Array, offsets: Array, span: int) -> None:
        self._length, self._span = patterns.shape[1], span
        starts = np.arange(0, self._length, _PIECE)
        pieces = np.zeros((len(patterns), len(starts), _PIECE), np.complex64)
        for index, start in enumerate(starts):
            piece = patterns[:, start : start + _PIECE].conj()
            # With no mean, neither DC nor a run of one symbol scores anything.
            pieces[:, index, : piece.shape[1]] = piece - piece.mean(axis=1, keepdims=True)
        self._pieces = pieces / (np.linalg.norm(pieces, axis=(1, 2), keepdims=True) + 1e-20)
        self._turns = np.exp(-2j * np.pi * np.outer(offsets, starts)).astype(np.complex64)

    def scores(self, planar: Array, first: int, count: int) -> tuple[Array, Array]:
        """For `count` symbols from `first` on: the best score, and its form * trials + trial.

        `planar` has two samples a symbol, of which the even ones are used.
        """
        padded, pieces = -(-count // _TILE) * _TILE, self._pieces.shape[1]
        symbols = np.zeros((3, padded + SPAN + pieces * _PIECE), np.float32)
        _prepare(planar, first, self._length, symbols)
        scores, trials = np.zeros(padded, np.float32), np.zeros(padded, np.int32)
        sums = np.empty((pieces + 2, 2, _WIDTH), np.float32)
        _score(symbols, self._pieces, self._turns, self._span, sums, scores, trials)
        return scores[:count], trials[:count]


@kernel
def _prepare(planar: Array, first: int, length: int, symbols: Array) -> None:
    """Rows: real parts, imaginary parts, and one over the variation of `length` from there on."""
    real = imag = squares = peak = 0.0
    for index in range(min(symbols.shape[1], planar.shape[1] // 2 - first)):
        along, across = planar[0, 2 * (first + index)], planar[1, 2 * (first + index)]
        symbols[0, index], symbols[1, index] = along, across
        real, imag = real + along, imag + across
        squares += np.float64(along) * along + np.float64(across) * across
        start, peak = index - length + 1, max(peak, squares)
        if start >= 0:
            variation = squares - (real * real + imag * imag) / length
            symbols[2, start] = 1 / (variation + 1e-11 * peak + 1e-30)
            along, across = symbols[0, start], symbols[1, start]
            real, imag = real - along, imag - across
            squares -= np.float64(along) * along + np.float64(across) * across


@kernel
def _score(
    symbols: Array,
    pieces: Array,
    turns: Array,
    span: int,
    sums: Array,
    scores: Array,
    trials: Array,
) -> None:
    """`sums` has a row for each piece, one for their total, and one for the correlations."""
    count, zero = pieces.shape[1], np.float32(0)
    far = np.float32(span == SPAN)
    for tile in range(0, len(scores), _TILE):
        for form in range(len(pieces)):
            for piece in range(count):
                for index in range(_WIDTH):
                    sums[piece, 0, index] = sums[piece, 1, index] = zero
                for lag in range(_PIECE):
                    factor, start = pieces[form, piece, lag], tile + piece * _PIECE + lag
                    for index in range(_WIDTH):
                        at = np.uint64(start + index)
                        along, across = symbols[0, at], symbols[1, at]
                        sums[piece, 0, index] += factor.real * along - factor.imag * across
                        sums[piece, 1, index] += factor.real * across + factor.imag * along
            for trial in range(len(turns)):
                for index in range(_WIDTH):
                    sums[count, 0, index] = sums[count, 1, index] = zero
                for piece in range(count):
                    factor = turns[trial, piece]
                    for index in range(_WIDTH):
                        along, across = sums[piece, 0, index], sums[piece, 1, index]
                        sums[count, 0, index] += factor.real * along - factor.imag * across
                        sums[count, 1, index] += factor.real * across + factor.imag * along
                for index in range(_WIDTH):
                    along, across = sums[count, 0, index], sums[count, 1, index]
                    power = along * along + across * across
                    sums[count + 1, 0, index] = power * symbols[2, np.uint64(tile + index)]
                label = np.int32(form * len(turns) + trial)
                for index in range(_TILE):
                    early = late = zero
                    for lag in range(SPAN // 2):
                        early += sums[count + 1, 0, index + lag]
                        late += sums[count + 1, 0, index + lag + SPAN // 2]
                    score, at = early + far * late, np.uint64(tile + index)
                    best, best_label = scores[at], trials[at]
                    trials[at] = label if score > best else best_label
                    scores[at] = score if score > best else best
