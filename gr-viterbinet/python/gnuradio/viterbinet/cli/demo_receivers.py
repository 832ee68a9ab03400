"""The demo's flowgraphs. Only gr-trellis is told anything of the channel, such as its memory."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from gnuradio import blocks, gr

from ..base.arrays import Array
from ..blocks import loop_messages
from ..blocks.frame_decoder import frame_decoder
from ..blocks.frame_encoder import frame_encoder
from ..blocks.isi_channel import isi_channel
from ..blocks.likelihood import likelihood
from ..blocks.meta_trainer import meta_trainer
from ..blocks.trellis_detector import trellis_detector
from ..channels.taps import fading_taps
from .demo_trellis import FORMAT, cauchy, clipped, least_squares, robust_receiver, told
from .flowgraph import run_flowgraph

_LENGTH = FORMAT.max_symbols


class Errors(NamedTuple):
    delivered: int
    wrong_bytes: Array  # For each frame, before decoding. NaN where a frame was not even found.


def gaussian(frames: int, snr_db: float, seed: int) -> Iterator[tuple[str, Errors]]:
    samples, sent = _transmit(frames, snr_db, "gaussian", seed)
    rows, gains = samples.reshape(sent.shape), 10 ** (snr_db / 20) * fading_taps(frames)
    yield "ViterbiNet, online", _viterbinet(samples, sent, "soft")
    yield "ViterbiNet, trained once", _viterbinet(samples, sent, "off")
    for name, taps in (("the first frame's", gains[[0] * frames]), ("every frame's", gains)):
        yield f"gr-trellis, told {name} taps", _classical(map(told, rows, taps), sent)
    yield "gr-trellis, taps from each preamble", _classical(map(least_squares, rows), sent)


def impulsive(frames: int, snr_db: float, seed: int) -> Iterator[tuple[str, Errors]]:
    samples, sent = _transmit(frames, snr_db, "stable", seed)
    rows = samples.reshape(sent.shape)
    yield "ViterbiNet, online", _viterbinet(samples, sent, "soft")
    for name, metric in (("clipping", clipped), ("a Cauchy metric", cauchy)):
        answers = (robust_receiver(row, metric) for row in rows)
        yield f"gr-trellis, robust taps and {name}", _classical(answers, sent)


def _transmit(frames: int, snr_db: float, noise: str, seed: int) -> tuple[Array, Array]:
    """The samples, and the sent symbols of shape (frames, symbols)."""
    data = np.random.default_rng(seed).integers(256, size=frames * FORMAT.payload_bytes)
    graph, samples, points = gr.top_block(), blocks.vector_sink_f(), blocks.vector_sink_f()
    encoder = frame_encoder(source="stream")
    channel = isi_channel("fading", snr_db, noise, block_symbols=_LENGTH, seed=seed)
    graph.connect(blocks.vector_source_b(data.tolist()), encoder, channel, samples)
    graph.connect(encoder, points)
    run_flowgraph(graph, [encoder, channel])
    return np.array(samples.data()), (np.array(points.data()) > 0).reshape(-1, _LENGTH)


def _viterbinet(samples: Array, sent: Array, tracking: str) -> Errors:
    graph, outcomes = gr.top_block(), blocks.message_debug()
    costs, detector = likelihood(tracking=tracking), trellis_detector()
    decoder, trainer = frame_decoder(), meta_trainer()
    graph.connect(blocks.vector_source_f(samples.tolist()), costs, detector, decoder)
    graph.msg_connect(decoder, "frames", trainer, "frames")
    graph.msg_connect(trainer, "model", costs, "model")
    graph.msg_connect(decoder, "frames", outcomes, "store")
    run_flowgraph(graph, [costs, detector, decoder, trainer])
    wrong_bytes, delivered = np.full(len(sent), np.nan), 0
    for index in range(outcomes.num_messages()):
        outcome, _ = loop_messages.read_outcome(outcomes.get_message(index))
        frame = min(round(outcome.attempt.capture.offset / _LENGTH), len(sent) - 1)
        wrong_bytes[frame] = _wrong_bytes(outcome.decisions, sent[frame])
        delivered += outcome.frame is not None
    return Errors(delivered, wrong_bytes)


def _classical(answers: Iterable[tuple[Array, bool]], sent: Array) -> Errors:
    decisions, delivered = zip(*answers, strict=True)
    return Errors(sum(delivered), np.array(list(map(_wrong_bytes, decisions, sent))))


def _wrong_bytes(decisions: Array, sent: Array) -> int:
    body = slice(len(FORMAT.preamble), _LENGTH - FORMAT.tail_symbols)
    return np.count_nonzero(np.packbits(decisions[body] != sent[body]))
