"""The frame of GomSpace's AX100 radio in its ASM + Golay mode."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from .ccsds import CodeblockFormat
from .codeblock import CODE, FULL_BYTES, SCRAMBLERS, Codeblock, bits_of
from .format import Frame

_MAX_PAYLOAD_BYTES = FULL_BYTES - CODE.parity_bytes
# The data bits that each Golay parity bit covers.
_GOLAY_CHECKS = (0x8ED, 0x1DB, 0x3B5, 0x769, 0xED1, 0xDA3, 0xB47, 0x68F, 0xD1D, 0xA3B, 0x477, 0xFFE)
_GOLAY_BITS, _GOLAY_CORRECTS = 24, 3


class Ax100Format(CodeblockFormat):
    """A sync word, a Golay-coded length, and a randomised, shortened RS(255,223) codeword.

    Args:
        scrambler: "ccsds" for the CCSDS randomiser, or "none".
        sync_word: 4 to 16 hex digits, or bytes. None is 930B51DE.
    """

    def __init__(self, scrambler: str = "ccsds", sync_word: str | bytes | None = None) -> None:
        self._sync_word = "930B51DE" if sync_word is None else sync_word
        super().__init__(Codeblock(1, "conventional", scrambler), self._sync_word)
        self._start = len(self.preamble) + _GOLAY_BITS
        self.max_symbols = self._start + 8 * FULL_BYTES

    def encode(self, payload: bytes) -> Array:
        require(
            1 <= len(payload) <= _MAX_PAYLOAD_BYTES,
            f"a frame holds 1 to {_MAX_PAYLOAD_BYTES} bytes, not {len(payload)}",
        )
        sent = self.codeblock.encode(bytes(payload))
        return np.append(self._head(len(sent)), bits_of(sent))

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        header, wrong = self._header(symbols)
        if not header:
            return None
        return self._frame(symbols, doubt, self._head(header), header & 0xFF, is_sized=not wrong)

    def extent(self, symbols: Array, llrs: Array) -> int | None:
        """The symbols in the frame that starts here, if its header can be read."""
        header, _ = self._header(symbols)
        return self._start + 8 * (header & 0xFF) if header else None

    def variants(self, symbols: Array) -> Iterator["Ax100Format"]:
        """The other settings that these symbols may have been sent with."""
        return (Ax100Format(each, self._sync_word) for each in SCRAMBLERS if each != self.scrambler)

    def _header(self, symbols: Array) -> tuple[int, int]:
        """Its 12 bits, or zero, and how many were corrected. The low eight are the length.

        The four above are flags, which senders fill unreliably.
        """
        if len(symbols) < self._start:
            return 0, 0
        agreements = _golay_points() @ (
            2 * symbols[len(self.preamble) : self._start].astype(np.float32) - 1
        )
        header = int(agreements.argmax())
        wrong = int(_GOLAY_BITS - agreements[header]) // 2
        is_valid = wrong <= _GOLAY_CORRECTS and header & 0xFF > CODE.parity_bytes
        return header if is_valid else 0, wrong

    def _head(self, header: int) -> Array:
        return np.append(self.preamble, _golay_points()[header] > 0)


@cache
def _golay_points() -> Array:
    """Shape (4096, 24): for each 12-bit value, its parity bits and then its own, as -1 and 1."""
    places = np.arange(12)[::-1]
    data = np.arange(4096)[:, None] >> places & 1
    checks = np.array(_GOLAY_CHECKS)[:, None] >> places & 1
    return np.asfortranarray(2 * np.hstack([data @ checks.T % 2, data]) - 1, np.float32)
