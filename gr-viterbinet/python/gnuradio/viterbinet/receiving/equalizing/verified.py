"""Learning from symbols that the user has verified, which come back some blocks later."""

import math
from bisect import bisect_left
from collections import deque
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .alphabet import Alphabet
from .block import Block
from .design import Design
from .kernels import TAPS
from .kernels.tracking import KNOWN, SILENT
from .link import Link
from .soft import soft_symbols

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

_position = attrgetter("position")


class _Record(NamedTuple):
    position: int
    block: Block
    design: Design  # These two are as they were after the block.
    taps: Array


class History:
    """The recent blocks."""

    def __init__(self) -> None:
        self._records: deque[_Record] = deque()
        self._early: list[_Record] = []
        self._kept = _KEPT_AT_FIRST

    def add(self, position: int, block: Block, after: Link) -> None:
        self._records.append(_Record(position, block, after.design, after.response.taps))
        while self._records[0].position < position - self._kept:
            self._records.popleft()

    def preview(self, trial: "History") -> None:
        """Blocks that were given out early, and that `add` will bring again."""
        self._early = list(trial._records)

    def teach(self, link: Link, symbols: Array, offset: int | None) -> bool:
        """Have `link` learn these indices. False if no recent output agrees with them."""
        self._kept, alphabet = _KEPT, link.design.alphabet
        records = [*self._records, *(one for one in self._early if one.position >= link.position)]
        is_placed = offset is not None
        if offset is None and records:
            offset = _locate(records, symbols, alphabet)
        if offset is None:
            return False
        pieces, agreed, total = [], 0, 0
        for record in records[max(bisect_left(records, offset, key=_position) - 2, 0) :]:
            first, last = offset - record.position, offset - record.position + len(symbols)
            if last <= 0:
                break
            own = slice(TAPS + max(first, 0), TAPS + min(last, record.block.count))
            decided, labels = record.block.symbols[own], symbols[max(-first, 0) :]
            if len(decided):
                pieces.append((record, own.start, labels[: len(decided)]))
                agreed += np.count_nonzero(decided == labels[: len(decided)])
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


def _locate(records: list[_Record], symbols: Array, alphabet: Alphabet) -> int | None:
    """The output where the decisions are most like these symbols: the latest, of equals."""
    size = math.ceil(_MIN_BITS / math.log2(alphabet.order))
    decisions, wanted = b"".join([one.block.decisions for one in records]), symbols.tobytes()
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
    for record in records:
        if place < record.block.count:
            break
        place -= record.block.count
    return record.position + place - probe


def _learn(link: Link, record: _Record, first: int, labels: Array) -> None:
    """With the `labels` in place of the block's decisions from `first` on."""
    block, design, last = record.block, record.design, first + len(labels)
    sent, symbols = block.sent.copy(), np.full_like(block.symbols, SILENT)
    values = design.points[labels]
    sent[0, first:last], sent[1, first:last], symbols[first:last] = values.real, values.imag, labels
    step = link.response.taps - record.taps
    is_current = np.vdot(step, step).real < len(step) * link.response.noise / 4
    response, evidence = link.response.learn(
        block.rows,
        block.removed,
        sent,
        range(first, last),
        link.response.taps if is_current else record.taps,
        design.noise_floor,
    )
    if evidence:
        moves = soft_symbols(design, block, sent, symbols, is_sure=True)[1]
        link.impairments = link.impairments.with_block(evidence, _WEIGHT * moves, design.points)
        link.response = response if is_current else link.response
        link.age += _WEIGHT * len(labels)  # The next design comes so much sooner.
