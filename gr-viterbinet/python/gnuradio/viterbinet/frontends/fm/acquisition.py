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
_ROUNDS = ((4, 1), (2, 2), (2, 3), (1, 3))  # The guesses that go on, and their steps of learning.
# Each round has a bar, which settles where about one fruitless search in three gets over it.
_FIRST_BARS = (-0.02, 0.02, 0.05, 0.08)
_BAR_FALL, _BAR_RISE, _LOWEST_BAR = 0.003, 0.006, -0.1
_SURE_LINE = 9.0
# A window pulls in a rate error of about 0.2%. Where the spectrum is unsure, its period (None) and
# others further off take turns beside the usual one.
_PERIODS = [each for far in (4, -4, 8, -8, 12, -12) for each in (None, 1 + far / 1000)]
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
            return Lock(best.detection.refit(), best.clock, best.advantage())
        self._bars += _BAR_RISE
        return None

    def _guesses(self, centre: float) -> list[Trial]:
        clocks, further = [Clock(centre)], []
        if self._timed:
            period, strength = clock_line(self._tape, centre)
            if strength < _SURE_LINE:
                further = [self._blind(_phases(centre, next(self._periods) or period))]
                period = self._lessons[0].clock.period if self._lessons else 1.0
            clocks = _phases(centre, period)
        taught = [self._taught(clocks, lesson.channel) for lesson in self._lessons]
        return [self._blind(clocks), self._blind(clocks, predict=False), *taught, *further]

    def _blind(self, clocks: list[Clock], predict: bool = True) -> Trial:
        """A single tap, with the clock at which the samples look most binary.

        Analogue filters and echoes put their energy early, so prediction opens their eye.
        """
        options = []
        for clock in clocks:
            samples = self._tape.read(clock.times)[0]
            feedback, left, _ = Gaussian.of(samples, FEEDBACK_TAPS * predict)
            options.append(
                (np.abs(left).sum() ** 2 / (left @ left + 1e-60), clock, samples, feedback)
            )
        _, clock, samples, feedback = max(options, key=lambda option: option[0])
        channel = Channel(feedback if predict else np.zeros(FEEDBACK_TAPS), _ONE_TAP, 0.0, 0.5)
        return Trial.of(self._tape, channel.matched_to(samples), clock)

    def _taught(self, clocks: list[Clock], channel: Channel) -> Trial:
        """A known channel, with room for the errors that a phase not yet found will make."""
        noise = max(channel.noise, 0.25 * float(np.linalg.norm(channel.taps)))
        channel = channel._replace(noise=noise).matched_to(self._tape.read(clocks[0].times)[0])
        return max((Trial.of(self._tape, channel, clock) for clock in clocks), key=Trial.advantage)

    def _widened(self, trial: Trial) -> Iterator[Trial]:
        """On the full trellis, with the taps at each place that they fit."""
        channel = trial.detection.channel
        spare = MEMORY - len(channel.taps)
        for before in range(spare + 1):
            yield Trial.of(self._tape, channel.padded(before, spare - before), trial.clock)

    def _learn(self, trial: Trial, steps: int) -> Trial:
        """Expectation-maximisation, on the timing too."""
        for _ in range(steps):
            clock = Clock(trial.clock.centre, trial.clock.period)
            if self._timed:
                clock = clock.corrected(trial.detection, trial.gaussian, trial.slopes)
            samples, slopes = self._tape.read(clock.times)
            # Fitted at the old timing, the taps would make up for the same error a second time.
            channel = trial.detection._replace(samples=samples).refit()
            trial = Trial(clock, channel.detect(samples), Gaussian.of(samples), slopes)
        return trial


def _phases(centre: float, period: float) -> list[Clock]:
    return [Clock(centre + third / 3, period) for third in range(3)]
