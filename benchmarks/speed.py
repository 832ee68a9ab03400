"""Speed in flowgraphs, as ratios to GNU Radio's own blocks in the same run.

Usage: python benchmarks/speed.py [detection] [prefilter] [reception]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, digital, gr, trellis, viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.channels.isi import IsiChannel
from gnuradio.viterbinet.channels.optical import OpticalLink
from gnuradio.viterbinet.channels.taps import decaying_taps, fading_taps
from gnuradio.viterbinet.likelihoods.auto import choose_parametric
from gnuradio.viterbinet.likelihoods.stages.candidate import Candidate
from gnuradio.viterbinet.likelihoods.stages.design import FilterDesigner
from gnuradio.viterbinet.likelihoods.stages.folds import Folds
from gnuradio.viterbinet.likelihoods.stages.pilot_sync import synchronize
from gnuradio.viterbinet.likelihoods.stages.shapes import FilterShape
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
            for decisions in (
                model.detect(samples, adapt=False),
                viterbi(shape, model.delay).run(exact),
            )
        ]
        name, note = f"{constellation}, memory {len(taps)}, {kind}", f"{errors[0] / errors[1]:.3f}"
        for adapt in (False, True):
            mode, given = "adapting" if adapt else "frozen", {"model": model, "adapt": adapt}
            fused = symbols_a_second(
                samples, count, lambda given=given: [viterbinet.detector(**given)]
            )
            report(f"`detector`, {name}, {mode}", fused, peer, note)
            if shape.branches == 16 and kind == "density":
                apart = symbols_a_second(
                    samples,
                    count // 2,
                    lambda given=given: [
                        viterbinet.likelihood(**given),
                        viterbinet.trellis_detector(),
                    ],
                )
                report(f"`likelihood` into `trellis_detector`, {name}, {mode}", apart, peer, note)


def filtered_models(samples: Array, symbols: Array) -> dict[str, viterbinet.Model]:
    """4-PAM at sps 2, with memory 3 and 65 taps. `train` would pick its own sizes."""
    shape, trellis = FilterShape(before=24, after=8, memory=3), viterbinet.Trellis.of("4pam", 3)
    found = synchronize(samples, symbols, trellis.constellation, 2)
    points = trellis.constellation.points[symbols]
    designer = FilterDesigner(found.samples, 2, points, Folds.of(symbols), shape)
    linear = Candidate(designer, shape, trellis, symbols, choose_parametric)
    return {
        name: viterbinet.Model(
            one.likelihood, "float", 0, None, found.synchronization, one.stages()
        )
        for name, one in (("prefilter", linear), ("prefilter and network", linear.with_networks()))
    }


def optical_capture(count: int) -> tuple[Array, Array]:
    rng, points = np.random.default_rng(0), viterbinet.Trellis.of("4pam", 1).constellation.points
    symbols = rng.integers(4, size=count, dtype=np.uint8)
    link = OpticalLink(0.3, 0.4, drive=0.9, skew=0.1, echoes=((7.3, 0.06), (19.6, -0.04)))
    return link.noisier(1.4)(points[symbols], 2, rng), symbols


def prefilter() -> None:
    samples, symbols = optical_capture(310_000)
    models, samples = filtered_models(samples[:20_000], symbols[:10_000]), samples[20_000:]
    points, stores = viterbinet.Trellis.of("4pam", 1).constellation.points, []

    def equalizer() -> list[Any]:
        slicer = digital.constellation_calcdist(points.tolist(), [], 2, 1)
        stores.append(digital.adaptive_algorithm_lms(slicer.base(), 0.001))
        return [digital.decision_feedback_equalizer(62, 2, 2, stores[-1].base(), True, [], "")]

    level = ((samples - samples.mean()) / samples.std()).astype(np.complex64)
    peer = symbols_a_second(level, 4_000_000, equalizer) / 2
    for name, model in models.items():
        ours = symbols_a_second(
            samples, 40_000_000, lambda model=model: [viterbinet.detector(model)]
        )
        report(f"`detector`, 4pam, memory 3, sps 2, {name}, adapting", ours / 2, peer, "")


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
    parts = sys.argv[1:] or ["detection", "prefilter", "reception"]
    if "detection" in parts:
        detection("bpsk", decaying_taps(0.5), 7, 60_000_000, ["linear", "density", "classifier"])
        detection("bpsk", decaying_taps(0.5, 8), 7, 8_000_000, ["linear", "density"])
        detection("qpsk", np.array([1, 0.5j, -0.3]), 7, 12_000_000, ["linear", "density"])
    if "prefilter" in parts:
        prefilter()
    if "reception" in parts:
        reception("bpsk", "gaussian", 12)
        reception("ook", "poisson", 34)


if __name__ == "__main__":
    main()
