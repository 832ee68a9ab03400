"""The link frame's inner code: convolutional, bit-interleaved, with pilots. See docs/formats.md.

Its soft-in, soft-out decoder is BCJR on the code's trellis. With the bits of a symbol taken apart
anew at each round, this is BICM with iterative decoding (Li and Ritcey, IEEE Comm. Letters, 1997).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..trellis.bcjr import posteriors
from ..trellis.structure import Trellis

# Constraint length 7, newest bit first: the only length that gr-fec decodes. Length 5 would need
# less SNR in the deepest multipath, and more on a clean channel.
GENERATORS = (0o133, 0o171)
# Pilots come in blocks, whose middles are free of the data's echoes. They sample the channel often
# enough for a Doppler shift of 1e-3 of the baud, and take 6% of the symbols.
PILOT_SYMBOLS, PILOT_SPACING = 16, 256

_TRELLIS = Trellis.of("bpsk", 7)
_FLUSH_BITS = _TRELLIS.memory - 1
_MAX_LLR = 9.0  # In nats. Surer bits gain nothing, and one that is wrong could never be put right.
# A detector's LLRs are too sure by about this much, since its model is estimated. Taken at their
# word, they lead the decoder to a wrong codeword. Any less, and the rounds take off more slowly.
_TRUST = np.float32(0.85)
_TINY = np.float32(1e-30)

# Shape (branches, 3): the two coded bits of each branch, and the data bit that makes them.
_BRANCH_BITS = np.array(
    [
        [(branch & taps).bit_count() % 2 for taps in (*GENERATORS, _TRELLIS.states)]
        for branch in range(_TRELLIS.branches)
    ],
    np.uint8,
)
_BRANCH_SIDES = np.vstack([_BRANCH_BITS.T, 1 - _BRANCH_BITS.T]).astype(np.float32)


class InnerDecoding(NamedTuple):
    """What one round of the decoder gives."""

    word: bytes  # The likeliest bytes.
    byte_errors: Array  # The probability that each is wrong.
    llrs: Array  # Extrinsic, log P(1) / P(0): shape (bits a symbol, data symbols).
    priors: Array  # The same for the detector, with the known symbols: shape (symbols, order).


class InnerCode:
    """Maps a word of `word_bytes` to a whole frame of symbols, and soft symbols back.

    `priors`, of shape (symbols, order), says what is known of a frame before it is received.
    """

    def __init__(
        self, constellation: Constellation, word_bytes: int, preamble: Array, tail: Array
    ) -> None:
        self._constellation, self._width = constellation, constellation.bits.shape[1]
        self._sides = np.vstack([constellation.bits.T, 1 - constellation.bits.T]).astype(np.float32)
        self._order = _interleaver(2 * (8 * word_bytes + _FLUSH_BITS))
        data = np.arange(-(-len(self._order) // self._width))
        self._data = len(preamble) + data + data // PILOT_SPACING * PILOT_SYMBOLS
        self.length = int(self._data[-1]) + 1 + len(tail)
        self._is_known = np.ones(self.length, bool)
        self._is_known[self._data] = False
        self._blank = np.zeros(self.length, np.uint8)
        pilots = np.resize(preamble, self.length - len(data) - len(tail))
        self._blank[self._is_known] = np.concatenate([pilots, tail])
        self.priors = np.eye(constellation.order, dtype=np.float32)[self._blank]
        self.priors[self._data] = 1 / constellation.order
        # Where each coded bit lies in `InnerDecoding.llrs`, flattened.
        symbol, bit = np.divmod(np.argsort(self._order), self._width)
        self._places = bit * len(data) + symbol
        self._sources = np.full((self._width, len(data)), -1)  # The other way round.
        self._sources.put(self._places, np.arange(len(self._places)))
        self._rows = np.arange(self.length)  # Of the known symbols' priors, then the data's.
        self._rows[self._data] = self.length + data

    def encode(self, word: bytes) -> Array:
        """The frame's symbol indices: shape (length,)."""
        bits = encode_bits(np.unpackbits(np.frombuffer(word, np.uint8)))
        symbols = self._blank.copy()
        symbols[self._data] = self._constellation.symbols_of(bits[self._order])
        return symbols

    def decode(self, likelihoods: Array, before: InnerDecoding | None = None) -> InnerDecoding:
        """One round.

        Args:
            likelihoods: Of each point for each symbol, with no prior in them, and each row on a
                scale of its own: float32, shape (length or more, order).
            before: The last round, whose bits help to tell the others of the same symbol.
        """
        weights, width = likelihoods.take(self._data, axis=0), self._width
        helped = before if width > 1 else None
        if helped:
            weights *= helped.priors.take(self._data, axis=0)
        sides = np.log(self._sides @ weights.T + _TINY)
        llrs = sides[:width] - sides[width:] - (helped.llrs if helped else 0)
        coded, data = decode_bits((_TRUST * llrs.take(self._places)).clip(-_MAX_LLR, _MAX_LLR))
        # The last symbol's filling stays unknown.
        llrs = np.append(coded.clip(-_MAX_LLR, _MAX_LLR), np.float32(0)).take(self._sources)
        ones = 1 / (1 + np.exp(-llrs))
        logs = np.log(np.concatenate([ones, 1 - ones]))
        priors = np.concatenate([self.priors, np.exp(logs.T @ self._sides)]).take(
            self._rows, axis=0
        )
        byte_errors = 1 / (1 + np.exp(abs(data).reshape(-1, 8).T.copy().min(axis=0)))
        return InnerDecoding(np.packbits(data > 0).tobytes(), byte_errors, llrs, priors)


def encode_bits(bits: Array) -> Array:
    """From the zero state and back to it: 2 (N + 6) coded bits for N."""
    branches = _TRELLIS.windows(np.pad(bits, _FLUSH_BITS))
    return _BRANCH_BITS[:, :2].take(branches, axis=0).ravel()


def decode_bits(llrs: Array) -> tuple[Array, Array]:
    """From the LLRs of `encode_bits`' output: their extrinsic ones, and the data bits' LLRs."""
    # Steps before the first bit, with zeros for certain, bring the search to the zero state.
    pairs = np.zeros((_FLUSH_BITS + len(llrs) // 2, 2), np.float32)
    pairs[_FLUSH_BITS:] = llrs.reshape(-1, 2)
    costs = pairs @ -_BRANCH_SIDES[:2]
    costs[:_FLUSH_BITS, _TRELLIS.states :] = costs[-_FLUSH_BITS:, _TRELLIS.states :] = np.inf
    branches = posteriors(_TRELLIS, costs, overwrite=True).branches[_FLUSH_BITS:]
    sides = np.log(branches @ _BRANCH_SIDES.T + _TINY).T
    total = sides[:3] - sides[3:]
    return total[:2].T.ravel() - llrs, total[2, :-_FLUSH_BITS]


@cache
def _interleaver(count: int) -> Array:
    """The coded bit that is sent in each place: they go in the order of their MINSTD keys."""
    keys = [1]
    for _ in range(count):
        keys.append(keys[-1] * 48271 % (2**31 - 1))
    return np.argsort(keys[1:])
