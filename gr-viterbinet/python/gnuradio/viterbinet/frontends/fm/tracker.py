"""Finding bursts, and following each backward to its start and forward to its end."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .acquisition import REACH, Acquirer, Lock, Trial
from .clock import WINDOW, Clock
from .hints import steadiest_centre
from .series import HISTORY
from .tape import Tape

STEP = WINDOW // 2
DRIFT_SYMBOLS = 96

_MIDDLE = slice(STEP // 2, STEP // 2 + STEP)
_MIN_ADVANTAGE = 0.05
_PATIENCE = 4  # Steps that a lock outlives its signal, which carries it through a short fade.
_KEEP = 0.8  # The share of its evidence that the model keeps at each step.
_RIVAL_MARGIN = 0.15  # By which another model must be better to take over.
_STRONG_ADVANTAGE = 0.5
_STALE_TRUST = 0.7
_AGREEMENT = 0.98
_STEADY_WINDOWS, _STEADY_RATIO = 3, 1.4


class Piece(NamedTuple):
    """`STEP` detected symbols, which carry on from the piece before."""

    times: Array
    llrs: Array
    trust: Array
    lock: Lock


class Tracker:
    """Turns a growing tape into pieces. None marks the end of a burst.

    Args:
        tape: The signal, which the caller adds to.
        look_back: Symbols that a new lock may be followed backward.
        lessons: Locks to try on each new window. The caller may change them.
    """

    def __init__(self, tape: Tape, look_back: int, lessons: Sequence[Lock] = ()) -> None:
        self._acquire = Acquirer(tape, lessons).acquire
        self.settled = tape.start  # No lock need be followed back beyond this time.
        self._tape, self._look_back = tape, look_back
        self._centre = float(np.ceil(tape.start)) + STEP  # Of the next window.
        self._lock: Lock | None = None
        self._misses = self._steps = 0
        self._powers: deque[float] = deque(maxlen=_STEADY_WINDOWS)  # Of the latest searches.
        self._rested = False
        self._repaid = -np.inf  # The time by which going on has made up for all going back.

    @property
    def horizon(self) -> float:
        """The earliest time that may still be read."""
        return self._centre - self._look_back - (_PATIENCE + 4) * STEP

    def advance(self, ended: bool = False) -> Iterator[Piece | None]:
        """Go as far as the tape allows or, once the stream has `ended`, to its end."""
        while len(self._tape.samples) and self._centre < self._tape.end + (
            STEP if ended else -REACH
        ):
            yield from self._search() if self._lock is None else self._follow(self._lock)
        if ended and self._lock is not None:
            self._lock = None
            yield None

    def _search(self) -> Iterator[Piece]:
        centre = steadiest_centre(self._tape, self._centre)
        self._powers.append(self._tape.read(Clock(centre).times)[0].var())
        # A pass is mostly noise. While its power holds steady, every other window is enough.
        steady = len(self._powers) == _STEADY_WINDOWS
        steady = steady and max(self._powers) < _STEADY_RATIO * min(self._powers)
        self._rested = steady and not self._rested
        lock = None if self._rested else self._acquire(centre)
        if lock is None:
            self._centre += WINDOW
        else:
            self._powers.clear()
            yield from self._open(lock)

    def _open(self, lock: Lock) -> Iterator[Piece]:
        pieces, misses = [self._step(lock, 0)], 0
        # Going back may not cost more than going on, however often the lock is lost.
        now = lock.clock.centre
        self._repaid = max(self._repaid, now - 2 * self._look_back)
        reach = min(max(now - self._repaid, _PATIENCE * STEP), self._look_back)
        earliest = max(self.settled - STEP, now - reach, self._tape.start)
        while misses < _PATIENCE and pieces[-1].times[0] > earliest:
            pieces.append(self._step(pieces[-1].lock, -STEP))
            misses = 0 if pieces[-1].lock.advantage > _MIN_ADVANTAGE else misses + 1
        self._repaid = min(self._repaid + STEP * len(pieces), now)
        self._lock, self._misses, self._steps = pieces[0].lock, 0, 0
        self._centre = lock.clock.centre + STEP
        yield from reversed(pieces)

    def _follow(self, lock: Lock) -> Iterator[Piece | None]:
        piece = self._step(lock, STEP)
        self._lock = lock = piece.lock
        self._centre = lock.clock.centre + STEP
        self._misses = 0 if lock.advantage > _MIN_ADVANTAGE else self._misses + 1
        self._steps += 1
        yield piece
        if self._misses == _PATIENCE:
            # Another sender may have begun while this lock lingered.
            self._lock, self._centre = None, self._centre - (_PATIENCE - 2) * STEP
            yield None
        elif self._is_due_a_challenge(piece):
            # A lock can be half right, and would then stay so.
            rival = self._acquire(lock.clock.centre)
            if rival and self._beats(rival, lock):
                yield None
                yield from self._open(rival)

    def _is_due_a_challenge(self, piece: Piece) -> bool:
        """Early in a burst, and from time to time after that, unless no symbol is in doubt."""
        interval = 4 if self._steps < 24 and piece.lock.advantage < _STRONG_ADVANTAGE else 16
        return self._steps % interval == 2 and not self._misses and np.abs(piece.llrs).min() < 3

    def _beats(self, rival: Lock, lock: Lock) -> bool:
        """A new lock splits the frame in progress, so it must decide otherwise, and better."""
        if rival.advantage < max(lock.advantage, 0) + _RIVAL_MARGIN:
            return False
        ours, theirs = (
            np.sign(Trial.of(self._tape, each.channel, each.clock).detection.llrs)
            for each in (lock, rival)
        )
        middle = ours[HISTORY:-HISTORY]
        return bool(np.abs(np.correlate(theirs, middle)).max() < _AGREEMENT * len(middle))

    def _step(self, lock: Lock, symbols: int) -> Piece:
        channel, clock = lock.channel, lock.clock.moved(symbols)
        _, detection, gaussian, slopes = Trial.of(self._tape, channel, clock)
        if self._tape.sps > 1:
            clock = clock.corrected(detection, gaussian, slopes)
        samples = self._tape.read(clock.times)[0]
        amplified = channel.amplified(detection.gain(), samples.mean())
        detection = amplified.detect(samples, detection.drift(DRIFT_SYMBOLS))
        advantage = detection.advantage(gaussian)
        stale = advantage < _MIN_ADVANTAGE or detection.trust.mean() < _STALE_TRUST
        if stale and lock.advantage > _MIN_ADVANTAGE:
            # The signal may have ended, or only changed faster than the model follows.
            fresh = detection.refit().detect(samples, detection.baseline)
            if fresh.advantage(gaussian) > max(advantage, _MIN_ADVANTAGE) + _RIVAL_MARGIN:
                detection, advantage = fresh, fresh.advantage(gaussian)
        if advantage > _MIN_ADVANTAGE:  # Neither noise nor a preamble's bare tone may teach.
            channel = detection.refit(_KEEP)
        times, lock = clock.times[HISTORY:], Lock(channel, clock, advantage)
        return Piece(times[_MIDDLE], detection.llrs[_MIDDLE], detection.trust[_MIDDLE], lock)
