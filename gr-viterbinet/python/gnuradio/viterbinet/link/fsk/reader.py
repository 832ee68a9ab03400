"""One pass over a tape: bursts to frames, with a second look at whatever gave none."""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array
from .acquisition import Lock
from .channel import fit_known
from .clock import WINDOW, Clock
from .deframer import Deframer, Found
from .logbook import Logbook, Received
from .polish import polish
from .series import HISTORY
from .tape import Tape
from .tracker import STEP, Piece, Tracker

_SCAN_PIECES = 8
_SHARED_SYMBOLS = 32  # That a frame may have in common with the one before.
_MIN_GAP = 160  # No frame is shorter.
_MIN_ADVANTAGE = 0.15  # A stretch that stays below it has too many errors for any retry.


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
                self._pieces.append(piece)
            if piece is None or len(self._pieces) >= 1.25 * self._scanned + _SCAN_PIECES:
                yield from self._scan(burst_over=piece is None)

    def _scan(self, burst_over: bool) -> Iterator[Received]:
        times = np.concatenate([piece.times for piece in self._pieces])
        llrs = np.concatenate([piece.llrs for piece in self._pieces])
        first = self._done
        for found in self._deframer.find(llrs[first:]):
            yield from self._retry(times, llrs, first + found.start + _SHARED_SYMBOLS)
            lock = self._best_lock(first + found.start, first + found.end)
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
        lock = self._best_lock(self._done, end)
        if lock.advantage < _MIN_ADVANTAGE:
            return
        earlier = times[self._done] + lock.clock.period * np.arange(-HISTORY, 0)
        recovered = False
        if np.count_nonzero(np.abs(llrs[gap]) < 6):
            for better, detection in polish(
                self._tape, np.concatenate([earlier, times[gap]]), lock.channel
            ):
                for found in self._deframer.find(detection.llrs):
                    recovered = True
                    yield from self._accept(found, better, detection.llrs, lock)
        if not recovered:
            sync_words = self._deframer.count_sync_words(llrs[gap])
            self._logbook.note_failure(self._tape, times[gap], lock, sync_words)

    def _best_lock(self, start: int, end: int) -> Lock:
        """Of the pieces that lie most within these symbols."""
        first = min((start + STEP // 2) // STEP, len(self._pieces) - 1)
        pieces = self._pieces[first : max((end + STEP // 2) // STEP, first + 1)]
        return max((piece.lock for piece in pieces), key=lambda lock: lock.advantage)

    def _accept(self, found: Found, times: Array, llrs: Array, lock: Lock) -> Iterator[Received]:
        """Learn from the frame's re-encoded symbols, and give it out unless it is known."""
        times = times[found.start : found.end]
        if not self._logbook.claim(times[0], times[-1]):
            return
        self._tracker.settled = max(self._tracker.settled, times[-1])
        sent = found.frame.symbols[: len(times)] ^ found.inverted
        channel = fit_known(lock.channel, self._tape.read(times)[0], sent)
        period = float(times[-1] - times[0]) / (len(times) - 1)
        self._logbook.learn(Lock(channel, Clock(times[0], period)))
        errors = np.count_nonzero((llrs[found.start : found.end] > 0) != sent)
        # The model's own sign is arbitrary, so the polarity is that of its strongest tap.
        inverted = found.inverted != (channel.taps[np.abs(channel.taps).argmax()] < 0)
        yield Received(
            found.frame, float(times[0]), period, bool(inverted), errors / len(sent), channel.snr_db
        )
