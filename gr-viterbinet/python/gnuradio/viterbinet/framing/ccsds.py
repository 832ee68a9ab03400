"""The Reed-Solomon codeblock of CCSDS 131.0-B, in telemetry frames and in GomSpace's AX100 frames.

No CRC follows the code, and it passes more than what was sent. It is cyclic, so a codeword that is
rotated, or padded with zeros, is one too. So are a run of one byte and the randomiser's sequence,
so a full-length codeword stays one when it is inverted or randomised. `is_misread` knows the traces
that each of these leaves.
"""

import re
from collections.abc import Iterator
from functools import cache
from itertools import product
from math import comb
from operator import eq

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import one_of, require, whole_number
from .format import Frame, FrameFormat
from .reed_solomon import ReedSolomon
from .scrambler import scramble

CODE = ReedSolomon(32, field_polynomial=0x187, first_root=112, root_step=11)
BASES, SCRAMBLERS = ("dual", "conventional"), ("ccsds", "none")
FULL_BYTES = 255

_RANDOMISER_LAGS = (1, 3, 5, 8)
_MAX_FALSE_CHANCE = 1e-9
_MAX_SHIFT = 24  # Bytes of a codeword: more than decoding can put right.
_SURE = 0.01  # A byte with a smaller error probability than this was not lost to noise.
# The dual-basis form of each conventional bit, most significant first.
_DUAL_BITS = np.array([0x8D, 0xEF, 0xEC, 0x86, 0xFA, 0x99, 0xAF, 0x7B], np.uint8)
_BYTES = np.arange(256, dtype=np.uint8)
_TO_DUAL = np.bitwise_xor.reduce(np.unpackbits(_BYTES[:, None], axis=1) * _DUAL_BITS, axis=1)

_MAX_DEPTH, _MAX_DATA = 8, FULL_BYTES - CODE.parity_bytes

# The data bits that each Golay parity bit covers.
_GOLAY_CHECKS = (0x8ED, 0x1DB, 0x3B5, 0x769, 0xED1, 0xDA3, 0xB47, 0x68F, 0xD1D, 0xA3B, 0x477, 0xFFE)
_GOLAY_BITS, _GOLAY_CORRECTS = 24, 3


