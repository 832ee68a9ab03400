"""Finding the channel and the clock in one window, with no known symbol.

Several guesses start on a small trellis. After each round of learning the weaker ones are dropped,
and all of them once the best explains the window no better than is usual for noise.
"""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .channel import Channel, Detection
from .clock import WINDOW, Clock
from .fitting import FEEDBACK_TAPS
from .hints import clock_line
from .series import Gaussian
from .tape import Tape

MEMORY = 5
REACH = 3 * WINDOW  # Symbols that may be read on each side of a search's centre.

_MIN_ADVANTAGE = 0.16  # Noise seldom passes 0.12. A signal with one error in 50 has about 0.2.
_ROUNDS = ((3, 1), (2, 2), (2, 3), (1, 3))  # The guesses that go on, and their steps of learning.
# Each round has a bar, which settles where about one fruitless search in three gets over it.
_FIRST_BARS = (-0.02, 0.02, 0.05, 0.08)
_BAR_FALL, _BAR_RISE, _LOWEST_BAR = 0.003, 0.006, -0.1
_PHASES = (0.0, 1 / 3, 2 / 3)
_SURE_LINE = 9.0
# A window pulls in a rate error of about 0.2%. Where the spectrum is unsure, periods take turns:
# the nominal one, the spectrum's (None), and others further off.
_PERIODS = [each for far in (4, -4, 8, -8, 12, -12) for each in (1.0, None, 1.0, 1 + far / 1000)]
_ONE_TAP = np.array([0, 1.0, 0])


class Lock(NamedTuple):
    channel: Channel
    clock: Clock
    advantage: float = -np.inf


class Trial(NamedTuple):
    """A channel and a clock, tried on their window."""

    clock: Clock
    detection: Detection
    gaussian: Gaussian
    slopes: Array

    @classmethod
    def of(cls, tape: Tape, channel: Channel, clock: Clock) -> "Trial":
        samples, slopes = tape.read(clock.times)
        return cls(clock, channel.detect(samples), Gaussian.of(samples), slopes)

    def advantage(self) -> float:
        return self.detection.advantage(self.gaussian)


class Acquirer:
    """Searches a tape. With one sample a symbol, the timing is taken as it is.

    Args:
        tape: The signal.
        lessons: Locks that served elsewhere, to try beside the blind guesses. They may change.
    """

    def __init__(self, tape: Tape, lessons: Sequence[Lock]) -> None:
        self._tape, self._lessons = tape, lessons
        self._timed = tape.sps > 1
        self._periods = cycle(_PERIODS)
        self._bars = np.array(_FIRST_BARS)

    def acquire(self, centre: float) -> Lock | None:
        """The best lock on the window around a time, if it holds a signal."""
        samples = self._tape.read(Clock(centre).times)[0]
        if np.ptp(samples) <= 1e-5 * abs(samples[0]) + 1e-15:
            return None
        trials = self._guesses(centre)
        for number, (survivors, steps) in enumerate(_ROUNDS):
            trials = [self._learn(trial, steps) for trial in trials[:survivors]]
            trials.sort(key=Trial.advantage, reverse=True)
            if trials[0].advantage() < min(self._bars[number], _MIN_ADVANTAGE):
                self._bars[:number] += _BAR_RISE
                self._bars[number] = max(self._bars[number] - _BAR_FALL, _LOWEST_BAR)
                return None
        best = max((self._learn(each, 3) for each in self._widened(trials[0])), key=Trial.advantage)
        if best.advantage() > _MIN_ADVANTAGE:
            return Lock(best.detection.refit(), self._retimed(best), best.advantage())
        self._bars += _BAR_RISE
        return None

    def _guesses(self, centre: float) -> list[Trial]:
        """Each kind of guess, at the phase that suits it best."""
        period, kinds = self._period(centre), []
        for phase in _PHASES if self._timed else (0.0,):
            clock = Clock(centre + phase, period)
            samples, slopes = self._tape.read(clock.times)
            gaussian = Gaussian.of(samples)
            # Analogue filters and echoes put their energy early, so prediction opens the eye.
            feedbacks = Gaussian.of(samples, FEEDBACK_TAPS).feedback, np.zeros(FEEDBACK_TAPS)
            channels = [Channel(feedback, _ONE_TAP, 0.0, 0.5) for feedback in feedbacks]
            channels += [lesson.channel for lesson in self._lessons]
            detections = (channel.matched_to(samples).detect(samples) for channel in channels)
            kinds.append([Trial(clock, each, gaussian, slopes) for each in detections])
        return [max(kind, key=Trial.advantage) for kind in zip(*kinds, strict=True)]

    def _period(self, centre: float) -> float:
        if not self._timed:
            return 1.0
        (suggested, strength), turn = clock_line(self._tape, centre), next(self._periods)
        if turn is None or strength > _SURE_LINE:
            return suggested
        return self._lessons[0].clock.period if self._lessons and turn == 1 else turn

    def _widened(self, trial: Trial) -> Iterator[Trial]:
        """On the full trellis, with the taps at each place that they fit."""
        channel = trial.detection.channel
        spare = MEMORY - len(channel.taps)
        for before in range(spare + 1):
            yield Trial.of(self._tape, channel.padded(before, spare - before), trial.clock)

    def _learn(self, trial: Trial, steps: int) -> Trial:
        """Expectation-maximisation, on the timing too."""
        for _ in range(steps):
            trial = Trial.of(self._tape, trial.detection.refit(), self._retimed(trial))
        return trial

    def _retimed(self, trial: Trial) -> Clock:
        clock = Clock(trial.clock.centre, trial.clock.period)
        return clock.corrected(*trial[1:]) if self._timed else clock
