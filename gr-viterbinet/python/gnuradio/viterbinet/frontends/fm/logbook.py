"""What a receiver remembers of a pass, in bounded memory."""

from bisect import bisect
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...framing.format import Frame
from .acquisition import Lock
from .deframer import mostly_overlap
from .tape import Tape

_MAX_LOOKS = 12  # Detections of any one frame. Each is a chance for a wrong one to pass its check.

_MAX_KEPT_SYMBOLS = 1 << 20  # 16 MB of tape.
_MAX_ENTRIES = 1 << 16
_MARK_SYMBOLS = 64  # Looks are counted at marks this far apart, so every frame holds one.
_MARGIN = 256


class Received(NamedTuple):
    frame: Frame
    time: float  # Of its first symbol.
    period: float  # The time between its symbols.
    inverted: bool
    ser: float  # Detected symbols that differ from the re-encoded ones.
    snr_db: float


class Failure(NamedTuple):
    tape: Tape
    frames_known: int


class Logbook:
    """The frames' places, the model that they taught, and the stretches that gave none."""

    def __init__(self) -> None:
        self.lessons: list[Lock] = []
        self.failures: deque[Failure] = deque()
        self.frames = 0
        self.failed_symbols = 0  # In stretches that held a signal, but no frame.
        self.failed_sync_words = 0
        self.best_failure: Lock | None = None
        self.closed = False  # No more failures are noted.
        self._spans: list[tuple[float, float]] = []
        self._looks: Counter[int] = Counter()
        self._kept_symbols = 0.0

    def admit(self, times: Array, llrs: Array) -> Array:
        """Count a new detection of these symbols, and blank any that have had too many."""
        half = (times[1] - times[0]) / 2
        first, end = np.ceil(np.array([times[0] - half, times[-1] + half]) / _MARK_SYMBOLS)
        for mark in range(int(first), int(end)):
            self._looks[mark] += 1
            if self._looks[mark] > _MAX_LOOKS:
                llrs = llrs * (np.abs(times - mark * _MARK_SYMBOLS) > _MARK_SYMBOLS)
        if len(self._looks) > _MAX_ENTRIES and not self.closed:
            for mark in sorted(self._looks)[: _MAX_ENTRIES // 8]:
                del self._looks[mark]
            self._give_up(before=(mark + 1) * _MARK_SYMBOLS)
        return llrs

    def claim(self, start: float, end: float) -> bool:
        """Enter a frame, unless there is one at that time already."""
        place = bisect(self._spans, (start, end))
        neighbours = self._spans[max(place - 1, 0) : place + 1]
        if any(mostly_overlap((start, end), old) for old in neighbours):
            return False
        self._spans.insert(place, (start, end))
        self.frames += 1
        if len(self._spans) > _MAX_ENTRIES and not self.closed:
            self._give_up(before=self._spans.pop(0)[1])
        return True

    def learn(self, lesson: Lock) -> None:
        self.lessons[:] = [lesson]

    def note_failure(self, symbols: int, sync_words: int, lock: Lock) -> None:
        if self.closed:
            return
        self.failed_symbols += symbols
        self.failed_sync_words += sync_words
        if self.best_failure is None or lock.advantage > self.best_failure.advantage:
            self.best_failure = lock

    def keep(self, tape: Tape, start: float, end: float, frames_known: int) -> None:
        """Save a stretch to come back to once more frames are known. The oldest give way."""
        if self.closed:
            return
        kept = tape.excerpt(start - _MARGIN, end + _MARGIN)
        kept.samples = kept.samples.copy()
        self.failures.append(Failure(kept, frames_known))
        self._kept_symbols += kept.end - kept.start
        while self._kept_symbols > _MAX_KEPT_SYMBOLS:
            oldest = self.failures.popleft().tape
            self._kept_symbols -= oldest.end - oldest.start

    def _give_up(self, before: float) -> None:
        """What is no longer on record cannot safely be read again."""
        self.failures = deque(each for each in self.failures if each.tape.start >= before)
        self._kept_symbols = sum(each.tape.end - each.tape.start for each in self.failures)
