"""Correlating a preamble at many carrier offsets at once.

Each piece of the preamble is correlated once, and the pieces' sums are then turned for each offset:
the partial matched filter of GPS acquisition.
"""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel

_PIECE = 12  # Symbols. The carrier must hardly turn over one; shorter pieces cost more time.
_WIDTH, _MAX_SPAN = 128, 8  # Places correlated at a time, and how many of them overlap the next.
_TILE = _WIDTH - _MAX_SPAN


class Correlator:
    """Scores each place by the normalised correlation, summed over `span` paths: from 0 to 1.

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
        symbols = np.zeros((3, padded + _MAX_SPAN + pieces * _PIECE), np.float32)
        _prepare(planar, first, self._length, symbols)
        scores, trials = np.zeros(padded, np.float32), np.zeros(padded, np.int32)
        sums = np.empty((pieces + 2, 2, _WIDTH), np.float32)
        _score(symbols, self._pieces, self._turns, self._span, sums, scores, trials)
        return scores[:count], trials[:count]

    @staticmethod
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
    far = np.float32(span == _MAX_SPAN)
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
                    for lag in range(_MAX_SPAN // 2):
                        early += sums[count + 1, 0, index + lag]
                        late += sums[count + 1, 0, index + lag + _MAX_SPAN // 2]
                    score, at = early + far * late, np.uint64(tile + index)
                    best, best_label = scores[at], trials[at]
                    trials[at] = label if score > best else best_label
                    scores[at] = score if score > best else best
