"""The link frame's inner code: convolutional, bit-interleaved, with pilots. See docs/formats.md.

Its soft-in, soft-out decoder is BCJR on the code's trellis. With the bits of a symbol taken apart
anew at each round, this is BICM with iterative decoding (Li and Ritcey, IEEE Comm. Letters, 1997).
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.jit import inlined, kernel
from ..base.simd import WIDTH, deinterleave, interleave, load, spread, store, total_of, where_less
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

# Shape (branches, 2): the two coded bits of each branch.
_BRANCH_BITS = np.array(
    [
        [(branch & taps).bit_count() % 2 for taps in GENERATORS]
        for branch in range(_TRELLIS.branches)
    ],
    np.uint8,
)
# Both generators tap the newest bit and the oldest. So the branches from states 2j and 2j + 1 carry
# one pair of bits, or its inverse. These are the pairs, as signs, from state 2j for a 0 bit.
_SIGNS = np.ascontiguousarray(2 * _BRANCH_BITS[: _TRELLIS.states : 2].T.astype(np.float32) - 1)
_FLOOR = np.float32(1e-12)  # The least probability of a state. Products then stay within float32.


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
        coded, data = decode_bits(_TRUST * llrs.take(self._places))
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
    padded = np.zeros(len(bits) + 2 * _FLUSH_BITS, np.uint8)
    padded[_FLUSH_BITS:-_FLUSH_BITS] = bits
    return _BRANCH_BITS.take(_TRELLIS.windows(padded), axis=0).ravel()


def decode_bits(llrs: Array) -> tuple[Array, Array]:
    """From the LLRs of `encode_bits`' output: their extrinsic ones, and the data bits' LLRs."""
    steps, llrs = len(llrs) // 2, llrs.astype(np.float32).clip(-_MAX_LLR, _MAX_LLR)
    states = np.empty((steps + 3, _TRELLIS.states), np.float32)
    sides = np.empty((2, steps, 3), np.float32)
    _smooth(np.tanh(llrs / 2).reshape(steps, 2), _SIGNS, states, sides)
    total = np.log(sides[1] / sides[0])
    return total[:, :2].ravel() - llrs, total[:-_FLUSH_BITS, 2]


@kernel
def _smooth(means: Array, signs: Array, states: Array, sides: Array) -> None:
    """BCJR by butterflies, from the zero state and back to it: eight times the general one's speed.

    Args:
        means: Of each step's two coded bits, as signs: shape (steps, 2).
        signs: `_SIGNS`.
        states: Room for the forward probabilities, and then two rows for the backward ones.
        sides: Gets the weights of a zero and of a one, for each step's coded bits and data bit.
    """
    steps, half = len(means), signs.shape[1]
    for state in range(2 * half):
        states[0, state] = states[steps + 1 + (steps & 1), state] = _FLOOR if state else 1
    scale = np.float32(1)
    for step in range(steps):
        total = spread(0)
        for pair in range(0, half, WIDTH):
            same, inverse = _weights(means, step, signs, pair, scale)
            even, odd = deinterleave(
                load(states, (step, 2 * pair)), load(states, (step, 2 * pair + WIDTH))
            )
            low, high = even * same + odd * inverse, even * inverse + odd * same
            store(states, (step + 1, pair), low + _FLOOR)
            store(states, (step + 1, half + pair), high + _FLOOR)
            total += low + high
        scale = np.float32(1) / total_of(total)
    scale = np.float32(1)
    for step in range(steps - 1, -1, -1):
        later, now = steps + 1 + (~step & 1), steps + 1 + (step & 1)
        total = first_0 = first_1 = second_0 = second_1 = data_0 = data_1 = spread(0)
        for pair in range(0, half, WIDTH):
            same, inverse = _weights(means, step, signs, pair, scale)
            low, high = load(states, (later, pair)), load(states, (later, half + pair))
            from_even, from_odd = low * same + high * inverse, low * inverse + high * same
            lower, upper = interleave(from_even + _FLOOR, from_odd + _FLOOR)
            store(states, (now, 2 * pair), lower)
            store(states, (now, 2 * pair + WIDTH), upper)
            total += from_even + from_odd

            even, odd = deinterleave(
                load(states, (step, 2 * pair)), load(states, (step, 2 * pair + WIDTH))
            )
            data_0 += (even * same + odd * inverse) * low
            data_1 += (even * inverse + odd * same) * high
            same, inverse = same * (even * low + odd * high), inverse * (odd * low + even * high)
            first, second = load(signs, (0, pair)), load(signs, (1, pair))
            first_0 += where_less(first, 0, same, inverse)
            first_1 += where_less(first, 0, inverse, same)
            second_0 += where_less(second, 0, same, inverse)
            second_1 += where_less(second, 0, inverse, same)
        scale = np.float32(1) / total_of(total)
        sides[0, step, 0], sides[1, step, 0] = total_of(first_0), total_of(first_1)
        sides[0, step, 1], sides[1, step, 1] = total_of(second_0), total_of(second_1)
        sides[0, step, 2], sides[1, step, 2] = total_of(data_0), total_of(data_1)


@inlined
def _weights(means: Array, step: int, signs: Array, pair: int, scale: float) -> tuple[Any, Any]:
    """The likelihoods of eight butterflies' pairs of bits, and of their inverses."""
    first, second = load(signs, (0, pair)) * means[step, 0], load(signs, (1, pair)) * means[step, 1]
    return (1 + first) * (1 + second) * scale, (1 - first) * (1 - second) * scale


@cache
def _interleaver(count: int) -> Array:
    """The coded bit that is sent in each place: they go in the order of their MINSTD keys."""
    keys = [1]
    for _ in range(count):
        keys.append(keys[-1] * 48271 % (2**31 - 1))
    return np.argsort(keys[1:])
