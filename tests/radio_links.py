"""Simulated radio links for tests. The channels are GNU Radio's own blocks."""

from functools import cache

import numpy as np
from flowgraphs import receive, stream
from gnuradio import channels, viterbinet

ECHOES = [1, 0, 0, 0, 0, 0.7j, 0, 0, 0, 0, -0.35]  # After 1.25 and 2.5 symbols, at sps 4.


@cache
def transmit(constellation="bpsk", frames=8, sps=4, **layout):
    """The format, the payloads and their IQ."""
    frame_format = viterbinet.LinkFormat(constellation, **layout)
    shape = (frames, frame_format.payload_bytes)
    data = np.random.default_rng(frames).integers(256, size=shape, dtype=np.uint8)
    sender = viterbinet.radio_transmitter(frame_format, sps, source="stream")
    iq = stream(data.ravel(), sender, output="complex64")
    iq.flags.writeable = False
    return frame_format, [row.tobytes() for row in data], iq


def propagate(iq, *before, snr_db=18, sps=4, taps=ECHOES, offset=0.02, ppm=100, seed=0):
    channel = channels.channel_model(0, offset / sps, 1 + ppm / 1e6, taps)
    heard = stream(np.pad(iq, (8, 0)).astype(np.complex64), *before, channel, output="complex64")
    return heard + noise(len(heard), heard.std() * np.sqrt(sps) * 10 ** (-snr_db / 20), seed)


def noise(count, size=1.0, seed=0):
    parts = np.random.default_rng(seed).normal(0, size / np.sqrt(2), 2 * count)
    return parts.astype(np.float32).view(np.complex64)


def listen(iq, frame_format=None, sps=4, chunk=None, likelihood="linear", **options):
    """The payloads and the status messages. A linear likelihood keeps torch out, and is quick."""
    block = viterbinet.radio_receiver(frame_format, sps, likelihood=likelihood, **options)
    return receive(np.asarray(iq, np.complex64), block, chunk)
