"""AX.25 as G3RUH modems send it: HDLC, then NRZI, then a self-synchronising scrambler."""

import binascii
import re

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import require
from .format import Frame, FrameFormat

USUAL_BYTES = 15  # The least in AX.25: two addresses and a control byte. HDLC allows fewer.

# Bits are handled as text here, where stuffing is a replacement and a flag is a search.
_FLAG = b"01111110"
_FLAGS = re.compile(b"%b(?:0?1111110)*" % _FLAG)
_FLAG_BEFORE_DATA = re.compile(b"(?=%b(?!0?1111110))" % _FLAG)
_SIX_ONES = re.compile(b"1{6,}")  # A flag, or an abort.
_LEAD_IN = 18  # Symbols that the descrambler and the NRZI decoder need before their first bit.
_FLAG_SYMBOLS = _LEAD_IN + len(_FLAG)  # Those that a flag's bits come from.
_MAX_BYTES, _CRC_BITS = 2048, 16
_USUAL_BITS = 8 * USUAL_BYTES + _CRC_BITS
# The rest are counts of expected symbol errors. With more than the first, a frame is too seldom
# right to be worth a CRC-16's risk. Every damaged flag looks like a short frame: hence the second.
_MAX_ERRORS, _MAX_SHORT_ERRORS = 4.0, 0.1
_SURE_FLAG = 0.02  # Among a flag's symbols.
_HOPELESS = 30.0  # From a frame's start on.
_NOISE_ERRORS = 3.0  # In as many symbols as a flag's: the burst has ended.


class Ax25Format(FrameFormat):
    """HDLC frames with a CRC-16, NRZI-coded and scrambled by 1 + x^12 + x^17.

    The payload runs from the first address byte to the last information byte. The scrambler leaves
    no fixed preamble, so `starts` finds the frames. Each begins 18 symbols before a flag.
    """

    def __init__(self) -> None:
        self.constellation = Constellation.of("bpsk")
        self.preamble = np.empty(0, np.uint8)
        self.max_symbols = _LEAD_IN + 2 * len(_FLAG) + (8 * _MAX_BYTES + _CRC_BITS) * 6 // 5

    def encode(self, payload: bytes) -> Array:
        require(
            1 <= len(payload) <= _MAX_BYTES,
            f"a frame holds 1 to {_MAX_BYTES} bytes, not {len(payload)}",
        )
        data = np.unpackbits(np.frombuffer(payload, np.uint8), bitorder="little")
        stuffed = _text(np.concatenate([data, _crc(data)])).replace(b"11111", b"111110")
        levels = np.cumsum(1 - _bits((4 * _FLAG)[-_LEAD_IN - len(_FLAG) :] + stuffed + _FLAG)) % 2
        symbols = [0] * 17
        for level in levels.tolist():
            symbols.append(level ^ symbols[-12] ^ symbols[-17])
        return np.array(symbols[17:], np.uint8)

    def starts(self, symbols: Array) -> list[int]:
        """Where a frame may start. A short one takes in one more flag if it can, as evidence."""
        line = _line_bits(symbols)
        places = (flag.start() for flag in _FLAG_BEFORE_DATA.finditer(line))
        return [
            place - len(_FLAG) * (line.endswith(_FLAG, 0, place) and _is_short(line, place))
            for place in places
        ]

    def extent(self, symbols: Array, llrs: Array) -> int | None:
        """The symbols up to a flag that no error can have made, or else to the burst's end.

        It is None until there is either, and zero if no retry could make a frame of them.
        """
        line, errors = _line_bits(symbols), np.cumsum(1 / (1 + np.exp(np.abs(llrs))))
        recent = errors[_FLAG_SYMBOLS:] - errors[:-_FLAG_SYMBOLS]  # In the symbols from each on.
        is_noise = (recent > _NOISE_ERRORS) | (errors[_FLAG_SYMBOLS:] > _HOPELESS)
        is_noise[:_LEAD_IN] = False
        limit = int(is_noise.argmax()) if is_noise.any() else None
        opening = _FLAGS.match(line)
        for ones in _SIX_ONES.finditer(
            line, opening.end() if opening else len(_FLAG), limit or len(line)
        ):
            end = ones.start() - 1 + _FLAG_SYMBOLS
            if end > len(symbols):
                return None
            if ones.start() < _USUAL_BITS // 2:
                return end * bool(errors[end - 1] - errors[_LEAD_IN] < _MAX_SHORT_ERRORS)
            if recent[ones.start() - 2] < _SURE_FLAG or line.startswith(_FLAG, end - _LEAD_IN):
                return end
        return limit and (limit + len(_FLAG)) * (limit > _USUAL_BITS)

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        line = _line_bits(symbols[: self.max_symbols])
        opening = _FLAGS.match(line)
        end = line.find(b"111111", opening.end()) - 1 if opening else 0
        if not (opening and end > 0 and line.startswith(_FLAG, end)):
            return None
        bits = _bits(line[opening.end() : end].replace(b"111110", b"11111"))
        data, length = bits[:-_CRC_BITS], _LEAD_IN + end + len(_FLAG)
        most = _MAX_ERRORS if len(bits) >= _USUAL_BITS else _MAX_SHORT_ERRORS
        if (
            len(data) % 8
            or not 1 <= len(data) // 8 <= _MAX_BYTES
            or (doubt is not None and doubt[_LEAD_IN:length].sum() > most)
            or not np.array_equal(bits[-_CRC_BITS:], _crc(data))
        ):
            return None
        # A CRC corrects nothing, so these symbols are the ones sent.
        return Frame(np.packbits(data, bitorder="little").tobytes(), symbols[:length].copy())

    def has_spare_flag(self, symbols: Array, frame: Frame) -> bool:
        """Whether the frame that `symbols` gave has more than the two flags that it needs."""
        line = _line_bits(symbols)
        runs = (_FLAGS.match(line, at) for at in (0, len(frame.symbols) - _LEAD_IN - len(_FLAG)))
        return any(run and len(run[0]) > len(_FLAG) for run in runs)


def _is_short(line: bytes, flag: int) -> bool:
    first = flag + len(_FLAG)
    return line.find(b"111111", first, first + _USUAL_BITS * 6 // 5 + len(_FLAG)) >= 0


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
