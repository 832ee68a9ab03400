"""Measuring a symbol rate blindly, from the spectral line of the signal's squared magnitude.

See Gardner, "Signal interception: a unifying theoretical framework for feature detection", IEEE
Trans. Communications 36(8), 1988. The line comes from the excess bandwidth, so it serves
pulse-shaped PSK and QAM as IQ, at any carrier offset, and FSK after a discriminator.
"""

import numpy as np
from scipy import fft, ndimage

from ..base.arrays import Array

_SEGMENT_SYMBOLS = 64  # At the lowest rate. With fewer, the line would merge with those of bursts.
_SHORTEST_SEGMENT, _LEAST_SAMPLES = 4096, 256
_LOWEST_BIN = 8  # Below it lies the window's own spectrum.
_FLOOR_BINS = 65  # A line's surroundings. Fewer give a noisy floor, and more miss its slope.
_LEAST_EVIDENCE = 25.0  # Nats. Noise reaches about the logarithm of the number of bins.
_LEAST_HEIGHT = 1.5  # Over the floor. A long average would otherwise take a broad hump for a line.
_HARMONIC_RATIO = 0.1  # A line at a whole fraction of the best, this strong, is the true rate.


def measure_baud(samples: Array, lowest: float = 1 / 256, highest: float = 0.55) -> float | None:
    """Symbols a sample, or None if no rate stands out. A few thousand symbols are enough.

    Args:
        samples: Real or complex: shape (N,), or (excerpts, N). It costs about twenty FFTs.
        lowest: The least rate to look for, in symbols a sample.
        highest: The greatest, below one.
    """
    rows = np.atleast_2d(np.where(np.abs(samples) < 1e15, samples, 0))
    size = min(max(int(_SEGMENT_SYMBOLS / lowest), _SHORTEST_SEGMENT), rows.shape[1])
    if size < _LEAST_SAMPLES:
        return None
    size = 1 << size.bit_length() - 1
    rows = rows[:, : rows.shape[1] // size * size].reshape(-1, size)
    rows = rows - rows.mean(axis=1, keepdims=True)
    rows = rows[rows.any(axis=1)]
    if not len(rows):
        return None
    # An FM receiver's noise between bursts is louder than they are, so the level is evened out.
    powers = ndimage.uniform_filter1d(np.abs(rows).astype(float) ** 2, size // 16)
    rows = rows * np.sqrt(np.hanning(size) / (powers + 1e-6 * powers.max(axis=1, keepdims=True)))
    spectra = fft.fftshift(fft.fft(rows.astype(np.complex64)), axes=1)
    lines = [_lines(spectra * weights) for weights in _filters(spectra)]
    for evidence in lines:
        evidence[: max(int(lowest * size), _LOWEST_BIN)] = evidence[int(highest * size) + 2 :] = 0
    evidence = max(lines, key=np.max)
    best = int(evidence.argmax())
    if evidence[best] < _LEAST_EVIDENCE:
        return None
    least = max(_LEAST_EVIDENCE, _HARMONIC_RATIO * evidence[best])
    rate = _centroid(evidence, best)
    harmonic = max(k for k in range(1, 9) if k == 1 or evidence[round(rate / k)] >= least)
    return rate / harmonic / size


def _filters(spectra: Array) -> list[Array]:
    """Gains that may bring the line out: whitening, and Wiener filters for a band in noise."""
    powers = (np.abs(spectra) ** 2).mean(axis=0)
    smooth = ndimage.median_filter(powers, 33, mode="wrap")
    smooth += 1e-6 * smooth.max() + 1e-20
    # The beats of steady tones would be lines too.
    no_tones = ndimage.minimum_filter1d(powers < (3 + 12 / len(spectra)) * smooth, 17)
    smooth = ndimage.uniform_filter1d(smooth, 17, mode="wrap")
    floor = np.quantile(smooth, 0.2)
    signal = np.maximum(smooth - 1.2 * floor, 0)
    gains = [1 / np.sqrt(smooth + smooth.max() / 100)]
    if signal.max() > floor:
        gains += [np.sqrt(signal) / (smooth + knee) for knee in (signal.max() / 8, 0)]
    return [(no_tones * each).astype(np.float32) for each in gains]


def _lines(spectra: Array) -> Array:
    """For each bin up to the sample rate, the log-likelihood ratio of a line there, in nats."""
    count, size = spectra.shape
    squares = np.abs(fft.ifft(spectra, 2 * size)) ** 2  # At twice the rate, nothing aliases.
    powers = np.abs(fft.rfft(squares / (squares.mean(axis=1, keepdims=True) + 1e-30))) ** 2
    powers[:, :_LOWEST_BIN] = 0
    powers = (powers / (powers.mean(axis=1, keepdims=True) + 1e-30)).mean(axis=0)
    floor = ndimage.median_filter(powers, _FLOOR_BINS) / (1 - 0.31 / count)  # As a mean.
    heights = np.maximum(powers / (floor + 1e-3), 1)
    return np.where(heights > _LEAST_HEIGHT, count * (heights - 1 - np.log(heights)), 0)


def _centroid(evidence: Array, peak: int) -> float:
    near = evidence[peak - 1 : peak + 2]
    return peak + float(near @ np.arange(-1, len(near) - 1) / near.sum())
