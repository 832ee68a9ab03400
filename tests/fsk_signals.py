"""Simulated FSK passes and poor audio paths, for the satellite tests and benchmark."""

import numpy as np
from gnuradio.viterbinet.frontends.fm.front_end import FmFrontEnd
from gnuradio.viterbinet.receiving.loop import Receiver
from gnuradio.viterbinet.receiving.settings import Settings
from gnuradio.viterbinet.receiving.trainer import Trainer
from scipy import ndimage, signal

FINE = 16  # Samples a symbol at which pulses are shaped.


def transmission(frame_format, payloads, preamble=64):
    """Symbols of frames back to back, between runs of 0101."""
    idle = np.arange(preamble, dtype=np.uint8) % 2
    return np.concatenate([idle, *map(frame_format.encode, payloads), idle[:16]])


def frequency(bursts, sps, gap=1500, bt=0.5):
    """The frequency from -1 to 1 and whether the sender is on, at `sps` samples a symbol."""
    off = np.zeros(gap)
    levels = np.concatenate([off, *(part for burst in bursts for part in (2.0 * burst - 1, off))])
    square = levels.repeat(FINE)
    shaped = ndimage.gaussian_filter1d(square, FINE * np.sqrt(np.log(2)) / (2 * np.pi * bt))
    places = np.arange(0, len(square) - 1, FINE / sps)
    return np.interp(places, np.arange(len(square)), shaped), square[places.astype(int)] != 0


def iq(bursts, sps, rng, ebn0_db=25, index=0.67, carrier=(0, 0), **shape):
    """FSK in white noise. `carrier` is the first and last offset, as fractions of the baud rate."""
    swing, on = frequency(bursts, sps, **shape)
    cycles = np.cumsum(index / 2 * swing + np.linspace(*carrier, len(swing))) / sps
    noise = rng.standard_normal(2 * len(on)).view(complex) * np.sqrt(sps / 2 / 10 ** (ebn0_db / 10))
    return (on * np.exp(2j * np.pi * cycles) + noise).astype(np.complex64)


def fm_audio(bursts, samp_rate, baud, rng, **options):
    """What an FM receiver two baud rates wide makes of `iq`: loud noise between the bursts."""
    factor = int(np.ceil(5 * baud / samp_rate))
    sps = factor * samp_rate / baud
    taps = signal.firwin(int(6 * sps) | 1, 1, fs=sps)
    narrow = signal.oaconvolve(iq(bursts, sps, rng, **options), taps, "same")
    audio = np.angle(narrow[1:] * narrow[:-1].conj()) * sps / 20
    return signal.resample_poly(audio, 1, factor).astype(np.float32)


def lowpass(audio, sps, corner=0.3125):
    return signal.lfilter(*signal.butter(4, corner, fs=sps), audio)


def deemphasis(audio, sps, corner=0.11):
    pole = np.exp(-2 * np.pi * corner / sps)
    return signal.lfilter([1 - pole], [1, -pole], audio)


def echo(audio, sps, gain=0.8, symbols=1):
    return audio + gain * np.pad(audio, (round(symbols * sps), 0))[: len(audio)]


def ac_coupling(audio, sps, corner=0.01):
    return signal.lfilter(*signal.butter(1, corner, "highpass", fs=sps), audio)


POOR_PATHS = {"lowpass": lowpass, "deemphasis": deemphasis, "echo": echo}


def with_noise(audio, rng, level=0.1):
    """Add white noise at a fraction of the audio's RMS."""
    noise = level * np.sqrt(np.mean(audio**2)) * rng.standard_normal(len(audio))
    return (audio + noise).astype(np.float32)


def receive(samples, frame_format, samp_rate=48000, baud=9600, cuts=(), offset=None):
    """The payloads that the receive loop gets behind the FM front end."""
    sample_type = "complex" if np.iscomplexobj(samples) else "float"
    front_end = FmFrontEnd(frame_format, samp_rate, baud, sample_type, offset)
    receiver = Receiver(Settings(front_end.format), Trainer(), front_end=front_end)
    reports = [report for part in np.split(samples, cuts) for report in receiver.push(part)]
    frames = (report.outcome.frame for report in (*reports, *receiver.flush()))
    return [frame.payload for frame in frames if frame]
