"""Long runs: the SER stays steady, time grows in proportion, and memory does not grow.

Usage: python benchmarks/soak.py
"""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import blocks, gr, viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.channels import IsiChannel, decaying_taps
from gnuradio.viterbinet.likelihoods.linear import Linear
from optical_links import LINKS

PERIOD = 2_000_000


class Meter(gr.sync_block):
    """Notes the time, the memory and the errors at each tenth of a stream."""

    def __init__(self, item: type, total: int, sent: Array | None = None) -> None:
        gr.sync_block.__init__(self, "meter", [item], None)
        self._tenth, self._sent = total // 10, sent
        self._count = self._errors = 0
        self.marks: list[tuple[float, float, float]] = []

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        items = input_items[0][: self._tenth - self._count % self._tenth]
        if self._sent is not None:
            sent = self._sent[self._count % PERIOD :][: len(items)]
            items = items[: len(sent)]
            self._errors += np.count_nonzero(items != sent)
        self._count += len(items)
        if self._count % self._tenth == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            memory = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
            self.marks.append((time.perf_counter(), memory, self._errors / self._tenth))
            self._errors = 0
        return len(items)


class SlowLinear(Linear):
    def update(self, pilots: viterbinet.Pilots, learning_rate: float) -> "SlowLinear":
        time.sleep(0.5)
        return super().update(pilots, learning_rate)


def repeat(graph: gr.top_block, samples: Array, total: int) -> Any:
    source, head = blocks.vector_source_f(samples.tolist(), True), blocks.head(4, total)
    graph.connect(source, head)
    return head


def report(name: str, graph: gr.top_block, meter: Meter, shows_ser: bool = False) -> None:
    start = time.perf_counter()
    graph.run()
    times, memory, rates = np.array(meter.marks).T
    ser = f"{rates[0]:.3e}, {rates[-1]:.3e}" if shows_ser else ""
    growth = (times[-1] - start) / (times[0] - start)
    print(f"| {name} | {growth:.1f} | {memory[0]:.0f}, {memory[-1]:.0f} | {ser} |", flush=True)


def detector(total: int) -> None:
    symbols = np.random.default_rng(1).integers(2, size=5000 + PERIOD, dtype=np.uint8)
    samples = IsiChannel(decaying_taps(0.5), 7)(2.0 * symbols - 1)
    model = viterbinet.train(samples[:5000], symbols[:5000])
    model.detect(samples[:1000])  # Loads the compiled code.
    graph, meter = gr.top_block(), Meter(np.uint8, total, symbols[5000:])
    graph.connect(repeat(graph, samples[5000:], total), viterbinet.detector(model), meter)
    report(f"`detector`, {total:.0e} symbols", graph, meter, shows_ser=True)


def prefiltered(total: int) -> None:
    """The gain swings by 5% as the input repeats, so the tracking never rests."""
    rng, points = np.random.default_rng(0), viterbinet.Trellis.of("4pam", 1).constellation.points
    symbols = rng.integers(4, size=10_000 + PERIOD // 4, dtype=np.uint8)
    samples = LINKS["vcsel-pam4"][2](points[symbols], 2, rng)
    model = viterbinet.train(samples[:20_000], symbols[:10_000], constellation="4pam", sps=2)
    samples, symbols = np.tile(samples[20_000:], 4), np.tile(symbols[10_000:], 4)
    samples *= 1 + 0.05 * np.sin(np.linspace(0, 2 * np.pi, len(samples), dtype=np.float32))
    model.detect(samples[:10_000])
    graph, meter = gr.top_block(), Meter(np.uint8, total, symbols)
    graph.connect(repeat(graph, samples, 2 * total), viterbinet.detector(model), meter)
    report(f"`detector`, with a prefilter, {total:.0e} symbols", graph, meter, shows_ser=True)


def loops(total: int) -> None:
    frame_format, rng = viterbinet.LinkFormat(), np.random.default_rng(0)
    symbols = np.concatenate([frame_format.encode(rng.bytes(214)) for _ in range(300)])
    samples = IsiChannel(decaying_taps(0.5), 10)(2.0 * symbols - 1)

    graph, meter = gr.top_block(), Meter(np.float32, total)
    source = repeat(graph, samples, total)
    graph.connect(source, viterbinet.receiver())
    graph.connect(source, meter)
    report(f"`receiver`, {total:.0e} symbols", graph, meter)

    graph, meter = gr.top_block(), Meter(np.float32, total // 5)
    source, costs = repeat(graph, samples, total // 5), viterbinet.likelihood(feedback="live")
    decoder, trainer = viterbinet.frame_decoder(), viterbinet.meta_trainer(SlowLinear)
    graph.connect(source, costs, viterbinet.trellis_detector(), decoder)
    graph.connect(source, meter)
    graph.msg_connect(decoder, "frames", trainer, "frames")
    graph.msg_connect(trainer, "model", costs, "model")
    report(f"Separate blocks, live, 0.5 s an update, {total // 5:.0e} symbols", graph, meter)


def main() -> None:
    print("| Run | Time over the first tenth's | MiB after a tenth, at the end | SER, likewise |")
    print("|---|---|---|---|")
    detector(10**9)
    prefiltered(10**8)
    loops(10**8)


if __name__ == "__main__":
    main()
