"""Finding steady carriers in a wider signal, so that they can be subtracted."""

import math

import numpy as np
from scipy import fft

from ..base.arrays import Array

_MAX_TONES = 4
_SEARCHED = 1024  # Samples. Twice as many would find tones 3 dB weaker, in twice the time.
_NEARBY = 32  # Bins on each side whose upper quartile gives the level around a tone.
# A tone's energy over that level, in the search and then in all the samples. Lower takes the peaks
# of a multipath spectrum for tones.
_CLEAR_LINE = 22
_PADDING = 4  # Of the transform that measures the frequency.
_SAMPLES_AN_ORDER = 64  # For each cosine in the envelope, at least. More cosines eat the signal.
_WORTH_AN_ORDER = 2.5  # A cosine's power over the level around. Akaike's criterion has 2.


def remove_tones(planar: Array) -> list[Array]:
    """Subtract each tone from planar I/Q, in place. Returns them: complex, of shape (N,) each.

    A tone's amplitude and phase may wander, so drift and phase noise go with it.
    """
    tones: list[Array] = []
    while len(tones) < _MAX_TONES and (found := _strongest_line(planar)):
        tone = _fit(planar[0] + 1j * planar[1], *found)
        if np.vdot(tone, tone).real < _CLEAR_LINE * found[1]:
            break
        planar[0] -= tone.real
        planar[1] -= tone.imag
        tones.append(tone)
    return tones


def _strongest_line(planar: Array) -> tuple[float, float] | None:
    """Its frequency in cycles a sample, and the power density around it."""
    count = min(planar.shape[1], _SEARCHED)
    first = (planar.shape[1] - count) // 2
    samples = np.zeros(_SEARCHED, np.complex64)
    samples.real[:count], samples.imag[:count] = planar[:, first : first + count]
    sizes = abs(fft.fft(samples, overwrite_x=True))
    peak = int(sizes.argmax())
    nearby = sizes.take(np.arange(peak - _NEARBY, peak + _NEARBY + 1), mode="wrap")
    nearby.sort()
    level = float(nearby[3 * _NEARBY // 2]) ** 2 / math.log(4)
    if float(sizes[peak]) ** 2 <= _CLEAR_LINE * level:
        return None
    return peak / _SEARCHED, level / count


def _fit(samples: Array, frequency: float, density: float) -> Array:
    """The periodogram's peak near `frequency`, times an envelope of as many cosines as pay."""
    size = fft.next_fast_len(_PADDING * len(samples))
    reach = size // _SEARCHED + 2
    bins = round(frequency * size) + np.arange(-reach, reach + 1)
    sizes = abs(fft.fft(samples, size).take(bins, mode="wrap")).astype(float)
    best = int(sizes[1:-1].argmax()) + 1
    below, peak, above = sizes[best - 1 : best + 2]
    shift = (above - below) / max(2 * (2 * peak - below - above), abs(above - below), 1e-30)
    carrier = np.exp(2j * np.pi * (bins[best] + shift) / size * np.arange(len(samples)))
    cosines = fft.dct(samples * carrier.conj(), norm="ortho")
    gains = abs(cosines[: len(samples) // _SAMPLES_AN_ORDER + 1]) ** 2 - _WORTH_AN_ORDER * density
    cosines[gains.cumsum().argmax() + 1 :] = 0
    return np.asarray(carrier * fft.idct(cosines, norm="ortho"))
