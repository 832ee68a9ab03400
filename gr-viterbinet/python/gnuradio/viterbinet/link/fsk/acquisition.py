"""Finding the channel and the clock in one window, with no known symbol.

Many guesses start on a small trellis. After each round of learning the weaker ones are dropped,
and all of them once the best explains the window no better than noise does.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .channel import FEEDBACK_TAPS, Channel
from .clock import MAX_RATE_ERROR, WINDOW, Clock
from .series import Gaussian, local_mean
from .tape import Tape

MEMORY = 5
REACH = 2 * WINDOW  # Symbols that may be read on each side of a window's centre.

_MIN_ADVANTAGE = 0.14  # Noise reaches about 0.1. A signal with one error in 50 has about 0.2.
# For each round: the guesses that go on, their steps of learning, the advantage that one must reach.
_ROUNDS = ((3, 2, 0.0), (2, 3, 0.04), (2, 4, 0.07))
_PHASES = (0.0, 1 / 3, 2 / 3)
_MIN_LINE = 9.0  # Times the mean power near it.


class Lock(NamedTuple):
    channel: Channel
    clock: Clock
    advantage: float = -np.inf


def acquire(tape: Tape, centre: float, period: float, lessons: Sequence[Lock] = ()) -> Lock | None:
    """The best lock on the window around `centre`, if it holds a signal.

    Args:
        tape: With one sample a symbol, the timing is taken as it is.
        centre: A time.
        period: The time between symbols to start from, unless the spectrum shows another.
        lessons: Locks that served elsewhere, to try beside the blind guesses.
    """
    samples = tape.read(Clock(centre).times)[0]
    if samples.std() <= 1e-6 * abs(samples[0]) + 1e-15:
        return None
    locks = [_learn(tape, guess, 2) for guess in _guesses(tape, centre, period, lessons)]
    for survivors, steps, least in _ROUNDS:
        locks.sort(key=lambda lock: -lock.advantage)
        if locks[0].advantage < least:
            return None
        locks = [_learn(tape, lock, steps) for lock in locks[:survivors]]
    best = max(locks, key=lambda lock: lock.advantage)
    best = max(
        (_learn(tape, wider, 5) for wider in _widened(best)), key=lambda lock: lock.advantage
    )
    return best if best.advantage > _MIN_ADVANTAGE else None


def _guesses(tape: Tape, centre: float, period: float, lessons: Sequence[Lock]) -> Iterator[Lock]:
    timed = tape.sps > 1
    period = (timed and _period_of_line(tape, centre)) or period
    for phase in _PHASES if timed else (0.0,):
        clock = Clock(centre + phase, period)
        samples = tape.read(clock.times)[0]
        # Analogue filters and echoes have most of their energy first, so prediction opens the eye.
        predicting = Gaussian.of(samples, FEEDBACK_TAPS).feedback
        for feedback in (predicting, np.zeros(FEEDBACK_TAPS)):
            yield Lock(Channel(feedback, np.array([0, 1.0, 0]), 0, 0.5).matched_to(samples), clock)
        for lesson in lessons:
            clock = Clock(centre + phase, lesson.clock.period)
            yield Lock(lesson.channel.matched_to(samples), clock)


def _widened(lock: Lock) -> Iterator[Lock]:
    """The lock on the full trellis, with its taps at each place that they fit."""
    spare = MEMORY - len(lock.channel.taps)
    for before in range(spare + 1):
        yield Lock(lock.channel.padded(before, spare - before), lock.clock)


def _learn(tape: Tape, lock: Lock, steps: int) -> Lock:
    """Expectation-maximisation, on the timing too."""
    channel, clock, advantage = lock
    for _ in range(steps):
        samples, slopes = tape.read(clock.times)
        detection, gaussian = channel.detect(samples), Gaussian.of(samples)
        channel, advantage = detection.refit(), detection.advantage(gaussian)
        if tape.sps > 1:
            clock = clock.unsettled().corrected(detection, gaussian, slopes)
    return Lock(channel, clock, advantage)


def _period_of_line(tape: Tape, centre: float) -> float | None:
    """The period, where the band around half the baud rate is strong enough to show it."""
    span = 3 * WINDOW
    samples = tape.read(centre + np.arange(-span, span) / 2)[0]
    samples -= samples.mean()
    samples /= np.sqrt(local_mean(samples**2, 128)) + 1e-30  # Bursts are quieter than FM noise.
    band = np.fft.rfft(samples)[span * 3 // 10 : span * 7 // 10]
    band /= np.sqrt(local_mean(np.abs(band) ** 2, 24)) + 1e-30
    # Squaring adds frequencies, so those that mirror each other about half the baud rate line up.
    squared = np.fft.ifft(band, span) ** 2
    rates = 2 * (span * 3 // 10) / span + np.arange(8 * span) / (8 * span)
    near = np.abs(rates - 1) < MAX_RATE_ERROR
    powers: Array = np.abs(np.fft.fft(squared, 8 * span)[near]) ** 2
    strong = powers.max() > _MIN_LINE * powers.mean()
    return float(1 / rates[near][powers.argmax()]) if strong else None
