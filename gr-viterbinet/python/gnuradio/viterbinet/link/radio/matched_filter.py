"""The matched filter, which also brings any sample rate to two samples a symbol."""

import math

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from .waveform import Waveform

_PHASES_A_SYMBOL = 512
_TAP_MULTIPLE = 16  # Whole vectors leave the kernel no slow remainder.


class MatchedFilter:
    """Output k is centred `reach` + k / 2 symbols into the input. The gain at DC is one."""

    def __init__(self, waveform: Waveform) -> None:
        sps = waveform.sps
        phases = math.ceil(_PHASES_A_SYMBOL / sps)
        length = math.ceil(2 * waveform.reach * sps / _TAP_MULTIPLE) * _TAP_MULTIPLE
        places = np.arange(length) - np.arange(phases)[:, None] / phases
        bank = waveform.pulse(places / sps - waveform.reach)
        self._bank = (bank / bank.sum(axis=1, keepdims=True)).astype(np.float32)
        self._step = sps / 2 * phases
        self._held: Array = np.empty((2, 0), np.float32)
        self._spent = self._made = 0

    def push(self, parts: Array) -> Array:
        """Real and imaginary parts in and out: float32, shape (2, N)."""
        parts = np.concatenate([self._held, parts], axis=1)
        filtered, spent = _resample(parts, self._spent, self._bank, self._step, self._made)
        self._held = parts[:, spent:]
        self._spent += spent
        self._made += filtered.shape[1]
        return filtered


@kernel
def _resample(parts: Array, spent: int, bank: Array, step: float, made: int) -> tuple[Array, int]:
    """Each output's place comes from its number in the stream, so no error builds up."""
    phases, length = bank.shape
    filtered = np.empty((2, int(parts.shape[1] * phases / step) + 2), np.float32)
    count = start = phase = 0
    previous = spent * phases
    while True:
        place = int((made + count) * step + 0.5)
        whole = int((phase + place - previous + 0.5) / phases)
        start, phase, previous = start + whole, phase + place - previous - whole * phases, place
        if start + length > parts.shape[1]:
            return filtered[:, :count], start
        real = imag = np.float32(0)
        for tap in range(np.uint64(length)):
            weight, index = bank[np.uint64(phase), tap], np.uint64(start) + tap
            real, imag = real + weight * parts[0, index], imag + weight * parts[1, index]
        filtered[0, count], filtered[1, count] = real, imag
        count += 1
