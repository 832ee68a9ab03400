"""`viterbinet demo`: online ViterbiNet against gr-trellis, on two fading channels.

In Gaussian noise, taps from each preamble do as well. In impulsive noise, learning decides.
Only gr-trellis is told anything of the channel, such as its memory.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gnuradio import blocks, gr, trellis

from ..base.arrays import Array
from ..base.errors import number, whole_number
from ..base.files import write_picture
from ..blocks import loop_messages
from ..blocks.frame_decoder import frame_decoder
from ..blocks.isi_channel import isi_channel
from ..blocks.likelihood import likelihood
from ..blocks.meta_trainer import meta_trainer
from ..blocks.transmitters import frame_encoder
from ..blocks.trellis_detectors import trellis_detector
from ..channels import fading_taps
from ..framing.link import LinkFormat
from ..likelihoods import robust
from ..trellis.structure import Trellis
from .flowgraph import run_flowgraph

_FORMAT = LinkFormat()

_LENGTH = _FORMAT.max_symbols
_CORRECTABLE_BYTES = 16
# The paper's alpha-stable noise. At 20 dB no receiver gets a frame, and at 34 dB most get them all.
_IMPULSIVE_DB = 26
_FEWER = 5  # Times as many frames go through Gaussian noise: a failed one takes long to retry.
_STYLES = (
    [("C0", "-", 2), ("C1", "-", 2), ("C3", ":", 1.2), ("black", ":", 1.2), ("C4", "--", 1.2)],
    [("C0", "-", 2), ("C3", "--", 1.2), ("C4", "--", 1.2)],
)

_TRELLIS = Trellis.of("bpsk", 4)
_DESIGN = np.column_stack([np.ones(_TRELLIS.branches), _TRELLIS.branch_points])
_REFITS = 2  # Of the taps, to a failed frame's decisions. More hardly ever saves one.

# From a frame's samples, the branches' means and the median error: costs of shape (N, branches).
Metric = Callable[[Array, Array, float], Array]


class Errors(NamedTuple):
    delivered: int
    wrong_bytes: Array  # For each frame, before decoding. NaN where a frame was not even found.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("demo.png"), help="the plot (default: demo.png)"
    )
    parser.add_argument(
        "--snr-db", type=float, default=12, help="in Gaussian noise, as in the paper (default: 12)"
    )
    parser.add_argument(
        "--frames",
        type=int,
        default=200,
        help="frames to send in Gaussian noise (default: 200); a fifth go in impulsive noise",
    )
    parser.add_argument("--seed", type=int, default=0, help="for the data and noise (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    frames = whole_number("--frames", arguments.frames, 2, 5000)
    snr_db = number("--snr-db", arguments.snr_db, -10, 60)
    seed = whole_number("--seed", arguments.seed, 0, 2**32)
    print("Sending frames over the paper's block fading (simulated).", flush=True)
    few = max(frames // _FEWER, 2)
    channels = {
        f"Gaussian noise at {snr_db:g} dB": (frames, _gaussian(frames, snr_db, seed)),
        f"Impulsive noise at {_IMPULSIVE_DB} dB": (few, _impulsive(few, _IMPULSIVE_DB, seed)),
    }
    results: dict[str, dict[str, Errors]] = {title: {} for title in channels}
    for title, (count, receivers) in channels.items():
        print(f"\n{title}", flush=True)
        for name, errors in receivers:
            results[title][name] = errors
            print(f"  {name:46}{errors.delivered:5} of {count} frames delivered", flush=True)
    with write_picture(arguments.output, (9, 4.5)) as figure:
        _draw(figure, results)
    print(f"\nErrors over time: {arguments.output}")
    return 0


def _draw(figure: Any, results: dict[str, dict[str, Errors]]) -> None:
    panels = figure.subplots(1, len(results), sharey=True)
    for axes, (title, curves), styles in zip(panels, results.items(), _STYLES, strict=True):
        for (name, errors), (colour, line, width) in zip(curves.items(), styles, strict=True):
            label = f"{name}: {errors.delivered}"
            axes.plot(errors.wrong_bytes, line, color=colour, linewidth=width, label=label)
        axes.axhspan(0, _CORRECTABLE_BYTES, color="C2", alpha=0.12)
        axes.set(title=title, xlabel="Frame")
        axes.margins(x=0)
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=5)
        heading = f"Frames delivered, of {len(errors.wrong_bytes)}"
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False, title=heading)
    panels[0].set(ylabel="Wrong bytes of 255", ylim=(0, None))
    figure.suptitle("The paper's block fading, simulated. Reed-Solomon corrects the green band.")


def _gaussian(frames: int, snr_db: float, seed: int) -> Iterator[tuple[str, Errors]]:
    samples, sent = _transmit(frames, snr_db, "gaussian", seed)
    rows, gains = samples.reshape(sent.shape), 10 ** (snr_db / 20) * fading_taps(frames)
    yield "ViterbiNet, online", _viterbinet(samples, sent, "soft")
    yield "ViterbiNet, trained once", _viterbinet(samples, sent, "off")
    for name, taps in (("the first frame's", gains[[0] * frames]), ("every frame's", gains)):
        yield f"gr-trellis, told {name} taps", _classical(map(_told, rows, taps), sent)
    yield "gr-trellis, taps from each preamble", _classical(map(_least_squares, rows), sent)


def _impulsive(frames: int, snr_db: float, seed: int) -> Iterator[tuple[str, Errors]]:
    samples, sent = _transmit(frames, snr_db, "stable", seed)
    rows = samples.reshape(sent.shape)
    yield "ViterbiNet, online", _viterbinet(samples, sent, "soft")
    for name, metric in (("clipping", _clipped), ("a Cauchy metric", _cauchy)):
        answers = (_robust_receiver(row, metric) for row in rows)
        yield f"gr-trellis, robust taps and {name}", _classical(answers, sent)


def _transmit(frames: int, snr_db: float, noise: str, seed: int) -> tuple[Array, Array]:
    """The samples, and the sent symbols of shape (frames, symbols)."""
    data = np.random.default_rng(seed).integers(256, size=frames * _FORMAT.payload_bytes)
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
    body = slice(len(_FORMAT.preamble), _LENGTH - _FORMAT.tail_symbols)
    return np.count_nonzero(np.packbits(decisions[body] != sent[body]))


def _told(samples: Array, taps: Array) -> tuple[Array, bool]:
    """One frame's decisions, and whether they deliver it."""
    costs = (samples[:, None] - _TRELLIS.branch_points @ taps) ** 2
    machine = trellis.fsm(_TRELLIS.order, _TRELLIS.memory)
    viterbi = trellis.viterbi_b(machine, len(samples), -1, -1)
    decisions = _through(viterbi, [costs], blocks.vector_sink_b()).astype(np.uint8)
    return decisions, _FORMAT.decode(decisions) is not None


