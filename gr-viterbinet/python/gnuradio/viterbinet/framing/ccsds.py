"""CCSDS Reed-Solomon telemetry frames (CCSDS 131.0-B)."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import require, whole_number
from .codeblock import (
    BASES,
    CODE,
    FULL_BYTES,
    SCRAMBLERS,
    Codeblock,
    bits_of,
    bytes_of,
    matches,
    sync_bits,
)
from .format import Frame, FrameFormat

_MAX_DEPTH, _MAX_DATA = 8, FULL_BYTES - CODE.parity_bytes


class CodeblockFormat(FrameFormat):
    """What the formats that carry a `Codeblock` behind a sync word have in common."""

    def __init__(self, codeblock: Codeblock, sync_word: str | bytes) -> None:
        self.codeblock, self.scrambler = codeblock, codeblock.scrambler
        self.constellation, self.preamble = Constellation.of("bpsk"), sync_bits(sync_word)

    def _frame(
        self, symbols: Array, errors: Array | None, head: Array, count: int, is_sized: bool = False
    ) -> Frame | None:
        """The frame of `count` bytes after `head`. `is_sized` if a header vouches for that."""
        start, end = len(head), len(head) + 8 * count
        if len(symbols) < end:
            return None
        received = bytes_of(symbols[start : end + 32])
        byte_errors = None if errors is None else errors[start:end].reshape(-1, 8).max(axis=1)
        sent = self.codeblock.correct(received[:count], byte_errors)
        if sent is None:
            return None
        before = bytes_of(np.pad(symbols[:start], (32, 0))[-32:])
        needs_checks = not is_sized or count == FULL_BYTES
        if needs_checks and self.codeblock.is_misread(sent, before, received, byte_errors):
            return None
        corrected = count - matches(received, sent)
        return Frame(self.codeblock.payload(sent), np.append(head, bits_of(sent)), corrected)


class CcsdsFormat(CodeblockFormat):
    """A sync word, then randomised, interleaved RS(255,223) codewords.

    Args:
        frame_size: Data bytes in a frame, parity left out. None is 223 for each codeword.
        interleaving: Codewords in a frame, 1 to 8.
        basis: "dual", as the standard has it, or "conventional".
        scrambler: "ccsds" for the standard's randomiser, or "none".
        sync_word: 4 to 16 hex digits, or bytes. None is 1ACFFC1D.
    """

    def __init__(
        self,
        frame_size: int | None = None,
        interleaving: int = 1,
        basis: str = "dual",
        scrambler: str = "ccsds",
        sync_word: str | bytes | None = None,
    ) -> None:
        self.interleaving = depth = whole_number("interleaving", interleaving, 1, _MAX_DEPTH)
        self.frame_size = whole_number(
            f"with interleaving {depth}, the frame size",
            _MAX_DATA * depth if frame_size is None else frame_size,
            depth,
            _MAX_DATA * depth,
        )
        require(
            self.frame_size % depth == 0,
            f"the frame size, {frame_size}, must be a multiple of the interleaving, {depth}",
        )
        self.basis, self._sync_word = basis, "1ACFFC1D" if sync_word is None else sync_word
        super().__init__(Codeblock(depth, basis, scrambler), self._sync_word)
        self._bytes = self.frame_size + CODE.parity_bytes * depth
        self.max_symbols = len(self.preamble) + 8 * self._bytes

    def encode(self, payload: bytes) -> Array:
        require(
            len(payload) == self.frame_size,
            f"a frame holds exactly {self.frame_size} bytes, not {len(payload)}",
        )
        return np.append(self.preamble, bits_of(self.codeblock.encode(bytes(payload))))

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        return self._frame(symbols, doubt, self.preamble, self._bytes)

    def variants(self, symbols: Array) -> Iterator["CcsdsFormat"]:
        """Other settings, under which the symbols from this sync word on hold a codeblock."""
        received = bytes_of(symbols[len(self.preamble) :]).ljust(FULL_BYTES * _MAX_DEPTH, b"\x55")
        scramblers = sorted(SCRAMBLERS, key=self.scrambler.__ne__)
        for depth, basis, scrambler in product(range(1, _MAX_DEPTH + 1), BASES, scramblers):
            codeblock = Codeblock(depth, basis, scrambler)
            # Too long a word decodes too, with zeros after it that give the true length.
            for length in range(FULL_BYTES, CODE.parity_bytes, -6):
                if sent := codeblock.correct(received[: length * depth]):
                    used = -(-len(codeblock.scramble(sent).rstrip(b"\0")) // depth)
                    if used > CODE.parity_bytes:
                        size = depth * (used - CODE.parity_bytes)
                        yield CcsdsFormat(size, depth, basis, scrambler, self._sync_word)
