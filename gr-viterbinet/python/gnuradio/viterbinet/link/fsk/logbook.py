"""What a receiver remembers of a pass, in bounded memory."""

from bisect import bisect
from collections import deque
from typing import NamedTuple

from ...framing.format import Frame
from .acquisition import Lock
from .deframer import mostly_overlap
from .tape import Tape

_MAX_KEPT_SYMBOLS = 1 << 20  # 16 MB of tape.
_MAX_SPANS = 1 << 15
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
        self._kept_symbols = 0.0

    def claim(self, start: float, end: float) -> bool:
        """Enter a frame, unless there is one at that time already."""
        place = bisect(self._spans, (start, end))
        neighbours = self._spans[max(place - 1, 0) : place + 1]
        if any(mostly_overlap((start, end), old) for old in neighbours):
            return False
        self._spans.insert(place, (start, end))
        self.frames += 1
        if len(self._spans) > _MAX_SPANS:
            forgotten = self._spans.pop(0)[1]
            while not self.closed and self.failures and self.failures[0].tape.start < forgotten:
                self._drop_oldest()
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
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        oldest = self.failures.popleft().tape
        self._kept_symbols -= oldest.end - oldest.start
