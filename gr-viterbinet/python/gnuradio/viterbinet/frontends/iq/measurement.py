"""A frame's SNR and clock offset, from least-squares fits of the channel to short stretches of it.

Short stretches follow fading and the clock. The fits' shift in time gives the clock offset.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.carrier import mix

_STRETCH = 192  # Symbols. In a longer one, fading would count as noise. A shorter one costs time.
_DC_MATTERS = 12  # The noise's energy in a frame, in symbols. The DC's error has about one.
_RIDGE = 1e-3  # In symbols. It only keeps a run of one symbol from making a fit singular.


class BurstMeasurement(NamedTuple):
    signal: float  # The power in a sample that the symbols explain, echoes included.
    noise: float  # The power that they leave.
    taps: Array  # Each stretch's fit, half a symbol apart.
    length: int  # Of a stretch, in symbols.

    @property
    def clock_offset(self) -> float:
        """The sender's symbol rate over the nominal one, less one."""
        return _shift(self.taps, *_operators(*self.taps.shape)) / self.length


def measure(
    planar: Array, first: int, sent: Array, lags: range, dc_frequency: float
) -> BurstMeasurement:
    """Fit the channel to each stretch of a frame.

    Args:
        planar: With no carrier: shape (2, 2, N), for I and Q and two samples a symbol.
            A missing sample is NaN.
        first: The place of its first symbol.
        sent: Its points: complex64.
        lags: Those at which the channel has paths, in symbols.
        dc_frequency: Where the radio's DC lies in it, in cycles a symbol.
    """
    rows = len(sent) - len(lags) + 1
    stretches = max(round(rows / _STRETCH), 1 + (rows > 8 * len(lags)))
    length = rows // stretches
    series = np.empty((6, len(sent)), np.float32)
    taps = np.empty((stretches, 2 * len(lags)), np.complex128)
    system = np.empty((len(lags), len(lags) + 2), np.complex128)
    total, explained = _fit(planar, first, sent, lags[-1], length, series, system, taps)
    noise = max(total - explained, 1e-7 * total) / (2 * stretches * max(length - len(lags), 1))
    if noise * rows < _DC_MATTERS and abs(dc_frequency) < 1:
        noise -= min(_dc_power(series, taps, lags, length, dc_frequency), 0.9 * noise)
    return BurstMeasurement(total / (2 * stretches * length) - noise, noise, taps, length)


def _dc_power(series: Array, taps: Array, lags: range, length: int, frequency: float) -> float:
    """Taking out the DC took the signal's own mean too. That error is ours, and is not noise."""
    sums = []
    for pair in (series[:2], series[4:]):
        mix(pair, frequency)
        rows = pair[:, lags[-1] :][:, : len(taps) * length].reshape(2, len(taps), length)
        sums.append([1, 1j] @ rows.sum(axis=2))
    gains = taps[:, ::2] @ np.exp(-2j * np.pi * frequency * np.array(lags))
    return float(abs(sums[0].sum() - gains @ sums[1]) / (len(taps) * length)) ** 2


def _shift(taps: Array, derivative: Array, mixes: Array) -> float:
    """The symbols by which each fit is ahead of the last, apart from changes of gain and phase."""
    rows = mixes @ taps
    rows[2] = rows[0] @ derivative
    rows = rows.reshape(3, -1)
    (power, along, across), _, (_, pull, slope) = (rows.conj() @ rows.T).tolist()
    ratio = across.conjugate() / (power + 1e-30)
    return float((pull - ratio * along).real / ((slope - ratio * across).real + 1e-30))


@lru_cache(maxsize=32)
def _operators(stretches: int, taps: int) -> tuple[Array, Array]:
    """A differentiator for taps half a symbol apart, and what mixes neighbouring fits.

    The mixes give their mean, their difference and a spare row, with the weights of a line fit.
    """
    lags, steps = np.arange(1, taps), np.arange(1.0, stretches)[:, None]
    slope = np.append(0, 2 * (-1.0) ** lags / lags * np.cos(np.pi / 2 * lags / taps) ** 2)
    earlier, later = np.eye(stretches)[:-1], np.eye(stretches)[1:]
    mixes = np.array([(later + earlier) / 2, later - earlier, 0 * later], complex)
    return toeplitz(-slope, slope).astype(complex), mixes * np.sqrt(steps * (stretches - steps))


@kernel
def _inner(series: Array, row: int, start: int, other: int, count: int) -> complex:
    """The sum of rows `row` and `row + 1` from `start` on, times the conjugate symbols."""
    real = imag = np.float32(0)
    for index in range(count):
        one, two = np.uint64(start + index), np.uint64(other + index)
        real += series[row, one] * series[4, two] + series[row + 1, one] * series[5, two]
        imag += series[row + 1, one] * series[4, two] - series[row, one] * series[5, two]
    return complex(real, imag)


@kernel
def _fit(
    planar: Array,
    first: int,
    sent: Array,
    latest: int,
    length: int,
    series: Array,
    system: Array,
    taps: Array,
) -> tuple[float, float]:
    """Each stretch's `taps`, earliest first. Returns the samples' energy, and what they explain.

    `series` gets the even samples, the odd ones and the symbols, as planar I/Q.
    """
    count, total, explained = len(system), 0.0, 0.0
    for index in range(len(sent)):
        for row in range(4):
            sample = planar[row & 1, row >> 1, np.uint64(first + index)]
            series[row, index] = sample if sample == sample else 0
        series[4, index], series[5, index] = sent[index].real, sent[index].imag
    for stretch in range(len(taps)):
        start, newest = latest + stretch * length, count - 1 + stretch * length
        for row in range(4):
            for index in range(start, start + length):
                value = np.float64(series[row, np.uint64(index)])
                total += value * value
        for row in range(count):  # The normal equations' upper triangle, and both right sides.
            for side in range(3):
                own = start if side < 2 else newest
                value = _inner(series, 2 * side, own, newest - row, length)
                if side < 2:
                    system[row, count + side] = value
                else:
                    system[0, row] = value.conjugate() + (_RIDGE if row == 0 else 0.0)
        for row in range(1, count):
            for column in range(row, count):
                one, other = newest - row, newest - column
                gained = sent[one].conjugate() * sent[other]
                lost = sent[one + length].conjugate() * sent[other + length]
                system[row, column] = system[row - 1, column - 1] + gained - lost
        for pivot in range(count):  # Gaussian elimination, which is LDL on a Hermitian matrix.
            scale = 1 / max(system[pivot, pivot].real, _RIDGE)
            for row in range(pivot + 1, count):
                factor = system[pivot, row].conjugate() * scale
                for column in range(row, count + 2):
                    system[row, column] -= factor * system[pivot, column]
        for row in range(count - 1, -1, -1):
            scale = 1 / max(system[row, row].real, _RIDGE)
            for side in range(2):
                tap = system[row, count + side]
                explained += (tap.real * tap.real + tap.imag * tap.imag) * scale
                for column in range(row + 1, count):
                    tap -= system[row, column] * taps[stretch, 2 * column + side]
                taps[stretch, 2 * row + side] = tap * scale
    return total, explained
