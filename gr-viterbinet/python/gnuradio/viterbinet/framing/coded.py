"""What the formats with one fixed-size Reed-Solomon codeword a frame have in common."""

import zlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import require, whole_number
from .format import Frame, FrameFormat
from .reed_solomon import ReedSolomon
from .screening import decodable

_CHASE_PATTERNS = 200  # Each is a try that counts towards the bound on false frames.
_WORTH_FLIPPING = 0.15  # A byte's error probability. Below it, flips mostly add errors.
_WITHIN_REACH = 1.3  # Expected byte errors, over the number that the code corrects.
_HOPELESS = 2.0  # Expected byte errors over the parity bytes, beyond which no erasure helps.


class CodedFormat(FrameFormat):
    payload_bytes: int  # The most that one frame carries.
    _max_erasures: int  # As many as the format's check can afford. Below zero, none is safe.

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

    def __repr__(self) -> str:
        return f"{self.constellation.name} RS({self.codeword_bytes},{self.data_bytes})"

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        if len(symbols) < self.max_symbols - self.tail_symbols:
            return None
        byte_errors = None if doubt is None else self._bit_errors(doubt).max(axis=1)
        return self._decode_word(self._word_of(symbols), byte_errors)

    def guess(self, symbols: Array, doubt: Array, runners_up: Array) -> Frame | None:
        """Chase decoding: try the second choice in random sets of the least reliable bytes.

        See Chase, IEEE Trans. Information Theory 18(1), 1972.
        """
        bit_errors = self._bit_errors(doubt)
        byte_errors = bit_errors.max(axis=1)
        if (
            self._max_erasures < 0
            or byte_errors.sum() > _WITHIN_REACH * self._code.parity_bytes / 2
        ):
            return None
        word = self._word_of(symbols)
        first, second = (np.frombuffer(one, np.uint8) for one in (word, self._word_of(runners_up)))
        # The bits of one error event are about equally unreliable, and are wrong together.
        flips = (first ^ second) & np.packbits(bit_errors > 0.6 * byte_errors[:, None])
        (places,) = (byte_errors > _WORTH_FLIPPING).nonzero()
        # Another detection of the frame gets other patterns, and a replay gets the same.
        draws = _chase_draws()[:, (places + zlib.crc32(byte_errors.tobytes())) % 255]
        flips = flips[places] * (draws < byte_errors[places])
        erased = np.zeros(len(flips), np.int64)
        return self._first_frame(word, self._codewords(word, places, flips, erased))

    def _decode_word(self, word: bytes, byte_errors: Array | None) -> Frame | None:
        """As it is, and then with 2, 4 ... of the least reliable bytes erased (Forney's GMD)."""
        codeword = self._code.decode(word)
        frame = self._first_frame(word, [codeword]) if codeword else None
        if frame or byte_errors is None or byte_errors.sum() > _HOPELESS * self._code.parity_bytes:
            return frame
        erased = np.arange(2, self._max_erasures + 1, 2)
        places = np.argsort(-byte_errors, kind="stable")[: 2 * len(erased)]
        flips = np.zeros((len(erased), len(places)), np.uint8)
        return self._first_frame(word, self._codewords(word, places, flips, erased))

    def _codewords(
        self, word: bytes, places: Array, flips: Array, erased: Array
    ) -> Iterator[bytes]:
        """Those that the trials lead to. The arguments are as for `decodable`."""
        flips = np.ascontiguousarray(flips)
        for trial in decodable(word, self._code.parity_bytes, places, flips, erased):
            changed = np.frombuffer(word, np.uint8).copy()
            changed[places] ^= flips[trial]
            if codeword := self._code.decode(changed.tobytes(), places[: erased[trial]].tolist()):
                yield codeword

    @abstractmethod
    def _frame_of(self, codeword: bytes, corrected_bytes: int) -> Frame | None:
        """The frame in a codeword, if it passes the format's check."""

    def _whiten(self, word: bytes) -> bytes:
        """Map a codeword to the bytes on the air, or back."""
        return word

    def _fill(self, payload: bytes) -> bytes:
        require(
            len(payload) <= self.payload_bytes,
            f"a frame holds {self.payload_bytes} bytes, not {len(payload)}",
        )
        return bytes(payload).ljust(self.payload_bytes, b"\0")

    def _symbols_of(self, codeword: bytes) -> Array:
        bits = np.unpackbits(np.frombuffer(self._whiten(codeword), np.uint8))
        tail = self.preamble[len(self.preamble) - self.tail_symbols :]
        return np.concatenate([self.preamble, self.constellation.symbols_of(bits), tail])

    def _word_of(self, symbols: Array) -> bytes:
        bits = self.constellation.bits_of(symbols[len(self.preamble) : self.max_symbols])
        return self._whiten(np.packbits(bits[: 8 * self.codeword_bytes]).tobytes())

    def _bit_errors(self, errors: Array) -> Array:
        """Shape (codeword_bytes, 8)."""
        bit_errors = errors[len(self.preamble) :].repeat(self.constellation.bits.shape[1])
        return bit_errors[: 8 * self.codeword_bytes].reshape(-1, 8)

    def _first_frame(self, word: bytes, codewords: Iterable[bytes]) -> Frame | None:
        for codeword in codewords:
            changed = np.frombuffer(word, np.uint8) != np.frombuffer(codeword, np.uint8)
            if frame := self._frame_of(codeword, int(np.count_nonzero(changed))):
                return frame
        return None


@cache
def _chase_draws() -> Array:
    """Uniform from 0 to 1."""
    return np.random.default_rng(0).random((_CHASE_PATTERNS, 255))
