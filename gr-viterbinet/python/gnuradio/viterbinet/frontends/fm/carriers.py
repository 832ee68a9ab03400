"""Taking steady carriers out of an FSK signal's band.

FSK has spectral lines of its own, in a preamble or at a whole modulation index, and a notch would
take those too. Its envelope is constant, though. So a line is subtracted only if that steadies the
envelope, and is fitted to steady it most: the constant modulus criterion of Treichler and Agee,
IEEE Trans. Acoustics, Speech and Signal Processing 31(2), 1983.
"""

import numpy as np
from scipy import fft, ndimage

from ...base.arrays import Array

_MOST_CARRIERS = 3
_LINE_POWER = 0.04  # Of the band's, in one bin. A weaker carrier costs less than its removal.
_LEVEL_SYMBOLS = 16  # The envelope's own level is its mean over so many, so a burst's edge is kept.


def without_carriers(spectrum: Array, inner: slice, sps: float, dc: complex, dc_bin: int) -> Array:
    """The `inner` samples of the signal with this spectrum.

    Args:
        spectrum: Of one band, in the FFT's order.
        inner: The samples that are wanted.
        sps: Samples a symbol.
        dc: What has been subtracted as the radio's DC offset. It is put back if it was signal.
        dc_bin: Where that lies in `spectrum`.
    """
    signal, size, span = fft.ifft(spectrum)[inner], len(spectrum), int(_LEVEL_SYMBOLS * sps)
    powers = spectrum.real**2 + spectrum.imag**2
    if abs(dc * size) ** 2 > _LINE_POWER / 4 * powers.sum():
        offset = dc * np.exp(2j * np.pi * dc_bin / size * np.arange(size)[inner])
        signal = min(signal, signal + offset, key=lambda each: _ripple(each, span))
    for _ in range(_MOST_CARRIERS if powers.max() > _LINE_POWER * powers.sum() else 0):
        rest = _less_strongest_line(signal, 2 * size, span)
        if not _ripple(rest, span) < 0.9 * _ripple(signal, span):
            break
        signal = rest
    return signal


def _less_strongest_line(signal: Array, size: int, span: int) -> Array:
    sizes = np.abs(fft.fft(signal, size))
    below, peak, above = sizes.take(int(sizes.argmax()) + np.arange(-1, 2), mode="wrap")
    frequency = (sizes.argmax() + (above - below) / (2 * (2 * peak - below - above) + 1e-30)) / size
    # A slope and a curve in the amplitude take up what the frequency is off by, and drift.
    ramp = np.linspace(-1, 1, len(signal))
    shapes = np.array([np.ones(len(signal)), 3**0.5 * ramp, 5**0.5 * (1.5 * ramp**2 - 0.5)])
    basis = shapes * np.exp(2j * np.pi * frequency * np.arange(len(signal)))
    analysis = basis.conj() / len(signal)
    rest = signal - (analysis @ signal) @ basis
    for _ in range(3):  # That took some of the signal too, and the envelope shows how much.
        sizes = np.abs(rest) + 1e-30
        radial = rest * (1 - ndimage.uniform_filter1d(sizes, span) / sizes)
        rest = rest - 1.5 * (analysis @ radial) @ basis
    return np.asarray(rest)


def _ripple(signal: Array, span: int) -> float:
    sizes = np.abs(signal)
    ripple = sizes - ndimage.uniform_filter1d(sizes, span)
    return float(ripple @ ripple)
