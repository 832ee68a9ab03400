"""Finding the model and the clock in one window, with no known symbol.

Several starting points run EM on a small trellis. After each round the weaker ones are dropped, and
all of them once the best explains the window no better than is usual for noise.

A pass is mostly noise, so `Squelch` picks the windows that are worth that search.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...base.arrays import Array
from ...likelihoods.autoregressive import Autoregressive, whiten
from ...trellis.structure import Trellis
from .baseband import Baseband
from .clock import MAX_RATE_ERROR, WINDOW, Clock
from .expectation import Expectation, NullHypothesis, local_mean

_SMALL, _FULL = Trellis.of("bpsk", 4), Trellis.of("bpsk", 5)
_MIN_EVIDENCE = 0.16  # Nats a symbol. Noise seldom passes 0.12; one error in 50 is about 0.2.
_CLEAR_EVIDENCE = 0.7  # A trial above this needs no rival. Half-right ones stay below.
# For each round: the trials that go on, their steps of EM, and the evidence that the best needs.
_ROUNDS = ((3, 1, -0.02), (2, 2, 0.02), (2, 3, 0.05), (1, 3, 0.08))

_SPAN = 3 * WINDOW  # Symbols in which the clock's spectral line is sought.
_BAND = slice(_SPAN * 3 // 10, _SPAN * 7 // 10)  # Around half the baud rate.
_RATES = (2 * _BAND.start + np.arange(4 * _SPAN) / 4) / _SPAN
_NEAR = np.flatnonzero(np.abs(_RATES - 1) < MAX_RATE_ERROR)
_SURE_LINE = 9.5  # Over the mean power near it. Noise passes this in one window of a hundred.

# The standard deviations, over a window of white noise, of the three figures that describe it.
_SPREADS = np.array([0.1, 0.06, 0.024])
_ALIKE = 7.0  # The squared distance, in those, of two like windows. More misses weak bursts.
# When the squared distance from one window to the next passes `_JUMP`, the next `_AFTER_JUMP` are
# searched anyway. Otherwise a few missed weak bursts would teach the squelch to skip the rest.
_JUMP, _AFTER_JUMP = 40.0, 3
_REMEMBERED = 128  # Fruitless windows. Fewer would not cover noise that keeps changing.
_BLOCK = 32  # Symbols over which a power is measured, to find a burst's edge.


class Lock(NamedTuple):
    model: Autoregressive
    clock: Clock
    evidence: float = -np.inf  # As `Expectation.evidence`.


class Trial(NamedTuple):
    """A model and a clock, tried on their window."""

    clock: Clock
    fit: Expectation
    null: NullHypothesis
    slopes: Array

    @classmethod
    def of(
        cls, baseband: Baseband, model: Autoregressive, clock: Clock, window: int = WINDOW
    ) -> "Trial":
        samples, slopes = baseband.read(clock.times(window))
        return cls(clock, Expectation.of(model, samples), NullHypothesis.of(samples), slopes)

    def evidence(self) -> float:
        return self.fit.evidence(self.null)


class Acquirer:
    """Searches a signal. With one sample a symbol, the timing is taken as it is."""

    def __init__(self, baseband: Baseband) -> None:
        self.trained: Lock | None = None  # From a verified frame: one more starting point.
        self._baseband, self._is_timed = baseband, baseband.sps > 1

    def acquire(self, centre: float) -> Lock | None:
        """The best lock on the window around a time, if it holds a signal. A one is positive."""
        samples = self._baseband.read(Clock(centre).times())[0]
        if np.ptp(samples) <= 1e-5 * abs(samples[0]) + 1e-15:
            return None
        trials = self._starts(centre)
        for survivors, steps, least_evidence in _ROUNDS:
            trials = [self._learn(trial, steps) for trial in trials[:survivors]]
            trials.sort(key=Trial.evidence, reverse=True)
            if trials[0].evidence() > _CLEAR_EVIDENCE:
                break
            if trials[0].evidence() < least_evidence:
                return None
        best = max((self._learn(each, 3) for each in self._widened(trials[0])), key=Trial.evidence)
        if best.evidence() <= _MIN_EVIDENCE:
            return None
        model = best.fit.model
        if model.main_tap()[1] < 0:
            best = Trial.of(self._baseband, model.with_taps(_FULL, -model.taps), best.clock)
        return Lock(best.fit.refit(), best.clock, best.evidence())

    def _starts(self, centre: float) -> list[Trial]:
        clocks, further = [Clock(centre)], []
        if self._is_timed:
            lines = _clock_lines(self._baseband, centre)
            period = float(1 / _RATES[_NEAR[lines.argmax()]])
            if lines.max() < _SURE_LINE:  # It is then only one more start, beside the usual period.
                further = [self._blind(_phases(centre, period))]
                period = self.trained.clock.period if self.trained else 1.0
            clocks = _phases(centre, period)
        trained = [self._retimed(clocks, self.trained.model)] if self.trained else []
        return [self._blind(clocks), *trained, *further]

    def _blind(self, clocks: list[Clock]) -> Trial:
        """A single tap behind a predictor, with the clock at which the samples look most binary.

        Analogue filters and echoes put their energy early, so prediction opens their eye.
        """
        options = []
        for clock in clocks:
            samples = self._baseband.read(clock.times())[0]
            predictor, left, _ = NullHypothesis.of(samples, Autoregressive.history)
            shape = np.abs(left).sum() ** 2 / (left @ left + 1e-60)
            options.append((shape, clock, samples, predictor))
        _, clock, samples, whitener = max(options, key=lambda option: option[0])
        model = Autoregressive(_SMALL, whitener, np.array([0, 1.0, 0, 0]), 0, 0.5)
        return Trial.of(self._baseband, _matched(model, samples), clock)

    def _retimed(self, clocks: list[Clock], model: Autoregressive) -> Trial:
        model = _matched(model, self._baseband.read(clocks[0].times())[0])
        return max((Trial.of(self._baseband, model, clock) for clock in clocks), key=Trial.evidence)

    def _widened(self, trial: Trial) -> Iterator[Trial]:
        """On the full trellis, with the taps at each place that they fit."""
        model = trial.fit.model
        spare = _FULL.memory - len(model.taps)
        for before in range(spare + 1):
            wide = model.with_taps(_FULL, np.pad(model.taps, (before, spare - before)))
            yield Trial.of(self._baseband, wide, trial.clock)

    def _learn(self, trial: Trial, steps: int) -> Trial:
        """EM, on the timing too."""
        for _ in range(steps):
            clock = Clock(trial.clock.centre, trial.clock.period)
            if self._is_timed:
                clock = clock.corrected(trial.fit, trial.null, trial.slopes)
            samples, slopes = self._baseband.read(clock.times())
            # Fitted at the old timing, the taps would make up for the same error a second time.
            model = trial.fit._replace(samples=samples).refit()
            trial = Trial(clock, Expectation.of(model, samples), NullHypothesis.of(samples), slopes)
        return trial


def _matched(model: Autoregressive, samples: Array) -> Autoregressive:
    """At these samples' gain and DC offset, with room for the errors of a phase not yet found."""
    whitened, power = whiten(samples, model.whitener), model.taps @ model.taps
    offset, noise = whitened.sum() / len(whitened), max(model.noise, math.sqrt(power) / 4)
    whitened -= offset
    gain = math.sqrt(whitened @ whitened / len(whitened) / (power + noise**2))
    return Autoregressive(model.trellis, model.whitener, gain * model.taps, offset, gain * noise)


