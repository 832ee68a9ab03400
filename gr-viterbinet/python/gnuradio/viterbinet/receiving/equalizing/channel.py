"""The channel's taps, by block recursive least squares that forgets as fast as they move."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .kernels import CENTRE, TAPS
from .kernels.estimation import normal_equations, residuals_of, solve_sparse

_MAX_SYMBOLS = 8192  # Remembered. Their noise costs 0.01 dB; more would only slow the tracking.
_MIN_SYMBOLS = 12  # In a block that is worth learning from.
_NOISE_SYMBOLS = 4096  # Over which the noise's power is averaged, unless it jumps.
_SIGMAS = 4.0  # By which a change must exceed chance. Fewer, and a still channel seems to move.
_LAGS = np.arange(TAPS)


class Residuals(NamedTuple):
    """What the taps leave of one block."""

    values: Array  # Shape (phases, N).
    samples: int
    outliers: int


class TapEstimate(NamedTuple):
    """Sample `phase` of row t is the sum of `taps[phase, l]` on symbol t - l, plus noise."""

    taps: Array  # Shape (phases, TAPS), for symbols of unit power. Those lost in noise are zero.
    noise: float
    symbols: float  # How many the sums below are worth.
    gram: Array  # The normal equations: shapes (TAPS, TAPS) and (phases, TAPS).
    cross: Array

    @classmethod
    def of(cls, taps: Array, noise: float, symbols: float) -> "TapEstimate":
        return cls(taps, noise, symbols, symbols * np.eye(TAPS, dtype=complex), symbols * taps)

    @property
    def power(self) -> float:
        return np.vdot(self.taps, self.taps).real / len(self.taps)

    def distance(self, other: "TapEstimate") -> float:
        """The power of the difference between the two taps' outputs."""
        step = self.taps - other.taps
        return np.vdot(step, step).real / len(step)

    def offset(self) -> int:
        """Whole symbols by which the taps' centre of energy lies after `CENTRE`."""
        powers = (abs(self.taps) ** 2).sum(axis=0)
        return round(powers @ _LAGS / (powers.sum() + 1e-30)) - CENTRE

    def shifted(self, offset: int) -> "TapEstimate":
        """With tap `offset` first."""
        kept = (_LAGS + offset >= 0) & (_LAGS + offset < TAPS)
        return self.of(np.roll(self.taps, -offset, axis=1) * kept, self.noise, self.symbols / 2)

    def learn(
        self, rows: Array, removed: Array, sent: Array, guide: Array, floor: float
    ) -> tuple["TapEstimate", Residuals | None]:
        """Add what `Block.observed` gives.

        `guide` is the best taps so far, against which outliers are judged. Noise below `floor` is
        taken as that.
        """
        left, samples, level, outliers = residuals_of(rows, removed, sent, guide)
        phases, count, active = len(guide), samples / len(guide), np.count_nonzero(guide)
        if count < _MIN_SYMBOLS:
            return self, None
        gram, cross, moved = normal_equations(left, sent, sent.conj(), guide)
        noise = max(level - moved, 0.1 * level, floor) * count / max(count - active / phases, 4)
        if guide is not self.taps:
            step = guide - self.taps
            moved = max(moved, np.vdot(step, step).real / phases)
        chance = noise * (active + _SIGMAS * math.sqrt(active * phases)) / phases
        excess = max(moved - chance * (1 / count + 1 / self.symbols), 0)
        # A scalar Kalman filter: the excess is process noise, which ages what was known.
        symbols = 1 / (1 / self.symbols + excess * phases / (noise * max(active, 1)))
        symbols = min(symbols, _MAX_SYMBOLS - count)
        kept = symbols / self.symbols
        gram += kept * self.gram
        cross += kept * self.cross
        taps = solve_sparse(gram, cross, guide, noise)
        if abs(math.log(noise / self.noise)) * math.sqrt(count) < _SIGMAS:
            noise += (self.noise - noise) / (1 + count / min(self.symbols, _NOISE_SYMBOLS))
        residuals = Residuals(left, samples, outliers)
        return TapEstimate(taps, noise, symbols + count, gram, cross), residuals
