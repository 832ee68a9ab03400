"""The module's own frame. docs/formats.md specifies it."""

import zlib

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import one_of, whole_number
from .coded import CodedFormat
from .convolutional import InnerCode, InnerDecoding
from .format import Frame
from .scrambler import scramble, shift_register_bits

SEQUENCE_COUNT = 1 << 24
CODES = ("none", "convolutional")

_VERSION = 1
_LAST, _UNFINISHED, _CONTINUES = 1, 2, 4
_HEADER_BYTES, _CRC_BYTES = 5, 4
_SCRAMBLER_LAGS = (14, 15)
# Of the first 2,000 starts in this sequence, the one whose 96-symbol BPSK and QPSK preambles have
# the lowest correlation with themselves up to 16 symbols away.
_PREAMBLE_LAGS, _PREAMBLE_START = (9, 11), 265
_WITHIN_REACH = 1.25  # Expected byte errors over the parity bytes. Twice what erasures can mend.
_HARD_ERRORS = 0.05  # What the inner decoder assumes of hard decisions. It hardly matters.


class LinkFormat(CodedFormat):
    """A preamble, a scrambled Reed-Solomon codeword (header, payload and CRC-32), and a tail.

    Args:
        constellation: A name, a list of points or a GNU Radio constellation object.
        codeword_bytes: The n of RS(n, k), at most 255.
        data_bytes: The k of RS(n, k). The header and the CRC take 9 of them.
        preamble_symbols: Known symbols that serve for sync and as pilots. With an inner code
            there are twice as many.
        code: "convolutional" puts a rate-1/2 code inside the Reed-Solomon one, for turbo
            equalization. None or "none" puts none.
    """

    tail_symbols = 12

    def __init__(
        self,
        constellation: ConstellationLike = "bpsk",
        codeword_bytes: int = 255,
        data_bytes: int = 223,
        preamble_symbols: int = 96,
        code: str | None = None,
    ) -> None:
        super().__init__(constellation, codeword_bytes, data_bytes, _HEADER_BYTES + _CRC_BYTES)
        length = whole_number("preamble_symbols", preamble_symbols, 64, 1024)
        self.code = None if one_of("code", code or "none", CODES) == "none" else code
        self.preamble = _preamble(self.constellation, 2 * length if self.code else length)
        self.max_symbols += length + self.tail_symbols
        self._max_erasures = self._code.parity_bytes * 3 // 4
        if self.code:
            tail = self.preamble[-self.tail_symbols :]
            self.inner_code = InnerCode(
                self.constellation, self.codeword_bytes, self.preamble, tail
            )
            self.max_symbols = self.inner_code.length

    def __repr__(self) -> str:
        return super().__repr__() + (f" with a {self.code} code" if self.code else "")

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

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        if not self.inner_code or len(symbols) < self.max_symbols - self.tail_symbols:
            return super().decode(symbols, doubt)
        order = self.constellation.order
        errors = np.full(len(symbols), _HARD_ERRORS) if doubt is None else doubt
        is_chosen = symbols[:, None] == np.arange(order)
        likelihoods = np.where(is_chosen, 1 - errors[:, None], errors[:, None] / (order - 1))
        return self.decode_outer(self.inner_code.decode(likelihoods.astype(np.float32)))

    def decode_outer(self, decoding: InnerDecoding) -> Frame | None:
        """The frame in what `inner_code.decode` gave, if its CRC holds."""
        if decoding.byte_errors.sum() > _WITHIN_REACH * self._code.parity_bytes:
            return None
        return self._decode_word(self._whiten(decoding.word), decoding.byte_errors)

    def guess(self, symbols: Array, doubt: Array, runners_up: Array) -> Frame | None:
        return None if self.inner_code else super().guess(symbols, doubt, runners_up)

    def _symbols_of(self, codeword: bytes) -> Array:
        if self.inner_code:
            return self.inner_code.encode(self._whiten(codeword))
        return super()._symbols_of(codeword)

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