def _clock_lines(baseband: Baseband, centre: float) -> Array:
    """The squared signal's power at each rate near the nominal one, over their mean."""
    samples = baseband.read(centre + np.arange(-_SPAN, _SPAN) / 2)[0]
    samples -= samples.mean()
    samples /= np.sqrt(np.abs(local_mean(samples**2, 128))) + 1e-30  # FM noise is louder.
    band = fft.rfft(samples)[_BAND]
    band /= np.sqrt(np.abs(local_mean(np.abs(band) ** 2, 24))) + 1e-30
    # Squaring adds frequencies, so those that mirror each other about half the baud rate line up.
    powers: Array = np.abs(fft.fft(fft.ifft(band, _SPAN) ** 2, len(_RATES))[_NEAR]) ** 2
    return powers / (powers.mean() + 1e-60)


def _phases(centre: float, period: float) -> list[Clock]:
    return [Clock(centre + third / 3, period) for third in range(3)]


class Squelch:
    """Nearest-neighbour novelty detection on each window's power, colour and amplitude law.

    The more like windows have been searched in vain, the more seldom the next is searched.

    Args:
        longest_rest: The most windows from one search to the next.
    """

    def __init__(self, baseband: Baseband, longest_rest: int) -> None:
        self._baseband, self._longest_rest = baseband, longest_rest
        self._fruitless, self._latest = np.empty((0, 3)), np.zeros(3)
        self._rest = self._owed = 0

    def is_open(self, centre: float) -> bool:
        sps = self._baseband.sps
        first = int((centre - WINDOW // 2) * sps)
        samples = self._baseband.excerpt(first, first + WINDOW * sps).samples.astype(float)
        samples -= samples.sum() / max(len(samples), 1)
        if not (power := samples @ samples):
            return False
        shape = np.abs(samples).sum() ** 2 / (len(samples) * power)
        colour = samples[sps:] @ samples[:-sps] / power
        figures = np.array([math.log(power), colour, shape]) / _SPREADS
        step, self._latest, self._rest = figures - self._latest, figures, self._rest + 1
        self._owed = _AFTER_JUMP if step @ step > _JUMP else self._owed - 1
        rest = min(np.count_nonzero(self._alike()) ** 3 // 4, self._longest_rest)
        return self._owed > 0 or self._rest >= rest

    def note(self, found_signal: bool) -> None:
        """How the search of the latest window ended."""
        self._rest = 0
        if found_signal:
            # The next window comes after the burst, so its jump means nothing.
            self._fruitless, self._owed = self._fruitless[~self._alike()], 0
            self._latest = np.full(3, np.nan)
        else:
            self._fruitless = np.vstack([self._fruitless[1 - _REMEMBERED :], self._latest])

    def _alike(self) -> Array:
        return np.square(self._fruitless - self._latest) @ np.ones(3) < _ALIKE


def steadiest_centre(baseband: Baseband, centre: float) -> float:
    """Of the windows within half a window of `centre`, that least likely to hold a burst's edge."""
    samples = baseband.read(centre + np.arange(-WINDOW, WINDOW - _BLOCK))[0]
    powers = samples.reshape(-1, _BLOCK).var(axis=1) + 1e-60
    mean = np.full(WINDOW // _BLOCK, _BLOCK / WINDOW)
    spread = np.log(np.convolve(powers, mean, "valid")) - np.convolve(np.log(powers), mean, "valid")
    return centre - WINDOW // 2 + _BLOCK * int(spread.argmin())
