"""Speed in flowgraphs, as ratios to GNU Radio's own blocks in the same run.

Usage: python benchmarks/speed.py
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, digital, gr, trellis, viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.channels.isi import IsiChannel
from gnuradio.viterbinet.channels.taps import decaying_taps, fading_taps
from gnuradio.viterbinet.trellis.viterbi import viterbi

BUFFER_ITEMS = 1 << 18
RUNS = 3

Chain = Callable[[], list[Any]]


def symbols_a_second(samples: Array, count: int, chain: Chain) -> float:
    """The best of a few runs of `count` samples, which repeat `samples`."""
    make_source = blocks.vector_source_c if np.iscomplexobj(samples) else blocks.vector_source_f
    seconds = []
    for _ in range(RUNS):
        graph, head, stages = gr.top_block(), blocks.head(samples.itemsize, count), chain()
        source = make_source(samples.tolist(), True)
        for block in (source, head, *stages):
            if not isinstance(block, gr.hier_block2):  # Ours set their own, to the same size.
                block.set_min_output_buffer(0, BUFFER_ITEMS)
        graph.connect(source, head, *stages)
        if stages[-1].output_signature().max_streams():
            item_size = stages[-1].output_signature().sizeof_stream_item(0)
            graph.connect(stages[-1], blocks.null_sink(item_size))
        start = time.perf_counter()
        graph.run()
        seconds.append(time.perf_counter() - start)
    return count / min(seconds)


def report(path: str, ours: float, peer: float, note: str) -> None:
    print(
        f"| {path} | {ours / 1e6:.1f} | {peer / 1e6:.2f} | {ours / peer:.1f} | {note} |", flush=True
    )


def detection(constellation: str, taps: Array, snr_db: float, count: int, kinds: list[str]) -> None:
    shape, channel = viterbinet.Trellis.of(constellation, len(taps)), IsiChannel(taps, snr_db)
    symbols = np.random.default_rng(0).integers(shape.order, size=305_000)
    pilots, samples = np.split(channel(shape.constellation.points[symbols]), [5000])
    combined = trellis.viterbi_combined_cb if np.iscomplexobj(taps) else trellis.viterbi_combined_fb
    means, machine = (
        (shape.branch_points @ channel.gains()).tolist(),
        trellis.fsm(shape.order, len(taps)),
    )
    peer = symbols_a_second(
        samples,
        count // 8,
        lambda: [combined(machine, 1024, -1, -1, 1, means, digital.TRELLIS_EUCLIDEAN)],
    )
    for kind in kinds:
        model = viterbinet.train(
            pilots, symbols[:5000], constellation=constellation, memory=len(taps), likelihood=kind
        )
        exact = getattr(model.likelihood, "exact_costs", model.costs)(samples)
        errors = [
            np.count_nonzero(decisions != symbols[5000:])
            for decisions in (model.detect(samples), viterbi(shape, model.delay).run(exact))
        ]
        name, note = f"{constellation}, memory {len(taps)}, {kind}", f"{errors[0] / errors[1]:.3f}"
        fused = symbols_a_second(samples, count, lambda model=model: [viterbinet.detector(model)])
        report(f"`detector`, {name}", fused, peer, note)
        if shape.branches == 16 and kind == "density":
            apart = symbols_a_second(
                samples,
                count // 2,
                lambda model=model: [viterbinet.likelihood(model), viterbinet.trellis_detector()],
            )
            report(f"`likelihood` into `trellis_detector`, {name}", apart, peer, note)


def reception(constellation: str, noise: str, snr_db: float) -> None:
    frame_format, rng = viterbinet.LinkFormat(constellation), np.random.default_rng(0)
    frames = [frame_format.encode(rng.bytes(214), sequence) for sequence in range(1000)]
    channel = IsiChannel(fading_taps(), snr_db, noise, frame_format.max_symbols)
    samples = channel(frame_format.constellation.points[np.concatenate(frames)])
    stores = []

    def receiver() -> list[Any]:
        return [viterbinet.receiver(frame_format)]

    def equalizer() -> list[Any]:
        stores.append(digital.adaptive_algorithm_lms(digital.constellation_bpsk().base(), 0.002))
        return [digital.decision_feedback_equalizer(8, 4, 1, stores[-1].base(), True, [], "")]

    level = (samples - samples.mean()) / samples.std()
    peer = symbols_a_second(level.astype(np.complex64), len(samples), equalizer)
    ours = symbols_a_second(samples, 4 * len(samples), receiver)
    report(f"`receiver`, fading, {noise} noise at {snr_db} dB", ours, peer, "")


def main() -> None:
    print("| Path | Msym/s | Peer's Msym/s | Ratio | SER over exact evaluation's |")
    print("|---|---|---|---|---|")
    detection("bpsk", decaying_taps(0.5), 7, 60_000_000, ["linear", "density", "classifier"])
    detection("bpsk", decaying_taps(0.5, 8), 7, 8_000_000, ["linear", "density"])
    detection("qpsk", np.array([1, 0.5j, -0.3]), 7, 12_000_000, ["linear", "density"])
    reception("bpsk", "gaussian", 12)
    reception("ook", "poisson", 34)


if __name__ == "__main__":
    main()
