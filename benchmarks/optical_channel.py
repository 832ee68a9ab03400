"""An intensity-modulated, directly detected (IM/DD) optical link."""

from dataclasses import dataclass, replace

import numpy as np
from gnuradio.viterbinet.base.arrays import Array, as_samples
from scipy import signal

_OVERSAMPLING = 8  # Samples a symbol inside the simulation: room for the square law's harmonics.
_GUARD_SYMBOLS = 128  # The filters are circular. This keeps the end from leaking into the start.


@dataclass(frozen=True)
class OpticalLink:
    """Driver, modulator, fibre, photodiode, amplifier and sampler, in that order.

    Frequencies are fractions of the baud, and times are in symbols. Noise levels are RMS values in
    a band of half the baud, as fractions of the mean optical power.
    """

    transmitter_band: float = 0.5  # The 3 dB point of a fourth-order Bessel filter.
    receiver_band: float = 0.6  # Likewise.
    depth: float = 0.7  # The power swings by this fraction of its mean, to each side.
    drive: float = 0.5  # A Mach-Zehnder modulator's swing in radians. Near zero it is linear.
    bias: float = 0.0  # Its offset from quadrature, in radians.
    skew: float = 0.0  # How much sooner the highest level comes than the middle, as in a VCSEL.
    chirp: float = 0.0  # The linewidth enhancement factor.
    dispersion: float = 0.0  # The fibre's phase at half the baud, in radians.
    echoes: tuple[tuple[float, float], ...] = ()  # Electrical reflections: (delay, gain).
    droop: float = 0.0  # The corner of the AC coupling.
    compression: float = 0.0  # The amplifier gives tanh(compression * signal).
    intensity_noise: float = 0.0  # It grows with the power.
    thermal_noise: float = 0.03  # It passes the receiver's filter.
    sampler_noise: float = 0.01  # It does not.
    gain_drift: float = 0.0  # The gain swings by this fraction, once in 50,000 symbols.
    clock_offset: float = 0.0  # The fraction by which a symbol is longer than `sps` samples.

    def __call__(self, points: Array, sps: float, rng: np.random.Generator) -> Array:
        """Float32 samples for real constellation points. Symbol t peaks near sample t * sps."""
        levels = (points - (points.max() + points.min()) / 2) / (np.ptp(points) / 2)
        padding = _GUARD_SYMBOLS + -len(points) % 1024
        drive = np.pad(levels, (0, padding)).repeat(_OVERSAMPLING)
        times = np.arange(len(drive)) / _OVERSAMPLING
        frequencies = np.fft.rfftfreq(len(drive), 1 / _OVERSAMPLING)

        drive = _filter(drive, _bessel(frequencies, self.transmitter_band))
        swing = (np.sin(self.drive * drive + self.bias) - np.sin(self.bias)) / np.sin(self.drive)
        power = (1 + self.depth * np.interp(times + self.skew * swing, times, swing)).clip(0.02)
        fibre = np.exp(4j * self.dispersion * np.fft.fftfreq(len(drive), 1 / _OVERSAMPLING) ** 2)
        power = abs(np.fft.ifft(np.fft.fft(power ** (0.5 + 0.5j * self.chirp)) * fibre)) ** 2

        noise = np.hypot(self.intensity_noise * power, self.thermal_noise)
        current = power - power.mean() + rng.normal(0, noise * _OVERSAMPLING**0.5)
        response = _bessel(frequencies, self.receiver_band)
        response *= 1 + sum(
            gain * np.exp(-2j * np.pi * delay * frequencies) for delay, gain in self.echoes
        )
        response *= frequencies / (frequencies - 1j * self.droop + 1e-30)
        voltage = _filter(current, response)
        if self.compression:
            voltage = np.tanh(self.compression * voltage) / self.compression
        voltage *= 1 + self.gain_drift * np.sin(2 * np.pi * times / 50_000)

        step = 1 / (sps * (1 + self.clock_offset))
        instants = 0.5 + step * np.arange(round(len(points) / step))
        sampled = np.interp(instants, times, voltage)
        return as_samples(rng.normal(sampled, self.sampler_noise * sps**0.5))

    def noisier(self, factor: float) -> "OpticalLink":
        """The same link with every noise multiplied."""
        names = ("intensity_noise", "thermal_noise", "sampler_noise")
        return replace(self, **{name: factor * getattr(self, name) for name in names})


def _bessel(frequencies: Array, band: float) -> Array:
    """The response, less its delay at DC."""
    top, bottom = signal.bessel(4, 1, analog=True, norm="mag")
    place = 1j * frequencies / band
    return top[0] / np.polyval(bottom, place) * np.exp(place * bottom[-2] / bottom[-1])


def _filter(values: Array, response: Array) -> Array:
    return np.fft.irfft(np.fft.rfft(values) * response, len(values))
