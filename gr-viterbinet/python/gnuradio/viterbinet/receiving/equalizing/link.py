"""One link's state, and a block's way through it: track, learn, and soft symbols."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .block import LOOKAHEAD, Block, Ending
from .carrier import Carrier
from .channel import Evidence, Response
from .design import Design
from .impairments import Impairments
from .kernels import CENTRE, TAPS
from .soft import soft_symbols
from .trials import with_best_frequency, with_best_width

SHORTEST, LONGEST = 32, 1024  # Symbols in a block: for a moving channel, and for a still one.
MAX_DELAY = 64  # Rows by which a drifting clock may move the input from the output.

# Changes in the taps' output power, over the noise's. Below the first the filter stays, at a loss
# of 0.04 dB at most; above the second the block is tracked again; the third shortens the blocks.
_REDESIGN, _RETRACK, _DRIFT = 0.01, 0.2, 0.25
_MAX_ROUNDS = 3
_MAX_DESIGN_AGE = 8192  # Symbols, after which the filter takes in the newest impairments.
# Once the taps rest on so many symbols, and while the errors are as expected, only one block in so
# many is learned from. That saves a fifth of the time; more would notice slow drift late.
_SETTLED_SYMBOLS, _SETTLED_BLOCKS = 2048, 6


@dataclass
class Link:
    """Output n is the symbol that tap l puts in row `n + delay + l`. No array changes in place."""

    response: Response
    impairments: Impairments
    design: Design
    scale: float  # The samples are multiplied by this.
    delay: int
    carrier: Carrier
    known: Array  # The `TAPS` symbols before `position`, then any training symbols. NaN is unknown.
    position: int = 0  # The next output.
    is_new: bool = True  # Whether a burst starts there.
    length: int = LONGEST  # Of the next block.
    age: int = 0  # Symbols that the impairments have seen, and how many they had at the design.
    designed: int = 0
    skipped: int = 0  # Blocks since the last that was learned from.

    def redesign(self) -> None:
        self.design = Design(self.design.alphabet, self.response, self.impairments)
        self.designed = self.age

    def decode(
        self, buffer: SampleBuffer, count: int, endings: Iterator[Ending] | None = None
    ) -> tuple[Block, Array]:
        """Move on by `count` symbols, or fewer if the channel moves or the lock is lost.

        If a burst follows them, its `endings` are tried in turn. Returns their block, and their
        soft symbols.
        """
        prior, rounds, ending = self.response, 0, next(endings) if endings else None
        is_first = True
        while True:
            track = partial(self._track, buffer, count, ending)
            block = track(self.carrier)
            if is_first and self.is_new:
                block, self.carrier = with_best_frequency(track, block, self.carrier)
            if is_first:
                (block, self.carrier), is_first = with_best_width(track, block, self.carrier), False
            held = max(block.locked - TAPS, SHORTEST)
            if count > held + LOOKAHEAD:
                count, ending = held, None
            elif ending and endings and not block.ends_well and (other := next(endings, None)):
                ending = other
            elif not rounds and self._is_settled(block):
                self.skipped += 1
                return block, self._finish(block, None)
            else:
                evidence, drift, change = self._learn(prior, block, ending is None)
                if drift > _DRIFT and count > SHORTEST + LOOKAHEAD:
                    count = self.length = max(
                        int(count * math.sqrt(_DRIFT / drift) / 1.5), SHORTEST
                    )
                    self.response, ending = self.design.response if rounds else prior, None
                    continue
                noises = self.response.noise / self.design.response.noise
                if change > _REDESIGN or not 0.8 < noises < 1.25:
                    self.redesign()
                rounds += 1
                if change < _RETRACK or rounds == _MAX_ROUNDS:
                    break
        if max(drift, change) < _DRIFT / 2:
            self.length = min(self.length + min(count, self.length) // 2, LONGEST)
        return block, self._finish(block, evidence if block.is_locked else None)

    def _track(
        self, buffer: SampleBuffer, count: int, ending: Ending | None, carrier: Carrier
    ) -> Block:
        row = self.position + self.delay
        return Block(buffer, row, count, self.known, self.scale, self.design, carrier, ending)

    def _is_settled(self, block: Block) -> bool:
        is_due = self.skipped >= _SETTLED_BLOCKS - 1 or self.response.symbols < _SETTLED_SYMBOLS
        is_usual = 0.6 < block.surprise < 1 + 3 / math.sqrt(block.count)
        is_ample = block.error < 0.2  # Of the least noise that the tracker assumes.
        return not is_due and block.is_locked and (is_usual or is_ample)

    def _learn(
        self, prior: Response, block: Block, goes_on: bool
    ) -> tuple[Evidence | None, float, float]:
        """Update the response. Also its drift in the block, and its change since the design."""
        design, self.skipped = self.design, 0
        first = 2 * TAPS - 1 if self.is_new else TAPS  # Before a burst may lie another channel.
        span = range(first, block.end + CENTRE * goes_on)
        self.response, evidence = prior.learn(
            block.rows, block.removed, block.sent, span, self.response.taps, design.noise_floor
        )
        if evidence is None:
            return None, 0.0, 0.0
        # Errors in the taps matter beside the noise, or beside what decisions can bear.
        bearable = design.response.noise * design.tracker_noise / design.error
        step = self.response.taps - design.response.taps
        return evidence, evidence.drift / bearable, np.vdot(step, step).real / len(step) / bearable

    def _finish(self, block: Block, evidence: Evidence | None) -> Array:
        design, count = self.design, block.count
        soft, moves = soft_symbols(design, block, block.sent, block.symbols)
        history = np.empty(TAPS, np.complex64)
        history.real, history.imag = (
            block.sent[0, count : block.end],
            block.sent[1, count : block.end],
        )
        is_training = len(self.known) > block.end
        self.known = np.concatenate([history, self.known[block.end :]]) if is_training else history
        self.position, self.carrier, self.is_new = self.position + count, block.carrier, False
        if evidence:
            self.impairments = self.impairments.with_block(evidence, moves, design.points)
            self.age += count
            is_due = self.age - self.designed > min(max(self.designed, 256), _MAX_DESIGN_AGE)
            if is_due or not self.impairments.knows_spectrum:
                self.impairments = self.impairments.with_spectrum(evidence)
            if self._centre() or is_due:
                self.redesign()
        return soft

    def _centre(self) -> bool:
        """Follow a drifting clock, so that the taps stay within their span. True if they moved."""
        offset = self.response.offset()
        if abs(offset) < 3:
            return False
        self.response, self.carrier = self.response.shifted(offset), self.carrier.later(offset)
        if abs(self.delay + offset + CENTRE) <= MAX_DELAY:  # Or else slip, as a DFE would.
            self.delay += offset
        return True
