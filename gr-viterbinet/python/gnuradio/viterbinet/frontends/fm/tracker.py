"""Finding bursts, and following each backward to its start and forward to its end."""

from collections.abc import Iterator

import numpy as np

from .acquisition import Acquirer, Lock
from .baseband import Baseband
from .clock import WINDOW
from .squelch import Squelch, steadiest_centre
from .steps import LONG_STEP, RIVAL_MARGIN, STEP, Segment, long_step, step

_REACH = LONG_STEP + STEP  # Symbols that may be read beyond the next window's centre.
_CLEAN_STEPS = 2  # In a row, before a long one is tried. With fewer, most tries are wasted.
_PATIENCE = 4  # Misses that end a burst. Fewer would not carry a lock through a short fade.
_CHALLENGE_STEPS = 8  # Between fresh searches, while a lock is unsure of a symbol.
_UNSURE_LLR = 3.0


class BurstTracker:
    """Turns a growing signal into segments. None marks the end of a burst.

    Args:
        baseband: The signal, which the caller adds to.
        look_back: Symbols that a new lock may be followed backward.
    """

    def __init__(self, baseband: Baseband, look_back: int) -> None:
        self.acquirer = Acquirer(baseband)
        self.settled = baseband.start_time  # No lock need be followed back beyond this time.
        self._baseband, self._look_back = baseband, look_back
        self._squelch = Squelch(baseband, look_back * 7 // 8 // WINDOW)
        self._centre = float(np.ceil(baseband.start_time)) + STEP  # Of the next window.
        self._lock: Lock | None = None  # Its clock is centred one `STEP` before that.
        self._misses, self._steps, self._clean_steps, self._poor_steps = 0.0, 0, 0, 0
        self._repaid = -np.inf  # The time by which going on has made up for all going back.

    @property
    def horizon(self) -> float:
        """The earliest time that may still be read."""
        return self._centre - 1.07 * self._look_back - (_PATIENCE + 3) * STEP

    def advance(self, ended: bool = False, lag: int = 0) -> Iterator[Segment | None]:
        """Go as far as the signal allows, less `lag` symbols, or to the end once it has `ended`."""
        last = self._baseband.end_time + (STEP if ended else -_REACH - lag)
        while len(self._baseband.samples) and self._centre < last:
            yield from self._search() if self._lock is None else self._follow(self._lock)
        if ended and self._lock is not None:
            self._lock = None
            yield None

    def _search(self) -> Iterator[Segment]:
        lock = None
        if self._squelch.is_open(self._centre):
            lock = self.acquirer.acquire(steadiest_centre(self._baseband, self._centre))
            self._squelch.note(lock is not None)
        if lock is None:
            self._centre += WINDOW
        else:
            yield from self._open(lock)

    def _open(self, lock: Lock) -> Iterator[Segment]:
        segments, misses = [step(self._baseband, lock, 0)], 0.0
        # Going back may not cost more than going on, however often the lock is lost.
        now = lock.clock.centre
        self._repaid = max(self._repaid, now - 2 * self._look_back)
        reach = min(max(now - self._repaid, _PATIENCE * STEP), self._look_back)
        earliest = max(self.settled - STEP, now - reach, self._baseband.start_time)
        while misses < _PATIENCE and segments[-1].times[0] > earliest:
            segments.append(step(self._baseband, segments[-1].lock, -STEP))
            misses = misses + miss if (miss := segments[-1].miss) else 0
        self._repaid = min(self._repaid + STEP * len(segments), now)
        self._lock, self._centre = segments[0].lock, now + STEP
        self._misses, self._steps, self._clean_steps, self._poor_steps = 0.0, 0, 0, 0
        yield from reversed(segments)

    def _follow(self, lock: Lock) -> Iterator[Segment | None]:
        segment = long_step(self._baseband, lock) if self._clean_steps >= _CLEAN_STEPS else None
        if segment is None:
            segment = step(self._baseband, lock, STEP)
            self._clean_steps = self._clean_steps % _CLEAN_STEPS + 1 if segment.is_clean else 0
        self._lock = lock = segment.lock
        self._centre = lock.clock.centre + STEP
        self._misses = self._misses + miss if (miss := segment.miss) else 0
        self._steps += 1
        poor_before = self._poor_steps
        self._poor_steps = (
            poor_before + 1 if segment.is_poor or (poor_before and self._misses) else 0
        )
        yield segment
        is_unsure = not self._misses and np.abs(segment.llrs).min() < _UNSURE_LLR
        if self._misses >= _PATIENCE:
            self._lock = None
            yield None
        elif poor_before > 1 and not self._poor_steps:
            # It has slowly taken hold of a new burst, whose start is to be had by going back.
            yield None
            yield from self._open(lock)
        elif is_unsure and self._steps % _CHALLENGE_STEPS == 2:
            # A lock can be half right, and would then stay so.
            rival = self.acquirer.acquire(lock.clock.centre)
            if rival and rival.evidence >= lock.evidence + RIVAL_MARGIN:
                yield None
                yield from self._open(rival)
