"""CCSDS Reed-Solomon telemetry frames (CCSDS 131.0-B), and the code that AX100 frames share."""

from functools import cache
from math import comb

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import one_of, require, whole_number
from .format import Frame, FrameFormat
from .reed_solomon import ReedSolomon
from .scrambler import scramble

CODE = ReedSolomon(32, field_polynomial=0x187, first_root=112, root_step=11)
BASES = ("dual", "conventional")

_SYNC = bytes.fromhex("1ACFFC1D")
_RANDOMISER_LAGS = (1, 3, 5, 8)
_MAX_FALSE_CHANCE = 1e-9
# The dual-basis form of each conventional bit, most significant first.
_DUAL_BITS = np.array([0x8D, 0xEF, 0xEC, 0x86, 0xFA, 0x99, 0xAF, 0x7B], np.uint8)
_BYTES = np.arange(256, dtype=np.uint8)
_TO_DUAL = np.bitwise_xor.reduce(np.unpackbits(_BYTES[:, None], axis=1) * _DUAL_BITS, axis=1)


class CcsdsFormat(FrameFormat):
    """The sync word 1ACFFC1D, then randomised, interleaved RS(255,223) codewords.

    Args:
        frame_size: Data bytes in a frame, parity left out. None is 223 for each codeword.
        interleaving: Codewords in a frame, 1 to 8.
        basis: "dual", as the standard has it, or "conventional".
    """

    def __init__(
        self, frame_size: int | None = None, interleaving: int = 1, basis: str = "dual"
    ) -> None:
        self.interleaving = depth = whole_number("interleaving", interleaving, 1, 8)
        self.frame_size = whole_number(
            f"with interleaving {depth}, the frame size",
            223 * depth if frame_size is None else frame_size,
            depth,
            223 * depth,
        )
        require(
            self.frame_size % depth == 0,
            f"the frame size, {frame_size}, must be a multiple of the interleaving, {depth}",
        )
        self.basis = one_of("basis", basis, BASES)
        to_air = _TO_DUAL if basis == "dual" else _BYTES
        self._to_air, self._from_air = to_air.tobytes(), to_air.argsort().astype(np.uint8).tobytes()
        self.constellation = Constellation.of("bpsk")
        self.preamble = bits_of(_SYNC)
        self.max_symbols = 8 * (len(_SYNC) + self.frame_size + CODE.parity_bytes * depth)

    def encode(self, payload: bytes) -> Array:
        require(
            len(payload) == self.frame_size,
            f"a frame holds exactly {self.frame_size} bytes, not {len(payload)}",
        )
        data, depth = payload.translate(self._from_air), self.interleaving
        block = bytearray(len(data) + CODE.parity_bytes * depth)
        for lane in range(depth):
            block[lane::depth] = CODE.encode(data[lane::depth])
        return bits_of(_SYNC + randomise(bytes(block).translate(self._to_air)))

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        if len(symbols) < self.max_symbols:
            return None
        body, depth = slice(len(self.preamble), self.max_symbols), self.interleaving
        word = randomise(np.packbits(symbols[body]).tobytes()).translate(self._from_air)
        block = bytearray(word)
        for lane in range(depth):
            lane_doubt = None if doubt is None else doubt[body].reshape(-1, 8)[lane::depth]
            codeword = correct(word[lane::depth], lane_doubt)
            if codeword is None:
                return None
            block[lane::depth] = codeword
        payload = bytes(block[: self.frame_size]).translate(self._to_air)
        return verified(payload, self.encode(payload), symbols, body.start, depth)


def bits_of(data: bytes) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8))


def randomise(data: bytes) -> bytes:
    return scramble(data, _RANDOMISER_LAGS)


def correct(word: bytes, doubt: Array | None) -> bytes | None:
    """The codeword, found with the most doubtful bytes erased if need be. `doubt` is (bytes, 8)."""
    byte_doubt = None if doubt is None else doubt.max(axis=1)
    return next(CODE.candidates(word, byte_doubt, max_erasures(len(word))), None)


def verified(payload: bytes, sent: Array, heard: Array, start: int, depth: int = 1) -> Frame | None:
    """The frame whose `depth` codewords begin at symbol `start`, unless one is an idle pattern.

    The randomiser's sequence is itself a codeword, and so is a run of one byte. A bare carrier or
    a preamble in place of a codeword would therefore pass.
    """
    on_air = np.packbits(sent[start:])
    if (np.ptp(on_air.reshape(-1, depth), axis=0) == 0).any():
        return None
    corrected = np.count_nonzero(on_air != np.packbits(heard[start : len(sent)]))
    return Frame(payload, sent, int(corrected))


@cache
def max_erasures(length: int) -> int:
    """No CRC follows this code, so erase only while a random word is most unlikely to pass."""
    chance = 0.0
    for erasures in range(0, CODE.parity_bytes, 2):
        checks = CODE.parity_bytes - erasures
        near = sum(comb(length - erasures, wrong) * 255**wrong for wrong in range(checks // 2 + 1))
        chance += near / 256**checks
        if chance > _MAX_FALSE_CHANCE:
            break
    return erasures - 2
