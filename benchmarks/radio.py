"""The radio link on simulated channels, beside GNU Radio's stock receiver.

Usage: python benchmarks/radio.py [all-at-once] [curves] [speed] [noise] [--plot FILE]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pmt
import radio_stock as stock
from gnuradio import analog, blocks, gr, viterbinet
from gnuradio.viterbinet.base.arrays import Array
from radio_channels import COMPARED, SPS, add_noise, everything_at_once, propagate, transmit
from radio_curves import compare, plot

FORMATS = {name: viterbinet.LinkFormat(name) for name in ("bpsk", "qpsk")}
TARGET_RATE = 2.4e6


def listen(receiver: Any, *chain: Any) -> tuple[set[bytes], int]:
    """The payloads delivered, and the number of frames found."""
    graph, pdus, status = gr.top_block(), blocks.message_debug(), blocks.message_debug()
    graph.connect(*chain, receiver)
    graph.msg_connect(receiver, "pdus", pdus, "store")
    graph.msg_connect(receiver, "status", status, "store")
    graph.run()
    vectors = (pmt.cdr(pdus.get_message(index)) for index in range(pdus.num_messages()))
    return {bytes(pmt.u8vector_elements(one)) for one in vectors}, status.num_messages()


def receive(frame_format: Any, iq: Array) -> set[bytes]:
    receiver = viterbinet.radio_receiver(frame_format, SPS)
    return listen(receiver, blocks.vector_source_c(iq.tolist()))[0]


def all_at_once(channels: int = 40, frames: int = 25) -> None:
    print("\n| All at once, 18 dB | Frames | Delivered | First and last frames delivered |")
    print("|---|---|---|---|")
    for name, frame_format in FORMATS.items():
        arrived = []
        for seed in range(100, 100 + channels):
            channel = everything_at_once(np.random.default_rng(seed))
            payloads, iq = transmit(frame_format, frames, seed)
            heard = receive(
                frame_format, add_noise(propagate(iq, channel, seed), channel, 18, seed)
            )
            arrived.append([payload in heard for payload in payloads])
        ends = np.array(arrived)[:, [0, -1]]
        print(f"| {name} | {np.size(arrived)} | {np.sum(arrived)} | {ends.sum()} of {ends.size} |")


def rates(iq: Array, count: int, chain: Callable[[], list[Any]]) -> tuple[float, float]:
    """Samples a second, by the clock and by processor time: the best of three runs."""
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
        start = np.array([time.perf_counter(), time.process_time()])
        graph.run()
        seconds.append([time.perf_counter(), time.process_time()] - start)
    by_clock, by_processor = count / np.min(seconds, axis=0)
    return by_clock, by_processor


def speed_row(label: str, frame_format: Any, iq: Array, count: int, sps: int = SPS) -> None:
    settings = stock.Settings()

    def stock_chain() -> list[Any]:
        equalizer = stock.equalizer(frame_format, settings, np.empty(0, int))
        return [*stock.synchronizers(frame_format, settings, 0), equalizer, blocks.null_sink(8)]

    ours = rates(iq, count, lambda: [viterbinet.radio_receiver(frame_format, sps)])
    cells = [f"{rate / 1e6:.1f}" for rate in ours]
    if sps == SPS:
        peer = rates(iq, count // 4, stock_chain)
        cells += [f"{rate / 1e6:.1f}" for rate in peer]
        cells += [f"{mine / theirs:.2f}" for mine, theirs in zip(ours, peer, strict=True)]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def speed() -> None:
    print("\n| Msample/s | Ours | a core | Stock | a core | Ratio | a core |")
    print("|---|---|---|---|---|---|---|")
    count = int(5 * TARGET_RATE)
    hard = everything_at_once(np.random.default_rng(100))
    for name, frame_format in FORMATS.items():
        iq = transmit(frame_format, 100, 0)[1]
        marginal_db = 4.5 + 3 * (name == "qpsk")
        for label, channel, snr_db, share in (
            ("clean, 18 dB", COMPARED["clean"], 18, 1),
            ("all at once, 18 dB", hard, 18, 1),
            (f"clean, {marginal_db} dB", COMPARED["clean"], marginal_db, 20),
        ):
            heard = add_noise(propagate(iq, channel, 0), channel, snr_db, 0)
            speed_row(f"{name}, {label}", frame_format, heard, count // share)
    silence = np.zeros(1 << 20, np.complex64)
    speed_row("noise alone", FORMATS["qpsk"], add_noise(silence, COMPARED["clean"], 0, 0), count)
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    sender = viterbinet.radio_transmitter(FORMATS["qpsk"], 250, source="stream")
    graph.connect(blocks.vector_source_b(list(range(256)) * 4), sender, sink)
    graph.run()
    heard = add_noise(np.array(sink.data(), np.complex64), COMPARED["clean"], 6, 0)
    speed_row("qpsk, sps 250", FORMATS["qpsk"], heard, 4 * count, 250)


def noise() -> None:
    print(
        "\n| An hour of noise at 48 ksample/s | Frames found | Delivered | Model |\n|---|---|---|---|"
    )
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
    arguments = parser.parse_args()

    def curves() -> None:
        results = compare(FORMATS, receive)
        if arguments.plot:
            plot(results, arguments.plot)

    parts = {"all-at-once": all_at_once, "curves": curves, "speed": speed, "noise": noise}
    for part in arguments.parts:
        parts[part]()


if __name__ == "__main__":
    main()
