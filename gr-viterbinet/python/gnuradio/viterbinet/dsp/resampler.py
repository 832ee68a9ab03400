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

    def push(self, samples: Array) -> Array:
        """Float32 of shape (rows, N), in and out. The output does not depend on the cuts."""
        held = self._input
        held.append(samples)
        filtered, spent = _resample(held.samples, held.start, self._bank, self._step, self._made)
        held.forget(held.start + spent)
        self._made += filtered.shape[1]
        return filtered


@kernel
def _resample(held: Array, first: int, bank: Array, step: float, made: int) -> tuple[Array, int]:
    """Each output's place comes from its number in the stream, so no error builds up."""
    phases, length = bank.shape
    filtered = np.empty((len(held), int(held.shape[1] * phases / step) + 2), np.float32)
    count = start = phase = 0
    previous, last = first * phases, len(held) - 1
    while True:
        place = int((made + count) * step + 0.5)
        whole = int((phase + place - previous + 0.5) / phases)
        start, phase, previous = start + whole, phase + place - previous - whole * phases, place
        if start + length > held.shape[1]:
            return filtered[:, :count], start
        real = imag = np.float32(0)
        for tap in range(np.uint64(length)):
            weight, index = bank[np.uint64(phase), tap], np.uint64(start) + tap
            real, imag = real + weight * held[0, index], imag + weight * held[last, index]
        filtered[0, count], filtered[last, count] = real, imag
        count += 1
