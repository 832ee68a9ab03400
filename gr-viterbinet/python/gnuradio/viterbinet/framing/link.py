"""The module's own frame. docs/formats.md specifies it."""

import zlib

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import whole_number
from .coded import CodedFormat
from .format import Frame
from .scrambler import scramble, shift_register_bits

SEQUENCE_COUNT = 1 << 24

_VERSION = 1
_LAST, _UNFINISHED, _CONTINUES = 1, 2, 4
_HEADER_BYTES, _CRC_BYTES = 5, 4
_SCRAMBLER_LAGS = (14, 15)
# Of the first 2,000 starts in this sequence, the one whose 96-symbol BPSK and QPSK preambles have
# the lowest correlation with themselves up to 16 symbols away.
_PREAMBLE_LAGS, _PREAMBLE_START = (9, 11), 265


class LinkFormat(CodedFormat):
    """A preamble, a scrambled Reed-Solomon codeword (header, payload and CRC-32), and a tail.

    Args:
        constellation: A name, a list of points or a GNU Radio constellation object.
        codeword_bytes: The n of RS(n, k), at most 255.
        data_bytes: The k of RS(n, k). The header and the CRC take 9 of them.
        preamble_symbols: Known symbols that serve for sync and as pilots.
    """

    tail_symbols = 12

    def __init__(
        self,
        constellation: ConstellationLike = "bpsk",
        codeword_bytes: int = 255,
        data_bytes: int = 223,
        preamble_symbols: int = 96,
    ) -> None:
        super().__init__(constellation, codeword_bytes, data_bytes, _HEADER_BYTES + _CRC_BYTES)
        length = whole_number("preamble_symbols", preamble_symbols, 64, 1024)
        self.preamble = _preamble(self.constellation, length)
        self.max_symbols += length + self.tail_symbols
        self._max_erasures = self._code.parity_bytes * 3 // 4

    def encode(
        self,
        payload: bytes,
        sequence: int = 0,
        *,
        continues: bool = False,
        unfinished: bool = False,
        last: bool = False,
    ) -> Array:
        """The frame's symbol indices. The keywords are `Frame`'s fields."""
        filled = self._fill(payload)
        flags = _VERSION << 4 | _LAST * last | _UNFINISHED * unfinished | _CONTINUES * continues
        header = bytes([flags, *(sequence % SEQUENCE_COUNT).to_bytes(3, "big"), len(payload)])
        data = header + filled
        return self._symbols_of(self._code.encode(data + _crc(data)))

    def _frame_of(self, codeword: bytes, corrected_bytes: int) -> Frame | None:
        data = codeword[: self.data_bytes - _CRC_BYTES]
        flags, length = data[0], data[4]
        intact = codeword[len(data) : self.data_bytes] == _crc(data)
        if not intact or flags >> 4 != _VERSION or length > self.payload_bytes:
            return None
        return Frame(
            payload=data[_HEADER_BYTES : _HEADER_BYTES + length],
            symbols=self._symbols_of(codeword),
            corrected_bytes=corrected_bytes,
            sequence=int.from_bytes(data[1:4], "big"),
            continues=bool(flags & _CONTINUES),
            unfinished=bool(flags & _UNFINISHED),
            last=bool(flags & _LAST),
        )

    def _whiten(self, word: bytes) -> bytes:
        return scramble(word, _SCRAMBLER_LAGS)


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CRC_BYTES, "big")


def _preamble(constellation: Constellation, length: int) -> Array:
    count = _PREAMBLE_START + length * constellation.bits.shape[1]
    bits = shift_register_bits(_PREAMBLE_LAGS, count)[_PREAMBLE_START:]
    return np.array(constellation.symbols_of(bits))
