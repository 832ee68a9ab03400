"""Saying where a stream stopped fitting its model, and why."""

import math

import numpy as np

from ..base.arrays import Array
from ..likelihoods import robust
from .core import DC_I, DC_Q, GAIN, VALUE, State
from .grid import Grid

_SHORTEST = 700  # Symbols. A shorter misfit is a burst of noise, and is not reported.
_JUDGED = 768  # Symbols from which a cause is found.
_GAIN_RATIO, _GONE_RATIO = 1.15, 0.3  # A level further off is named, and may have gone.
_OFFSET = 0.2  # The same for the mean, in RMS values of the pilots' samples.
_WILD, _WILD_FRACTION = 1e6, 0.05  # No noise has this many samples this far above the median.
_SLOW = 0.2  # Oversampled: under this part of the power changes from one symbol to the next.
_DOUBTFUL_JUMP = 0.3  # Of a symbol, or of the angle at which the constellation looks the same.


class MisfitLog:
    """`text` is None, or one line on the longest stretch that did not fit, or on a likely slip."""

    def __init__(self, trained: State | None, grid: Grid, sps: float) -> None:
        self.text: str | None = None
        self._trained, self._grid, self._sps = trained, grid, sps
        self._first: int | None = None  # Of the stretch that does not fit now.
        self._cause, self._diagnosed, self._longest = "", 0, 0
        self._has_signal = False

    @property
    def is_open(self) -> bool:
        return self._first is not None

    def note(self, symbol: int, count: int, is_lost: bool, time: float, adapt: bool) -> None:
        """Take the verdict on `count` symbols, the first of which is at this time on the grid."""
        if is_lost:
            self._first = symbol if self._first is None else self._first
            length = symbol + count - self._first
            # A slow drift shows its cause only as it grows, so look again now and then.
            if length >= 2 * self._diagnosed:
                self._cause, self._diagnosed = self._diagnose(time, adapt), length
            if length >= min(_SHORTEST, symbol + count):
                self._report(length, "on")
        elif self._first is not None:
            if not self._has_signal and self._cause.endswith("has gone"):
                self.text, self._longest = None, 0  # Silence before the signal is no fault.
            elif symbol - self._first >= _SHORTEST:
                self._report(symbol - self._first, f"to about {symbol:,}")
            elif not self._first:
                self.text, self._longest = None, 0
            self._first, self._diagnosed = None, 0
        self._has_signal |= not is_lost

    def note_jump(self, symbol: int, jump: float) -> None:
        if jump > _DOUBTFUL_JUMP and not self.text:
            self.text = (
                f"at symbol {symbol:,} the timing or the carrier's phase jumped, so the symbols "
                "after it may have slipped or turned: a training sequence would settle that"
            )

    def _report(self, length: int, end: str) -> None:
        if length >= self._longest:
            self._longest = length
            self.text = (
                f"from symbol {self._first:,} {end} the samples do not fit the model: {self._cause}"
            )

    def _diagnose(self, time: float, adapt: bool) -> str:
        assert self._trained
        advice, values = "" if adapt else ", and the model is frozen", self._trained.loops[VALUE]
        samples = robust.widen(self._grid.read(round(time), _JUDGED)[:, 0])
        samples = samples[np.isfinite(samples)]
        fenced = robust.fence(samples) if len(samples) > 1 else np.zeros(2)
        ratio = fenced.std() / math.exp(values[GAIN])
        if fenced.std() <= 1e-9 * abs(fenced.mean()):
            return "they are constant: the signal has gone"
        sizes = abs(samples - np.median(samples.real))
        if np.mean(sizes > _WILD * np.median(sizes)) > _WILD_FRACTION:
            return "many are wildly large: check their type"
        if _change(fenced) < _SLOW:
            return f"they change so slowly that they may be oversampled for sps {self._sps:g}"
        if ratio < _GONE_RATIO:
            return (
                f"their gain is about {ratio:.2g} times the pilots'{advice}, or the signal has gone"
            )
        if not 1 / _GAIN_RATIO < ratio < _GAIN_RATIO:
            return f"their gain is about {ratio:.2g} times the pilots'{advice}"
        if abs(fenced.mean() - complex(*values[[DC_I, DC_Q]])) > _OFFSET * math.exp(values[GAIN]):
            return f"their DC level has moved{advice}"
        carrier = ", the carrier has moved" * np.iscomplexobj(samples)
        clock = f", the clock is not at sps {self._sps:g}" * (self._sps > 1)
        return f"the channel has drifted{carrier}{clock}, or the noise has grown{advice}"


def _change(samples: Array) -> float:
    """Half the power of the difference between neighbours, over the samples' variance."""
    return float(np.mean(abs(np.diff(samples)) ** 2) / 2 / samples.var())
