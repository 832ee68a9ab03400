"""Moving a lock on by one window: its clock, gain, DC offset and model all follow the signal."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .acquisition import Lock, Trial
from .baseband import Baseband
from .clock import WINDOW, Clock
from .expectation import HISTORY, Expectation

STEP = WINDOW // 2  # Symbols that each window decides. The rest are its margins.
LONG_STEP = 7 * STEP  # Where nothing is uncertain. Longer ones outrun the clock's prediction.
DRIFT_SYMBOLS = 96  # DC is followed over so many. Fewer would follow the data too.
# Evidence is in nats a symbol. Another model takes over if it has this much more: less is chance.
RIVAL_MARGIN = 0.15

_MIN_EVIDENCE = 0.05  # Below it there is noise or a bare tone, which must not train the model.
_KEEP = 0.8  # Of the model's earlier data, at each step. More is quieter, and slower to follow.
# A window with at least these is detected only once. Lower limits would let errors through.
_CLEAN_LLR, _CLEAN_RELIABILITY, _CLEAN_EVIDENCE = 9.0, 0.8, 0.3
# A run of one symbol, or a repeating pattern, has no evidence. While the model fits it with fewer
# expected errors a symbol than the first, it counts as only so much of a miss.
_PATTERN_SER, _PATTERN_MISS = 0.01, 1 / 16
_POOR_RELIABILITY = 0.7  # A mean below it shows that the model no longer fits.
# Where the reliability dips below the first, the clock's variance grows by the second. Otherwise
# a jump in phase between two bursts would be taken for a change of rate.
_GAP_RELIABILITY, _GAP_VARIANCE = 0.3, 0.1**2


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


def long_step(baseband: Baseband, lock: Lock) -> Segment | None:
    """Many steps for the price of one, if the lock as it stands is sure of every symbol."""
    window, clock = LONG_STEP + STEP, lock.clock.moved((STEP + LONG_STEP) // 2)
    trial = Trial.of(baseband, lock.model, clock, window)
    if not _is_clean(trial):
        return None
    clock, samples = _retimed(baseband, trial, window)
    model = trial.fit._replace(samples=samples).refit(_KEEP ** (LONG_STEP / STEP))
    lock = Lock(model, clock.moved((LONG_STEP - STEP) // 2), trial.evidence())
    return _segment(clock.times(window), trial.fit, lock)._replace(is_clean=True)


def step(baseband: Baseband, lock: Lock, symbols: int) -> Segment:
    """Detect the window that lies so many symbols on, and learn from it."""
    trial = Trial.of(baseband, lock.model, lock.clock.moved(symbols))
    (clock, samples), null = _retimed(baseband, trial, WINDOW), trial.null
    if is_clean := _is_clean(trial):
        fit = trial.fit._replace(samples=samples)
    else:
        fit = Expectation.of(trial.fit.levelled(), samples, trial.fit.drift(DRIFT_SYMBOLS))
    evidence = fit.evidence(null)
    is_stale = evidence < _MIN_EVIDENCE or fit.reliability.mean() < _POOR_RELIABILITY
    if is_stale and lock.evidence > _MIN_EVIDENCE:
        # The signal may have ended, or only changed faster than the model follows.
        fresh = Expectation.of(fit.refit(), samples, fit.baseline)
        if fresh.evidence(null) > max(evidence, _MIN_EVIDENCE) + RIVAL_MARGIN:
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
