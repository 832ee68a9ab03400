"""Audio at any rate to four filtered samples a symbol."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from .tape import tamed

SPS = 4

_REACH = 4  # Symbols on each side of the pulse's centre.
_ROLL_OFF = 0.5
_PHASES_A_SYMBOL = 256


class MatchedFilter:
    """A root-raised-cosine filter: close to an FSK pulse, and white noise stays white."""

    def __init__(self, samples_a_symbol: float) -> None:
        self._step = samples_a_symbol / SPS
        self._taps = _polyphase_taps(samples_a_symbol)
        self._held: Array = np.zeros(self._taps.shape[1] // 2, np.float32)
        self._dropped = self._made = 0

    def push(self, audio: Array) -> Array:
        held = np.concatenate([self._held, tamed(audio)])
        last_place = self._dropped + len(held) - self._taps.shape[1] - 1
        count = max(int(last_place // self._step) + 1 - self._made, 0)
        places = (self._made + np.arange(count + 1)) * self._step - self._dropped
        used = int(places[-1])
        self._held, self._dropped, self._made = (
            held[used:],
            self._dropped + used,
            self._made + count,
        )
        return _filter(held, self._taps, places[:-1])

    def flush(self) -> Array:
        return self.push(np.zeros(self._taps.shape[1] // 2 + 1, np.float32))


def _polyphase_taps(samples_a_symbol: float) -> Array:
    """Row p filters for a place that lies (p + 0.5) / rows of a sample later."""
    half = int(np.ceil(_REACH * samples_a_symbol))
    phases = int(np.ceil(_PHASES_A_SYMBOL / samples_a_symbol))
    delays = (np.arange(phases)[:, None] + 0.5) / phases
    times = (np.arange(-half, half + 1) - delays) / samples_a_symbol
    # Slow audio holds less than the pulse's band, and what lies above is only its image.
    band = np.linspace(0, min((1 + _ROLL_OFF) / 2, samples_a_symbol / 2), 64)
    gains = np.cos(np.pi / 2 * np.clip((band - (1 - _ROLL_OFF) / 2) / _ROLL_OFF, 0, 1))
    gains[0] /= 2
    taps = np.cos(2 * np.pi * times[..., None] * band) @ gains
    taps *= np.cos(np.pi / 2 * np.clip(2 * np.abs(times) / _REACH - 1, 0, 1))
    # Equal sums keep a DC offset from turning into a tone.
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


@kernel
def _filter(audio: Array, taps: Array, places: Array) -> Array:
    filtered = np.empty(len(places), np.float32)
    for index in range(len(places)):
        whole = int(places[index])
        row, near = taps[int((places[index] - whole) * len(taps))], audio[whole:]
        total = np.float32(0)
        for tap in range(len(row)):
            total += row[tap] * near[tap]
        filtered[index] = total
    return filtered
