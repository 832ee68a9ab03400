"""A filter that moves a linear channel's energy into its first taps.

A reduced-state search drops paths on their first few samples. Where the strong taps come last it
would drop the true path, so such a channel is turned into its minimum-phase twin first.
"""

import numpy as np

from ..base.arrays import Array, as_samples
from ..dsp.shortening import Moments, Shortener
from .linear import Linear

_LENGTH_IN_MEMORIES = 8  # A shorter filter leaves interference from later symbols.
_WORTHWHILE_GAIN = 1.25  # In the first tap's SNR.


class MinimumPhaseFilter:
    """The forward filter of the MMSE decision-feedback equalizer. N samples give N samples."""

    def __init__(self, channel: Linear) -> None:
        taps, memory = channel.coefficients[1:], channel.trellis.memory
        length, power = _LENGTH_IN_MEMORIES * memory, channel.trellis.constellation.power
        noise = channel.spread**2 * (1 + np.iscomplexobj(taps))
        # Row k: each filter tap's response to the symbol k back. The trellis takes the last rows.
        responses = np.array([np.convolve(unit, taps) for unit in np.eye(length)]).T
        paths = np.roll(responses, 1 - length, axis=0).T
        moments = Moments.of_channel(paths, memory, power, noise * np.eye(length))
        self._taps = Shortener(moments).design(memory)[0]
        leftover, target = np.split(responses @ self._taps, [length - 1])
        variance = noise * np.linalg.norm(self._taps) ** 2 + power * np.linalg.norm(leftover) ** 2
        spread = channel.spread * np.sqrt(variance / noise)
        self.channel = Linear(channel.trellis, np.concatenate([[0], target]), spread)
        self.helps = abs(target[0]) ** 2 / variance > _WORTHWHILE_GAIN * abs(taps[0]) ** 2 / noise
        self._offset, self._limit = channel.coefficients[0], 10 * channel.span()[1]
        self._held: Array = np.empty(0, taps.dtype)

    def push(self, samples: Array) -> Array:
        centred = samples - self._offset
        # What is missing or wild would spread over the filter's whole length.
        return self._filter(np.where(abs(centred) < self._limit, centred, 0))

    def flush(self) -> Array:
        return self._filter(np.zeros(len(self._taps) - 1))

    def _filter(self, samples: Array) -> Array:
        samples = np.concatenate([self._held, samples])
        count = max(len(samples) - len(self._taps) + 1, 0)
        self._held = samples[count:]
        return as_samples(np.convolve(samples, self._taps, "valid") if count else samples[:0])