class Codeblock:
    """`depth` interleaved codewords. Bytes that are `sent` or `received` are as on the air."""

    def __init__(self, depth: int, basis: str, scrambler: str) -> None:
        self.depth, self.scrambler = depth, one_of("scrambler", scrambler, SCRAMBLERS)
        to_air = _TO_DUAL if one_of("basis", basis, BASES) == "dual" else _BYTES
        self._to_air, self._from_air = to_air.tobytes(), to_air.argsort().astype(np.uint8).tobytes()

    def scramble(self, data: bytes) -> bytes:
        return randomise(data) if self.scrambler == "ccsds" else data

    def encode(self, payload: bytes) -> bytes:
        data, depth = payload.translate(self._from_air), self.depth
        block = bytearray(len(data) + CODE.parity_bytes * depth)
        for lane in range(depth):
            block[lane::depth] = CODE.encode(data[lane::depth])
        return self.scramble(bytes(block).translate(self._to_air))

    def correct(self, received: bytes, byte_errors: Array | None = None) -> bytes | None:
        """What was sent, found with the least reliable bytes erased if need be."""
        block, depth = bytearray(self.scramble(received).translate(self._from_air)), self.depth
        for lane in range(depth):
            word = bytes(block[lane::depth])
            errors = None if byte_errors is None else byte_errors[lane::depth]
            codeword = next(CODE.candidates(word, errors, max_erasures(len(word))), None)
            if codeword is None:
                return None
            block[lane::depth] = codeword
        sent = self.scramble(bytes(block).translate(self._to_air))
        # A bare carrier or a preamble would pass: the codewords that repeat have such periods.
        lanes = (sent[lane::depth] for lane in range(depth))
        return None if any(one[k:] == one[:-k] for one in lanes for k in (15, 17)) else sent

    def payload(self, sent: bytes) -> bytes:
        return self.scramble(sent)[: -CODE.parity_bytes * self.depth]

    def continuation(self, sent: bytes) -> bytes:
        """The next four bytes on the air, if this were the start of a longer or later block."""
        padding = bytes(FULL_BYTES * self.depth - len(sent))
        return self.scramble(self.scramble(sent) + (padding + self.scramble(sent))[:4])[-4:]

    def is_misread(
        self, sent: bytes, before: bytes, received: bytes, byte_errors: Array | None
    ) -> bool:
        """Whether the air held something else, which decoding has turned into `sent`.

        Args:
            sent: What `correct` gave.
            before: The four bytes received before it.
            received: Its own bytes as received, and any that came after.
            byte_errors: The probability that each of its own is wrong.
        """
        count, depth = len(sent), self.depth
        wrong = np.frombuffer(sent, np.uint8) != np.frombuffer(received[:count], np.uint8)
        after, is_full = received[count : count + 4], count == FULL_BYTES * depth
        # A longer block, or one that starts later, goes on where this one ends.
        continuation = self.continuation(sent)
        if matches(after, continuation) >= 3 and len(set(continuation)) > 1:
            return True
        for plain in {sent, randomise(sent)} if is_full else {self.scramble(sent)}:
            # A shorter block comes out with zeros after it, in place of whatever followed.
            zeros = min(count - len(plain.rstrip(b"\0")), 2 * depth)
            if zeros and (wrong[-zeros:].any() or after[:2] == 2 * sent[-1:]):
                return True
            # Sparse data of any size or interleaving lies near a constant block.
            is_sure = wrong if byte_errors is None else wrong & (byte_errors < _SURE)
            if plain[depth:] == plain[:-depth] and is_sure.any():
                return True
        if not is_full:
            return bool(wrong[0] and after[:1] == continuation[:1] == b"\0" == sent[:1])
        if wrong[-1] and matches(before, sent[-4:]) >= 3:  # It started earlier.
            return True
        return bool(wrong[0]) and _starts_otherwise(sent, received, _MAX_SHIFT * depth)


def _starts_otherwise(sent: bytes, received: bytes, reach: int) -> bool:
    """For a full-length block whose first byte was corrected."""
    head, padding = received[:2], randomise(bytes(FULL_BYTES))
    return (
        received[len(sent) : len(sent) + 1] == sent[:1]  # It started later.
        or sent[0] == 0  # A header came first, in the place of a shortened block's padding.
        or any(padding.endswith(sent[:count]) for count in range(1, min(reach, FULL_BYTES)))
        or head in sent[-reach:] + sent[:reach]  # Whole bytes were dropped just after the head.
        or head == bytes(255 - byte for byte in sent[:2])  # The polarity changed there.
    )


def matches(first: bytes, second: bytes) -> int:
    """The places at which they hold the same byte."""
    return sum(map(eq, first, second))


def bits_of(data: bytes) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8))


def bytes_of(symbols: Array) -> bytes:
    """The whole bytes among them."""
    return np.packbits(symbols[: len(symbols) // 8 * 8]).tobytes()


def sync_bits(word: str | bytes) -> Array:
    """A sync word's bits, from its bytes or its hex digits."""
    digits = word.hex() if isinstance(word, bytes) else str(word).lower()
    digits = re.sub(r"0x|[\s_:,]", "", digits)
    require(
        isinstance(word, str | bytes) and re.fullmatch("[0-9a-f]{4,16}", digits),
        f"the sync word must be 4 to 16 hex digits, such as '1ACFFC1D', not {word!r}",
    )
    return np.array([int(bit) for bit in f"{int(digits, 16):0{4 * len(digits)}b}"], np.uint8)


def randomise(data: bytes) -> bytes:
    return scramble(data, _RANDOMISER_LAGS)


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
            1 <= len(payload) <= _MAX_DATA,
            f"a frame holds 1 to {_MAX_DATA} bytes, not {len(payload)}",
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
