"""Removing impulses, NaN, infinity and DC, before a filter can smear them."""

import numpy as np
from scipy.fft import next_fast_len

from ..base.arrays import Array
from ..base.jit import kernel

# A level is measured over `_BLOCK_SYMBOLS` symbols, and `_MIN_BLOCK` samples at least. Fewer are
# noisy; more miss a burst's start.
_BLOCK_SYMBOLS, _MIN_BLOCK = 16, 64
# An impulse's power is over this many times the geometric mean nearby, which impulses hardly raise,
# and this many times the recent mean, which a signal that is often zero does not lower. Lower
# limits blank Gaussian noise (these take one sample in 1,000); higher ones let impulses through.
_OVER_NEARBY, _OVER_RECENT = 12.0, 6.5
# The least geometric mean over the plain one, where the signal may repeat: a run of 0101 is zero at
# every other sample. With more, an impulse could raise the limit above itself.
_STILL_FLOOR = 0.25
_MAX_POWER = 1e24  # More is no signal, and would overflow the sums that follow.
_STEP = 1 / 8  # Of the running means, at each block. Higher makes the limit jitter.
# The DC is shrunk by this many times its estimate's variance, as in the James-Stein estimator. With
# none, a signal loses its own mean; with much more, a small DC stays.
_SHRINKAGE = 2.0
_LOG_UNIT = 1 << 23  # A float32's bits grow by this much when its value doubles.


def block_length(sps: float) -> int:
    """The samples over which a level is measured."""
    return int(next_fast_len(max(round(_BLOCK_SYMBOLS * sps), _MIN_BLOCK)))


def blank(
    samples: Array, block: int, tolerance: float = 1, tracks_dc: bool = True
) -> tuple[Array, float]:
    """Subtract the DC, and set impulses and what is not finite to zero.

    The DC is one value for all the samples. Quiet blocks count most in it.

    Args:
        samples: complex64, a whole number of blocks.
        block: From `block_length`.
        tolerance: A factor on the limit of power. Infinity keeps every finite sample.
        tracks_dc: Whether sizes count from the running mean or from zero. Where the signal itself
            may stand still, a lone symbol would look like an impulse beside that mean.

    Returns:
        Planar I/Q, and the mean power of the impulses.
    """
    planar, powers = np.empty((2, len(samples)), np.float32), np.empty(block, np.float32)
    values, bits = samples.view(np.float32), powers.view(np.int32)
    return planar, _blank(values, float(tolerance), _STEP * tracks_dc, powers, bits, planar)


@kernel
def geometric_mean(bits: Array) -> float:
    """Of float32 values seen as int32, to within 6%: their bits are as good as their logarithms."""
    total = 0
    for index in range(len(bits)):
        total += bits[index]
    return np.exp2(total / (len(bits) * _LOG_UNIT) - 127)


@kernel
def _blank(
    values: Array, tolerance: float, step: float, powers: Array, bits: Array, planar: Array
) -> float:
    """The loudest of three blocks sets the limit, so the start of a burst is no impulse."""
    block, length = len(powers), planar.shape[1]
    zero, most, nan = np.float32(0), np.float32(_MAX_POWER), np.float32(np.nan)
    real = imag = zero
    before = level = after = recent = removed = seen = weights = squares = 0.0
    total = 0j
    for start in range(-block, length, block):
        before, level = level, after
        if start + block < length:
            energy = zero
            for index in range(block):
                along = values[np.uint64(2 * (start + block + index))] - real
                across = values[np.uint64(2 * (start + block + index) + 1)] - imag
                power = along * along + across * across
                powers[index] = power if power < most else most
                energy += power if power < most else zero
            after = max(geometric_mean(bits), 0.0 if step else _STILL_FLOOR * energy / block)
        if start < 0:
            continue
        nearby = _OVER_NEARBY * max(before, max(level, after))
        recent = min(recent, 100 * nearby)  # A loud burst has ended.
        limit = np.float32(min(tolerance * max(nearby, _OVER_RECENT * recent), _MAX_POWER))
        real_sum = imag_sum = kept = lost = count = zero
        for index in range(block):
            along = values[np.uint64(2 * (start + index))]
            across = values[np.uint64(2 * (start + index) + 1)]
            power = (along - real) * (along - real) + (across - imag) * (across - imag)
            is_valid = power <= limit
            planar[0, np.uint64(start + index)] = along if is_valid else nan
            planar[1, np.uint64(start + index)] = across
            real_sum += along - real if is_valid else zero
            imag_sum += across - imag if is_valid else zero
            kept += power if is_valid else zero
            lost += power if (power > limit) & (power < most) else zero
            count += np.float32(1) if is_valid else zero
        removed += lost
        if 2 * count < block:
            continue
        real_shift, imag_shift = real_sum / count, imag_sum / count
        variance = np.float64(kept / count) - real_shift * real_shift - imag_shift * imag_shift
        if variance > 1e-6 * kept / count + 1e-30:  # Digital silence tells nothing of the DC.
            mean, weight = complex(np.float64(real + real_shift), imag + imag_shift), 1 / nearby
            weights, total = weights + weight, total + weight * mean
            squares += weight * (mean.real * mean.real + mean.imag * mean.imag)
        seen += 1
        pull = max(step, 1 / seen) if step else 0.0
        real, imag = np.float32(real + pull * real_shift), np.float32(imag + pull * imag_shift)
        recent += _STEP * (max(variance, 0.0) - recent)
    if weights:
        dc = total / weights
        size = dc.real * dc.real + dc.imag * dc.imag
        chance = (squares / weights - size) / max(seen - 1, 1.0)
        dc *= max(1 - _SHRINKAGE * chance / (size + 1e-300), 0.0)
        real, imag = np.float32(dc.real), np.float32(dc.imag)
    for index in range(length):
        along, across = planar[0, index], planar[1, index]
        planar[0, index] = along - real if along == along else zero
        planar[1, index] = across - imag if along == along else zero
    return removed / length
