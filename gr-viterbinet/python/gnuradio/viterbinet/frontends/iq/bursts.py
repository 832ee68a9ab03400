"""A burst: one frame at baseband, at two samples a symbol."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..protocol import Readings
from .waveform import Waveform

# The equalizers' taps, half a symbol apart. They look further ahead than back, as they must to
# move a channel's energy to its first tap.
TAPS, TAPS_BEFORE = 32, 8

_EDGE = 48  # Samples at a burst's ends. A neighbour may be there, so they do not set its level.
_LAGS = np.arange(-2, 4)  # Of the paths that are fitted beside a tone.
_CLEAR_TONE = 0.7  # The preamble's noise without a tone over that with it, if the tone is real.
_CLEAR_DC = 5  # A fitted DC's power over its estimate's variance. Lower adds noise.
_CLEAR_SILENCE = 5  # Symbols' worth of missing power. Lower cuts frames short in deep multipath.
_SPARE = 6  # Symbols kept beyond a frame's estimated end, which noise moves by a few.


class Burst(NamedTuple):
    """One frame. Symbol n's main path peaks near sample 2 n + `TAPS_BEFORE`."""

    planar: Array  # Planar I/Q: shape (2, 2 symbols + TAPS). No DC or tones, and unit power.
    power: float  # Before it was scaled.
    frequency: float  # Roughly, in cycles a symbol.
    start: int  # Where it starts in the stream, in symbols; and in samples.
    offset: int
    centre: float = 0.0  # What was mixed down to zero from the stream's start, in cycles a symbol.
    inverted: bool | None = None  # It was conjugated after that. A real preamble cannot tell.
    symbols: int | None = None  # How many come before a silence, if frames vary in length.

    def readings(
        self, snr_db: float, frequency: float, clock_offset: float, locked: bool
    ) -> Readings:
        """`frequency` is the samples', and `clock_offset` a ratio of symbol rates, less one."""
        carrier = self.centre + (-frequency if self.inverted else frequency)
        level_db = 10 * math.log10(self.power)
        return Readings(snr_db, carrier, 1e6 * clock_offset, level_db, self.inverted, locked)


def cut_burst(burst: Burst, tones: list[Array], waveform: Waveform) -> Burst:
    """With its own samples, at unit power. `tones` are those that were subtracted from them."""
    planar, symbols = burst.planar, None
    inner = planar[:, _EDGE:-_EDGE]
    if not waveform.has_one_length:
        planar = planar.copy()
        noise = _restore_data(planar, burst, tones, waveform)
        symbols = _length(planar, noise, len(waveform.format.preamble))
        inner = planar[:, TAPS_BEFORE : TAPS_BEFORE + 2 * symbols]
    power = float(inner[0] @ inner[0] + inner[1] @ inner[1]) / inner.shape[1] + 1e-36
    return burst._replace(planar=planar * np.float32(power**-0.5), power=power, symbols=symbols)


def _length(planar: Array, noise: float, known: int) -> int:
    """The symbols before the power first falls to the noise's, by Page's CUSUM test."""
    squares = planar[:, TAPS_BEFORE : TAPS_BEFORE - TAPS] ** 2
    powers = squares.reshape(2, -1, 2).sum(axis=(0, 2)) / 2
    level = powers[:known].mean()
    sums = (0.7 * noise + 0.3 * level - powers[known - 1 :]).cumsum()
    silent = np.flatnonzero(sums - np.minimum.accumulate(sums) > _CLEAR_SILENCE * level)
    end = known + int(sums[: silent[0]].argmin()) + _SPARE if len(silent) else len(powers)
    return min(max(end, 2 * TAPS), len(powers))


def _restore_data(planar: Array, burst: Burst, tones: list[Array], waveform: Waveform) -> float:
    """Data that is not scrambled has lines and a mean of its own, which the preamble lacks.

    So the tones go back unless the preamble has them too, and the DC is fitted to the preamble.
    Returns the power of the preamble's noise.
    """
    known = waveform.format.constellation.points[waveform.format.preamble]
    symbols = np.arange(_LAGS[-1], len(known) + _LAGS[0])
    places = TAPS_BEFORE + 2 * symbols
    turns = np.exp(1j * np.pi * burst.frequency * places)
    frequency = burst.centre if burst.inverted else -burst.centre
    dc = np.exp(1j * np.pi * frequency * np.arange(planar.shape[1]))
    design = np.column_stack([known[symbols[:, None] - _LAGS] * turns[:, None], dc[places]])
    solver = np.linalg.pinv(design, 1e-6)

    def noise_of(samples: Array) -> float:
        errors = samples[places] - design @ (solver @ samples[places])
        return float(np.vdot(errors, errors).real) / (len(design) - len(solver))

    samples = planar[0] + 1j * planar[1] + sum(tones)
    for tone in tones:
        if noise_of(samples - tone) < _CLEAR_TONE * noise_of(samples):
            samples = samples - tone
    size, noise = solver[-1] @ samples[places], noise_of(samples)
    is_clear = abs(size) ** 2 > _CLEAR_DC * noise * np.vdot(solver[-1], solver[-1]).real
    if is_clear and abs(frequency) < (1 + waveform.rolloff) / 2:
        samples = samples - size * dc
    planar[0], planar[1] = samples.real, samples.imag
    return noise
