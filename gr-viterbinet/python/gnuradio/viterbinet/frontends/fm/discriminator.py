"""IQ to FM audio, through a filter that finds the signal's own centre and width.

Steady carriers in that band, and the radio's DC spike, are subtracted first.
FSK has spectral lines of its own, in a preamble or at a whole modulation index, and a notch would
take those too. Its envelope is constant, though. So a line is subtracted only if that steadies the
envelope, and is fitted to steady it most: the constant modulus criterion of Treichler and Agee,
IEEE Trans. Acoustics, Speech and Signal Processing 31(2), 1983.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...base.arrays import Array
from ...base.errors import number
from ...dsp.buffer import SampleBuffer
from ...dsp.spectrum import Band, find_bands, without_lines

_BLOCK_SYMBOLS = 256  # At least. Each block gets its own filter, so longer ones miss short bursts.
_MIN_RATE_HZ, _MIN_SPS = 40e3, 5  # Of the audio: room for the widest deviation.
_WIDTHS = (1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.5, 8, 10, 13, 16)  # In baud rates.
_NARROW = 3  # The first `_NARROW` widths hold one signal at most. Wider ones may hold two.
_POOL = 16  # Bins that are averaged for the search: at most a sixteenth of the baud rate.
_LINE_BINS = 5  # Pooled. A peak that is narrower is a carrier.
_MOST_BANDS = 4
_LEAST_EVIDENCE = 0.05  # Nats a bin: 1.3 dB over the floor. Less is the floor's own ripple.
_OPEN_EYE = 0.4  # A band with this score is surely FSK at the given baud.
_STRENGTH = 0.04  # Added to a band's score for each 10 dB, so that a signal beats its own image.
_DOPPLER_HZ, _DRIFT_HZ = 12e3, 3e3  # From a given offset; and from where it was last seen.

_MOST_CARRIERS = 4  # The radio's DC spike counts as one.
_LINE_POWER = 0.04  # Of the band's, in one bin. A weaker carrier costs less than its removal.
_LEVEL_SYMBOLS = 16  # The envelope's own level is a moving mean, so a burst's edge is no ripple.


class _Passband(NamedTuple):
    centre: int  # In bins from the recording's centre.
    width: int


class Discriminator:
    """A discriminator's noise grows steeply with the band that it is given, so none is spare.

    Of several signals, it takes the one that looks most like 2-FSK at this baud, near `offset` Hz
    if that is given. The output is the frequency over the baud rate, at `sps` samples a symbol.
    """

    def __init__(self, samp_rate: float, baud: float, offset: float | None = None) -> None:
        wanted = max(min(_MIN_RATE_HZ, 200 * baud), _MIN_SPS * baud)
        self._decimation = 1 << (max(int(samp_rate / wanted), 1).bit_length() - 1)
        self.sps, self._baud = samp_rate / self._decimation / baud, baud
        self._size = 1 << int(_BLOCK_SYMBOLS * self.sps).bit_length()
        self._bins_a_baud, self._margin = self._size / self.sps, self._size // 8
        self._input = SampleBuffer(np.zeros(self._margin * self._decimation, np.complex64))
        self._aim, self._reach = 0.0, np.inf  # Over the baud rate: where to look, and how far.
        if offset is not None:
            self._aim = number("the offset", offset, -samp_rate / 2, samp_rate / 2) / baud
            self._reach = max(_DOPPLER_HZ / baud, 1)
        self._band = _Passband(round(self._aim * self._bins_a_baud), int(2 * self._bins_a_baud))

    def push(self, iq: Array) -> Array:
        held, audio, length = self._input, [np.empty(0)], self._size * self._decimation
        held.append(iq)
        while len(held.samples) >= length:
            audio.append(self._demodulate(held.samples[:length]))
            held.forget(held.start + len(audio[-1]) * self._decimation)
        return np.concatenate(audio, dtype=np.float32)

    def flush(self) -> Array:
        owed = len(self._input.samples) // self._decimation - self._margin
        dc = self._input.samples.mean()  # A step from it to zero would spread over the band.
        return self.push(np.full(self._size * self._decimation, dc, np.complex64))[:owed]

    def _demodulate(self, block: Array) -> Array:
        block, edge = block.copy(), len(block) // 16
        ramp = np.sin(np.linspace(0, np.pi / 2, edge, dtype=np.float32)) ** 2
        block[:edge] *= ramp  # Or a strong neighbour would leak all over the band.
        block[-edge:] *= ramp[::-1]
        spectrum = fft.fft(block, overwrite_x=True)
        bands = self._bands(spectrum) or [self._band]
        signals = [self._filtered(spectrum, band) for band in bands]
        choice = self._choose(bands, signals) if len(bands) > 1 or self._reach < np.inf else 0
        if choice is None:
            return self._audio(self._filtered(spectrum, self._band), self._band)
        self._band = bands[choice]
        return self._audio(signals[choice], self._band)

    def _bands(self, spectrum: Array) -> list[_Passband]:
        squares = np.square(spectrum.view(np.float32), dtype=float)
        powers = fft.fftshift(squares.reshape(-1, 2 * _POOL) @ np.ones(2 * _POOL))
        first, per_baud = -len(powers) // 2, self._bins_a_baud / _POOL
        if self._reach < np.inf:
            middle, half = self._aim * per_baud - first, (self._reach + _WIDTHS[-1] / 2) * per_baud
            lowest = max(int(middle - half), 0)
            powers, first = powers[lowest : int(middle + half)], first + lowest
        widths = [int(each * per_baud) for each in _WIDTHS if each < self.sps]
        if len(powers) <= widths[0]:
            return []
        powers = without_lines(powers, _LINE_BINS)
        found = _clear_bands(powers, widths)
        if any(band.width > widths[:_NARROW][-1] for band in found):
            found += _clear_bands(powers, widths[:_NARROW])
        return [_Passband(int(first + one.centre) * _POOL, one.width * _POOL) for one in found]

    def _filtered(self, spectrum: Array, band: _Passband) -> Array:
        """The band about its own centre: the block less its margins, and one sample before."""
        # Flat in the band, and falling to nothing over half a baud rate around its edges.
        half = min(int(band.width / 2 + self._bins_a_baud / 4), self._size // 2 - 1)
        bins = np.arange(-half, half + 1)
        beyond = np.maximum(4 * (np.abs(bins) - band.width / 2) / self._bins_a_baud, -1)
        gains = (1 - np.sin(np.pi / 2 * beyond)) / (2 * self._decimation)
        narrow = np.zeros(self._size, np.complex128)
        narrow[bins] = spectrum.take(bins + band.centre, mode="wrap") * gains
        return without_carriers(narrow, slice(self._margin - 1, -self._margin), self.sps)

    def _audio(self, signal: Array, band: _Passband) -> Array:
        turns = np.angle((signal[1:] * signal[:-1].conj()).astype(np.complex64)) / (2 * np.pi)
        return np.asarray(self.sps * turns + band.centre / self._bins_a_baud)

    def _choose(self, bands: list[_Passband], signals: list[Array]) -> int | None:
        """The band with the best eye among those within reach. Where that lies is noted."""
        options = []
        for index, (band, signal) in enumerate(zip(bands, signals, strict=True)):
            powers = np.abs(signal[1:]) ** 2
            eye, frequency = _eye(self._audio(signal, band), powers, self.sps)
            distance = abs(frequency - self._aim) / self._reach
            if distance < 1:
                score = eye + _STRENGTH * np.log10(powers.sum() + 1e-60)
                options.append((score - distance, eye, frequency, index))
        if not options:
            return None
        _, eye, frequency, index = max(options)
        drift = max(_DRIFT_HZ / self._baud, 1)
        if eye > _OPEN_EYE and self._reach < np.inf and abs(frequency - self._aim) < drift:
            self._aim, self._reach = frequency, drift
        return index


def _clear_bands(powers: Array, widths: list[int]) -> list[Band]:
    bands = find_bands(powers, widths, _MOST_BANDS)
    return [band for band in bands if band.evidence > _LEAST_EVIDENCE * band.width + 1]


def _eye(audio: Array, powers: Array, sps: float) -> tuple[float, float]:
    """How like FSK at this baud the audio is where the signal is strong, and its mean there.

    FSK crosses its mean at whole numbers of symbols apart, and about every other symbol. It scores
    up to 1 for that. Noise and other bauds score under 0.3.
    """
    audio = ndimage.uniform_filter1d(audio, max(round(0.7 * sps), 1))
    weights = ndimage.uniform_filter1d(powers, int(8 * sps)) ** 2 + 1e-60
    weights /= weights.sum()
    audio = audio - (mean := float(weights @ audio))
    places = np.flatnonzero(audio[1:] * audio[:-1] < 0)
    times = (places + audio[places] / (audio[places] - audio[places + 1])) / sps
    weights = sps * weights[places[1:]]  # They add up to the crossings a symbol.
    regularity = weights @ np.cos(2 * np.pi * np.diff(times)) / (weights.sum() + 1e-9)
    return float(regularity * min(weights.sum() / 0.4, 1) ** 3), mean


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
