"""Simulated radio links for tests. The channels are GNU Radio's own blocks."""

from functools import cache

import numpy as np
import pmt
from flowgraphs import receive, run, source, stream, tag
from gnuradio import blocks, channels, gr, pdu, viterbinet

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


def send(frame_format, payloads):
    """The IQ of these PDUs."""
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    lengths = [len(one) for one in payloads]
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    tags = [tag(at, "length", pmt.from_long(n)) for at, n in zip(starts, lengths, strict=True)]
    to_pdus = pdu.tagged_stream_to_pdu(gr.types.byte_t, "length")
    sender = viterbinet.radio_transmitter(frame_format)
    graph.connect(source(np.frombuffer(b"".join(payloads), np.uint8), tags), to_pdus)
    graph.msg_connect(to_pdus, "pdus", sender, "pdus")
    graph.connect(sender, sink)
    run(graph)
    return np.array(sink.data(), np.complex64)


def propagate(iq, *before, snr_db=18, sps=4, taps=ECHOES, offset=0.02, ppm=100, seed=0):
    channel = channels.channel_model(0, offset / sps, 1 + ppm / 1e6, taps)
    received = stream(np.pad(iq, (8, 0)).astype(np.complex64), *before, channel, output="complex64")
    return received + noise(
        len(received), received.std() * np.sqrt(sps) * 10 ** (-snr_db / 20), seed
    )


def noise(count, size=1.0, seed=0):
    parts = np.random.default_rng(seed).normal(0, size / np.sqrt(2), 2 * count)
    return parts.astype(np.float32).view(np.complex64)


def listen(iq, frame_format=None, sps=4, chunk=None, **options):
    """The payloads and the status messages."""
    block = viterbinet.radio_receiver(frame_format, sps, **options)
    return receive(np.asarray(iq, np.complex64), block, chunk)


def tone(frequency, count, sps=4):
    """`frequency` is in cycles a symbol."""
    return np.exp(2j * np.pi * frequency / sps * np.arange(count)).astype(np.complex64)
