"""Any whole number of samples a symbol, as the one or two that the equalizer works on."""

import numpy as np

from ...base.arrays import Array
from ...dsp.resampler import Resampler
from .kernels.filtering import without_impulses

_REACH = 2  # Symbols. The filter passes a roll-off of 0.35, and stops what would alias onto it.
# A sample this many times as large as its neighbours is an impulse, which the filter would smear.
# Lower would replace more noise samples than one in a thousand.
_IMPULSE = 3.5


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
        filtered = self._resampler.push(without_impulses(samples, _IMPULSE))
        decimated = np.empty(filtered.shape[1], np.complex64)
        decimated.real, decimated.imag = filtered
        return decimated

    def flush(self) -> Array:
        """What the filter holds back."""
        count = 0 if self._resampler is None else _REACH * self._sps + 20
        return self.push(np.zeros(count, np.complex64))


def _low_pass(times: Array) -> Array:
    return np.sinc(2 * times) * np.cos(np.pi / 2 * np.minimum(abs(times) / _REACH, 1)) ** 2
