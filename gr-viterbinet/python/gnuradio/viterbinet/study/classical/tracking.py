"""Following the carrier and the symbol clock from an equalizer's decisions.

Two loops descend the equalizer's squared error together, a block at a time (Falconer,
Bell System Technical Journal 55(3), 1976, for the carrier). Their path is then smoothed both ways.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...dsp.interpolator import interpolate_cubic
from ...dsp.smoothing import smooth
from .equalizer import MmseEqualizer

FINE_SPS = 8  # Of the samples that are interpolated. A cubic's error is then 60 dB down.

_BLOCK = 48  # Symbols. Longer is quicker, and loses a carrier that wanders.
_LEAD = 16  # Symbols before a block, in which the feedback settles.
# The fraction of the timing error and of the phase error that is corrected after each block.
# Higher follows faster drift, and slips more often in noise.
_GAINS = np.array([0.15, 0.6])
_MOST_A_BLOCK = np.array([0.2, 0.5])  # Symbols and radians: beyond it a gradient means nothing.
# A symbol clock keeps to a line, so its loop is drawn this far back to the line through its past
# after each block. Without that it walks off where decisions are poor. More follows less wander.
_PULL = 0.04
_LINE_BLOCKS = 400  # That the line remembers. More misses a clock that warms up.
_SMOOTHERS = (1, 2, 4, 8, 16, 64)  # Blocks: the standard deviations of those tried.


class LoopPath(NamedTuple):
    """At the middle of each block: both of shape (blocks,)."""

    delays: Array  # Symbols.
    phases: Array  # Radians.

    def remove(self, fine: Array, sps: int) -> Array:
        """Samples at `sps`, on the sender's clock and carrier, from those at `FINE_SPS`."""
        times = np.arange(len(fine) // FINE_SPS * sps) / sps
        middles = _BLOCK * (np.arange(len(self.delays)) + 0.5)
        delays, phases = (np.interp(times, middles, path) for path in self)
        return _read(fine, times + delays, phases)[0]


def follow(fine: Array, equalizer: MmseEqualizer, pilots: Array) -> LoopPath:
    """The drift of samples at `FINE_SPS`. The clock is left alone at one sample a symbol."""
    forward, blocks = equalizer.forward, -(-len(fine) // (FINE_SPS * _BLOCK))
    margin = max(forward.before, forward.after) + 1 + _LEAD
    grid = np.arange(-margin * forward.rate, (_BLOCK + margin) * forward.rate) / forward.rate
    movable = np.array([forward.rate > 1, np.iscomplexobj(fine)])
    state, rate, line, path = np.zeros(2), np.zeros(2), 0.0, np.zeros((blocks, 2))

    def filtered(samples: Array) -> Array:
        return equalizer.filter(samples, margin - _LEAD, margin + _BLOCK)

    constant = filtered(np.zeros(len(grid), fine.dtype))
    for block in range(blocks):
        delays, phases = state[:, None] + rate[:, None] * (grid / _BLOCK - 0.5)
        samples, slopes = _read(fine, block * _BLOCK + grid + delays, phases)
        output = filtered(samples)
        symbols, known = equalizer.decide(output), pilots[block * _BLOCK :][:_BLOCK]
        symbols[_LEAD:][: len(known)] = known
        errors, step = (equalizer.expected(symbols) - output)[_LEAD:], np.zeros(2)
        for index in np.flatnonzero(movable):
            gradient = (filtered(-1j * samples if index else slopes) - constant)[_LEAD:]
            step[index] = np.vdot(gradient, errors).real / (np.vdot(gradient, gradient).real + 1e-9)
        step = step.clip(-_MOST_A_BLOCK, _MOST_A_BLOCK)
        path[block] = state + step
        # The gains of a least-squares line fit, once it has enough blocks to rest on.
        count, surprise = min(block + 16, _LINE_BLOCKS), path[block, 0] - line
        rate += 6 / count**2 * surprise, _GAINS[1] ** 2 / 4 * step[1]
        state += rate + _GAINS * step
        line += rate[0] + 4 / count * surprise
        state[0] += _PULL * (line - state[0])
    return LoopPath(_smooth(path[:, 0]), _smooth(path[:, 1]))


def _read(fine: Array, times: Array, phases: Array) -> tuple[Array, Array]:
    """The signal at these times in symbols, and its slope, both turned back by `phases`."""
    real = np.array(interpolate_cubic(fine.real, times, FINE_SPS, 0))
    if not np.iscomplexobj(fine):
        return real[0], real[1]
    both = real + 1j * np.array(interpolate_cubic(fine.imag, times, FINE_SPS, 0))
    both *= np.exp(-1j * phases)
    return both[0], both[1]


def _smooth(path: Array) -> Array:
    """A line, plus the rest through the smoother that best predicts each block from the others."""
    if len(path) < 4:
        return path
    places = np.arange(len(path))
    line = np.polyval(np.polyfit(places, path, 1), places)
    return line + smooth(path - line, _SMOOTHERS)
