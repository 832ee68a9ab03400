"""A polyphase resampler with any pulse as its filter, so it is a matched filter too.

See harris, Multirate Signal Processing for Communication Systems, chapter 7.
"""

import math
from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from .buffer import SampleBuffer

_PHASES_A_SYMBOL = 512  # The timing error is then 60 dB down. More would only fill the cache.
_TAP_MULTIPLE = 16  # Whole vectors leave the kernel no slow remainder.


def root_raised_cosine(times: Array, rolloff: float) -> Array:
    """The pulse with unit energy, at times in symbols from its peak."""
    quarter = rolloff * times
    flanks = sum(
        np.sinc(quarter + side / 4) * np.cos(np.pi * (times + side / 4)) for side in (-1, 1)
    )
    return (1 - rolloff) * np.sinc((1 - rolloff) * times) + rolloff * flanks


class Resampler:
    """Output k is centred `reach + k / output_sps` symbols into the input. The gain at DC is one.

    Args:
        pulse: The filter's response at times in symbols from its centre, of any shape.
        reach: Symbols from the centre, beyond which the response is zero.
        input_sps: Samples a symbol that come in: any ratio.
        output_sps: Samples a symbol that go out.
        rows: 1 for real samples, 2 for planar I/Q.
    """

    def __init__(
        self,
        pulse: Callable[[Array], Array],
        reach: float,
        input_sps: float,
        output_sps: float,
        rows: int = 2,
    ) -> None:
        phases = math.ceil(_PHASES_A_SYMBOL / input_sps)
        length = math.ceil(2 * reach * input_sps / _TAP_MULTIPLE) * _TAP_MULTIPLE
        places = np.arange(length) - np.arange(phases)[:, None] / phases
        bank = pulse(places / input_sps - reach)
        # Equal sums keep a DC offset from turning into a tone.
        self._bank = (bank / bank.sum(axis=1, keepdims=True)).astype(np.float32)
        self._step = input_sps / output_sps * phases
        self._input = SampleBuffer(np.empty((rows, 0), np.float32))
        self._made = 0

    @property
    def length(self) -> int:
        """The input samples that one output needs."""
        return int(self._bank.shape[1])

    def run(self, samples: Array, first: float, count: int) -> Array:
        """`count` outputs of a stretch on its own, as if a stream began at its sample `first`."""
        filtered = np.empty((len(samples), count), np.float32)
        made = _resample(samples, self._bank, self._step, 0, first * len(self._bank), 0, filtered)
        filtered[:, made:] = 0
        return filtered

    def push(self, samples: Array) -> Array:
        """Float32 of shape (rows, N), in and out. The output does not depend on the cuts."""
        held, phases = self._input, len(self._bank)
        held.append(samples)
        room = int(held.samples.shape[1] * phases / self._step) + 2
        filtered = np.empty((len(samples), room), np.float32)
        count = _resample(
            held.samples, self._bank, self._step, self._made, 0.0, held.start, filtered
        )
        self._made += count
        held.forget(int(self._made * self._step) // phases)
        return filtered[:, :count]


@kernel
def _resample(
    held: Array, bank: Array, step: float, made: int, origin: float, first: int, filtered: Array
) -> int:
    """Each output's place comes from its number in the stream, so no error builds up."""
    phases, length, last = bank.shape[0], bank.shape[1], len(held) - 1
    for count in range(filtered.shape[1]):
        place = int((made + count) * step + origin + 0.5) - first * phases
        start = int((place + 0.5) / phases)
        if start + length > held.shape[1]:
            return count
        phase = np.uint64(place - start * phases)
        real = imag = np.float32(0)
        for tap in range(length):
            weight, index = bank[phase, tap], np.uint64(start + tap)
            real, imag = real + weight * held[0, index], imag + weight * held[last, index]
        filtered[0, count], filtered[last, count] = real, imag
    return filtered.shape[1]
