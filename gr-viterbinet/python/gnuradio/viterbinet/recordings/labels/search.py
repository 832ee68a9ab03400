"""Finding known symbols in a capture by correlation, knowing nothing else of the channel.

The result is good to a symbol or two. Training finds the exact delay, timing and carrier.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal

from ...base.arrays import Array

# Symbols correlated at once. More find a weaker signal, and fewer bear a larger clock offset.
_WINDOWS = (4096, 768)
# Symbols over which a carrier's phase is taken to be steady. Fewer raise the noise floor.
_COHERENT = 256
_WHITENER_TAPS = 4  # More would only matter for ISI that is both long and strong.
_LOADING = 0.03  # Of the whitener, as a fraction of the power. Less lifts the noise in a null.
_PEAKS = 4  # Of each correlation, that are then measured exactly.


class Match(NamedTuple):
    correlation: float  # As from `correlation`.
    lag: int  # Symbol k of the capture is symbol k + lag of the pattern.


class SymbolStreams:
    """A capture averaged over each symbol, at two timing phases if it is oversampled.

    `rows` has shape (phases, count). `powers` holds the power in each `block` of symbols.
    """

    def __init__(self, samples: Array, sps: float) -> None:
        finite = np.isfinite(samples)
        samples = np.where(finite, samples, np.median(samples[finite][: _WINDOWS[0]]))
        self.count = int(len(samples) / sps)
        phases = [0.0] if sps == 1 else [0.0, 0.5]
        self.rows = np.array([_averaged(samples, sps, phase, self.count) for phase in phases])
        self.block = min(max(self.count // 8, 128), 1024, self.count)
        blocks = self.rows[0, : self.count - self.count % self.block].reshape(-1, self.block)
        deviations = abs(blocks - np.median(blocks, axis=1, keepdims=True))
        self.powers: Array = np.quantile(deviations, 0.8, axis=1) ** 2

    def windows(self) -> list[tuple[int, int]]:
        """The start and length of each to try: early, midway and late, where it is not quiet."""
        loud = np.flatnonzero(self.powers >= 0.25 * self.powers.max())
        starts = (loud[[0, len(loud) // 2, -1]] * self.block).tolist()
        sizes = [min(size, self.count) for size in _WINDOWS]
        return [*{(min(at, self.count - size), size): 0 for size in sizes for at in starts}]

    def plain(self, start: int, count: int) -> Array:
        """Shape (phases, count) at most, without DC and with impulses blanked."""
        rows = self.rows[:, start : start + count]
        rows = rows - np.median(rows, axis=1, keepdims=True)
        kept = abs(rows) <= 3 * np.quantile(abs(rows), 0.9)
        return kept * (rows - (kept * rows).mean(axis=1, keepdims=True))

    def whitened(self, start: int, count: int) -> Array:
        """As `plain`, through a prediction-error filter, which takes out much of the ISI."""
        return np.array([_prediction_error(row) for row in self.plain(start, count)])


def correlation(window: Array, points: Array) -> float:
    """The fraction of a window's power that one tap on the points explains, from 0 to 1.

    It is the best over timing phases and, for complex samples, over carrier offsets and an
    inverted spectrum.

    Args:
        window: Shape (phases, N).
        points: Shape (N,).
    """
    points = points - points.mean()
    scale = (abs(window) ** 2).sum(axis=1) * np.vdot(points, points).real + 1e-300
    if not np.iscomplexobj(window):
        return float((abs(window @ points) ** 2 / scale).max())
    pieces = max(len(points) // _COHERENT, 1)
    length, best = len(points) // pieces, 0.0
    # An inverted spectrum must not win a tie.
    for turned, weight in ((points.conj(), 1), (points, 0.95))[: 1 + np.iscomplexobj(points)]:
        products = (window * turned)[:, : pieces * length].reshape(len(window), pieces, length)
        powers = (abs(fft.fft(products, 4 * _COHERENT)) ** 2).sum(axis=1).max(axis=1)
        best = max(best, weight * pieces * float((powers / scale).max()))
    return best


def is_significant(found: float, count: int, period: int | None = None) -> bool:
    """Whether a `correlation` over `count` symbols is more than chance gives.

    With `period`, it was the best of that many lags of a pattern that long. A short pattern
    resembles any other signal of its period, however often both repeat.
    """
    least = (16 + 2 * math.log(period or 1) + 3 * count / _COHERENT) / count
    if period:
        least = max(least, min((4 * math.log(period) + 6) / period, 0.25))
    return found > least


def best_match(window: Array, points: Array, start: int, lags: range) -> Match:
    """The lag at which a repeating pattern best fits a window.

    Products of neighbouring samples are correlated too, since no carrier offset can turn them.

    Args:
        window: From `SymbolStreams.whitened`.
        points: One period of the pattern.
        start: The window's first symbol in the capture.
        lags: Those to try.
    """
    count, window = window.shape[1], window / (abs(window).max() + 1e-300)
    places = np.arange(start + lags.start, start + lags.stop + count - 1)
    stretch = (points - points.mean()).take(places % len(points))
    features = [(window, stretch)]
    if np.iscomplexobj(window):
        features.append((window[:, 1:] * window[:, :-1].conj(), stretch[1:] * stretch[:-1].conj()))
    if np.iscomplexobj(stretch):
        features += [(received, sent.conj()) for received, sent in features]
    peaks: set[int] = set()
    for received, sent in features:
        kernels = (received - received.mean(axis=1, keepdims=True))[:, ::-1].conj()
        kernels = kernels.astype(np.complex64 if np.iscomplexobj(kernels) else np.float32)
        heights = sum(abs(signal.oaconvolve(sent, kernel, "valid")) ** 2 for kernel in kernels)
        peaks.update(np.argpartition(heights, -min(_PEAKS, len(lags)))[-_PEAKS:].tolist())
    return max(Match(correlation(window, stretch[at : at + count]), lags[at]) for at in peaks)


def fitting_blocks(streams: SymbolStreams, points: Array, start: int, lag: int) -> Array:
    """Which blocks the pattern fits, following a clock offset outward from symbol `start`."""
    size, fits = streams.block, np.zeros(len(streams.powers), bool)
    middle = min(start // size, len(fits) - 1)
    for blocks in (range(middle, len(fits)), range(middle - 1, -1, -1)):
        here = lag
        for block in blocks:
            window, places = streams.whitened(block * size, size), block * size + np.arange(size)
            found = max(
                Match(correlation(window, points[(places + near) % len(points)]), near)
                for near in (here - 1, here, here + 1)
            )
            fits[block] = is_significant(found.correlation, size)
            here = found.lag if fits[block] else here
    return fits


def _averaged(samples: Array, sps: float, phase: float, count: int) -> Array:
    times = (np.arange(count + 1) + phase) * sps
    if sps < 2:
        return np.interp(times[:-1], np.arange(len(samples)), samples)
    edges = np.minimum(np.rint(times).astype(int), len(samples) - 1)
    sums = np.add.reduceat(samples, edges)[:-1].astype(np.result_type(samples, float))
    return sums / np.maximum(np.diff(edges), 1)


def _prediction_error(row: Array) -> Array:
    """By the autocorrelation method (Makhoul, Proc. IEEE 63(4), 1975)."""
    moments = np.array([np.vdot(row[: len(row) - k], row[k:]) for k in range(_WHITENER_TAPS + 1)])
    moments[0] = moments[0] * (1 + _LOADING) + 1e-300
    predictor = linalg.solve_toeplitz(moments[:-1], moments[1:], check_finite=False)
    return np.convolve(row, [1, *-predictor])[: len(row)]
