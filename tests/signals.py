"""Seeded test signals."""

import numpy as np
from gnuradio import viterbinet
from gnuradio.viterbinet.channels import IsiChannel, fading_taps

TAPS = np.exp(-0.5 * np.arange(4))


def labelled(count, taps=TAPS, snr_db=8, noise="gaussian", constellation="bpsk", seed=0):
    """Samples and the symbols that made them."""
    points = viterbinet.Trellis.of(constellation, 1).constellation.points
    symbols = np.random.default_rng([seed, 1]).integers(len(points), size=count).astype(np.uint8)
    return IsiChannel(taps, snr_db, noise, seed=seed)(points[symbols]), symbols


def transmission(frames, taps=None, snr_db=12, noise="gaussian", frame_format=None, seed=0):
    """Samples and their payloads. Each row of taps holds for one frame."""
    frame_format, rng = frame_format or viterbinet.LinkFormat(), np.random.default_rng([seed, 2])
    payloads = [rng.bytes(frame_format.payload_bytes) for _ in range(frames)]
    symbols = np.concatenate([frame_format.encode(payload) for payload in payloads])
    taps = fading_taps(frames) if taps is None else taps
    channel = IsiChannel(taps, snr_db, noise, frame_format.max_symbols, seed)
    return channel(frame_format.constellation.points[symbols]), payloads


def pieces(values, rng):
    """Cut at random, into empty and single pieces too."""
    cuts = np.sort(rng.integers(len(values) + 1, size=12))
    return np.split(values, np.sort([*cuts, cuts[0], min(cuts[3] + 1, len(values))]))


def ser(decisions, symbols):
    assert len(decisions) == len(symbols)
    return np.mean(decisions != symbols)
