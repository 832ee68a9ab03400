"""What the front end remembers of a pass, in bounded memory. Spans are times, in symbols."""

from collections import deque

import numpy as np

from ...base.arrays import Array
from .baseband import Baseband

MAX_TRIES = 12  # Words tried for any one frame. Each is a chance for a wrong one to pass its check.
SHARED_SYMBOLS = 40  # That a frame may have in common with the one before: a flag, and its lead-in.

_MAX_KEPT_SYMBOLS = 1 << 20  # 16 MB of samples.
_MAX_ENTRIES = 1 << 13
_MARGIN = 256  # Symbols kept on each side of a failure, for a search to start in.
_SLACK = 24  # Symbols by which two locks may disagree on a frame's start.

Span = tuple[float, float]


class FrameHistory:
    """Where frames were verified, how often others were tried, and stretches to come back to."""

    def __init__(self) -> None:
        self.frames = 0
        self._decoded, self._tried = np.empty((3, 0)), np.empty((3, 0))  # Start, end and count.
        self._failures: deque[tuple[Baseband, int]] = deque()  # With the frames known by then.
        self._kept_symbols, self._is_closed = 0.0, False

    def add_frame(self, span: Span) -> None:
        self.frames += 1
        self._decoded = self._extended(self._decoded, span, 1)

    def frame_at(self, time: float) -> Span | None:
        """The verified frame that one starting at this time would repeat, or lie within."""
        starts, ends, _ = self._decoded
        last = np.maximum(ends - SHARED_SYMBOLS, (starts + ends) / 2)
        found = np.flatnonzero((starts - _SLACK <= time) & (time < last))
        return (starts[found[0]], ends[found[0]]) if len(found) else None

    def spend(self, span: Span, wanted: int, spare: int = 0) -> int:
        """Count new tries at a frame: as many of `wanted` as leave `spare` of its `MAX_TRIES`."""
        starts, ends, counts = self._tried
        used = int(counts @ ((starts < span[1]) & (span[0] < ends)))
        granted = max(min(wanted, MAX_TRIES - spare - used), 0)
        self._tried = self._extended(self._tried, span, granted)
        return granted

    def keep(self, baseband: Baseband, span: Span, frames_known: int) -> None:
        """Save a stretch to come back to once more frames are known. The oldest give way."""
        if self._is_closed:
            return
        kept = baseband.between(span[0] - _MARGIN, span[1] + _MARGIN)
        while self._failures and self._failures[-1][0].start >= kept.start:  # It holds those.
            self._drop(-1)
        self._failures.append((kept, frames_known))
        self._kept_symbols += kept.end_time - kept.start_time
        while self._kept_symbols > _MAX_KEPT_SYMBOLS:
            self._drop(0)

    def close(self) -> Baseband | None:
        """Keep no more, and give the latest stretch that a newer frame's model has yet to try."""
        self._is_closed = True
        while self._failures:
            baseband, frames_known = self._failures.pop()
            if self.frames > frames_known:
                return baseband
        return None

    def _extended(self, table: Array, span: Span, count: int) -> Array:
        if table.shape[1] >= _MAX_ENTRIES and not self._is_closed:
            forgotten, table = np.hsplit(table, [_MAX_ENTRIES // 8])
            # What is no longer on record cannot safely be read again.
            while self._failures and self._failures[0][0].start_time < forgotten[1].max():
                self._drop(0)
        return np.concatenate([table, [[span[0]], [span[1]], [count]]], axis=1)

    def _drop(self, index: int) -> None:
        baseband = self._failures[index][0]
        del self._failures[index]
        self._kept_symbols -= baseband.end_time - baseband.start_time
