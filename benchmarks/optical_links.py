"""Simulated optical links. Each of `LINKS` is (constellation, samples a symbol, link)."""

from dataclasses import dataclass

import numpy as np
from gnuradio.viterbinet.base.arrays import Array
from optical_channel import OpticalLink

_TAIL = ((7.3, 0.06), (19.6, -0.04), (33.1, 0.03), (61.4, 0.025))
_CABLE = tuple((delay, 0.12 / delay**1.2) for delay in range(1, 90))  # The skin effect's tail.


@dataclass(frozen=True)
class ImddTask:
    """A task of the public IM/DD benchmark, from its parameters: github.com/imdd-task/imdd-task."""

    levels: tuple[float, ...]  # Of the optical field, before the bias.
    bias: float
    gigabaud: float
    nanometres: float
    picoseconds_a_nanometre: float  # The whole fibre's dispersion.

    def __call__(self, symbols: Array, rng: np.random.Generator) -> Array:
        """One sample for each 4-PAM index, with the noise at -20 dB."""
        sps, rolloff = 3, 0.2
        frequencies = np.fft.fftfreq(sps * len(symbols), 1 / sps)  # Over the baud.
        into_edge = ((abs(frequencies) - (1 - rolloff) / 2) / rolloff).clip(0, 1)
        root_raised_cosine = np.sqrt((1 + np.cos(np.pi * into_edge)) / 2)
        pulses = np.tile(np.fft.fft(np.take(self.levels, symbols)), sps) * root_raised_cosine
        field = np.fft.ifft(pulses).real + self.bias
        spread = self.picoseconds_a_nanometre * (self.nanometres * self.gigabaud) ** 2 / 3e11
        spectrum = np.fft.fft(field) * np.exp(1j * np.pi * spread * frequencies**2)
        current = abs(np.fft.ifft(spectrum)) ** 2 / np.mean(field**2)
        current += 0.1 * rng.standard_normal(len(current))
        return np.fft.ifft(np.fft.fft(current) * root_raised_cosine).real[::sps]


def gray_ber(found: Array, sent: Array) -> float:
    """Of 4-PAM indices."""
    wrong = (found ^ found >> 1) ^ (sent ^ sent >> 1)
    return float(np.mean((wrong & 1) + (wrong >> 1))) / 2


IMDD_TASKS = {
    "lcd": ImddTask((-3, -1, 1, 3), 2.25, 112, 1270, -20),
    "ssmf": ImddTask((0, 1, 2**0.5, 3**0.5), 0.25, 50, 1550, -85),
}

LINKS = {
    "narrow-pam2": ("bpsk", 1, OpticalLink(0.22, 0.3, drive=1.0, skew=0.1).noisier(4)),
    "dispersed-pam2": ("bpsk", 2, OpticalLink(chirp=1.5, dispersion=1.2, depth=0.8).noisier(6)),
    "vcsel-pam4": (
        "4pam",
        2,
        OpticalLink(
            0.35, 0.45, skew=0.18, bias=0.25, intensity_noise=0.02, echoes=_TAIL[:2]
        ).noisier(1.7),
    ),
    "modulator-pam4": (
        "4pam",
        1,
        OpticalLink(0.3, 0.4, drive=1.2, bias=0.15, echoes=_TAIL, droop=5e-4).noisier(1.5),
    ),
    "dispersed-pam4": (
        "4pam",
        2,
        OpticalLink(chirp=0.5, dispersion=0.9, echoes=_TAIL, gain_drift=0.03).noisier(1.5),
    ),
    "linear-pam4": ("4pam", 2, OpticalLink(0.28, 0.35, drive=0.1, echoes=_TAIL).noisier(1.6)),
    "noisy-pam4": ("4pam", 1, OpticalLink(0.3, 0.4, drive=0.8, skew=0.08).noisier(3.5)),
    "compressed-pam8": (
        "8pam",
        2,
        OpticalLink(
            0.4,
            0.5,
            compression=1.2,
            skew=0.06,
            intensity_noise=0.01,
            echoes=_TAIL,
            clock_offset=2e-5,
        ).noisier(0.8),
    ),
    "mild-pam8": ("8pam", 1, OpticalLink(0.4, 0.5, drive=0.6, bias=0.1, droop=1e-3).noisier(0.9)),
    "overdriven-pam4": (
        "4pam",
        1,
        OpticalLink(0.33, 0.5, drive=1.3, bias=0.2, skew=0.25, compression=1, echoes=_TAIL).noisier(
            1.2
        ),
    ),
    "long-fibre-pam4": (
        "4pam",
        2,
        OpticalLink(depth=0.85, drive=1, chirp=1, dispersion=1.5, skew=0.1, echoes=_TAIL).noisier(
            1.4
        ),
    ),
    "cable-pam8": (
        "8pam",
        1,
        OpticalLink(0.3, 0.45, drive=0.8, skew=0.05, echoes=_CABLE, intensity_noise=0.015).noisier(
            0.55
        ),
    ),
    "starved-pam4": (
        "4pam",
        2,
        OpticalLink(0.17, 0.25, drive=0.9, bias=0.1, echoes=_CABLE).noisier(1.0),
    ),
    "chirped-pam16": (
        "16pam",
        2,
        OpticalLink(
            drive=0.7, chirp=1, dispersion=0.15, skew=0.04, intensity_noise=0.015, echoes=_TAIL
        ).noisier(0.45),
    ),
}
