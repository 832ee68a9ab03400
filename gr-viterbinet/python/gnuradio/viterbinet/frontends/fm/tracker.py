"""Finding bursts, and following each backward to its start and forward to its end.

Each step moves a lock on by half a window: its clock, gain, DC offset and model all follow the
signal. A frame that fails is then detected again as a whole, by `refined_llrs`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...likelihoods.autoregressive import Autoregressive
from ...trellis.structure import Trellis
from .acquisition import Acquirer, Lock, Squelch, Trial, steadiest_centre
from .baseband import Baseband
from .clock import WINDOW, Clock
from .expectation import HISTORY, Expectation

STEP = WINDOW // 2  # Symbols that each window decides. The rest are its margins.
_LONG_STEP = 7 * STEP  # Where nothing is uncertain. Longer ones outrun the clock's prediction.
_DRIFT_SYMBOLS = 96  # The DC estimate's window. A shorter one would follow the data too.
# Evidence is in nats a symbol. Another model takes over if it leads by this: less is chance.
_RIVAL_MARGIN = 0.15

_MIN_EVIDENCE = 0.05  # Nats a symbol. Below it there is noise or a tone: nothing to learn.
_KEEP = 0.8  # Of the model's earlier data, at each step. More is quieter, and slower to follow.
# A window with at least these is detected only once. Lower limits would let errors through.
_CLEAN_LLR, _CLEAN_RELIABILITY, _CLEAN_EVIDENCE = 9.0, 0.8, 0.3
# A run of one symbol, or a repeating pattern, has no evidence. While its expected symbol error rate
# is under `_PATTERN_SER`, it counts as the fraction `_PATTERN_MISS` of a miss.
_PATTERN_SER, _PATTERN_MISS = 0.01, 1 / 16
_POOR_RELIABILITY = 0.7  # A mean below it shows that the model no longer fits.
# Where the reliability dips below `_GAP_RELIABILITY`, the clock's variance grows by
# `_GAP_VARIANCE`. Otherwise a jump in phase between bursts would be taken for a change of rate.
_GAP_RELIABILITY, _GAP_VARIANCE = 0.3, 0.1**2

_REACH = _LONG_STEP + STEP  # Symbols that may be read beyond the next window's centre.
_CLEAN_STEPS = 2  # In a row, before a long one is tried. With fewer, most tries are wasted.
_PATIENCE = 4  # Misses that end a burst. Fewer would not carry a lock through a short fade.
_CHALLENGE_STEPS = 8  # Between fresh searches, while a lock is unsure of a symbol.
_UNSURE_LLR = 3.0

_LONG = Trellis.of("bpsk", 6)  # For `refined_llrs`.
_EM_STEPS = 4  # In `refined_llrs`. Two lose frames to an FM receiver's clicks.
_CONTEXT = 48  # Symbols on each side of the frame, so that its ends are not the trellis's.


class Segment(NamedTuple):
    """Detected symbols, which carry on from the segment before. Arrays have a row a symbol."""

    times: Array  # At which each is the trellis's newest.
    llrs: Array
    reliability: Array
    lock: Lock
    is_clean: bool = False  # The lock was sure of every symbol before it had learned from them.

    @property
    def miss(self) -> float:
        """0 where there is a signal, 1 where there is none, and little for a plain pattern."""
        if self.lock.evidence > _MIN_EVIDENCE:
            return 0
        is_sure = not self.is_poor and np.mean(1 / (1 + np.exp(np.abs(self.llrs)))) < _PATTERN_SER
        return _PATTERN_MISS if is_sure else 1

    @property
    def is_poor(self) -> bool:
        return bool(self.reliability.mean() < _POOR_RELIABILITY)


def _long_step(baseband: Baseband, lock: Lock) -> Segment | None:
    """Many steps for the price of one, if the lock as it stands is sure of every symbol."""
    window, clock = _LONG_STEP + STEP, lock.clock.moved((STEP + _LONG_STEP) // 2)
    trial = Trial.of(baseband, lock.model, clock, window)
    if not _is_clean(trial):
        return None
    clock, samples = _retimed(baseband, trial, window)
    model = trial.fit._replace(samples=samples).refit(_KEEP ** (_LONG_STEP / STEP))
    lock = Lock(model, clock.moved((_LONG_STEP - STEP) // 2), trial.evidence())
    return _segment(clock.times(window), trial.fit, lock)._replace(is_clean=True)


def _step(baseband: Baseband, lock: Lock, symbols: int) -> Segment:
    """Move the lock's window on by `symbols`, detect it, and learn from it."""
    trial = Trial.of(baseband, lock.model, lock.clock.moved(symbols))
    (clock, samples), null = _retimed(baseband, trial, WINDOW), trial.null
    if is_clean := _is_clean(trial):
        fit = trial.fit._replace(samples=samples)
    else:
        fit = Expectation.of(trial.fit.levelled(), samples, trial.fit.drift(_DRIFT_SYMBOLS))
    evidence = fit.evidence(null)
    is_stale = evidence < _MIN_EVIDENCE or fit.reliability.mean() < _POOR_RELIABILITY
    if is_stale and lock.evidence > _MIN_EVIDENCE:
        # The signal may have ended, or only changed faster than the model follows.
        fresh = Expectation.of(fit.refit(), samples, fit.baseline)
        if fresh.evidence(null) > max(evidence, _MIN_EVIDENCE) + _RIVAL_MARGIN:
            fit, evidence = fresh, fresh.evidence(null)
    if evidence <= _MIN_EVIDENCE and fit.reliability.mean() < _POOR_RELIABILITY:
        clock = trial.clock  # It runs free through a fade.
    if fit.reliability.min() < _GAP_RELIABILITY:  # The next burst may have a phase of its own.
        clock = clock._replace(centre_variance=clock.centre_variance + _GAP_VARIANCE)
    model = fit.refit(_KEEP) if evidence > _MIN_EVIDENCE else lock.model
    return _segment(clock.times(), fit, Lock(model, clock, evidence))._replace(is_clean=is_clean)


