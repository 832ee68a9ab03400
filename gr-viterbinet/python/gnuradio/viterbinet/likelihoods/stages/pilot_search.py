"""Finding the pilots in a capture by correlation: their delay, clock offset and carrier offset."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from ...base.arrays import Array
from ..alignment import MAX_DELAY
from ..robust import axes

MARGIN = MAX_DELAY + 256  # Symbols that the samples must have before and after the pilots.

_SEGMENT = 256  # Symbols correlated at a time. The clock must drift by less than one in them.
_FIRST_SEGMENTS = 4
_MAX_CLOCK_OFFSET = 2e-3
_MAX_CARRIER_OFFSET = 0.25  # Cycles a symbol. More would not pass the decimator.
_NEAR = 32  # Symbols of delay that the costly carrier search tries first.
_FALSE_ALARMS = 1e-5  # The chance that unrelated symbols are found somewhere.
_WHITENING_LAGS = 32


class Bearing(NamedTuple):
    """Symbol t peaks at time `t + delay + clock_offset * t`, to about a quarter of a symbol."""

    delay: float
    clock_offset: float
    frequency: float  # Radians a symbol.
    strength: float  # The squared normalised correlation: from 0 to 1.


def find_pilots(samples: Array, rate: int, points: Array, period: int) -> Bearing | None:
    """None if the points are nowhere in the samples.

    Args:
        samples: Finite, of zero mean and unit power, `rate` a symbol, from time `-MARGIN` on.
        rate: 1 or 2.
        points: Shape (N,).
        period: That of the pilots' pattern. Of its repeats, the nearest to no delay is taken.
    """
    points, furthest = whiten(points), min(len(points) // 2, MAX_DELAY - 1)
    if not np.iscomplexobj(samples):
        return _find_timing(samples, rate, points, period, furthest, 0.0)
    best = None
    for reach in (min(_NEAR, furthest), furthest):
        frequency = _find_frequency(samples, rate, points, reach)
        turned = samples * np.exp(-1j * frequency / rate * np.arange(len(samples)))
        best = _find_timing(turned, rate, points, period, furthest, frequency)
        if best:
            break
    return best


def whiten(points: Array) -> Array:
    """Divided by their smoothed spectrum, so that coded symbols correlate with no sidelobes."""
    size, lags = fft.next_fast_len(len(points) + 256), min(_WHITENING_LAGS, len(points) // 32)
    spectrum = fft.fft(points - points.mean(), size)
    distances = np.minimum(np.arange(size), size - np.arange(size))
    powers = fft.fft(fft.ifft(abs(spectrum) ** 2) * (1 - distances / (lags + 1)).clip(0)).real
    white = fft.ifft(spectrum / (powers + 0.1 * powers.mean()))[: len(points)]
    return (white if np.iscomplexobj(points) else white.real) / white.std()


def _find_frequency(samples: Array, rate: int, points: Array, reach: int) -> float:
    """The peak of the ambiguity function over delay and frequency."""
    head = points[: 2 * _SEGMENT].conj().astype(np.complex64)
    windows = sliding_window_view(samples, rate * len(head))[:, ::rate]
    near = windows[rate * (MARGIN - reach) : rate * (MARGIN + reach) + 1]
    frequencies = fft.fftfreq(4 * len(head))
    peaks = np.max(
        [
            abs(fft.fft(near[start : start + 256] * head, len(frequencies))).max(axis=0)
            for start in range(0, len(near), 256)
        ],
        axis=0,
    )
    return float(
        2 * np.pi * frequencies[(peaks * (abs(frequencies) <= _MAX_CARRIER_OFFSET)).argmax()]
    )


def _find_timing(
    samples: Array, rate: int, points: Array, period: int, furthest: int, frequency: float
) -> Bearing | None:
    length = min(_SEGMENT, len(points))
    segments = len(points) // length
    first = min(segments, _FIRST_SEGMENTS)
    powers = _segment_powers(samples, rate, points[: first * length], length, -furthest, furthest)
    totals, freedom = powers.sum(axis=0), first * axes(samples) / 2
    # The chance level is measured, since it depends on the spectra of both.
    chance = max(
        np.median(totals) / special.gammainccinv(freedom, 0.5), 0.5 * first / freedom / length
    )
    trials = len(totals) * (length if np.iscomplexobj(samples) else 1)
    if totals.max() < chance * special.gammainccinv(freedom, _FALSE_ALARMS / trials):
        return None
    delay = totals.argmax() / rate - furthest
    if period < len(points):
        delay = (delay + period // 2) % period - period // 2
    strength = float(totals.max() / first)
    if rate == 1 or segments < 2:
        return Bearing(delay, 0.0, frequency, strength)

    # The straight line through all the segments that gathers the most power.
    reach = int(_MAX_CLOCK_OFFSET * len(points)) + 5
    low = int(delay) - reach
    powers = _segment_powers(
        samples, rate, points[: segments * length], length, low, low + 2 * reach
    )
    steps = int(4 * _MAX_CLOCK_OFFSET * len(points))
    clocks = np.array(sorted(np.arange(-steps, steps + 1) / (4 * len(points)), key=abs))
    delays, times = delay + np.arange(-8, 9) / 4, (np.arange(segments) + 0.5) * length
    lags = np.arange(powers.shape[1]) / rate + low
    sums = sum(
        np.interp(delays + clocks[:, None] * time, lags, row) for time, row in zip(times, powers)
    )
    clock, start = np.unravel_index(np.argmax(sums), np.shape(sums))
    return Bearing(float(delays[start]), float(clocks[clock]), frequency, strength)


def _segment_powers(
    samples: Array, rate: int, points: Array, length: int, low: int, high: int
) -> Array:
    """Each segment's squared correlation at delays `low` to `high`: shape (segments, delays)."""
    width = rate * (high - low + length)
    spaced = np.zeros((len(points) // length, rate * length), points.dtype)
    spaced[:, ::rate] = points.reshape(-1, length)
    windows = sliding_window_view(samples, width)[rate * (MARGIN + low) :: rate * length]
    size = fft.next_fast_len(width)
    sums = fft.ifft(fft.fft(windows[: len(spaced)], size) * fft.fft(spaced, size).conj())
    return abs(sums[:, : rate * (high - low) + 1] / length) ** 2
