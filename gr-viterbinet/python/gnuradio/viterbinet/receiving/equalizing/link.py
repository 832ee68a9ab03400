"""One link's state, and a block's way through it: track, learn, and soft symbols."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from .blind import Anchor
from .block import LOOKAHEAD, Block, Stretch
from .carrier import Carrier
from .channel import Residuals, TapEstimate
from .design import FilterDesign
from .impairments import Impairments
from .kernels import CENTRE, TAPS

MAX_DELAY = 64  # Rows by which a drifting clock may move the input from the output.

_SHORTEST = 32  # Symbols in a block, however soon the lock is lost. Fewer would teach nothing.
# Changes in the taps' output power, over the noise's. Below the first the filter stays, at a loss
# of 0.04 dB at most. Above the second, the new decisions are learned from again.
_REDESIGN, _RELEARN = 0.01, 0.2
_MAX_ROUNDS = 3
_UNSETTLED = 48  # Symbols before a loss of lock in which the PLL may already have been led astray.
_MAX_DESIGN_AGE = 8192  # Symbols, after which the filter takes in the newest impairments.
# Once the taps rest on so many symbols, and while the errors are as expected, only one block in so
# many is learned from. That saves a fifth of the time; more would notice slow drift late.
_SETTLED_SYMBOLS, _SETTLED_BLOCKS = 2048, 6
# The PLL's other width is tried after so many blocks, or at a mean error of so many noise powers.
# The wide one must leave less than this part of the errors: it always fits a little more noise.
_TRIAL_BLOCKS, _TRIAL_ERROR, _WIDE_ERROR = 48, 1.4, 0.92
_WIDE_MARGIN = 2.5  # Nats. With less, the wide PLL would slip.


@dataclass
class Link:
    """Output n is the symbol that tap l puts in row `n + delay + l`. No array changes in place."""

    response: TapEstimate
    impairments: Impairments
    design: FilterDesign
    scale: float  # The samples are multiplied by this.
    delay: int
    carrier: Carrier
    known: Array  # The `TAPS` symbols before `position`, then any training symbols. NaN is unknown.
    position: int = 0  # The next output.
    is_new: bool = True  # Whether a burst starts there.
    age: int = 0  # Symbols that the impairments have seen, and how many they had at the design.
    designed: int = 0
    is_lost: bool = False  # Whether the last block did not fit, even with what it taught.
    anchor: Anchor | None = None
    skipped: int = 0  # Blocks since the last that was learned from.

    def redesign(self) -> None:
        self.design = FilterDesign(self.design.alphabet, self.response, self.impairments)
        self.designed = self.age

    def track(self, stretch: Stretch, carrier: Carrier | None = None) -> Block:
        """Decide the next symbols. Nothing changes."""
        row, carrier = self.position + self.delay, carrier or self.carrier
        return Block(stretch, row, self.known, self.scale, self.design, carrier)

    def advance(self, block: Block, endings: Iterator[Stretch]) -> tuple[Block, Array]:
        """Move on by a tracked block, or by less if the lock is lost, as on a moving channel.

        If it ends badly, the other `endings` are tried in turn. Returns the block as it was tracked
        last, and its soft symbols.
        """
        block = self._with_best_frequency(block) if self.is_new else block
        block, residuals = self._held(self._with_best_width(block), endings), None
        if block.is_locked and (sure := block.end - _UNSETTLED) > TAPS and block.sent[sure]:
            row = self.position + self.delay + sure - TAPS + CENTRE
            self.anchor = row, block.phases.item(sure), self.response.taps
        if self._is_settled(block):
            self.skipped, self.is_lost = self.skipped + 1, False
        else:
            block, residuals = self._learn(block, endings)
        soft, seen = block.soft_symbols(learns=residuals is not None)
        self.known = np.concatenate([block.sent[block.count : block.end], self.known[block.end :]])
        self.carrier = self.carrier.after(
            block.count, block.phases.item(block.end), block.frequency
        )
        self.position, self.is_new = self.position + block.count, False
        if residuals:
            self.impairments = self.impairments.with_block(residuals, seen)
            self.age += block.count
            self._maintain(residuals)
        return block, soft

    def _with_best_frequency(self, block: Block) -> Block:
        first, setting = self.carrier, (self.design.margin, self.design.alphabet.spacing)
        for rival in (rivals := first.other_frequencies(*setting)):
            if (other := self.track(block.stretch, rival)).beats(block):
                block, self.carrier = other, rival
        if rivals:
            agreeing = first.agreeing_after(block.frequency, *setting)
            self.carrier = self.carrier._replace(agreeing=agreeing)
        return block

    def _with_best_width(self, block: Block) -> Block:
        is_wide = self.carrier.is_wide
        is_due = self.carrier.blocks >= _TRIAL_BLOCKS or (
            not is_wide and block.error > _TRIAL_ERROR
        )
        if is_due and (is_wide or self.design.margin > _WIDE_MARGIN):
            self.carrier = self.carrier._replace(blocks=0)
            other = self.track(block.stretch, rival := self.carrier._replace(is_wide=not is_wide))
            if other.beats(block, 1 / _WIDE_ERROR if is_wide else _WIDE_ERROR):
                block, self.carrier = other, rival
        return block

    def _held(self, block: Block, endings: Iterator[Stretch]) -> Block:
        """The block up to where the lock held, or with the first ending that fits."""
        while True:
            count = max(block.locked - TAPS, _SHORTEST)
            if block.count > count + LOOKAHEAD:
                block = self.track(Stretch(block.stretch.buffer, count))
            elif block.ends_well or not (other := next(endings, None)):
                return block
            else:
                block = self.track(other)

    def _is_settled(self, block: Block) -> bool:
        is_due = self.skipped >= _SETTLED_BLOCKS - 1 or self.response.symbols < _SETTLED_SYMBOLS
        surprise = block.error * block.design.tracker_noise / block.design.error
        is_usual = 0.6 < surprise < 1 + 3 / math.sqrt(block.count)
        is_ample = block.error < 0.2  # Of the least noise that the tracker assumes.
        return not is_due and block.is_locked and (is_usual or is_ample)

    def _learn(self, block: Block, endings: Iterator[Stretch]) -> tuple[Block, Residuals | None]:
        """Update the taps from the decisions, and the decisions from the taps, until both stand."""
        prior, self.skipped = self.response, 0
        first = 2 * TAPS - 1 if self.is_new else TAPS  # Before a burst may lie another channel.
        for _ in range(_MAX_ROUNDS):
            design, last = self.design, block.end + CENTRE * (block.stretch.following is None)
            observed, guide = block.observed(block.sent, first, last), self.response.taps
            self.response, residuals = prior.learn(*observed, guide, design.noise_floor)
            self.is_lost = not block.is_locked
            # Errors in the taps matter beside the noise, or beside what decisions can bear.
            bearable = design.response.noise * design.tracker_noise / design.error
            change = self.response.distance(design.response) / bearable if residuals else 0.0
            if change > _REDESIGN or not 0.8 < self.response.noise / design.response.noise < 1.25:
                self.redesign()
                block = self._held(self.track(block.stretch), endings)
            if change < _RELEARN:
                break
        return block, None if self.is_lost else residuals

    def _maintain(self, residuals: Residuals) -> None:
        """Renew an old design, and follow a drifting clock so that the taps stay in their span."""
        is_due = self.age - self.designed > min(max(self.designed, 256), _MAX_DESIGN_AGE)
        if is_due or not self.impairments.knows_spectrum:
            self.impairments = self.impairments.with_spectrum(residuals)
        offset = self.response.offset()
        if abs(offset) >= 3:
            self.response, phase = self.response.shifted(offset), self.carrier.phase
            self.carrier = self.carrier._replace(phase=phase + offset * self.carrier.frequency)
            if abs(self.delay + offset + CENTRE) <= MAX_DELAY:  # Or else slip, as a DFE would.
                self.delay += offset
        if is_due or abs(offset) >= 3:
            self.redesign()
