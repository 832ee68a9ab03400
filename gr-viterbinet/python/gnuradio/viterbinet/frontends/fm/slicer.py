"""A conventional demodulator, for where the trellis has no lock: weak signals and short bursts.

The timing is feedforward, from the squared signal's line at the baud rate: Oerder and Meyr,
"Digital filter and square timing recovery", IEEE Trans. Communications 36(5), 1988.
"""

import numpy as np

from ...base.arrays import Array
from .baseband import SPS, Baseband
from .expectation import local_mean

_BLOCK, _MARGIN = 1024, 256  # Symbols that are made at a time, and read on each side.
LAG = _BLOCK + _MARGIN

_LEVEL_SYMBOLS = 64  # For DC and gain. Fewer would follow the data, and more miss a burst's start.
_GROUP = 8  # Symbols that share one timing estimate.
_WINDOW = np.hanning(41)  # In groups. Longer slips less in noise, and blurs short bursts together.
_RATES = np.linspace(-0.015, 0.015, 31)  # The clock errors that are tried.
_CLEAR_LINE = 2.0  # Over the median power. A weaker line is noise, and the nominal rate is taken.


class Slicer:
    """One value a symbol, with an RMS of one."""

    def __init__(self, baseband: Baseband) -> None:
        self._baseband, self._start, self._latest = baseband, 0, -1.0
        self._lines = np.zeros(len(_RATES))

    def advance(self, ended: bool) -> list[tuple[Array, Array]]:
        """The times and values of each block that the signal now allows."""
        blocks = []
        while self._start + (0 if ended else LAG) < self._baseband.end_time:
            blocks.append(self._block())
            self._start += _BLOCK
        return blocks

    def _block(self) -> tuple[Array, Array]:
        grid = self._start + np.arange(-_MARGIN * SPS, LAG * SPS - 2 * _GROUP * SPS) / SPS
        samples, width = self._baseband.read(grid)[0], _LEVEL_SYMBOLS * SPS
        dc = local_mean(local_mean(samples, width), width)
        powers = np.square(samples - dc)
        levels = np.abs(local_mean(powers, width)) + 1e-30
        line = (powers / levels * np.exp(-2j * np.pi * (grid % 1))).reshape(-1, _GROUP * SPS).sum(1)
        centres = grid[_GROUP * SPS // 2 :: _GROUP * SPS]
        turns = np.outer(_RATES, centres - self._start)
        smooth = np.array(
            [np.convolve(row, _WINDOW, "same") for row in line / np.exp(2j * np.pi * turns)]
        )
        self._lines = 0.6 * self._lines + np.square(np.abs(smooth)).sum(axis=1)
        best, nominal = int(self._lines.argmax()), len(_RATES) // 2
        if self._lines[best] < _CLEAR_LINE * np.median(self._lines):
            best = nominal
        counts = centres + turns[best] + np.unwrap(np.angle(smooth[best])) / (2 * np.pi)
        times = np.interp(np.arange(np.ceil(counts[0]), counts[-1]), counts, centres)
        end = min(self._start + _BLOCK, self._baseband.end_time)
        times = times[(self._latest + 0.5 < times) & (times < end)]
        self._latest = times[-1] if len(times) else self._latest
        values = self._baseband.read(times)[0] - np.interp(times, grid, dc)
        return times, values / np.sqrt(np.interp(times, grid, levels))
