"""`equalizer` inside other people's receivers, beside those receivers as they are.

Usage: python benchmarks/stock_links.py [RECORDINGS]

The first part is GNU Radio's packet example. The second is gr-satellites' BPSK demodulator, on
those WAV files in RECORDINGS that `SATELLITES` names. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pmt
import soundfile
from gnuradio import blocks, filter, gr, viterbinet

# In place of this folder, where satellites.py would hide the `satellites` package.
sys.path.remove(sys.path[0])
sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import packet_example as example
from satellite_peer import deframers, demodulators

PACKETS = 100
ROW = "{:13}: gr-satellites {:2}, ours {:2}, both {:2}"
AX25 = deframers.ax25_deframer, {"g3ruh_scrambler": True}
CCSDS = (
    deframers.ccsds_concatenated_deframer,
    {"frame_size": 114, "precoding": "differential", "rs_basis": "conventional"},
)
SATELLITES = {
    "by701": (9600, CCSDS),
    "fmn1": (9600, AX25),
    "il01": (9600, AX25),
    "kr01": (1200, AX25),
    "pwsat2": (1200, AX25),
    "shaonian_xing": (9600, AX25),
}


def packets() -> bool:
    """Whether ours loses no more on a clean channel, and delivers nine in ten through the echo."""
    sent, is_met = example.packets(PACKETS), True
    bursts = example.transmit(sent)
    print(f"Of {PACKETS} packets:", flush=True)
    for name, taps in ("clean", [1]), ("echo", example.ECHO):
        for gap in 0, 1000:
            samples = example.channel(bursts, taps, gap=gap)
            stock, ours = (example.delivered(samples, sent, has_ours) for has_ours in (False, True))
            shown = ("crashed" if count is None else count for count in (stock, ours))
            print("{:5} gap {:4}: packet_rx {:>7}, with ours {:>7}".format(name, gap, *shown))
            is_met &= (ours or 0) >= ((stock or PACKETS) if name == "clean" else 0.9 * PACKETS)
    return is_met


def demodulator(baud: int, rate: int, has_ours: bool) -> gr.hier_block2:
    """gr-satellites' own, or with a matched filter and `equalizer` for all behind its FLL."""
    parser = argparse.ArgumentParser()
    demodulators.bpsk_demodulator.add_options(parser)
    options = parser.parse_args([])
    whole = demodulators.bpsk_demodulator(baud, rate, False, options=options)
    if has_ours:
        sps = rate / baud / whole.xlating.decimation()
        taps = filter.firdes.root_raised_cosine(1, sps, 1, options.rrc_alpha, int(11 * sps))
        whole.matched = filter.fir_filter_ccf(1, taps)
        whole.equalizer = viterbinet.equalizer("bpsk", sps)
        whole.disconnect(whole.fll, whole.clock_recovery, whole.costas, whole.complex_to_real)
        whole.connect(whole.fll, whole.matched, whole.equalizer, whole.complex_to_real)
    return whole


def frames(chain: list[gr.basic_block], framing: tuple[type, dict]) -> list[bytes]:
    """What a deframer finds behind these blocks."""
    parser = argparse.ArgumentParser()
    if hasattr(framing[0], "add_options"):
        framing[0].add_options(parser)
    deframer = framing[0](**framing[1], options=parser.parse_args([]))
    # A store ends with the first of its senders, so each of the CCSDS deframer's two has its own.
    ends = [deframer.rs0, deframer.rs1] if framing is CCSDS else [deframer]
    top, stores = gr.top_block(), [blocks.message_debug() for _ in ends]
    top.connect(*chain, deframer)
    for end, store in zip(ends, stores):
        (top if end is deframer else deframer).msg_connect(end, "out", store, "store")
    top.run()
    messages = [one.get_message(index) for one in stores for index in range(one.num_messages())]
    return [bytes(pmt.u8vector_elements(pmt.cdr(message))) for message in messages]


def recordings(folder: Path) -> bool:
    """Whether ours gives 95% of the frames that gr-satellites' own demodulator does."""
    totals = np.zeros(3, int)
    for name, (baud, framing) in SATELLITES.items():
        if not (path := folder / f"{name}.wav").exists():
            continue
        audio, rate = soundfile.read(path, dtype="float32")
        theirs, ours = (
            frames([blocks.vector_source_f(audio), demodulator(baud, rate, has_ours)], framing)
            for has_ours in (False, True)
        )
        counts = len(theirs), len(ours), sum(frame in ours for frame in theirs)
        totals += counts
        print(ROW.format(name, *counts), flush=True)
    if not totals.any():
        sys.exit(f"no frames: {folder} should hold WAV files named {', '.join(SATELLITES)}")
    print(ROW.format("all", *totals))
    return totals[2] >= 0.95 * totals[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", nargs="?", type=Path, help="a folder of BPSK recordings")
    folder = parser.parse_args().recordings
    gr.logging().set_default_level(gr.log_levels.off)
    if not all([packets(), not folder or recordings(folder)]):
        sys.exit("a target is missed")


if __name__ == "__main__":
    main()
