"""The carrier from block to block and from burst to burst, and the PLL's gains."""

import math
from typing import NamedTuple

from .kernels import TAPS
from .training import Fit

_OFFSET_VARIANCE = 0.02**2  # Of a carrier offset not yet measured, in radians a symbol: 0.3%.
_SIGMAS = 4.0  # Within which a burst's offset counts as the last one's.
_BURSTS = (
    16  # Whose training sequences are averaged, as a check on the PLL. More follows drift late.
)
# The PLL's last gain is this times the root of the design's margin, within these bounds. Higher
# follows more phase noise, but its jitter would cost more than 0.1 dB.
_GAIN, _MIN_GAIN, _MAX_GAIN = 0.009, 0.012, 0.08
_STRONG_NOISE = 0.1  # Over the signal. Distortion is taken to be weaker.
_MAX_FREQUENCY = 0.1  # Radians a symbol. A PLL that has only had noise to follow stops here.


class Carrier(NamedTuple):
    phase: float = 0.0  # In radians, where tap `CENTRE` of the next symbol falls.
    frequency: float = 0.0  # In radians a symbol.
    symbols: float = 0.0  # How many of this burst's the frequency is worth.
    measured: float = 0.0  # The mean frequency of the recent training sequences, and their number.
    bursts: int = 0
    is_wide: bool = False  # Whether the PLL stays at its widest, as phase noise needs.

    def loop(self, margin: float) -> tuple[float, float, float, float]:
        """The `loop` of the tracker's `search`."""
        last = min(max(_GAIN * math.sqrt(margin), _MIN_GAIN), _MAX_GAIN)
        last = _MAX_GAIN if self.is_wide else last
        first = min(4 / self.symbols, 2 * last if self.bursts > 3 else _MAX_GAIN)
        return self.phase - TAPS * self.frequency, self.frequency, first, last

    def after(self, count: int, phase: float, frequency: float) -> "Carrier":
        frequency = min(max(frequency, -_MAX_FREQUENCY), _MAX_FREQUENCY)
        return Carrier(phase % math.tau, frequency, self.symbols + count, *self[3:])

    def later(self, rows: int) -> "Carrier":
        return self._replace(phase=self.phase + rows * self.frequency)

    def at_burst(self, fit: Fit, phase: float, row: int) -> "Carrier":
        """The carrier at `row` of a new burst, if it has `phase` at the fit's middle."""
        variance, bursts = fit.frequency_variance, min(self.bursts + 1, _BURSTS)
        if self.bursts and (fit.frequency - self.frequency) ** 2 < _SIGMAS**2 * variance:
            # In strong noise a PLL can hang beside the carrier, which known symbols cannot. In weak
            # noise their errors come from distortion, are the same each time, and do not average.
            measured = self.measured + (fit.frequency - self.measured) / bursts
            averaged = bursts if fit.noise > _STRONG_NOISE * fit.signal else 1
            is_hung = (self.frequency - measured) ** 2 > (_SIGMAS - 1) ** 2 * variance / averaged
            frequency = measured if is_hung else self.frequency
        else:
            frequency = measured = fit.frequency / (1 + variance / _OFFSET_VARIANCE)
            bursts = 1
        phase += frequency * (row - fit.middle)
        return Carrier(phase, frequency, max(fit.symbols, 16), measured, bursts, self.is_wide)
