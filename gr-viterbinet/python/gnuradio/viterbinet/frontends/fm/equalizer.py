"""Soft symbols in, better soft symbols out, with no knowledge of the framing."""

import numpy as np
from scipy.signal import lfilter

from ...base.arrays import Array
from .channel import Channel
from .tape import Tape, tamed
from .tracker import Piece, Tracker

_LOOK_BACK = 1024
_BATCH = 8192
_MIN_TRUST = 0.1
_RESPONSE_SYMBOLS = 12
_HARMLESS = 0.2  # Interference, as a share of the noise power.


class BlindEqualizer:
    """Output n stands for input n, at its level and polarity, however the input is cut into calls.

    Where there is no signal, or a clean one, the input passes as it is. About 3,000 symbols are
    held back.
    """

    def __init__(self) -> None:
        self._tape = Tape(1)
        self._tracker = Tracker(self._tape, _LOOK_BACK)
        self._output: Array = np.empty(0, np.float32)  # Both run alongside the tape.
        self._quality: Array = np.empty(0)
        self._alignment: tuple[int, float] | None = None

    def push(self, symbols: Array) -> Array:
        finished = [self._output[:0]]
        for start in range(0, len(symbols), _BATCH):
            batch = tamed(symbols[start : start + _BATCH])
            self._tape.append(batch)
            self._output = np.concatenate([self._output, batch])
            self._quality = np.concatenate([self._quality, np.zeros(len(batch))])
            self._advance(ended=False)
            self._tape.forget(self._tracker.horizon)
            count = len(self._output) - len(self._tape.samples)
            finished.append(self._output[:count])
            self._output, self._quality = self._output[count:], self._quality[count:]
        return np.concatenate(finished)

    def flush(self) -> Array:
        """End the stream, and return what was held back."""
        self._advance(ended=True)
        return self._output

    def _advance(self, ended: bool) -> None:
        for piece in self._tracker.advance(ended):
            if piece is None:
                self._alignment = None
            else:
                # It holds for the whole burst: a change would drop or repeat a symbol.
                self._alignment = self._alignment or _main_tap(piece.lock.channel)
                self._write(piece, *self._alignment)

    def _write(self, piece: Piece, delay: int, sign: float) -> None:
        places = (piece.times + delay - self._tape.start).astype(int)
        usable = (places >= 0) & (places < len(self._output)) & (piece.trust > _MIN_TRUST)
        places, llrs = places[usable], piece.llrs[usable]
        if not llrs.any():
            return
        values = self._tape.samples[places]
        if not _is_clean(piece.lock.channel):
            values = sign * llrs * np.abs(values).mean() / np.abs(llrs).mean()
        # Bursts overlap at their ends. The lock with the smaller errors there has the say.
        quality = np.sqrt(piece.trust[usable]) / piece.lock.channel.noise**2
        better = quality > self._quality[places] / 2
        self._output[places[better]] = values[better]
        self._quality[places[better]] = quality[better]


def _is_clean(channel: Channel) -> bool:
    """Whether the model's own errors would cost more than the interference that it takes away."""
    powers = channel.taps**2
    flaws = powers.sum() - powers.max() + channel.offset**2
    flaws += channel.feedback @ channel.feedback * (powers.max() + channel.noise**2)
    return bool(flaws < _HARMLESS * channel.noise**2)


def _main_tap(channel: Channel) -> tuple[int, float]:
    """The delay and sign of the response's peak, or of the first of several that nearly tie."""
    taps = np.pad(channel.taps, (0, _RESPONSE_SYMBOLS - len(channel.taps)))
    response = lfilter([1.0], np.concatenate([[1.0], -channel.feedback]), taps)
    delay = int(np.argmax(np.abs(response) >= 0.9 * np.abs(response).max()))
    return delay, 1.0 if response[delay] >= 0 else -1.0
