"""IQ to FM audio, through a filter that finds the signal's own centre and width."""

import numpy as np
from scipy import fft

from ...base.arrays import Array
from ...dsp.spectrum import find_bands
from .tape import tamed

_BLOCK_SYMBOLS = 256  # At least. The filter is chosen anew for each block.
_MIN_RATE_HZ = 40e3  # Doppler at 437 MHz reaches 10 kHz each way.
_MIN_SPS = 5
_WIDTHS = (1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.5, 8, 10, 13, 16)  # In baud rates.


class Discriminator:
    """A discriminator's noise grows steeply with the band that it is given, so none is spare.

    The signal must be the strongest within 20 kHz or 2.5 baud rates of the centre, whichever is
    more. The output is radians a sample, at `samp_rate`.
    """

    def __init__(self, samp_rate: float, baud: float) -> None:
        wanted = max(min(_MIN_RATE_HZ, 200 * baud), _MIN_SPS * baud)
        self._decimation = 1 << (max(int(samp_rate / wanted), 1).bit_length() - 1)
        self.samp_rate = samp_rate / self._decimation
        self._sps = self.samp_rate / baud
        self._size = 1 << int(_BLOCK_SYMBOLS * self._sps).bit_length()
        self._margin = self._size // 8
        self._held: Array = np.zeros(self._margin * self._decimation, np.complex64)

    def push(self, iq: Array) -> Array:
        clean = tamed(np.ascontiguousarray(iq, np.complex64).view(np.float32)).view(np.complex64)
        held, audio = np.concatenate([self._held, clean]), [np.empty(0)]
        while len(held) >= self._size * self._decimation:
            audio.append(self._demodulate(held[: self._size * self._decimation]))
            held = held[len(audio[-1]) * self._decimation :]
        self._held = held
        return np.concatenate(audio).astype(np.float32)

    def flush(self) -> Array:
        owed = len(self._held) // self._decimation - self._margin
        return self.push(np.zeros(self._size * self._decimation, np.complex64))[:owed]

    def _demodulate(self, block: Array) -> Array:
        half = self._size // 2
        spectrum = fft.fft(block)[np.arange(-half, half)].astype(complex)
        centre, width = self._band(np.abs(spectrum) ** 2)
        # Flat in the band, and falling to nothing over half a baud rate around its edges.
        beyond = (np.abs(np.arange(self._size) - centre) - width / 2) * self._sps / self._size
        gains = (1 - np.sin(np.pi / 2 * np.clip(4 * beyond, -1, 1))) / 2
        narrow = fft.ifft(fft.ifftshift(spectrum * gains))[self._margin - 1 : -self._margin]
        # Angles wrap around the band's centre, but the output must not jump when that moves.
        turn = np.pi * (centre - half) / half
        return np.asarray(np.angle(narrow[1:] * narrow[:-1].conj() * np.exp(-1j * turn)) + turn)

    def _band(self, powers: Array) -> tuple[float, float]:
        """The centre and width, in bins, of the band that is least likely to be noise."""
        middle = len(powers) // 2
        powers[middle - 1 : middle + 2] = powers[middle + 2]  # Many radios have a spike at 0 Hz.
        bins_a_baud = len(powers) / self._sps
        bands = find_bands(powers, [int(each * bins_a_baud) for each in _WIDTHS])
        return (bands[0].centre, bands[0].width) if bands else (middle, 2.0 * len(powers))
