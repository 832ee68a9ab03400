"""A block of symbols: the forward filter, the tracker, the smoothed carrier, and soft symbols.

A block has `TAPS` symbols that are already decided, then its own, then `LOOKAHEAD` more.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from ...dsp.carrier import KNOT_SYMBOLS, smooth_phases
from ...trellis.bcjr import posteriors, symbol_probabilities
from ...trellis.branch_law import all_costs
from .carrier import Carrier
from .design import FilterDesign
from .kernels import CENTRE, SILENT, TAPS
from .kernels.filtering import follow_knots
from .kernels.soft import cancel, gather, scatter
from .kernels.tracking import track

LOOKAHEAD = 20  # Symbols, after which the tracker's survivors have as good as always merged.

_GAP = 16  # Silent symbols that keep a burst clear of the next. With fewer, the filter spans both.
_STRANGE = 2.5  # The mean error, in noise powers, above which an ending is wrong.
# Under this margin in nats, a decision counts for so little in learning the distortion. With more,
# wrong decisions would hide it.
_TRUSTED_MARGIN, _LOW_TRUST = 7.0, 0.05
_UNKNOWN = np.full(2048, np.nan, np.complex64)  # Longer than any block.


class Stretch(NamedTuple):
    """The symbols to be decided."""

    buffer: SampleBuffer
    length: int
    following: Array | None = None  # If a burst ends here: what comes next through its channel.
    cleaned: SampleBuffer | None = None  # The samples, with the next burst cancelled or cut off.


class Block:
    """The tracker's account of a stretch. Arrays start at the block's history.

    Args:
        row: That of the first symbol's first tap.
        known: The values of its history and of any training symbols. NaN is unknown.
        scale: What the samples are multiplied by.
        carrier: At the first symbol.
    """

    def __init__(
        self,
        stretch: Stretch,
        row: int,
        known: Array,
        scale: float,
        design: FilterDesign,
        carrier: Carrier,
    ) -> None:
        self.stretch, count, following = stretch, stretch.length, stretch.following
        buffer = stretch.cleaned or stretch.buffer
        self.count, self.design, self.end = count, design, TAPS + count
        values = _UNKNOWN[: self.end + LOOKAHEAD].copy()
        values[: len(known)], end = known[: len(values)], len(values)
        if following is not None:
            end = self.end
            values[end : end + len(following)] = following
        first = (row - TAPS) * len(design.forward) - buffer.start
        loop = carrier.loop(design.margin)
        rows, outputs, path = track(buffer.samples, first, scale, values, end, loop, design.tables)
        self._rows, self._removed, loud = rows
        self._filtered, self._weights, self.phases, frequency = outputs
        self.sent, self.symbols, self._margins, angles, locked, self.error, beyond = path
        # The symbol up to which the model held. So many impulses are a change of level.
        self.locked = TAPS if 4 * loud > self._removed.size else locked
        self.is_locked = self.locked >= self.end
        self.ends_well = beyond < _STRANGE or self.symbols[self.end - 4] == SILENT
        self.ends_in_gap = count >= _GAP and self.symbols.item(self.end - _GAP) == SILENT
        self.frequency = frequency if self.is_locked else carrier.frequency
        knots = smooth_phases(angles[TAPS : max(end, TAPS + 2 * KNOT_SYMBOLS)])[0]
        follow_knots(self._filtered, self.phases, knots, self.frequency)

    @cached_property
    def decisions(self) -> bytes:
        """The indices of its own symbols."""
        return self.symbols[TAPS : self.end].astype(np.uint8).tobytes()

    def beats(self, other: "Block", factor: float = 1.0) -> bool:
        """Whether it held for longer, or as long with under `factor` times the other's error."""
        return (self.locked, -self.error) > (other.locked, -factor * other.error)

    def incomplete(self) -> int:
        """How many of its last symbols are unreliable, because their samples are not all there."""
        weak = np.flatnonzero(self._weights[self.end - TAPS : self.end] < 0.5)
        return TAPS - int(weak[0]) if len(weak) else 0

    def observed(self, sent: Array, first: int, last: int) -> tuple[Array, Array, Array]:
        """For `TapEstimate.learn`: these rows with no carrier, those removed, and their symbols."""
        sending = np.flatnonzero(sent[first - CENTRE : last - CENTRE])
        last = first + (sending[-1] + 1 if len(sending) else 0)
        angles = self.phases[first - CENTRE : last - CENTRE].astype(np.float32)
        rows = self._rows[:, first:last] * (np.cos(angles) - 1j * np.sin(angles))
        return rows, self._removed[:, first:last].copy(), sent[first + 1 - TAPS : last]

    def points_seen(self, sent: Array, symbols: Array) -> Array:
        """For `Impairments.with_block`, if these were surely its symbols' values and indices."""
        arrays = self._filtered, self._weights, sent, symbols, self._margins
        return cancel(*arrays, self.count, 1.0, self.design.soft_tables)[1]

    def soft_symbols(self, learns: bool) -> tuple[Array, Array]:
        """Its own symbols on the alphabet's scale, and if it `learns`, `points_seen` by them."""
        design, trellis = self.design, self.design.trellis
        trust = learns * (1.0 if design.margin > _TRUSTED_MARGIN else _LOW_TRUST)
        arrays = self._filtered, self._weights, self.sent, self.symbols, self._margins
        out, seen, errors, is_free, is_unsure = cancel(
            *arrays, self.count, trust, design.soft_tables
        )
        if is_unsure:
            head = design.target[: trellis.memory]
            places, samples, priors = gather(errors, self.symbols, is_free, design.points, head)
            costs = all_costs(design.law, samples)
            costs *= self._weights[places, None]
            probabilities = symbol_probabilities(
                trellis, posteriors(trellis, costs, priors).branches
            )
            variance = design.bcjr_noise / (design.power - design.error)
            scatter(out, places, is_free, probabilities, design.alphabet.cells, variance)
        return out, seen
