"""Additive scrambling: the same call scrambles and descrambles."""

from functools import cache

import numpy as np

from ..base.arrays import Array


@cache
def shift_register_bits(lags: tuple[int, ...], count: int) -> Array:
    """Bits that start with `max(lags)` ones; each later one is the XOR of those `lags` back."""
    bits = [1] * max(lags)
    while len(bits) < count:
        bits.append(sum(bits[-lag] for lag in lags) % 2)
    sequence = np.array(bits[:count], np.uint8)
    sequence.flags.writeable = False
    return sequence


def scramble(data: bytes, lags: tuple[int, ...]) -> bytes:
    """XOR with `shift_register_bits`, most significant bit first."""
    return (int.from_bytes(data, "big") ^ _mask(lags, len(data))).to_bytes(len(data), "big")


@cache
def _mask(lags: tuple[int, ...], length: int) -> int:
    return int.from_bytes(np.packbits(shift_register_bits(lags, 8 * length)).tobytes(), "big")
