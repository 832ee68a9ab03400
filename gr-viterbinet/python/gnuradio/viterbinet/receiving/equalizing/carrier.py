"""The carrier from block to block and from burst to burst, and the PLL's gains."""

import math
from typing import NamedTuple

from .kernels import TAPS
from .training import Fit

_OFFSET_VARIANCE = 0.02**2  # Of a carrier offset not yet measured, in radians a symbol: 0.3%.
_SIGMAS = 3.5  # Within which a training sequence's estimate agrees with a frequency.
_BURSTS = 16  # Whose estimates are averaged, as a check on the PLL. More follows drift late.
_STRONG_NOISE = 0.1  # Over the signal. Distortion is taken to be weaker.
# The PLL's last gain is this times the root of the design's margin, within these bounds. Higher
# follows more phase noise, but its jitter would cost more than 0.1 dB.
_GAIN, _MIN_GAIN, _MAX_GAIN = 0.009, 0.009, 0.08
_MAX_FREQUENCY = 0.1  # Radians a symbol. A PLL that has only had noise to follow stops here.
# Frequencies are tried this many times the PLL's gain and the points' distance apart, so that it
# can lock from one of them; at most so many to each side; and until so many bursts have agreed.
_TRIAL_STEP, _MAX_TRIALS, _AGREEING = 0.13, 12, 3


class Carrier(NamedTuple):
    phase: float = 0.0  # In radians, where tap `CENTRE` of the next symbol falls.
    frequency: float = 0.0  # In radians a symbol.
    symbols: float = 0.0  # How many of this burst's the frequency is worth.
    measured: float = 0.0  # The mean frequency of the recent training sequences, and their number.
    bursts: int = 0
    spread: float = 0.0  # How far from that mean the true one may be.
    lever: float = 0.0  # Rows from where the burst's phase was measured to its first symbol.
    agreeing: int = 0  # Bursts in a row whose trials have ended at the same frequency.
    is_wide: bool = False  # Whether the PLL stays at its widest, as phase noise needs.
    blocks: int = 0  # Since the other width was tried.

    def loop(self, margin: float) -> tuple[float, float, float, float]:
        """The `loop` of the tracker's `track`."""
        last = _MAX_GAIN if self.is_wide else _gain(margin)
        first = min(4 / self.symbols, 2 * last, _MAX_GAIN)
        return self.phase - TAPS * self.frequency, self.frequency, first, last

    def after(self, count: int, phase: float, frequency: float) -> "Carrier":
        frequency = min(max(frequency, -_MAX_FREQUENCY), _MAX_FREQUENCY)
        symbols = self.symbols + count
        return Carrier(phase % math.tau, frequency, symbols, *self[3:-1], self.blocks + 1)

    def at_burst(self, fit: Fit, phase: float, row: int) -> "Carrier":
        """The carrier at `row` of a new burst, if it has `phase` at the fit's middle."""
        variance, frequency, agreeing = fit.frequency_variance, self.frequency, self.agreeing
        bursts, lever = min(self.bursts + 1, _BURSTS), row - fit.middle
        measured = self.measured + (fit.frequency - self.measured) / bursts
        if bursts == 1 or (fit.frequency - measured) ** 2 > _SIGMAS**2 * variance:
            frequency = measured = fit.frequency / (1 + variance / _OFFSET_VARIANCE)
            bursts, agreeing = 1, 0
        # In weak noise the estimates' errors come from distortion, and are the same each time.
        variance /= bursts if fit.noise > _STRONG_NOISE * fit.signal else 1
        spread = _SIGMAS * math.sqrt(min(variance, _OFFSET_VARIANCE / 8))
        if abs(frequency - measured) > spread:  # A PLL can hang beside the carrier.
            frequency, agreeing = measured, 0
        return Carrier(
            *(phase + frequency * lever, frequency, max(fit.symbols, 16), measured, bursts),
            *(spread, lever, agreeing, self.is_wide, self.blocks),
        )

    def other_frequencies(self, margin: float, spacing: float) -> list["Carrier"]:
        """In strong noise, a training sequence leaves the frequency too vague for a narrow PLL."""
        if self.agreeing >= _AGREEING:
            return []
        step = _step(margin, spacing)
        side = min(int(self.spread / step + 0.5), _MAX_TRIALS)
        shifts = (self.measured + k * step - self.frequency for k in range(-side, side + 1))
        return [
            self._replace(phase=self.phase + shift * self.lever, frequency=self.frequency + shift)
            for shift in shifts
            if abs(shift) > step / 2
        ]

    def agreeing_after(self, frequency: float, margin: float, spacing: float) -> int:
        """`agreeing`, once the best of the trials has ended at this frequency."""
        agrees = abs(frequency - self.frequency) < _step(margin, spacing) / 2
        return self.agreeing + 1 if agrees else 1


def _gain(margin: float) -> float:
    return min(max(_GAIN * math.sqrt(margin), _MIN_GAIN), _MAX_GAIN)


def _step(margin: float, spacing: float) -> float:
    return _TRIAL_STEP * _gain(margin) * math.sqrt(spacing)
