"""The demo's flowgraphs. Only the gr-trellis receivers are told anything of the channel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gnuradio import blocks, digital, gr, trellis

from ..base.arrays import Array
from ..blocks import loop_messages
from ..blocks.frame_decoder import frame_decoder
from ..blocks.frame_encoder import frame_encoder
from ..blocks.isi_channel import isi_channel
from ..blocks.likelihood import likelihood
from ..blocks.meta_trainer import meta_trainer
from ..blocks.trellis_detector import trellis_detector
from ..channels.taps import fading_taps
from ..framing.link import LinkFormat
from ..trellis.structure import Trellis
from .flowgraph import run_flowgraph

_FORMAT = LinkFormat()
_TRELLIS = Trellis.of("bpsk", 4)
_LENGTH = _FORMAT.max_symbols


class Errors(NamedTuple):
    delivered: int
    wrong_bytes: Array  # For each frame, before decoding. NaN where a frame was not even found.


def compare(frames: int, snr_db: float, seed: int) -> Iterator[tuple[str, Errors]]:
    data = np.random.default_rng(seed).integers(256, size=frames * _FORMAT.payload_bytes)
    samples, sent = _transmit(data, snr_db, seed)
    gains = 10 ** (snr_db / 20) * fading_taps(frames)
    yield "ViterbiNet, online", _viterbinet(samples, sent, "soft")
    yield "ViterbiNet, trained once", _viterbinet(samples, sent, "off")
    yield "gr-trellis, told the first frame's taps", _told(samples, sent, gains[[0] * frames])
    yield "gr-trellis, told every frame's taps", _told(samples, sent, gains)


def _transmit(data: Array, snr_db: float, seed: int) -> tuple[Array, Array]:
    """The samples, and the sent symbols of shape (frames, symbols)."""
    graph, samples, points = gr.top_block(), blocks.vector_sink_f(), blocks.vector_sink_f()
    encoder = frame_encoder(source="stream")
    channel = isi_channel("fading", snr_db, block_symbols=_LENGTH, seed=seed)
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


def _told(samples: Array, sent: Array, gains: Array) -> Errors:
    """gr-trellis's Viterbi decoder, on Euclidean costs for each frame's row of `gains`."""
    means = gains @ _TRELLIS.branch_points.T
    wrong_bytes, delivered = [], 0
    machine = trellis.fsm(_TRELLIS.order, _TRELLIS.memory)
    for frame, heard in enumerate(samples.reshape(sent.shape)):
        graph, sink = gr.top_block(), blocks.vector_sink_b()
        viterbi = trellis.viterbi_combined_fb(
            machine, _LENGTH, -1, -1, 1, means[frame].tolist(), digital.TRELLIS_EUCLIDEAN
        )
        graph.connect(blocks.vector_source_f(heard.tolist()), viterbi, sink)
        graph.run()
        decisions = np.array(sink.data(), np.uint8)
        wrong_bytes.append(_wrong_bytes(decisions, sent[frame]))
        delivered += _FORMAT.decode(decisions) is not None
    return Errors(delivered, np.array(wrong_bytes))


def _wrong_bytes(decisions: Array, sent: Array) -> int:
    body = slice(len(_FORMAT.preamble), _LENGTH - _FORMAT.tail_symbols)
    return np.count_nonzero(np.packbits(decisions[body] != sent[body]))
