"""Sifting the many words of a soft Reed-Solomon retry for the few that can be decoded at all.

The codec takes as long to refuse a word as to correct it. Here each trial's syndromes follow from
the first word's, and Berlekamp-Massey and a Chien search say whether errors explain them (Blahut,
Algebraic Codes for Data Transmission, chapter 7). It is for the default code's field and roots.
"""

from functools import cache

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel

_POLYNOMIAL, _ORDER = 0x11D, 255
_WORDS = 256 // 8


def decodable(word: bytes, parity_bytes: int, places: Array, flips: Array, erased: Array) -> Array:
    """The numbers of the trials that lie within the decoder's reach of a codeword.

    Args:
        word: What was received.
        parity_bytes: The code's.
        places: Distinct places in the word: shape (K,).
        flips: What each trial XORs into the bytes there: uint8, shape (trials, K).
        erased: How many of them, from the first on, each trial erases: shape (trials,).
    """
    data = np.frombuffer(word, np.uint8)
    return _screen(data, parity_bytes, places, flips, erased, *_tables()).nonzero()[0]


@cache
def _tables() -> tuple[Array, Array, Array, Array]:
    """Products; alpha ** (i j); inverses; and half bytes times those powers: (i, 32, j / 8)."""
    powers = [1]
    for _ in range(_ORDER - 1):
        powers.append(powers[-1] << 1 ^ _POLYNOMIAL * (powers[-1] >> 7))
    exp, log = np.array(powers, np.uint8), np.append(0, np.argsort(powers))
    products = exp[(log[:, None] + log) % _ORDER]
    products[0] = products[:, 0] = 0
    steps = np.arange(_ORDER + 1)
    grid = np.outer(steps, steps)
    nibbles = np.concatenate([np.arange(16), np.arange(16) << 4])
    scaled = products[nibbles[:, None], exp[grid[: _ORDER // 2 + 1, None] % _ORDER]]
    return (
        products,
        exp[grid % _ORDER],
        exp[-log % _ORDER],
        np.ascontiguousarray(scaled).view(np.uint64),
    )


@kernel
def _screen(
    word: Array,
    count: int,
    places: Array,
    flips: Array,
    erased: Array,
    times: Array,
    powers: Array,
    inverses: Array,
    scaled: Array,
) -> Array:
    passes = np.zeros(len(flips), np.uint8)
    rows = np.zeros((6, _ORDER + 1), np.uint8)
    base = rows[0]
    syndromes = rows[1]
    locator = rows[2]
    before = rows[3]
    spare = rows[4]
    values = rows[5]
    sums, last = values.view(np.uint64), len(word) - 1
    for place in range(len(word)):
        for root in range(count):
            base[root] ^= times[word[place], powers[last - place, root]]
    for trial in range(len(flips)):
        for root in range(count + 1):
            syndromes[root], locator[root], before[root] = base[root], root == 0, root == 0
        for index in range(len(places)):
            for root in range(count if flips[trial, index] else 0):
                syndromes[root] ^= times[flips[trial, index], powers[last - places[index], root]]
        left = count
        for index in range(erased[trial]):  # Forney's syndromes, from which the erasures are gone.
            left -= 1
            for root in range(left):
                turned = times[powers[last - places[index], 1], syndromes[root]]
                syndromes[root] = syndromes[root + 1] ^ turned

        degree, older, gap, scale = 0, 0, 1, inverses[1]
        for step in range(left):
            miss = syndromes[step]
            for term in range(1, degree + 1):
                miss ^= times[locator[np.uint64(term)], syndromes[np.uint64(step - term)]]
            if miss:
                for term in range(degree + 1):
                    spare[np.uint64(term)] = locator[np.uint64(term)]
                factors = times[times[np.uint8(miss), scale]]
                for term in range(older + 1):
                    locator[np.uint64(term + gap)] ^= factors[before[np.uint64(term)]]
                if 2 * degree <= step:
                    before, spare = spare, before
                    degree, older, gap, scale = step + 1 - degree, degree, 0, inverses[miss]
            gap += 1
        if 2 * degree > left:
            continue

        # The reversed locator must have as many roots in the word as its degree.
        for place in range(_WORDS):
            sums[place] = 0
        for term in range(degree + 1):  # A product is the sum of two rows, eight bytes at a time.
            rows_of, factor = scaled[degree - term], locator[term]
            low, high = rows_of[factor & 15], rows_of[16 + (factor >> 4)]
            for place in range(_WORDS):
                sums[place] ^= low[place] ^ high[place]
        roots = 0
        for place in range(len(word)):
            roots += values[place] == 0
        passes[trial] = roots == degree
    return passes
