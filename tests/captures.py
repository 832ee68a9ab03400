"""Seeded captures at any number of samples a symbol, with the faults of a laboratory."""

import numpy as np
from gnuradio.viterbinet import Trellis

_REACH = 6


def capture(count, constellation, sps, snr_db, taps=(1,), timing=0.0, seed=0):
    """Samples and symbols. Symbol t's raised-cosine pulse peaks at time t + `timing`.

    `taps` is one response, or two between which the channel moves over the capture. `timing` is in
    symbols, and may be a function of the time. `snr_db` is each sample's.
    """
    rng, points = np.random.default_rng(seed), Trellis.of(constellation, 1).constellation.points
    symbols = rng.integers(len(points), size=count).astype(np.uint8)
    ends = [np.convolve(points[symbols], one)[:count] for one in np.atleast_2d(taps)]
    sent = ends[0] + np.linspace(0, 1, count) * (ends[-1] - ends[0])
    times = np.arange(round(count * sps)) / sps
    times = times - (timing(times) if callable(timing) else timing)
    nearest, padded = np.round(times).astype(int), np.pad(sent, 1)
    clean = sum(
        padded[(nearest + lag + 1).clip(0, count + 1)] * _pulse(times - nearest - lag)
        for lag in range(-_REACH, _REACH + 1)
    )
    axes = 1 + np.iscomplexobj(clean)
    noise = rng.normal(size=(len(clean), axes)) @ [1, 1j][:axes] / axes**0.5
    samples = clean + clean.std() * 10 ** (-snr_db / 20) * noise
    return samples.astype(np.complex64 if axes == 2 else np.float32), symbols


def _pulse(times, rolloff=0.5):
    flanks = np.sinc(rolloff * times + 0.5) + np.sinc(rolloff * times - 0.5)
    return np.sinc(times) * flanks * np.pi / 4


def errors(detected, symbols, start=0):
    """Less the last symbols, which a clock offset can push out of the capture."""
    end = min(len(detected), len(symbols)) - 20
    return int(np.count_nonzero(detected[start:end] != symbols[start:end]))
