"""Speed in flowgraphs, as ratios to GNU Radio's own blocks in the same run.

Usage: python benchmarks/speed.py [detection] [moving] [captures] [scaling] [reception]
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, digital, gr, trellis, viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.base.constellation import Constellation
from gnuradio.viterbinet.channels import IsiChannel, decaying_taps, fading_taps
from gnuradio.viterbinet.trellis.viterbi import viterbi
from measured import CAPTURES, read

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


def stock_dfe(samples: Array, constellation: str, sps: int, taps: tuple[int, int]) -> float:
    """Its symbols a second, adapting, with this many forward and feedback taps."""
    points = Constellation.of(constellation).points
    slicer = digital.constellation_calcdist(((points - points.mean()) + 0j).tolist(), [], 2, 1)
    algorithm = digital.adaptive_algorithm_lms(slicer.base(), 0.001).base()
    level = ((samples - samples.mean()) / samples.std()).astype(np.complex64)

    def chain() -> list[Any]:
        return [digital.decision_feedback_equalizer(*taps, sps, algorithm, True, [], "")]

    return symbols_a_second(level, 1_500_000 * sps, chain) / sps


def turning_echo(count: int) -> tuple[Array, Array, viterbinet.Model]:
    """QPSK whose echo turns by 0.001 rad a symbol, after 5,000 still pilots; and their model."""
    rng, points = np.random.default_rng(0), Constellation.of("qpsk").points
    symbols = rng.integers(4, size=5000 + count)
    turns = np.exp(1e-3j * np.arange(-5000, count).clip(0))
    samples = points[symbols] + 0.5 * turns * np.roll(points[symbols], 1)
    samples = (samples + rng.normal(0, 0.13, (len(samples), 2)) @ [1, 1j]).astype(np.complex64)
    model = viterbinet.train(samples[:5000], symbols[:5000], constellation="qpsk")
    return samples[5000:], symbols[5000:], model


def moving() -> None:
    samples, symbols, model = turning_echo(314_159)  # Fifty whole turns, so that it can repeat.
    ours = symbols_a_second(samples, 6_000_000, lambda: [viterbinet.detector(model)])
    note = f"SER {np.mean(model.detect(samples) != symbols):.1e}"
    report("`detector`, qpsk, a turning echo", ours, stock_dfe(samples, "qpsk", 1, (8, 4)), note)


def capture(name: str) -> None:
    (constellation, sps, pilots), (samples, symbols, _) = CAPTURES[name], read(name)
    known = samples[: pilots * sps], symbols[:pilots]
    model, seconds = viterbinet.train(*known, constellation=constellation, sps=sps), []
    for _ in range(RUNS):
        start = time.perf_counter()
        model.detect(samples)
        seconds.append(time.perf_counter() - start)
    peer = stock_dfe(samples, constellation, sps, (62, 2))
    report(f"`detect`, `{name}`", len(symbols) / min(seconds), peer, "")


def scaling() -> None:
    """The time, and the peak of memory beside the symbols, for ten times the input."""
    samples, _, model = turning_echo(5_000_000)
    costs = []
    for count in (500_000, 5_000_000):
        start = time.perf_counter()
        model.detect(samples[:count])
        seconds = time.perf_counter() - start
        tracemalloc.start()
        model.detect(samples[:count])
        costs.append((seconds, tracemalloc.get_traced_memory()[1] - 2 * count))
        tracemalloc.stop()
    print(
        "\nTen times the input: {:.1f} times the time, {:.1f} times the memory".format(
            *np.divide(*costs[::-1])
        )
    )


def reception(constellation: str, noise: str, snr_db: float) -> None:
    frame_format, rng = viterbinet.LinkFormat(constellation), np.random.default_rng(0)
    frames = [frame_format.encode(rng.bytes(214), sequence) for sequence in range(1000)]
    channel = IsiChannel(fading_taps(), snr_db, noise, frame_format.max_symbols)
    samples = channel(frame_format.constellation.points[np.concatenate(frames)])

    def receiver() -> list[Any]:
        return [viterbinet.receiver(frame_format)]

    peer = stock_dfe(samples, "bpsk", 1, (8, 4))
    ours = symbols_a_second(samples, 4 * len(samples), receiver)
    report(f"`receiver`, fading, {noise} noise at {snr_db} dB", ours, peer, "")


def main() -> None:
    warnings.filterwarnings("ignore", "at symbol")
    print("| Path | Msym/s | Peer's Msym/s | Ratio | SER over exact evaluation's |")
    print("|---|---|---|---|---|")
    parts = sys.argv[1:] or ["detection", "moving", "captures", "scaling", "reception"]
    if "detection" in parts:
        detection("bpsk", decaying_taps(0.5), 7, 60_000_000, ["linear", "density", "classifier"])
        detection("bpsk", decaying_taps(0.5, 8), 7, 8_000_000, ["linear", "density"])
        detection("qpsk", np.array([1, 0.5j, -0.3]), 7, 12_000_000, ["linear", "density"])
    if "moving" in parts:
        moving()
    if "captures" in parts:
        for name in CAPTURES:
            capture(name)
    if "reception" in parts:
        reception("bpsk", "gaussian", 12)
        reception("ook", "poisson", 34)
    if "scaling" in parts:
        scaling()


if __name__ == "__main__":
    main()
