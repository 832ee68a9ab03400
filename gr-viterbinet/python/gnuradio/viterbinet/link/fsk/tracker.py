"""Finding bursts, and following each backward to its start and forward to its end."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .acquisition import REACH, Acquirer, Lock, Trial
from .clock import WINDOW
from .hints import steadiest_centre
from .series import HISTORY
from .tape import Tape

STEP = WINDOW // 2
DRIFT_SYMBOLS = 96

_MIDDLE = slice(STEP // 2, STEP // 2 + STEP)
_MIN_ADVANTAGE = 0.05
_PATIENCE = 4  # Steps that a lock outlives its signal, which carries it through a short fade.
_KEEP = 0.8  # The share of its evidence that the model keeps at each step.
_CHALLENGE_MARGIN, _STRONG = 0.15, 0.5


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
        lock = self._acquire(steadiest_centre(self._tape, self._centre))
        if lock is None:
            self._centre += WINDOW
        else:
            yield from self._open(lock)

    def _open(self, lock: Lock) -> Iterator[Piece]:
        pieces, misses = [self._step(lock, 0)], 0
        earliest = max(self.settled - STEP, lock.clock.centre - self._look_back, self._tape.start)
        while misses < _PATIENCE and pieces[-1].times[0] > earliest:
            pieces.append(self._step(pieces[-1].lock, -STEP))
            misses = 0 if pieces[-1].lock.advantage > _MIN_ADVANTAGE else misses + 1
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
            if rival and rival.advantage > max(lock.advantage, 0) + _CHALLENGE_MARGIN:
                yield None
                yield from self._open(rival)

    def _is_due_a_challenge(self, piece: Piece) -> bool:
        """Early in a burst, and from time to time after that, unless no symbol is in doubt."""
        interval = 4 if self._steps < 24 and piece.lock.advantage < _STRONG else 16
        return self._steps % interval == 2 and np.abs(piece.llrs).min() < 3

    def _step(self, lock: Lock, symbols: int) -> Piece:
        channel, clock = lock.channel, lock.clock.moved(symbols)
        _, detection, gaussian, slopes = Trial.of(self._tape, channel, clock)
        if self._tape.sps > 1:
            clock = clock.corrected(detection, gaussian, slopes)
        samples = self._tape.read(clock.times)[0]
        detection = channel.detect(samples, detection.drift(DRIFT_SYMBOLS))
        advantage = detection.advantage(gaussian)
        if advantage > _MIN_ADVANTAGE:  # Neither noise nor a preamble's bare tone may teach.
            channel = detection.refit(_KEEP)
        times, lock = clock.times[HISTORY:], Lock(channel, clock, advantage)
        return Piece(times[_MIDDLE], detection.llrs[_MIDDLE], detection.trust[_MIDDLE], lock)