def _least_squares(samples: Array) -> tuple[Array, bool]:
    """The same with taps from the frame's preamble."""
    points = _TRELLIS.branch_points[_TRELLIS.windows(_FORMAT.preamble)]
    known = samples[_TRELLIS.memory - 1 : len(_FORMAT.preamble)]
    return _told(samples, np.linalg.lstsq(points, known, rcond=None)[0])


def _robust_receiver(samples: Array, metric: Metric) -> tuple[Array, bool]:
    """For impulses: taps by an M-estimator, BCJR, and the same soft retries that ours has."""
    labels, machine = _FORMAT.preamble, trellis.fsm(_TRELLIS.order, _TRELLIS.memory)
    for _ in range(1 + _REFITS):
        branches, known = _TRELLIS.windows(labels), samples[_TRELLIS.memory - 1 : len(labels)]
        means = _DESIGN @ robust.regress(_DESIGN[branches], known, rounds=8)[0]
        costs = metric(samples, means, float(np.median(abs(known - means[branches]))))
        bcjr = trellis.siso_f(
            machine, len(samples), -1, -1, True, False, trellis.TRELLIS_SUM_PRODUCT
        )
        found = _through(bcjr, [np.zeros(2 * len(samples)), costs], blocks.vector_sink_f())
        llrs = found[::2] - found[1::2]
        decisions, errors = (llrs > 0).astype(np.uint8), 1 / (1 + np.exp(abs(llrs).clip(0, 50)))
        if _FORMAT.decode(decisions, errors) or _FORMAT.guess(decisions, errors, 1 - decisions):
            return decisions, True
        labels = np.concatenate([_FORMAT.preamble, decisions[len(_FORMAT.preamble) :]])
    return decisions, False


def _clipped(samples: Array, means: Array, scale: float) -> Array:
    """Gaussian costs behind a limiter at the signal's own peaks. Other levels do about as well."""
    return (samples.clip(means.min(), means.max())[:, None] - means) ** 2 / (8 * scale**2)


def _cauchy(samples: Array, means: Array, scale: float) -> Array:
    """The usual metric for impulsive noise, at the width that does best on the demo's."""
    return np.log1p(((samples[:, None] - means) / (0.25 * scale)) ** 2)


def _through(block: Any, inputs: list[Array], sink: Any) -> Array:
    graph = gr.top_block()
    for port, values in enumerate(inputs):
        graph.connect(blocks.vector_source_f(values.ravel().tolist()), (block, port))
    graph.connect(block, sink)
    graph.run()
    return np.array(sink.data())
