"""Taking steady carriers out of an FSK signal's band.

FSK has spectral lines of its own, in a preamble or at a whole modulation index, and a notch would
take those too. Its envelope is constant, though. So a line is subtracted only if that steadies the
envelope, and is fitted to steady it most: the constant modulus criterion of Treichler and Agee,
IEEE Trans. Acoustics, Speech and Signal Processing 31(2), 1983.
"""

import numpy as np
from scipy import fft, ndimage

from ...base.arrays import Array

_MOST_CARRIERS = 4  # The radio's DC spike counts as one.
_LINE_POWER = 0.04  # Of the band's, in one bin. A weaker carrier costs less than its removal.
_LEVEL_SYMBOLS = 16  # The envelope's own level is a moving mean, so a burst's edge is no ripple.


def without_carriers(spectrum: Array, inner: slice, sps: float) -> Array:
    """The `inner` samples of the signal with this spectrum, at `sps` samples a symbol."""
    signal, span = fft.ifft(spectrum)[inner], int(_LEVEL_SYMBOLS * sps)
    powers = spectrum.real**2 + spectrum.imag**2
    for _ in range(_MOST_CARRIERS if powers.max() > _LINE_POWER * powers.sum() else 0):
        rest = _less_strongest_line(signal, 2 * len(spectrum), span)
        if not _ripple(rest, span) < 0.9 * _ripple(signal, span):
            break
        signal = rest
    return signal


def _less_strongest_line(signal: Array, size: int, span: int) -> Array:
    sizes = np.abs(fft.fft(signal, size))
    below, peak, above = sizes.take(int(sizes.argmax()) + np.arange(-1, 2), mode="wrap")
    place = sizes.argmax() + (above - below) / (2 * (2 * peak - below - above) + 1e-30)
    carrier = np.exp(2j * np.pi * place / len(sizes) * np.arange(len(signal)))
    # A slope in the amplitude takes up what the frequency is off by.
    basis = np.array([carrier, carrier * np.linspace(-(3**0.5), 3**0.5, len(signal))])
    analysis = basis.conj() / len(signal)
    rest = signal - (analysis @ signal) @ basis
    for _ in range(3):  # That took some of the signal too, and the envelope shows how much.
        envelope = np.abs(rest) + 1e-30
        radial = rest * (1 - ndimage.uniform_filter1d(envelope, span) / envelope)
        rest = rest - 1.5 * (analysis @ radial) @ basis
    return np.asarray(rest)


def _ripple(signal: Array, span: int) -> float:
    sizes = np.abs(signal)
    ripple = sizes - ndimage.uniform_filter1d(sizes, span)
    return float(ripple @ ripple)
