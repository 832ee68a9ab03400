"""Learning from symbols that the user has verified, which come back some blocks later."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .block import Block
from .design import Design
from .kernels import TAPS
from .kernels.tracking import KNOWN, SILENT
from .link import Link
from .soft import soft_symbols

# Symbols that are kept: as many as the buffers behind the block can hold. That costs a tenth of the
# speed, so there are few until the first verified ones come.
_KEPT, _KEPT_AT_FIRST = 1 << 19, 1 << 13

_PROBE_BITS, _PROBES = 32, 16  # Stretches that are looked for among the decisions, to find a place.
_AGREEMENT = 0.6  # The part of the decisions there that must agree. Chance gives 0.5 at most.
_WEIGHT = 4  # Of a verified symbol against a decision, in what is learned of the distortion.


class _Record(NamedTuple):
    position: int
    block: Block
    design: Design  # These two are as they were after the block.
    taps: Array


class History:
    """The recent blocks."""

    def __init__(self) -> None:
        self._records: deque[_Record] = deque()
        self._kept = _KEPT_AT_FIRST

    def add(self, position: int, block: Block, after: Link) -> None:
        self._records.append(_Record(position, block, after.design, after.response.taps))
        while self._records[0].position < position - self._kept:
            self._records.popleft()

    def teach(self, link: Link, symbols: Array, offset: int | None) -> bool:
        """Have `link` learn these indices. False if no recent output agrees with them."""
        self._kept = _KEPT
        if offset is None:
            offset = self._locate(symbols, link.design.alphabet.order)
        if offset is None:
            return False
        parts = []
        for record in reversed(self._records):
            first = max(offset, record.position)
            last = min(offset + len(symbols), record.position + record.block.count)
            if first < last:
                parts.append(
                    (
                        record,
                        TAPS + first - record.position,
                        symbols[first - offset : last - offset],
                    )
                )
            elif record.position < offset - 4096:
                break
        agreed = total = 0
        for record, first, labels in parts:
            decided = record.block.symbols[first : first + len(labels)]
            agreed, total = agreed + np.sum(decided == labels), total + np.sum(decided != KNOWN)
        if not total or agreed < _AGREEMENT * total:
            return False
        for part in parts:
            _learn(link, *part)
        return True

    def _locate(self, symbols: Array, order: int) -> int | None:
        """The output where these symbols most recently were."""
        size = int(np.ceil(_PROBE_BITS / np.log2(order)))
        if len(symbols) < size:
            return None
        decisions, wanted = (
            b"".join(one.block.decisions for one in self._records),
            symbols.tobytes(),
        )
        decided = np.frombuffer(decisions, np.uint8)
        best, most = None, _AGREEMENT * len(symbols) / 2
        for probe in np.linspace(len(symbols) - size, 0, _PROBES).astype(int).tolist():
            place = decisions.rfind(wanted[probe : probe + size])
            if place >= 0:
                first = max(probe - place, 0)
                there = decided[place - probe + first : place - probe + len(symbols)]
                agreed = np.count_nonzero(there == symbols[first : first + len(there)])
                best, most = ((place, probe), agreed) if agreed > most else (best, most)
            if most > 0.9 * len(symbols):
                break
        if best is None:
            return None
        place, probe = best
        for record in self._records:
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
