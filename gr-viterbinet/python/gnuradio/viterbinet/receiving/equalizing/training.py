"""The initial channel estimate of a burst, from a training sequence near a given place."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import betaincinv

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .kernels.acquisition import correlation_peaks, fit_sequence

REACH = 16  # Symbols by which a tag may miss the sequence, if that is long enough to tell.
MAX_FITTED = 256  # Symbols of the sequence that are fitted. The tracker learns from the rest.

_MAX_CONDITION = 8.0  # Of the fit. A periodic sequence cannot tell taps a period apart.
_SEARCHED, _MIN_SEARCHED = 64, 24  # Symbols: the most that a search uses, and the least it needs.
# How often other signals may pass for the sequence: at a tag, and in a search, for each symbol.
_FALSE_AT_TAG, _FALSE_IN_SEARCH = 1e-6, 1e-10
_FALSE_AT_WEAK_TAG = 5e-4  # Among bursts so weak that the stricter test would reject some.
_MAX_NEEDED = 0.65  # A sequence too short to prove itself passes at a tag with this much explained.


class Fit(NamedTuple):
    """Tap k joins symbol m of the sequence to row `row + m + k`."""

    row: int
    taps: Array  # Shape (phases, span), for the samples times `scale`.
    scale: float
    noise: float
    signal: float
    middle: float  # The row at which the taps have the carrier's phase.
    frequency: float  # Radians a symbol, and the variance of that estimate.
    frequency_variance: float
    gram: Array  # The normal equations' matrix: shape (span, span).
    symbols: float  # How many the taps rest on, at unit power.
    arrival: int  # The row in which the first symbol first shows.

    def earlier(self, symbols: int) -> "Fit":
        """The same channel, for a burst that starts so much sooner."""
        return self._replace(row=self.row - symbols, arrival=self.arrival - symbols)


class Training:
    """A sequence of complex `values`, in samples with so many `phases` a symbol."""

    def __init__(self, values: Array, phases: int) -> None:
        self.values, self._phases = values, phases
        fitted = values[:MAX_FITTED].astype(complex)
        self.length = length = len(fitted)
        for span in range(max(min(length // 3, 14 if length < 128 else 16), 1), 0, -1):
            design = sliding_window_view(fitted, span)[:, ::-1]
            if np.linalg.cond(design) < _MAX_CONDITION:
                break
        self._span, self.reach = span, min(length // 3, REACH)
        self._gram = np.ascontiguousarray(design.conj().T @ design)
        self._symbols = float(self._gram[0, 0].real)
        inverse = np.linalg.pinv(self._gram)[::-1, ::-1]  # For the taps in reverse order.
        tables = fitted, fitted.conj(), inverse
        self._tables = tuple(one.astype(np.complex64, "C") for one in tables)
        self.is_searchable = length >= _MIN_SEARCHED and span >= 6

        # What chance explains has a beta distribution. Real symbols have half the freedom.
        freedom = 0.5 if abs(np.mean(fitted**2)) > 0.5 * np.mean(abs(fitted) ** 2) else 1.0
        spare = max(len(design) - span, 1)
        rates = np.array([_FALSE_AT_TAG, _FALSE_AT_WEAK_TAG])
        self._at_tag = np.minimum(betaincinv(span, spare, 1 - 10 * rates), _MAX_NEEDED).tolist()
        self._in_search = float(betaincinv(freedom * span, freedom * spare, 1 - _FALSE_IN_SEARCH))
        self._peak_at_tag = betaincinv(freedom, freedom * max(length - 1, 1), 1 - rates).tolist()
        self._spare = spare / len(design)

    def fit(
        self,
        buffer: SampleBuffer,
        row: int,
        frequency: float,
        is_tagged: bool,
        is_weak: bool = False,
    ) -> Fit | None:
        """The fit within `reach` of `row`, from this `frequency`. None if there is no sequence."""
        first = row * self._phases - buffer.start
        to_taps, to_path, scale, correlation, (taps, frequency, signal, left) = fit_sequence(
            buffer.samples, first, self._phases, self.reach, frequency, self._tables
        )
        explained = signal / (signal + left + 1e-30)
        is_likely = is_tagged and (
            explained > self._at_tag[is_weak] or correlation > self._peak_at_tag[is_weak]
        )
        if not (signal > 1e-6 and (is_likely or explained > self._in_search)):
            return None
        count, noise = self.length - self._span + 1, left / self._spare
        signal = max(signal - (noise - left), 0.1 * signal)
        variance = 6 * noise / (signal * self._spare * count**3) if count > 4 else math.inf
        middle = row + to_taps + self._span - 1 + (count - 1) / 2
        return Fit(
            *(row + to_taps, taps, scale, noise, signal, middle, frequency, variance),
            *(self._gram, self._symbols, row + to_path),
        )

    def search(self, buffer: SampleBuffer, first: int, last: int) -> list[int]:
        """The rows from `first` to `last` where the sequence may start, though no tag says so."""
        start, pattern = first * self._phases - buffer.start, self._tables[1][:_SEARCHED]
        is_peak = correlation_peaks(buffer.samples, start, last - first, self._phases, pattern)
        return [first + row for row in is_peak.nonzero()[0].tolist()]
