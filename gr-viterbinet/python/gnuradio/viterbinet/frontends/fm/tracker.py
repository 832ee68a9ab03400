"""Finding bursts, and following each backward to its start and forward to its end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .acquisition import Acquirer, Lock, Trial
from .baseband import Baseband
from .clock import WINDOW, Clock
from .expectation import HISTORY, Expectation
from .squelch import Squelch, steadiest_centre

STEP = WINDOW // 2  # Symbols that each window decides. The rest are its margins.
DRIFT_SYMBOLS = 96  # DC is followed over so many. Fewer would follow the data too.
# Evidence is in nats a symbol. Below this it is noise or a bare tone, and trains nothing.
_MIN_EVIDENCE = 0.05

_LONG_STEP = 7 * STEP  # Where nothing is uncertain. Longer ones outrun the clock's prediction.
_REACH = _LONG_STEP + STEP  # Symbols that may be read beyond the next window's centre.
_CLEAN_STEPS = 3  # In a row, before a long one is tried.
_CLEAN_LLR, _CLEAN_RELIABILITY, _CLEAN_EVIDENCE = 9.0, 0.8, 0.3
_PATIENCE = 4  # Steps that a lock outlives its signal, which carries it through a short fade.
# A run of one symbol, or a repeating pattern, has no evidence. While the model fits it with fewer
# expected errors than the first, a step uses up only so much of that patience.
_PATTERN_SER, _PATTERN_MISS = 0.01, 1 / 16
_KEEP = 0.8  # Of the model's earlier data, at each step. More is quieter, and slower to follow.
_RIVAL_MARGIN = 0.15  # The evidence by which another model must be better to take over.
_STRONG_EVIDENCE = 0.5  # A lock with more is challenged less often.
_STALE_RELIABILITY = 0.7  # Below it, the model is fitted afresh.
_AGREEMENT = 0.98  # A rival whose decisions correlate this well has nothing to add.


class Segment(NamedTuple):
    """Detected symbols, which carry on from the segment before. Arrays have a row a symbol."""

    times: Array  # At which each is the trellis's newest.
    llrs: Array
    reliability: Array
    lock: Lock

    @property
    def miss(self) -> float:
        """0 where there is a signal, 1 where there is none, and little for a plain pattern."""
        if self.lock.evidence > _MIN_EVIDENCE:
            return 0
        fits = self.reliability.mean() > _STALE_RELIABILITY
        is_sure = fits and np.mean(1 / (1 + np.exp(np.abs(self.llrs)))) < _PATTERN_SER
        return _PATTERN_MISS if is_sure else 1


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
        self._squelch = Squelch(baseband, min(look_back * 3 // 4 // WINDOW, 24))
        self._centre = float(np.ceil(baseband.start_time)) + STEP  # Of the next window.
        self._lock: Lock | None = None  # Its clock is centred one `STEP` before that.
        self._misses, self._steps, self._clean_steps = 0.0, 0, 0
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
        segments, misses = [self._step(lock, 0)], 0.0
        # Going back may not cost more than going on, however often the lock is lost.
        now = lock.clock.centre
        self._repaid = max(self._repaid, now - 2 * self._look_back)
        reach = min(max(now - self._repaid, _PATIENCE * STEP), self._look_back)
        earliest = max(self.settled - STEP, now - reach, self._baseband.start_time)
        while misses < _PATIENCE and segments[-1].times[0] > earliest:
            segments.append(self._step(segments[-1].lock, -STEP))
            misses = misses + miss if (miss := segments[-1].miss) else 0
        self._repaid = min(self._repaid + STEP * len(segments), now)
        self._lock, self._centre = segments[0].lock, now + STEP
        self._misses, self._steps, self._clean_steps = 0.0, 0, 0
        yield from reversed(segments)

    def _follow(self, lock: Lock) -> Iterator[Segment | None]:
        segment = self._long_step(lock) or self._step(lock, STEP)
        self._lock = lock = segment.lock
        self._centre = lock.clock.centre + STEP
        self._misses = self._misses + miss if (miss := segment.miss) else 0
        self._steps += 1
        yield segment
        if self._misses >= _PATIENCE:
            # Another sender may have begun while this lock lingered.
            self._lock, self._centre = None, self._centre - (_PATIENCE - 2) * STEP
            yield None
        elif self._is_due_a_challenge(segment):
            # A lock can be half right, and would then stay so.
            rival = self.acquirer.acquire(lock.clock.centre)
            if rival and self._beats(rival, lock):
                yield None
                yield from self._open(rival)

    def _is_due_a_challenge(self, segment: Segment) -> bool:
        """Early in a burst, and from time to time after that, unless every symbol is sure."""
        interval = 4 if self._steps < 24 and segment.lock.evidence < _STRONG_EVIDENCE else 16
        return self._steps % interval == 2 and not self._misses and np.abs(segment.llrs).min() < 3

    def _beats(self, rival: Lock, lock: Lock) -> bool:
        """A new lock splits the frame in progress, so it must decide otherwise, and better."""
        if rival.evidence < max(lock.evidence, 0) + _RIVAL_MARGIN:
            return False
        ours, theirs = (
            np.sign(Trial.of(self._baseband, each.model, each.clock).fit.llrs)
            for each in (lock, rival)
        )
        middle = ours[HISTORY:-HISTORY]
        return bool(np.abs(np.correlate(theirs, middle)).max() < _AGREEMENT * len(middle))

    def _long_step(self, lock: Lock) -> Segment | None:
        """Many steps for the price of one, if the lock as it stands is sure of every symbol."""
        if self._clean_steps < _CLEAN_STEPS:
            return None
        window, clock = _LONG_STEP + STEP, lock.clock.moved((STEP + _LONG_STEP) // 2)
        trial = Trial.of(self._baseband, lock.model, clock, window)
        if not _is_clean(trial):
            self._clean_steps = 0
            return None
        clock, samples = self._retimed(trial, window)
        model = trial.fit._replace(samples=samples).refit(_KEEP ** (_LONG_STEP / STEP))
        lock = Lock(model, clock.moved((_LONG_STEP - STEP) // 2), trial.evidence())
        return _segment(clock.times(window), trial.fit, lock)

    def _step(self, lock: Lock, symbols: int) -> Segment:
        trial = Trial.of(self._baseband, lock.model, lock.clock.moved(symbols))
        (clock, samples), null = self._retimed(trial, WINDOW), trial.null
        self._clean_steps = self._clean_steps + 1 if _is_clean(trial) else 0
        if self._clean_steps:
            fit = trial.fit._replace(samples=samples)
        else:
            fit = Expectation.of(trial.fit.levelled(), samples, trial.fit.drift(DRIFT_SYMBOLS))
        evidence = fit.evidence(null)
        is_stale = evidence < _MIN_EVIDENCE or fit.reliability.mean() < _STALE_RELIABILITY
        if is_stale and lock.evidence > _MIN_EVIDENCE:
            # The signal may have ended, or only changed faster than the model follows.
            fresh = Expectation.of(fit.refit(), samples, fit.baseline)
            if fresh.evidence(null) > max(evidence, _MIN_EVIDENCE) + _RIVAL_MARGIN:
                fit, evidence = fresh, fresh.evidence(null)
        model = fit.refit(_KEEP) if evidence > _MIN_EVIDENCE else lock.model
        return _segment(clock.times(), fit, Lock(model, clock, evidence))

    def _retimed(self, trial: Trial, window: int) -> tuple[Clock, Array]:
        """The corrected clock, and the window's samples by it."""
        if self._baseband.sps == 1:
            return trial.clock, trial.fit.samples
        clock = trial.clock.corrected(trial.fit, trial.null, trial.slopes)
        return clock, self._baseband.read(clock.times(window))[0]


def _is_clean(trial: Trial) -> bool:
    fit, inner = trial.fit, slice(HISTORY, -HISTORY)
    return bool(
        trial.evidence() > _CLEAN_EVIDENCE
        and fit.reliability.min() > _CLEAN_RELIABILITY
        and np.abs(np.log(fit.odds[inner])).min() > _CLEAN_LLR
    )


def _segment(times: Array, fit: Expectation, lock: Lock) -> Segment:
    middle = slice(STEP // 2, -STEP // 2)
    return Segment(times[HISTORY:][middle], fit.llrs[middle], fit.reliability[middle], lock)
