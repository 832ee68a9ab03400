"""Measuring what was received: each frame's readings, and evidence for when none decodes."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...dsp.baud import measure_baud
from ...dsp.snr import snr_db
from ...framing.sync import FrameSearch
from ...likelihoods.robust import solve
from ..protocol import Readings
from .baseband import Baseband

_LATER, _EARLIER = 3, 16  # The symbols around the trellis's newest that count as its response.
_MEASURED_SYMBOLS = 700  # Spread over a frame, these give its SNR within 0.3 dB.
_KEPT_FAILURES, _KEPT_SYMBOLS = 4, 1 << 16
_EXCERPTS = 12  # Of the quietest audio, and as many of the loudest: a burst is one or the other.
_EXCERPT_SAMPLES = 1 << 14


def measure(baseband: Baseband, times: Array, points: Array, is_iq: bool) -> Readings:
    """By least squares on these symbols alone: their points, at the tracker's times."""
    rate = (len(times) - 1) / (times[-1] - times[0]) if len(times) > 1 else 1.0
    lags = 1 + _EARLIER + _LATER
    windows = sliding_window_view(np.concatenate([[0] * _EARLIER, points, [0] * _LATER]), lags)
    first, end = (_EARLIER, -_LATER) if len(windows) > 4 * _EARLIER else (0, None)
    rows = slice(first, end, len(windows) // _MEASURED_SYMBOLS | 1)
    design, samples = windows[rows].copy(), baseband.read(times[rows].copy())[0]
    means = design.mean(axis=0)
    level, design = samples.mean(), design - means
    taps = solve(design, samples, np.ones(len(samples)), ridge=1e-3)
    signal = design @ taps
    noise = np.sum((samples - level - signal) ** 2) / max(len(signal) - len(taps) - 1, 1)
    return Readings(
        snr_db(float(signal @ signal) / len(signal), float(noise)),
        float(level - means @ taps) if is_iq else None,
        float(1e6 * (rate - 1)),
    )


class FailedBurst(NamedTuple):
    strength: tuple[bool, int]  # Whether it holds a sync word, and its symbols of signal.
    llrs: Array
    readings: Readings


class FailureSurvey:
    """The stretches that held a signal and gave no frame, and excerpts of the audio."""

    def __init__(self, search: FrameSearch, audio_sps: float, is_iq: bool) -> None:
        self.symbols = 0  # In those stretches.
        self.sync_words = np.zeros(2, int)  # In them: upright, and inverted.
        self.bursts: list[FailedBurst] = []  # The strongest few, best first.
        self._search, self._audio_sps, self._is_iq = search, audio_sps, is_iq
        self._last: FailedBurst | None = None  # The one that the next piece may go on from.
        self._end = -np.inf  # The time of the last piece's last symbol.
        self._excerpts: list[tuple[float, Array]] = []
        self._audio: Array = np.empty(0, np.float32)

    def add_failure(self, baseband: Baseband, times: Array, llrs: Array, is_signal: Array) -> None:
        """A long stretch comes in overlapping pieces. They are joined, to hold longer frames."""
        known = int(times.searchsorted(self._end, "right")) if self._end in times else 0
        sync_words = np.array(self._search.count_sync_words(llrs))
        if known:
            sync_words -= self._search.count_sync_words(llrs[:known])
        symbols, self._end = int(is_signal[known:].sum()), times[-1]
        self.symbols, self.sync_words = self.symbols + symbols, self.sync_words + sync_words
        last, self._last = self._last, None
        strength, kept = (bool(sync_words.any()), symbols), llrs
        if known and last and len(last.llrs) < _KEPT_SYMBOLS:
            strength = (strength[0] or last.strength[0], symbols + last.strength[1])
            kept = np.concatenate([last.llrs, llrs[known:]])
            self.bursts = [burst for burst in self.bursts if burst is not last]
        else:
            last = None
        if last and last.strength[1] >= symbols:
            readings = last.readings
        elif len(self.bursts) < _KEPT_FAILURES or strength > self.bursts[-1].strength:
            # A lock outlives its signal at both ends, so the surest part is measured.
            count = int(is_signal.sum()) * 3 // 4
            sums = np.cumsum(np.abs(llrs))
            best = slice(first := int((sums[count:] - sums[:-count]).argmax()), first + count)
            readings = measure(baseband, times[best], np.sign(llrs[best]), self._is_iq)
        else:
            return
        self._last = FailedBurst(strength, kept[:_KEPT_SYMBOLS].copy(), readings)
        self.bursts.append(self._last)
        self.bursts.sort(key=lambda burst: burst.strength, reverse=True)
        del self.bursts[_KEPT_FAILURES:]

    def add_audio(self, audio: Array) -> None:
        self._audio = np.concatenate([self._audio, audio])
        while len(self._audio) >= 2 * _EXCERPT_SAMPLES:
            excerpt, self._audio = np.split(self._audio, [_EXCERPT_SAMPLES])
            if power := float(excerpt[::4].var(dtype=float)):
                self._excerpts.append((power, excerpt.copy()))
                self._excerpts.sort(key=lambda each: each[0])
                del self._excerpts[_EXCERPTS:-_EXCERPTS]

    def measure_rate(self) -> float | None:
        """The symbol rate that the audio's spectrum shows, over the nominal one."""
        excerpts = [excerpt for _, excerpt in self._excerpts]
        groups = (excerpts[:_EXCERPTS], excerpts[_EXCERPTS:], [self._audio])
        rates = (measure_baud(np.array(group), 1 / 400, 0.9) for group in groups if group)
        return next((rate * self._audio_sps for rate in rates if rate), None)
