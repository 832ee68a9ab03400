"""Finding preambles under a carrier offset and unknown echoes, at any gain and DC offset."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.correlator import SPAN, whitened_correlation
from ...dsp.flywheel import Flywheel
from ...framing.format import FrameFormat

MAX_KNOWN = 96  # Preamble symbols that the search uses.
BIN_WIDTH = 0.005  # Between trial carrier offsets, in cycles a symbol.
CONTEXT = 2 * SPAN  # Symbols that a candidate must outscore on each side.

_BINS = BIN_WIDTH * np.arange(-5, 6)
_PIECE = 12  # Symbols over which the carrier hardly turns.
_TILE = 248  # Places scored at a time. With `SPAN` more they fill whole vectors.


class Sighting(NamedTuple):
    start: int  # The symbol at which the strongest path begins.
    frequency: float  # The nearest trial offset, in cycles a symbol.


class PreambleSearch:
    """A cheap score at every symbol, and an exact test where that peaks."""

    def __init__(self, frame_format: FrameFormat) -> None:
        known = frame_format.preamble[:MAX_KNOWN]
        self._points = frame_format.constellation.points[known].astype(complex)
        pieces = self._points[: len(known) // _PIECE * _PIECE].reshape(-1, _PIECE)
        pieces = pieces - pieces.mean(axis=1, keepdims=True)  # So that DC scores nothing.
        self._pieces = (pieces.conj() / np.linalg.norm(pieces)).astype(np.complex64)
        self._turns = np.exp(-2j * np.pi * np.outer(_BINS, np.arange(len(known) + 2 * SPAN)))
        self._piece_turns = self._turns[:, : pieces.size : _PIECE].astype(np.complex64)
        self._patterns = (self._turns[:, : pieces.size] * self._pieces.ravel()).conj()
        # Noise passes the first once in 10^12 symbols. The second is for where a frame is due.
        anywhere, when_due = 1 - np.exp(-np.array([53, 31]) / (len(known) - SPAN))
        self._flywheel = Flywheel(frame_format.max_symbols, anywhere, when_due, (2 * SPAN, SPAN))
        self._scores, self._bins = (
            np.zeros(2 * CONTEXT, np.float32),
            np.zeros(2 * CONTEXT, np.int32),
        )
        self.scored = 2 * CONTEXT  # The first symbol with no score yet.

    def scan(self, parts: Array, first: int) -> Iterator[Sighting]:
        """Go on through `parts`: shape (2, N), two samples a symbol, from symbol `first`."""
        ahead = parts.shape[1] // 2 - (self.scored - first) - len(self._points) - SPAN
        count = ahead // _TILE * _TILE
        if count <= 0:
            return
        scores = np.concatenate([self._scores, np.zeros(count, np.float32)])
        bins = np.concatenate([self._bins, np.zeros(count, np.int32)])
        fresh = slice(2 * CONTEXT, None)
        _score(
            parts, self.scored - first, self._pieces, self._piece_turns, scores[fresh], bins[fresh]
        )
        origin = self.scored - 2 * CONTEXT
        self._scores, self._bins, self.scored = scores[count:], bins[count:], self.scored + count
        for peak in _peaks(scores, 0.8 * self._flywheel.when_due):
            place = origin + int(peak)
            threshold = self._flywheel.threshold(place)
            if scores[peak] > 0.7 * threshold:
                share, lag = self._examine(parts, place - first, bins[peak])
                if share > threshold:
                    self._flywheel.note_frame(place + lag, share)
                    yield Sighting(place + lag, float(_BINS[bins[peak]]))

    def _examine(self, parts: Array, place: int, trial: int) -> tuple[float, int]:
        """The share that the preamble explains, and the lag of the strongest path."""
        window = parts[:, 2 * place : 2 * (place + len(self._points) + SPAN) : 2].astype(float)
        samples = window[0] + 1j * window[1]
        samples -= samples.mean()
        lag = abs(np.correlate(samples, self._patterns[trial])[:SPAN]).argmax()
        samples *= self._turns[trial, : len(samples)]
        real, imag = samples.real.copy(), samples.imag.copy()
        return whitened_correlation(real, imag, self._points, 0), int(lag)


@kernel
def _add_scaled(total: Array, factor: complex, real: Array, imag: Array) -> None:
    """`total += factor * (real + 1j * imag)`, for a `total` of shape (2, _TILE + SPAN)."""
    for index in range(_TILE + SPAN):
        along, across = real[index], imag[index]
        total[0, index] += factor.real * along - factor.imag * across
        total[1, index] += factor.real * across + factor.imag * along


@kernel
def _inverse_variations(window: Array, length: int, inverses: Array) -> None:
    """One over the sum of squares about the mean, of each run of `length` samples."""
    total, squares, peak = 0j, 0.0, 1e-30
    for index in range(len(inverses) + length - 1):
        newest = complex(np.float64(window[0, index]), np.float64(window[1, index]))
        total, squares = total + newest, squares + newest.real**2 + newest.imag**2
        start, peak = index - length + 1, max(peak, squares)
        if start >= 0:
            variation = squares - (total.real**2 + total.imag**2) / length
            inverses[start] = 1 / (variation + 1e-11 * peak + 1e-30)
            oldest = complex(np.float64(window[0, start]), np.float64(window[1, start]))
            total, squares = total - oldest, squares - oldest.real**2 - oldest.imag**2


@kernel
def _score(
    parts: Array, first: int, pieces: Array, turns: Array, scores: Array, bins: Array
) -> None:
    """The share of the variation that `SPAN` paths of the preamble explain, at the best offset.

    Each piece of the preamble is correlated once, and the pieces are then turned for each offset.
    """
    width = _TILE + SPAN
    window = np.empty((2, width + pieces.size), np.float32)
    partial = np.empty((len(pieces), 2, width), np.float32)
    total = np.empty((2, width), np.float32)
    inverses, shares = np.empty(width, np.float32), np.empty(width, np.float32)
    for tile in range(0, len(scores), _TILE):
        for axis in range(2):
            source = parts[axis, 2 * (first + tile) :]
            for index in range(window.shape[1]):
                window[axis, index] = source[2 * index]
        _inverse_variations(window, pieces.size, inverses)
        partial.fill(0)
        for piece in range(len(pieces)):
            for index in range(_PIECE):
                lag = piece * _PIECE + index
                _add_scaled(partial[piece], pieces[piece, index], window[0, lag:], window[1, lag:])
        best, best_bins = scores[tile:], bins[tile:]
        for trial in range(len(turns)):
            total.fill(0)
            for piece in range(len(pieces)):
                _add_scaled(total, turns[trial, piece], partial[piece, 0], partial[piece, 1])
            for index in range(width):
                along, across = total[0, index], total[1, index]
                shares[index] = (along * along + across * across) * inverses[index]
            for index in range(_TILE):
                score = np.float32(0)
                for lag in range(SPAN):
                    score += shares[index + lag]
                best_bins[index] = np.int32(trial) if score > best[index] else best_bins[index]
                best[index] = max(score, best[index])


@kernel
def _peaks(scores: Array, threshold: float) -> Array:
    found = np.empty(len(scores) // CONTEXT + 1, np.int64)
    count = 0
    for place in range(CONTEXT, len(scores) - CONTEXT):
        if scores[place] > threshold:
            wins = True
            for distance in range(1, CONTEXT + 1):
                wins &= scores[place - distance] < scores[place] >= scores[place + distance]
            found[count] = place
            count += wins
    return found[:count]
