"""Bursts as a user's own link would deliver them to `equalizer`."""

from typing import NamedTuple

import numpy as np
from gnuradio import digital
from gnuradio.viterbinet.dsp.resampler import root_raised_cosine

ECHOES = [1, 0.9j, -0.5]
OBJECTS = {
    "bpsk": digital.constellation_bpsk,
    "qpsk": digital.constellation_qpsk,  # Its points have a power of four.
    "8psk": digital.constellation_8psk,
    "16qam": digital.constellation_16qam,
}


class Bursts(NamedTuple):
    samples: np.ndarray
    starts: np.ndarray  # In symbols.
    payloads: np.ndarray  # Indices: shape (bursts, symbols).
    training: np.ndarray
    points: np.ndarray

    def errors(self, soft, starts=None):
        """Each burst's wrong payload symbols, if its first training symbol is at its start."""
        first = np.array(self.starts if starts is None else starts) + len(self.training)
        found = soft[first[:, None] + np.arange(self.payloads.shape[1])]
        return (abs(found[..., None] - self.points).argmin(axis=-1) != self.payloads).sum(axis=1)


def bursts(
    name="qpsk",
    snr_db=20,
    taps=ECHOES,
    count=12,
    payload=300,
    gap=0,
    sps=1,
    offset=0.0,
    training=64,
    amplifier=None,
    hops=False,
    inner=False,
    payloads=None,
    seed=0,
):
    """`taps` are a symbol apart: a list, or a function of a burst's number and its symbols' times.

    With `sps` above one, the pulse is a root raised cosine, and its matched filter is applied.
    `offset` is in cycles a symbol. With `hops`, each burst has a gain and phase of its own.
    With `inner`, the training sequence has only the four weakest points.
    """
    rng, points = np.random.default_rng(seed), np.array(OBJECTS[name]().points())
    known = rng.choice(points[np.argsort(abs(points))[:4]] if inner else points, training)
    if payloads is None:
        payloads = rng.integers(len(points), size=(count, payload))
    count, payload = payloads.shape
    length, power = training + payload, np.mean(abs(points) ** 2)
    starts = 40 + np.arange(count) * (length + gap)
    signal = np.zeros(starts[-1] + length + 40, complex)
    for number, start in enumerate(starts):
        sent = np.concatenate([known, points[payloads[number]]]) / np.sqrt(power)
        sent = amplifier(sent) if amplifier else sent
        sent = sent * (rng.uniform(1, 2) * np.exp(2j * np.pi * rng.random()) if hops else 1)
        paths = taps(number, start + np.arange(length)) if callable(taps) else taps
        size = np.sqrt(sum(np.mean(abs(np.array(path)) ** 2) for path in paths))
        for delay, path in enumerate(paths):
            signal[start + delay : start + delay + length] += path / size * sent
    pulse = root_raised_cosine(np.arange(-6 * sps, 6 * sps + 1) / sps, 0.35) / np.sqrt(sps)
    if sps > 1:
        signal = np.convolve(np.kron(signal, np.eye(sps)[0]), pulse, "same")
    signal *= np.exp(2j * np.pi * offset * np.arange(len(signal)) / sps)
    signal += rng.normal(size=(len(signal), 2)) @ [1, 1j] * np.sqrt(10 ** (-snr_db / 10) / 2)
    signal = np.convolve(signal, pulse, "same") if sps > 1 else signal
    return Bursts(signal.astype(np.complex64), starts, payloads, known, points)
