"""A frame's SNR, from least-squares fits of the channel to short stretches, which follow fading."""

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...dsp.carrier import mix

_STRETCH = 192  # Symbols. In a longer one, fading would count as noise. A shorter one costs time.
_DC_MATTERS = 12  # The noise's energy in a frame, in symbols. The DC's error has about one.
_RIDGE = 1e-3  # In symbols. It only keeps a run of one symbol from making a fit singular.


def measure(
    planar: Array, first: int, sent: Array, lags: range, dc_frequency: float
) -> tuple[float, float]:
    """The power in a sample that the symbols explain, echoes included, and the power they leave.

    Args:
        planar: With no carrier: shape (2, 2, N), for I and Q and two samples a symbol. NaN is missing.
        first: The place of its first symbol.
        sent: Its points: complex64.
        lags: Those at which the channel has paths, in symbols.
        dc_frequency: Where the radio's DC lies in it, in cycles a symbol.
    """
    rows = len(sent) - len(lags) + 1
    stretches = max(round(rows / _STRETCH), 1)
    length = rows // stretches
    series = np.empty((6, len(sent)), np.float32)
    taps = np.empty((stretches, 2 * len(lags)), np.complex128)
    system = np.empty((len(lags), len(lags) + 2), np.complex128)
    total, explained = _fit(planar, first, sent, lags[-1], length, series, system, taps)
    noise = max(total - explained, 1e-7 * total) / (2 * stretches * max(length - len(lags), 1))
    if noise * rows < _DC_MATTERS and abs(dc_frequency) < 1:
        noise -= min(_dc_power(series, taps, lags, length, dc_frequency), 0.9 * noise)
    return total / (2 * stretches * length) - noise, noise


def _dc_power(series: Array, taps: Array, lags: range, length: int, frequency: float) -> float:
    """Taking out the DC took the signal's own mean too. That error is ours, and is not noise."""
    sums = []
    for pair in (series[:2], series[4:]):
        mix(pair, frequency)
        rows = pair[:, lags[-1] :][:, : len(taps) * length].reshape(2, len(taps), length)
        sums.append([1, 1j] @ rows.sum(axis=2))
    gains = taps[:, ::2] @ np.exp(-2j * np.pi * frequency * np.array(lags))
    return float(abs(sums[0].sum() - gains @ sums[1]) / (len(taps) * length)) ** 2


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
            series[row, index] = planar[row & 1, row >> 1, np.uint64(first + index)]
            series[row, index] = (
                series[row, index] if series[row, index] == series[row, index] else 0
            )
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
