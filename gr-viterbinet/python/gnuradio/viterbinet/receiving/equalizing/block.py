"""A block's first pass: the forward filter, the tracker, and the smoothed carrier.

A block has `TAPS` symbols that are already decided, then its own, then `LOOKAHEAD` more.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from ...dsp.carrier import KNOT_SYMBOLS, smooth_phases
from .carrier import Carrier
from .design import Design
from .kernels import CENTRE, TAPS
from .kernels.filtering import filter_rows, turn_rows
from .kernels.passes import track
from .kernels.tracking import SILENT

LOOKAHEAD = 20  # Symbols, after which the tracker's survivors have as good as always merged.

_FIRST_KNOT = TAPS + (KNOT_SYMBOLS - 1) / 2
_STRANGE = 2.5  # The mean error, in noise powers, above which an ending is wrong.
_UNKNOWN = np.full(2048, np.nan, np.complex64)  # Longer than any block.


class Ending(NamedTuple):
    """One account of what follows a block's own symbols, where the next burst starts."""

    buffer: SampleBuffer  # The samples, perhaps with that burst cancelled or cut off.
    symbols: Array  # Those that are taken to come next, through the same channel.


class Block:
    """The tracker's account of `count` symbols. Arrays start at the block's history.

    Args:
        buffer: The samples.
        row: That of the first symbol's first tap.
        count: The block's own symbols.
        known: The values of its history and of any training symbols. NaN is unknown.
        scale: What the samples are multiplied by.
        design: The filter, and the tracker's tables.
        carrier: At the first symbol.
        ending: What follows, unless the burst goes on.
    """

    def __init__(
        self,
        buffer: SampleBuffer,
        row: int,
        count: int,
        known: Array,
        scale: float,
        design: Design,
        carrier: Carrier,
        ending: Ending | None,
    ) -> None:
        self.count, self.design, self.end = count, design, TAPS + count
        phases, first, steps = len(design.forward), row - TAPS, self.end + LOOKAHEAD
        values, end = _UNKNOWN[:steps].copy(), steps
        values[: len(known)] = known[:steps]
        if ending:
            buffer, end = ending.buffer, self.end
            values[end : end + len(ending.symbols)] = ending.symbols
        start, loop = first * phases - buffer.start, carrier.loop(design.margin)
        self._rows, self.removed, self._filtered, self.weights, angles, path, frequency, loud = (
            track(buffer.samples, start, scale, values, end, loop, design.tables)
        )
        self.sent, self.symbols, self.margins, locked, self.error, beyond = path
        # The symbol up to which the model held. So many impulses are a change of level.
        self.locked = TAPS if 4 * loud > self.removed.size else locked
        self.surprise = self.error * design.tracker_noise / design.error  # One is as expected.
        self.is_locked = self.locked >= self.end
        self.ends_well = beyond < _STRANGE or self.symbols[self.end - 4] == SILENT

        self._knots = smooth_phases(angles[TAPS : max(end, TAPS + 2 * KNOT_SYMBOLS)])[0]
        self._frequency = frequency if self.is_locked else carrier.frequency
        knot = min(count // KNOT_SYMBOLS, len(self._knots) - 1)
        beyond = self.end - _FIRST_KNOT - knot * KNOT_SYMBOLS
        phase = self._knots.item(knot) + self._frequency * beyond
        self.carrier = carrier.after(count, phase, self._frequency)  # At the next symbol.

    @cached_property
    def rows(self) -> Array:
        """The samples, with no carrier."""
        return self._turned(self._rows, CENTRE)

    @cached_property
    def decisions(self) -> bytes:
        """The indices of its own symbols."""
        return self.symbols[TAPS : self.end].astype(np.uint8).tobytes()

    def incomplete(self) -> int:
        """How many of its last symbols are unreliable, because their samples are not all there."""
        weak = np.flatnonzero(self.weights[self.end - TAPS : self.end] < 0.5)
        return TAPS - int(weak[0]) if len(weak) else 0

    def filtered(self, design: Design) -> Array:
        """The planar output of this design's filter, with no carrier."""
        if design is self.design:
            return self._turned(self._filtered[None], 0)[0]
        return filter_rows(self.rows, design.forward, 0.0)

    def _turned(self, rows: Array, delay: int) -> Array:
        return turn_rows(rows, self._knots, _FIRST_KNOT + delay, KNOT_SYMBOLS, self._frequency)
