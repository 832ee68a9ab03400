"""Removing impulses, NaN and infinity, before the matched filter can smear them."""

import numpy as np

from ..base.arrays import Array, missing
from ..base.jit import kernel

_BLOCK_SYMBOLS, _MIN_BLOCK = 16, 64
# A wild sample's power is this many times the geometric mean nearby, which impulses hardly raise,
# and this many times the recent mean, which a signal that is often zero does not lower.
_OVER_NEARBY, _OVER_RECENT = 12.0, 6.5
_MAX_POWER = 1e24  # More is no signal, and would overflow the sums that follow.
_STEP = 1 / 8  # Of the running means, at each block.


def block_length(sps: float) -> int:
    """The samples over which a level is measured."""
    return max(round(_BLOCK_SYMBOLS * sps), _MIN_BLOCK)


class Blanker:
    """Replaces each wild sample by the stream's DC level.

    Args:
        sps: Samples a symbol.
        lead: Samples of that level to put before the stream.
    """

    def __init__(self, sps: float, lead: int) -> None:
        self._block, self._lead = block_length(sps), lead
        self._held: Array = np.empty(0, np.complex64)
        self._state = np.zeros(5, np.float32)  # DC's two parts, two blocks' levels, mean power.

    def push(self, samples: Array) -> Array:
        """Shape (2, N): real and imaginary parts. Up to two blocks are held back."""
        samples = np.concatenate([self._held, samples])
        count = max(len(samples) // self._block - 1, 0) * self._block
        self._held = samples[count:]
        if not count:
            return np.empty((2, 0), np.float32)
        lead, self._lead = self._lead, 0
        parts = np.empty((2, lead + count), np.float32)
        if lead:
            first = samples[: self._block][abs(samples[: self._block]) < np.sqrt(_MAX_POWER)]
            self._state[:2] = (np.median(first.real), np.median(first.imag)) if len(first) else 0
            self._state[2:] = np.inf, 0, 0
            parts[:, :lead] = self._state[:2, None]
        _blank(samples.view(np.float32), self._block, self._state, parts[0, lead:], parts[1, lead:])
        return parts

    def flush(self, count: int) -> Array:
        """What is held back, and at least `count` samples of silence."""
        return self.push(missing(count + 2 * self._block, self._held))


@kernel
def geometric_mean(powers: Array) -> float:
    """Of float32 values, to within 6%: their bits are as good as their logarithms."""
    bits, total = powers.view(np.int32), 0
    for index in range(len(bits)):
        total += bits[index]
    return np.int32(total // len(bits)).view(np.float32)


@kernel
def _level(values: Array, real: float, imag: float, powers: Array) -> float:
    for index in range(len(powers)):
        along, across = values[2 * index] - real, values[2 * index + 1] - imag
        power = along * along + across * across
        powers[index] = power if power < np.float32(_MAX_POWER) else np.float32(_MAX_POWER)
    return geometric_mean(powers)


@kernel
def _blank(values: Array, block: int, state: Array, reals: Array, imags: Array) -> None:
    """The loudest of three blocks sets the limit, so the start of a burst is no impulse."""
    powers = np.empty(block, np.float32)
    real, imag, before, level, recent = state[0], state[1], state[2], state[3], state[4]
    if before == np.inf:  # The stream's first block.
        before = level = _level(values, real, imag, powers)
    for start in range(0, len(reals), block):
        after = _level(values[2 * (start + block) :], real, imag, powers)
        nearby = _OVER_NEARBY * max(before, level, after)
        recent = np.float32(min(recent, 100 * nearby))  # A loud burst has ended.
        limit = np.float32(min(max(nearby, _OVER_RECENT * recent), _MAX_POWER))
        source, real_out, imag_out = values[2 * start :], reals[start:], imags[start:]
        real_sum = imag_sum = power_sum = np.float32(0)
        for index in range(block):
            along, across = source[2 * index], source[2 * index + 1]
            power = (along - real) * (along - real) + (across - imag) * (across - imag)
            is_tame = power <= limit
            power_sum += power if is_tame else np.float32(0)
            along, across = along if is_tame else real, across if is_tame else imag
            real_out[index], imag_out[index] = along, across
            real_sum, imag_sum = real_sum + along, imag_sum + across
        real = np.float32(real + _STEP * (real_sum / block - real))
        imag = np.float32(imag + _STEP * (imag_sum / block - imag))
        recent = np.float32(recent + _STEP * (power_sum / block - recent))
        before, level = level, after
    state[0], state[1], state[2], state[3], state[4] = real, imag, before, level, recent
