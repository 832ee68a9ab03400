"""What the formats with one fixed-size Reed-Solomon codeword a frame have in common."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import whole_number
from .format import FrameFormat
from .reed_solomon import ReedSolomon


class CodedFormat(FrameFormat):
    payload_bytes: int  # The most that one frame carries.

    def __init__(
        self, constellation: ConstellationLike, codeword_bytes: int, data_bytes: int, overhead: int
    ) -> None:
        self.constellation = Constellation.of(constellation)
        self.codeword_bytes = whole_number("codeword_bytes", codeword_bytes, overhead + 3, 255)
        self.data_bytes = whole_number(
            "data_bytes", data_bytes, overhead + 1, self.codeword_bytes - 2
        )
        self.payload_bytes = self.data_bytes - overhead
        self._code = ReedSolomon(self.codeword_bytes - self.data_bytes)
        self.preamble = np.empty(0, np.uint8)
        self.max_symbols = -(-8 * self.codeword_bytes // self.constellation.bits.shape[1])

    def _whiten(self, word: bytes) -> bytes:
        """Map a codeword to the bytes on the air, or back."""
        return word

    def _symbols_of(self, codeword: bytes) -> Array:
        bits = np.unpackbits(np.frombuffer(self._whiten(codeword), np.uint8))
        tail = self.preamble[len(self.preamble) - self.tail_symbols :]
        return np.concatenate([self.preamble, self.constellation.symbols_of(bits), tail])

    def _word_of(self, symbols: Array) -> bytes:
        bits = self.constellation.bits_of(symbols[len(self.preamble) : self.max_symbols])
        return self._whiten(np.packbits(bits[: 8 * self.codeword_bytes]).tobytes())

    def _codewords(
        self, symbols: Array, doubt: Array | None, max_erasures: int
    ) -> Iterator[tuple[bytes, int]]:
        """Candidate codewords, each with the number of bytes that it corrects."""
        if len(symbols) < self.max_symbols - self.tail_symbols:
            return
        word, byte_doubt = self._word_of(symbols), None
        if doubt is not None:
            bit_doubt = doubt[len(self.preamble) :].repeat(self.constellation.bits.shape[1])
            byte_doubt = bit_doubt[: 8 * len(word)].reshape(-1, 8).max(axis=1)
        for codeword in self._code.candidates(word, byte_doubt, max_erasures):
            changed = np.frombuffer(word, np.uint8) != np.frombuffer(codeword, np.uint8)
            yield codeword, int(np.count_nonzero(changed))
