"""One pass over a signal: from the tracker's symbols to the places where a frame may be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...framing.sync import FrameSearch
from .acquisition import Lock
from .baseband import Baseband
from .history import SHARED_SYMBOLS, FrameHistory
from .survey import FailureSurvey
from .tracker import STEP, BurstTracker, Segment

_SCAN_SYMBOLS = 512  # Between scans. Fewer give a frame sooner, and cost more time.
_LOOK_BACK = 1 << 14  # Symbols. It is also about the interval between searches of steady noise.
_TRAILING = 32  # Symbols after a frame that its format may look at.
_MIN_GAP = 64  # Symbols of signal, away from a stretch's ends, that may have been a frame.
_MIN_EVIDENCE = 0.15  # Nats a symbol. A stretch that stays below has too many errors for a retry.
_SURE_LLR = 6.0  # Where no symbol has less, detecting again changes nothing.


class FrameCandidate(NamedTuple):
    """Symbols that may be a frame, and a few after it."""

    baseband: Baseband
    times: Array
    llrs: Array  # As on the air: a view of the scanner's own.
    length: int  # The frame's own symbols, or the most that it may have.
    inverted: bool
    lock: Lock  # The best of those that detected it.

    @property
    def is_uncertain(self) -> bool:
        """Whether there is a signal, and a better detection of it could differ."""
        is_sure = np.abs(self.llrs[: self.length]).min() > _SURE_LLR
        return self.lock.evidence > _MIN_EVIDENCE and not is_sure


class Scanner:
    """Before it goes on from a candidate, it reads in `history` whether that gave a frame."""

    def __init__(
        self, baseband: Baseband, search: FrameSearch, history: FrameHistory, survey: FailureSurvey
    ) -> None:
        self.tracker = BurstTracker(baseband, max(search.max_symbols, _LOOK_BACK))
        self._baseband, self._search, self._history = baseband, search, history
        self._survey = survey
        self._segments: list[Segment] = []  # The end of the present burst.
        self._tried: set[tuple[float, bool]] = set()  # Its candidates' times and polarities.
        # Places among its symbols: where no frame has been since, and where the next scan starts.
        self._gap = self._cursor = self._new_symbols = 0

    @property
    def horizon(self) -> float:
        """The earliest time that may still be read."""
        held = [segment.times[0] - 2 * STEP for segment in self._segments[:1]]
        return min([self.tracker.horizon, *held])

    def advance(self, ended: bool = False) -> Iterator[FrameCandidate]:
        for segment in self.tracker.advance(ended):
            if segment:
                self._segments.append(segment)
                self._new_symbols += len(segment.times)
            if segment is None or self._new_symbols >= _SCAN_SYMBOLS + 8 * len(self._segments):
                self._new_symbols = 0
                yield from self._scan(is_over=segment is None)

    def _scan(self, is_over: bool) -> Iterator[FrameCandidate]:
        times = np.concatenate([segment.times for segment in self._segments])
        llrs = np.concatenate([segment.llrs for segment in self._segments])
        first, longest = self._cursor, self._search.max_symbols
        self._cursor = max(len(llrs) - self._search.context, first)
        starts = self._search.starts(llrs, first)
        while starts:
            start, inverted = starts.pop(0)
            if (times[start], inverted) in self._tried:
                continue
            span, is_new = self._history.frame_at(times[start]), False
            if span is None:
                length = self._search.length(llrs[start:], inverted)
                if length == 0:
                    continue
                if start + (length or longest) + _TRAILING > len(llrs) and not is_over:
                    self._cursor = min(self._cursor, start, *(later for later, _ in starts))
                    break
                self._tried.add((times[start], inverted))
                own = slice(start, start + (length or longest))
                if length and self._history.frame_at(times[own][len(times[own]) // 2]):
                    continue
                held = slice(start, own.stop + _TRAILING)
                lock = self._best_lock(times[own])
                yield FrameCandidate(
                    self._baseband, times[held], llrs[held], len(times[own]), inverted, lock
                )
                span, is_new = self._history.frame_at(times[start]), True
            if span:
                self._note_gap(times, llrs, start)
                self._gap = max(self._gap, int(times.searchsorted(span[1])))
                self.tracker.settled = max(self.tracker.settled, span[1])
                if is_new and self._search.shares_flags:  # Its last one may have been corrected.
                    starts = self._search.starts(llrs, max(self._gap - SHARED_SYMBOLS, start))
        if is_over or self._cursor - self._gap > 3 * longest:
            self._note_gap(times, llrs, len(llrs) if is_over else self._cursor)
            self._gap = self._cursor - min(longest, self._cursor)
        self._forget(len(llrs) if is_over else min(self._gap, self._cursor))

    def _forget(self, count: int) -> None:
        while self._segments and count >= (size := len(self._segments[0].times)):
            del self._segments[0]
            count -= size
            self._gap, self._cursor = max(self._gap - size, 0), max(self._cursor - size, 0)
        oldest = self._segments[0].times[0] if self._segments else np.inf
        self._tried = {each for each in self._tried if each[0] >= oldest}

    def _note_gap(self, times: Array, llrs: Array, end: int) -> None:
        """The symbols from `_gap` to `end` gave no frame."""
        # A segment is judged on a window with margins, which a good neighbour may have filled.
        inner = times[self._gap : end][STEP // 4 : -STEP // 4]
        if len(inner) < _MIN_GAP:
            return
        is_locked = [segment.lock.evidence > _MIN_EVIDENCE for segment in self._segments]
        is_signal = np.repeat(is_locked, [len(segment.times) for segment in self._segments])
        is_signal &= (inner[0] <= times) & (times <= inner[-1])
        if is_signal.sum() >= _MIN_GAP:
            gap = slice(self._gap, end)
            self._survey.add_failure(self._baseband, times[gap], llrs[gap], is_signal[gap])
            if np.abs(llrs[is_signal]).min() < _SURE_LLR:
                self._history.keep(self._baseband, (inner[0], inner[-1]), self._history.frames)

    def _best_lock(self, times: Array) -> Lock:
        """Of the segments that hold these symbols."""
        first, last = times[0], times[-1]
        locks = (s.lock for s in self._segments if s.times[0] <= last and first <= s.times[-1])
        return max(locks, key=lambda lock: lock.evidence)
