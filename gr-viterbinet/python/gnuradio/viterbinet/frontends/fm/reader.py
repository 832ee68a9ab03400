"""One pass over a tape: bursts to frames, with a second look at whatever gave none."""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array
from .acquisition import Lock
from .clock import WINDOW, Clock
from .deframer import Deframer, Found
from .logbook import Logbook, Received
from .polish import polish
from .tape import Tape
from .tracker import STEP, Piece, Tracker

_SCAN_PIECES = 8
_SHARED_SYMBOLS = 32  # That a frame may have in common with the one before.
_MIN_GAP = 160  # No frame is shorter.
_MIN_ADVANTAGE = 0.15  # A stretch that stays below it has too many errors for any retry.
_SURE_LLR = 5.0


class Reader:
    def __init__(self, tape: Tape, deframer: Deframer, logbook: Logbook) -> None:
        self._tape, self._deframer, self._logbook = tape, deframer, logbook
        self._tracker = Tracker(tape, max(deframer.max_symbols, 8192), logbook.lessons)
        self._pieces: list[Piece] = []  # The end of the present burst.
        self._done = 0  # How many of their symbols are dealt with.
        self._scanned = 0  # How many of them have been searched for frames.

    @property
    def horizon(self) -> float:
        """The earliest time that may still be read."""
        held = [piece.times[0] - WINDOW for piece in self._pieces[:1]]
        return min([self._tracker.horizon, *held])

    def advance(self, ended: bool = False) -> Iterator[Received]:
        for piece in self._tracker.advance(ended):
            if piece is not None:
                llrs = self._logbook.admit(piece.times, piece.llrs)
                self._pieces.append(piece._replace(llrs=llrs))
            if piece is None or len(self._pieces) >= 1.25 * self._scanned + _SCAN_PIECES:
                yield from self._scan(burst_over=piece is None)

    def _scan(self, burst_over: bool) -> Iterator[Received]:
        times = np.concatenate([piece.times for piece in self._pieces])
        llrs = np.concatenate([piece.llrs for piece in self._pieces])
        first = self._done
        for found in self._deframer.find(llrs[first:]):
            yield from self._retry(times, llrs, first + found.start + _SHARED_SYMBOLS)
            lock = _best_lock(self._pieces_within(first + found.start, first + found.end))
            yield from self._accept(found, times[first:], llrs[first:], lock)
            self._done = max(self._done, first + found.end - _SHARED_SYMBOLS)
        longest = self._deframer.max_symbols
        if burst_over or len(llrs) - self._done > 3 * longest:
            yield from self._retry(times, llrs, len(llrs))
            self._done = len(llrs) if burst_over else len(llrs) - longest
        spent, self._done = divmod(self._done, STEP)
        del self._pieces[:spent]
        self._scanned = len(self._pieces)

    def _retry(self, times: Array, llrs: Array, end: int) -> Iterator[Received]:
        """Look again at the symbols from `_done` to `end`."""
        gap = slice(self._done, end)
        if end - self._done < _MIN_GAP:
            return
        # A piece was judged on a window twice its length, which a good neighbour may have filled.
        edge = min(STEP, (end - self._done) // 4)
        signal = [
            piece
            for piece in self._pieces_within(self._done + edge, end - edge)
            if piece.lock.advantage > _MIN_ADVANTAGE
        ]
        if not signal:
            return
        lock = _best_lock(signal)
        in_doubt = any(np.abs(piece.llrs).min() < _SURE_LLR for piece in signal)
        recovered = False
        if in_doubt:
            for better, detection in polish(self._tape, times[gap], lock):
                polished = self._logbook.admit(better, detection.llrs)
                for found in self._deframer.find(polished):
                    recovered = True
                    yield from self._accept(found, better, polished, lock)
                if recovered:
                    break
        if not recovered:
            sync_words = self._deframer.count_sync_words(llrs[gap])
            self._logbook.note_failure(STEP * len(signal), sync_words, lock)
        if in_doubt and not recovered:
            self._logbook.keep(self._tape, times[self._done], times[gap][-1], self._logbook.frames)

    def _pieces_within(self, start: int, end: int) -> list[Piece]:
        """Those whose centres lie between these symbols, or else the nearest."""
        first = min((start + STEP // 2) // STEP, len(self._pieces) - 1)
        return self._pieces[first : max((end + STEP // 2) // STEP, first + 1)]

    def _accept(self, found: Found, times: Array, llrs: Array, lock: Lock) -> Iterator[Received]:
        """Learn from the frame's re-encoded symbols, and give it out unless it is known."""
        times = times[found.start : found.end]
        if not self._logbook.claim(times[0], times[-1]):
            return
        self._tracker.settled = max(self._tracker.settled, times[-1])
        sent = found.frame.symbols[: len(times)] ^ found.inverted
        channel = lock.channel.refitted_to(self._tape.read(times)[0], sent)
        period = float(times[-1] - times[0]) / (len(times) - 1)
        self._logbook.learn(Lock(channel, Clock(times[0], period)))
        errors = np.count_nonzero((llrs[found.start : found.end] > 0) != sent)
        # The model's own sign is arbitrary, so the polarity is that of its strongest tap.
        inverted = found.inverted != (channel.taps[np.abs(channel.taps).argmax()] < 0)
        yield Received(
            found.frame, float(times[0]), period, bool(inverted), errors / len(sent), channel.snr_db
        )


def _best_lock(pieces: list[Piece]) -> Lock:
    return max((piece.lock for piece in pieces), key=lambda lock: lock.advantage)
