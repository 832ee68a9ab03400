"""The frame of GomSpace's AX100 radio in its ASM + Golay mode."""

from functools import cache

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import require
from .ccsds import CODE, bits_of, correct, randomise, verified
from .format import Frame, FrameFormat

_SYNC = bytes.fromhex("930B51DE")
_HEADER = slice(32, 56)
_MAX_PAYLOAD_BYTES = 223
# The data bits that each Golay parity bit covers.
_GOLAY_CHECKS = (0x8ED, 0x1DB, 0x3B5, 0x769, 0xED1, 0xDA3, 0xB47, 0x68F, 0xD1D, 0xA3B, 0x477, 0xFFE)
_GOLAY_CORRECTS = 3


class Ax100Format(FrameFormat):
    """The sync word 930B51DE, a Golay-coded length, and a randomised, shortened RS codeword."""

    def __init__(self) -> None:
        self.constellation = Constellation.of("bpsk")
        self.preamble = bits_of(_SYNC)
        self.max_symbols = _HEADER.stop + 8 * (_MAX_PAYLOAD_BYTES + CODE.parity_bytes)

    def encode(self, payload: bytes) -> Array:
        require(
            1 <= len(payload) <= _MAX_PAYLOAD_BYTES,
            f"a frame holds 1 to {_MAX_PAYLOAD_BYTES} bytes, not {len(payload)}",
        )
        codeword = CODE.encode(payload)
        return self._symbols_of(len(codeword), codeword)

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        if len(symbols) < _HEADER.stop:
            return None
        distances = np.count_nonzero(_golay_words() != symbols[_HEADER], axis=1)
        header = int(distances.argmin())
        length = header & 0xFF  # The four bits above are flags, which senders fill unreliably.
        body = slice(_HEADER.stop, _HEADER.stop + 8 * length)
        if (
            distances[header] > _GOLAY_CORRECTS
            or length <= CODE.parity_bytes
            or len(symbols) < body.stop
        ):
            return None
        word = randomise(np.packbits(symbols[body]).tobytes())
        codeword = correct(word, None if doubt is None else doubt[body].reshape(-1, 8))
        # The code is cyclic: under too long a length, a codeword passes with zeros after it.
        if codeword is None or (codeword[-1] == 0 != word[-1] and distances[header] > 0):
            return None
        payload = codeword[: -CODE.parity_bytes]
        return verified(payload, self._symbols_of(header, codeword), symbols, body.start)

    def _symbols_of(self, header: int, codeword: bytes) -> Array:
        return np.concatenate([self.preamble, _golay_words()[header], bits_of(randomise(codeword))])


@cache
def _golay_words() -> Array:
    """Shape (4096, 24): for each 12-bit value, its parity bits and then its own."""
    places = np.arange(12)[::-1]
    data = np.arange(4096)[:, None] >> places & 1
    checks = np.array(_GOLAY_CHECKS)[:, None] >> places & 1
    return np.hstack([data @ checks.T % 2, data]).astype(np.uint8)
