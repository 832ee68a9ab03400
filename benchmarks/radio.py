"""The radio link on simulated channels, beside GNU Radio's stock receiver.

Usage: python benchmarks/radio.py [all-at-once] [curves] [speed] [noise] [--plot FILE]
           [--rows PATTERN] [--receivers NAME ...] [--offset BAUDS]
"""

import argparse
import re
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pmt
import radio_stock as stock
from gnuradio import analog, blocks, gr, viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.likelihoods.linear import Linear
from radio_channels import COMPARED, SPS, add_noise, everything_at_once, propagate, transmit
from radio_curves import CANCELLER, LINEAR, OURS, RECEIVERS, ROWS, SEPARATE, compare, plot

FORMATS = {name: viterbinet.LinkFormat(name) for name in ("bpsk", "qpsk")}
TARGET_RATE = 2.4e6


def listen(receiver: Any, *chain: Any) -> tuple[set[bytes], int]:
    """The payloads delivered, and the number of frames found."""
    graph, pdus, status = gr.top_block(), blocks.message_debug(), blocks.message_debug()
    graph.connect(*chain, receiver)
    graph.msg_connect(receiver, "pdus", pdus, "store")
    graph.msg_connect(receiver, "status", status, "store")
    graph.run()
    return payloads_in(pdus), status.num_messages()


def payloads_in(pdus: Any) -> set[bytes]:
    vectors = (pmt.cdr(pdus.get_message(index)) for index in range(pdus.num_messages()))
    return {bytes(pmt.u8vector_elements(one)) for one in vectors}


def listen_with_separate_blocks(frame_format: Any, source: Any) -> set[bytes]:
    graph, pdus, trainer = gr.top_block(), blocks.message_debug(), viterbinet.meta_trainer()
    memory = 4 if frame_format.constellation.order <= 4 else 2
    costs = viterbinet.likelihood(frame_format=frame_format, sample_type="complex", memory=memory)
    trellis = viterbinet.trellis_detector(frame_format.constellation, memory)
    decoder = viterbinet.frame_decoder(frame_format)
    graph.connect(source, viterbinet.synchronizer(frame_format, SPS), costs, trellis, decoder)
    graph.msg_connect(decoder, "frames", trainer, "frames")
    graph.msg_connect(trainer, "model", costs, "model")
    graph.msg_connect(decoder, "pdus", pdus, "store")
    graph.run()
    return payloads_in(pdus)


def receive(frame_format: Any, iq: Array, which: str = OURS) -> set[bytes]:
    with tempfile.NamedTemporaryFile() as file:
        iq.tofile(file.name)
        source = blocks.file_source(gr.sizeof_gr_complex, file.name)
        if which == SEPARATE:
            return listen_with_separate_blocks(frame_format, source)
        # Only the name "linear" switches the amplifier's canceller off too.
        likelihood = {LINEAR: "linear", CANCELLER: Linear}.get(which, "auto")
        return listen(viterbinet.radio_receiver(frame_format, SPS, likelihood=likelihood), source)[
            0
        ]


def all_at_once(channels: int = 40, frames: int = 25) -> None:
    print("\n| All at once, 18 dB | Frames | Delivered | First and last frames delivered |")
    print("|---|---|---|---|")
    for name, frame_format in FORMATS.items():
        arrived = []
        for seed in range(100, 100 + channels):
            channel = everything_at_once(np.random.default_rng(seed))
            payloads, iq = transmit(frame_format, frames, seed)
            received = receive(
                frame_format, add_noise(propagate(iq, channel, seed), channel, 18, seed)
            )
            arrived.append([payload in received for payload in payloads])
        ends = np.array(arrived)[:, [0, -1]]
        print(f"| {name} | {np.size(arrived)} | {np.sum(arrived)} | {ends.sum()} of {ends.size} |")


def rate(iq: Array, count: int, chain: Callable[[], list[Any]]) -> float:
    """Samples a second: the best of three runs."""
    seconds = []
    for _ in range(3):
        graph, head, stages = gr.top_block(), blocks.head(iq.itemsize, count), chain()
        source = blocks.vector_source_c(iq.tolist(), True)
        for block in (source, head, *stages):
            if not isinstance(block, gr.hier_block2):
                block.set_min_output_buffer(0, 1 << 17)
        graph.connect(source, head, *stages)
        if isinstance(stages[-1], gr.hier_block2):
            for port in ("pdus", "status"):
                graph.msg_connect(stages[-1], port, blocks.message_debug(), "store")
        start = time.perf_counter()
        graph.run()
        seconds.append(time.perf_counter() - start)
    return count / min(seconds)


