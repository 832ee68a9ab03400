"""Stretches of a QPSK link, each with one fault, for the monitor to name."""

import numpy as np
from radio_links import noise, transmit

FRAMES = 9


def stretch(fault, seed=0, code=None):
    """`FRAMES` frames with this fault, at 4 samples a symbol. `noise` is just past the limit."""
    layout = {"data_bytes": 239} if fault == "format" else {}
    frame_format, _, iq = transmit("qpsk", FRAMES, code=code, **layout)
    iq, length, rng = iq / 4, 4 * frame_format.max_symbols, np.random.default_rng(seed)
    times, size, snr_db = np.arange(len(iq)), iq.std(), 20
    gain_db = 6 if code else 0  # What the inner code is worth.
    if fault == "noise":
        snr_db = 6.5 - gain_db
    elif fault == "echoes":
        iq, snr_db = np.convolve(iq, [1, 0, 0, 0, 2, 0, 0, 0, 1])[: len(iq)] / 6**0.5, 9.0
    elif fault == "impulses":
        struck = rng.random(len(iq) // 8 + 1).repeat(8)[: len(iq)] < 0.08
        iq = iq + struck * noise(len(iq), 4 * size, seed + 1)
    elif fault == "fading":
        iq = iq * np.where(times // length % 2, 0.18, 1)
    elif fault == "phase":
        iq = iq * np.exp(1j * rng.normal(0, 0.08, len(iq)).cumsum())
    elif fault == "clock":
        places = np.arange(0, len(iq) - 1, 1.0005)
        iq, snr_db = np.interp(places, times, iq), 7.5
    elif fault == "dropped":
        iq = iq[times // length % 3 != 1]
    elif fault == "silence":
        iq = 0 * iq
    received = iq + noise(len(iq), 2 * size * 10 ** (-snr_db / 20), seed)
    return (received * np.exp(0.02j * np.arange(len(iq)))).astype(np.complex64)