def _retimed(baseband: Baseband, trial: Trial, window: int) -> tuple[Clock, Array]:
    """The corrected clock, and the window's samples by it."""
    if baseband.sps == 1:
        return trial.clock, trial.fit.samples
    clock = trial.clock.corrected(trial.fit, trial.null, trial.slopes)
    return clock, baseband.read(clock.times(window))[0]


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
        segments, misses = [_step(self._baseband, lock, 0)], 0.0
        # Going back may not cost more than going on, however often the lock is lost.
        now = lock.clock.centre
        self._repaid = max(self._repaid, now - 2 * self._look_back)
        reach = min(max(now - self._repaid, _PATIENCE * STEP), self._look_back)
        earliest = max(self.settled - STEP, now - reach, self._baseband.start_time)
        while misses < _PATIENCE and segments[-1].times[0] > earliest:
            segments.append(_step(self._baseband, segments[-1].lock, -STEP))
            misses = misses + miss if (miss := segments[-1].miss) else 0
        self._repaid = min(self._repaid + STEP * len(segments), now)
        self._lock, self._centre = segments[0].lock, now + STEP
        self._misses, self._steps, self._clean_steps, self._poor_steps = 0.0, 0, 0, 0
        yield from reversed(segments)

    def _follow(self, lock: Lock) -> Iterator[Segment | None]:
        segment = _long_step(self._baseband, lock) if self._clean_steps >= _CLEAN_STEPS else None
        if segment is None:
            segment = _step(self._baseband, lock, STEP)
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
            if rival and rival.evidence >= lock.evidence + _RIVAL_MARGIN:
                yield None
                yield from self._open(rival)


def refined_llrs(baseband: Baseband, times: Array, model: Autoregressive) -> Array:
    """Better LLRs for the symbols at the tracker's `times`, starting from its model."""
    period = (times[-1] - times[0]) / (len(times) - 1)
    before = times[0] + period * np.arange(-HISTORY - _CONTEXT, 0)
    after = times[-1] + period * np.arange(1, _CONTEXT + 1)
    samples = baseband.read(np.concatenate([before, times, after]))[0]
    fit = Expectation.of(model.with_taps(_LONG, np.append(model.taps, 0)), samples)
    for _ in range(_EM_STEPS):
        baseline = fit.drift(2 * _DRIFT_SYMBOLS)
        fit = Expectation.of(fit._replace(baseline=baseline).refit(), samples, baseline)
    return fit.llrs[_CONTEXT:-_CONTEXT]