def speed_row(label: str, frame_format: Any, iq: Array, count: int, slow: bool = False) -> None:
    """Where lockstep is `slow`, it gets a twentieth of the samples."""
    settings = stock.Settings()

    def stock_chain() -> list[Any]:
        equalizer = stock.equalizer(frame_format, settings, np.empty(0, int))
        return [*stock.synchronizers(frame_format, settings, 0), equalizer, blocks.null_sink(8)]

    def ours(feedback: str, count: int) -> float:
        return rate(iq, count, lambda: [viterbinet.radio_receiver(frame_format, feedback=feedback)])

    lockstep, live = ours("lockstep", count // 20 if slow else count), ours("live", count)
    peer = rate(iq, count // 2, stock_chain)
    cells = [f"{mine / 1e6:.1f} ({mine / peer:.2f})" for mine in (live, lockstep)]
    print(f"| {label} | {' | '.join(cells)} | {peer / 1e6:.1f} |", flush=True)


def speed() -> None:
    print("\n| Msample/s (over the stock receiver's) | `live` | `lockstep` | Stock |")
    print("|---|---|---|---|")
    count, clean = int(5 * TARGET_RATE), COMPARED["clean"]
    hard = everything_at_once(np.random.default_rng(100))
    for name, frame_format in FORMATS.items():
        iq, marginal_db = transmit(frame_format, 100, 0)[1], 4.5 + 3 * (name == "qpsk")
        for label, channel, snr_db in (
            ("clean", clean, 18),
            ("all at once", hard, 18),
            ("clean", clean, marginal_db),
        ):
            received = add_noise(propagate(iq, channel, 0), channel, snr_db, 0)
            slow = snr_db == marginal_db
            speed_row(f"{name}, {label}, {snr_db} dB", frame_format, received, count, slow)
    silence = np.zeros(1 << 20, np.complex64)
    speed_row("noise alone", FORMATS["qpsk"], add_noise(silence, clean, 0, 0), count)


def noise() -> None:
    print("\n| An hour of noise at 48 ksample/s | Frames found | Delivered | Model |")
    print("|---|---|---|---|")
    for name, frame_format in FORMATS.items():
        receiver = viterbinet.radio_receiver(frame_format, 48_000 / 9600)
        source = analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1)
        payloads, found = listen(receiver, source, blocks.head(8, 3600 * 48_000))
        print(f"| {name} | {found} | {len(payloads)} | {receiver.model} |", flush=True)

    print("\n| Dropped samples | Drops | Whole frames | Delivered |\n|---|---|---|---|")
    for name, frame_format in FORMATS.items():
        rng = np.random.default_rng(2)
        channel, length = everything_at_once(rng), frame_format.max_symbols * SPS
        payloads, iq = transmit(frame_format, 300, 2)
        iq = add_noise(propagate(iq, channel, 2), channel, 18, 2)
        kept, period = np.ones(len(iq), bool), length / (1 + 1e-6 * channel.clock_offset_ppm)
        for frame in range(1, 300, 3):  # Each drop lies within one frame, past its preamble.
            first, last = np.sort(rng.uniform(0.25, 0.95, 2)) + frame + 300 * SPS / length
            kept[int(first * period) : int(last * period) + 1] = False
        whole = {payload for frame, payload in enumerate(payloads) if frame % 3 != 1}
        print(f"| {name} | 100 | {len(whole)} | {len(whole & receive(frame_format, iq[kept]))} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["all-at-once", "curves", "speed", "noise"])
    parser.add_argument("--plot", help="draw the curves into this file")
    parser.add_argument("--rows", default="", help="a regular expression, such as 'qpsk, Proakis'")
    parser.add_argument("--receivers", nargs="+", choices=RECEIVERS, default=RECEIVERS)
    parser.add_argument("--offset", type=float, help="the carrier's, over the symbol rate")
    arguments = parser.parse_args()

    def curves() -> None:
        rows = [row for row in ROWS if re.search(arguments.rows, ", ".join(row))]
        results = compare(rows, arguments.receivers, receive, not arguments.plot, arguments.offset)
        if arguments.plot:
            plot(results, arguments.plot)

    parts = {"all-at-once": all_at_once, "curves": curves, "speed": speed, "noise": noise}
    for part in arguments.parts:
        parts[part]()


if __name__ == "__main__":
    main()
