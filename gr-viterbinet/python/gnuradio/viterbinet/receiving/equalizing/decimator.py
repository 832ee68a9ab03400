"""Any whole number of samples a symbol, as the one or two that the equalizer works on."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.resampler import Resampler
from .kernels.filtering import power_of

_REACH = 2  # Symbols. The filter passes a roll-off of 0.35, and stops what would alias onto it.
# A sample this many times as large as its neighbours is an impulse, which the filter would smear.
# Lower would replace more noise samples than one in a thousand.
_IMPULSE = 3.5
_MAX_SIZE = 1e30  # More is no signal, and would overflow the filter's sums.


class Decimator:
    """Output k lies at input `k * sps / phases`."""

    def __init__(self, sps: int) -> None:
        self.phases, self._sps = min(sps, 2), sps
        self._resampler = Resampler(_low_pass, _REACH, sps, 2) if sps > 2 else None
        self._held: Array = np.zeros(2, np.complex64)
        self.push(np.zeros(_REACH * sps, np.complex64))

    def push(self, samples: Array) -> Array:
        if self._resampler is None:
            return samples
        samples = np.concatenate([self._held, samples])
        self._held = samples[-4:]
        filtered = self._resampler.push(_without_impulses(samples))
        decimated = np.empty(filtered.shape[1], np.complex64)
        decimated.real, decimated.imag = filtered
        return decimated

    def flush(self) -> Array:
        """What the filter holds back."""
        count = 0 if self._resampler is None else _REACH * self._sps + 20
        return self.push(np.zeros(count, np.complex64))


def _low_pass(times: Array) -> Array:
    return np.sinc(2 * times) * np.cos(np.pi / 2 * np.minimum(abs(times) / _REACH, 1)) ** 2


@kernel
def _without_impulses(samples: Array) -> Array:
    """Planar I/Q of all but two oversampled samples at each end.

    One that is not finite, or has `_IMPULSE` times the size of each of its four nearest neighbours,
    becomes the mean of the nearest two, or else zero.
    """
    planar = np.empty((2, max(len(samples) - 4, 0)), np.float32)
    for index in range(planar.shape[1]):
        before, value, after = samples[index + 1], samples[index + 2], samples[index + 3]
        near = max(abs(before.real) + abs(before.imag), abs(after.real) + abs(after.imag))
        size = abs(value.real) + abs(value.imag)
        if not size < _MAX_SIZE or size > _IMPULSE * near:
            far = max(power_of(samples[index]), power_of(samples[index + 4]))
            if not size < _MAX_SIZE or size * size > _IMPULSE**2 * far:
                value = (before + after) * np.float32(0.5)
                value = value if abs(value.real) + abs(value.imag) < _MAX_SIZE else np.complex64(0)
        planar[0, index], planar[1, index] = value.real, value.imag
    return planar
