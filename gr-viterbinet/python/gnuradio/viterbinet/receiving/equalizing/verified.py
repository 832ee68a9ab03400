"""Learning from symbols that the user has verified, which come back some blocks later."""

import math
from bisect import bisect_left
from collections import deque
from operator import itemgetter

import numpy as np

from ...base.arrays import Array
from .alphabet import Alphabet
from .block import Block
from .kernels import KNOWN, SILENT, TAPS
from .link import Link

# Symbols that are kept: as many as the buffers behind the block can hold. That costs a tenth of the
# speed, so there are few until the first verified ones come.
_KEPT, _KEPT_AT_FIRST = 1 << 19, 1 << 13

_MIN_BITS = 32  # Fewer could not be found among the decisions.
_PROBES = 4  # Stretches of that length that are looked for as they are, which is quick.
_CORRELATED = 1 << 15  # The newest symbols, in which a correlation then looks.
# The part of the decisions that must agree beyond chance: if the design's margin in nats is above
# this, or else if it errs often or the place is given. Less, and a similar packet would pass.
_GOOD_MARGIN, _AGREEMENT, _POOR_AGREEMENT = 7.0, 0.65, 0.25
_WEIGHT = 4  # Of a verified symbol against a decision, in what is learned of the distortion.


class RecentBlocks:
    def __init__(self) -> None:
        self._blocks: deque[tuple[int, Block]] = deque()  # Each with its first output.
        self._kept = _KEPT_AT_FIRST

    def add(self, position: int, block: Block) -> None:
        """It takes the place of any that a pause gave out early."""
        while self._blocks and self._blocks[-1][0] >= position:
            self._blocks.pop()
        self._blocks.append((position, block))
        while self._blocks[0][0] < position - self._kept:
            self._blocks.popleft()

    def teach(self, link: Link, symbols: Array, offset: int | None) -> bool:
        """Have `link` learn these indices. False if no recent output agrees with them."""
        self._kept, alphabet, blocks = _KEPT, link.design.alphabet, list(self._blocks)
        is_placed = offset is not None
        if offset is None and blocks:
            offset = _locate(blocks, symbols, alphabet)
        if offset is None:
            return False
        pieces, agreed, total = [], 0, 0
        for position, block in blocks[max(bisect_left(blocks, offset, key=itemgetter(0)) - 2, 0) :]:
            first, last = offset - position, offset - position + len(symbols)
            if last <= 0:
                break
            own = slice(TAPS + max(first, 0), TAPS + min(last, block.count))
            if len(decided := block.symbols[own]):
                labels = symbols[max(-first, 0) :][: len(decided)]
                pieces.append((block, own, labels))
                agreed += np.count_nonzero(decided == labels)
                total += np.count_nonzero(decided != KNOWN)
        if not total:
            return False
        chance = total / alphabet.order
        is_lenient = is_placed or pieces[0][0].design.margin < _GOOD_MARGIN
        needed = _POOR_AGREEMENT if is_lenient else _AGREEMENT
        if agreed < chance + min(max(needed * (total - chance), 6 * chance**0.5), total - chance):
            return False
        for piece in pieces:
            _learn(link, *piece)
        return True


def _locate(blocks: list[tuple[int, Block]], symbols: Array, alphabet: Alphabet) -> int | None:
    """The output where the decisions are most like these symbols: the latest, of equals."""
    size = math.ceil(_MIN_BITS / math.log2(alphabet.order))
    decisions, wanted = b"".join([block.decisions for _, block in blocks]), symbols.tobytes()
    decided = np.frombuffer(decisions, np.uint8)
    if len(symbols) < size:
        return None
    for probe in range(len(symbols) - size, -1, -max(len(symbols) // _PROBES, 1)):
        place = decisions.rfind(wanted[probe : probe + size]) - probe
        there = decided[max(place, 0) : place + len(symbols)] if place + probe >= 0 else decided[:0]
        if np.count_nonzero(there == symbols[max(-place, 0) :][: len(there)]) > 0.9 * len(symbols):
            break
    else:
        recent = alphabet.points.take(decided[-_CORRELATED:])
        length = 1 << (len(recent) + len(symbols)).bit_length()
        spectrum = np.fft.fft(recent, length) * np.fft.fft(alphabet.points[symbols], length).conj()
        probe = 0
        place = len(decided) - len(recent) + int(np.fft.ifft(spectrum).real[: len(recent)].argmax())
    place += probe  # Blocks overlap where a tag was early, so count from a symbol that was found.
    for position, block in blocks:
        if place < block.count:
            return position + place - probe
        place -= block.count
    return None


def _learn(link: Link, block: Block, own: slice, labels: Array) -> None:
    """With the `labels` in place of these of the block's decisions."""
    sent, symbols, then = block.sent.copy(), np.full_like(block.symbols, SILENT), block.design
    sent[own], symbols[own] = then.points[labels], labels
    is_current = link.response.distance(then.response) < link.response.noise / 4
    guide = link.response.taps if is_current else then.response.taps
    observed = block.observed(sent, own.start, own.stop)
    response, residuals = link.response.learn(*observed, guide, then.noise_floor)
    if residuals:
        seen = _WEIGHT * block.points_seen(sent, symbols)
        link.impairments = link.impairments.with_block(residuals, seen)
        link.age += _WEIGHT * len(labels)  # The next design comes so much sooner.
        link.response = response if is_current else link.response
