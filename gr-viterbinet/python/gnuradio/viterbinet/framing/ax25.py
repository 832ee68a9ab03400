"""AX.25 as G3RUH modems send it: HDLC, then NRZI, then a self-synchronising scrambler."""

import binascii
import re

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import require
from .format import Frame, FrameFormat

# Bits are handled as text here, where stuffing is a replacement and a flag is a search.
_FLAG = b"01111110"
_FLAG_BEFORE_DATA = re.compile(b"(?=%b(?!0?1111110))" % _FLAG)
_LEAD_IN = 18  # Symbols that the descrambler and the NRZI decoder need before their first bit.
_MIN_BYTES, _MAX_BYTES = 15, 2048  # The least is two addresses and a control byte.
_CRC_BITS = 16
# With more errors than this expected, a frame is too seldom right to be worth a CRC-16's risk.
_MAX_EXPECTED_ERRORS = 4.0


class Ax25Format(FrameFormat):
    """HDLC frames with a CRC-16, NRZI-coded and scrambled by 1 + x^12 + x^17.

    The payload runs from the first address byte to the last information byte. The scrambler leaves
    no fixed preamble, so `starts` finds the frames. Each begins 18 symbols before its flag.
    """

    def __init__(self) -> None:
        self.constellation = Constellation.of("bpsk")
        self.preamble = np.empty(0, np.uint8)
        self.max_symbols = _LEAD_IN + 2 * len(_FLAG) + (8 * _MAX_BYTES + _CRC_BITS) * 6 // 5

    def encode(self, payload: bytes) -> Array:
        require(
            _MIN_BYTES <= len(payload) <= _MAX_BYTES,
            f"a frame holds {_MIN_BYTES} to {_MAX_BYTES} bytes, not {len(payload)}",
        )
        data = np.unpackbits(np.frombuffer(payload, np.uint8), bitorder="little")
        stuffed = _text(np.concatenate([data, _crc(data)])).replace(b"11111", b"111110")
        levels = np.cumsum(1 - _bits((4 * _FLAG)[-_LEAD_IN - len(_FLAG) :] + stuffed + _FLAG)) % 2
        symbols = [0] * 17
        for level in levels.tolist():
            symbols.append(level ^ symbols[-12] ^ symbols[-17])
        return np.array(symbols[17:], np.uint8)

    def starts(self, symbols: Array) -> list[int]:
        """The places in `symbols` at which a frame may start."""
        return [flag.start() for flag in _FLAG_BEFORE_DATA.finditer(_line_bits(symbols))]

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        line = _line_bits(symbols[: self.max_symbols])
        end = line.find(b"111111", len(_FLAG)) - 1
        if not (line.startswith(_FLAG) and end > 0 and line.startswith(_FLAG, end)):
            return None
        bits = _bits(line[len(_FLAG) : end].replace(b"111110", b"11111"))
        data, length = bits[:-_CRC_BITS], _LEAD_IN + end + len(_FLAG)
        if (
            len(data) % 8
            or not _MIN_BYTES <= len(data) // 8 <= _MAX_BYTES
            or (doubt is not None and doubt[_LEAD_IN:length].sum() > _MAX_EXPECTED_ERRORS)
            or not np.array_equal(bits[-_CRC_BITS:], _crc(data))
        ):
            return None
        # Nothing was corrected, so the symbols heard are the ones sent.
        return Frame(np.packbits(data, bitorder="little").tobytes(), symbols[:length].copy())


def _line_bits(symbols: Array) -> bytes:
    """HDLC's bits, from symbol `_LEAD_IN` on. Inverted symbols give the same bits."""
    if len(symbols) <= _LEAD_IN:
        return b""
    levels = symbols[17:] ^ symbols[5:-12] ^ symbols[:-17]
    return _text(levels[1:] == levels[:-1])


def _crc(bits: Array) -> Array:
    check = binascii.crc_hqx(np.packbits(bits).tobytes(), 0xFFFF) ^ 0xFFFF
    return np.unpackbits(np.frombuffer(check.to_bytes(2, "big"), np.uint8))


def _text(bits: Array) -> bytes:
    return (bits.astype(np.uint8) + ord("0")).tobytes()


def _bits(text: bytes) -> Array:
    return np.frombuffer(text, np.uint8) - ord("0")
