"""`equalizer` against the tuned DFE, in a link made only of stock blocks.

    python benchmarks/own_link.py [--speed] [--packets N]

QPSK packets with a 64-symbol preamble and a CRC-32 go through `generic_mod`, `channel_model`, a
matched filter and `corr_est_cc`. Only the equalizer differs. The DFE's settings and its
correlator's are searched on each link. Neither's first 100 packets count, so that the DFE may
settle with a small step.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pmt
from gnuradio import blocks, channels, digital, gr, trellis, viterbinet
from gnuradio import filter as gr_filter

SPS, SETTLING, LOSS = 2, 100, 0.1
QPSK = digital.constellation_calcdist([-1 - 1j, -1 + 1j, 1 + 1j, 1 - 1j], [0, 1, 3, 2], 4, 1).base()
PREAMBLE = np.random.default_rng(5).integers(256, size=16).astype(np.uint8)
PAIRS = np.unpackbits(PREAMBLE).reshape(-1, 2) @ [2, 1]
TRAINING = np.array(QPSK.points())[np.array(QPSK.pre_diff_code())[PAIRS]]
_MODULATOR_DELAY = (11 * SPS - 1) * SPS // 2  # Samples.
FOLDER = tempfile.TemporaryDirectory()


@dataclass(frozen=True)
class Link:
    name: str
    taps: tuple[complex, ...]
    gap: int = 0  # Bytes' worth of noise between packets.
    spacing: int = SPS  # Samples between the taps.
    offset: float = 0.0  # Of the carrier, over the baud.
    payload: int = 100  # Bytes.
    hops: bool = False  # Whether each packet that is timed has a phase of its own.


@dataclass(frozen=True)
class Dfe:
    forward: int = 10  # Taps, half a symbol apart.
    feedback: int = 2
    step: float = 0.008
    lateness: float = 0.6  # Of the tag, as a part of the forward taps.
    algorithm: str = "lms"
    adapts: bool = True  # After the training sequence.
    threshold: float = 0.35  # The correlator's, as a part of the strongest path's power.

    @property
    def mark_delay(self) -> int:
        return round(self.lateness * self.forward)

    def block(self):
        algorithm = getattr(digital, f"adaptive_algorithm_{self.algorithm}")
        step = self.step * (self.forward + self.feedback if self.algorithm == "nlms" else 1)
        shape = (self.forward, self.feedback, SPS, algorithm(QPSK, step).base())
        return digital.decision_feedback_equalizer(
            *shape, self.adapts, TRAINING.tolist(), "corr_est"
        )


CHOICES = {
    "step": (0.0005, 0.001, 0.002, 0.003, 0.005, 0.008, 0.016, 0.03, 0.06),
    "lateness": (0.1, 0.25, 0.4, 0.6, 0.75),
    "threshold": (0.25, 0.35, 0.5, 0.7),
    "forward": (2, 4, 6, 10, 14, 20),
    "feedback": (1, 2, 3, 5),
    "adapts": (True, False),
    "algorithm": ("lms", "nlms"),
}
ECHOES = (1, 0.9j, -0.5)
LINKS = [
    Link("Clean", (1,)),
    Link("Echoes, packets back to back", ECHOES),
    Link("Echoes, noise between packets", ECHOES, gap=50),
    Link("Echoes, carrier 0.01% off", ECHOES, offset=0.0001),
    Link("Echoes, carrier 0.2% off", ECHOES, offset=0.002),
    Link("Echoes half a symbol apart, noise between", ECHOES, gap=50, spacing=1),
]


def ours():
    return viterbinet.equalizer(QPSK, SPS, TRAINING, "corr_est")


def run(*chain):
    graph = gr.top_block()
    graph.connect(*chain)
    graph.run()


@cache
def received(link: Link, snr_db: float, packets: int, seed: int) -> str:
    """A file of the matched filter's output. Each payload starts with its number."""
    payloads = np.random.default_rng(seed).integers(256, size=(packets + 20, link.payload))
    payloads[:, 0], payloads[:, 1] = np.divmod(np.arange(len(payloads)), 256)
    header = [*[0] * link.gap, *PREAMBLE.tolist(), *2 * divmod(link.payload + 4, 256)]
    taps = np.kron(link.taps, np.eye(link.spacing)[0]) / np.linalg.norm(link.taps)
    is_on = np.ones(SPS * 4 * (len(header) + link.payload + 4))
    is_on[_MODULATOR_DELAY + 8 : _MODULATOR_DELAY + max(SPS * 4 * link.gap - 8, 0)] = 0
    noise = np.sqrt(SPS * 10 ** (-snr_db / 10))
    path = Path(FOLDER.name) / f"{received.cache_info().misses}.cf32"
    graph, mux = gr.top_block(), blocks.tagged_stream_mux(1, "packet_len")
    graph.connect(
        blocks.vector_source_b(header, True),
        blocks.stream_to_tagged_stream(1, 1, len(header), "packet_len"),
        (mux, 0),
    )
    graph.connect(
        blocks.vector_source_b(payloads.ravel().tolist()),
        blocks.stream_to_tagged_stream(1, 1, link.payload, "packet_len"),
        digital.crc32_bb(False, "packet_len"),
        (mux, 1),
    )
    switch = blocks.multiply_cc()
    graph.connect(blocks.vector_source_c(is_on.tolist(), True), (switch, 1))
    modulator = digital.generic_mod(QPSK, False, SPS, excess_bw=0.35)
    graph.connect(
        mux,
        modulator,
        switch,
        channels.channel_model(noise, link.offset / SPS, 1.0, taps.tolist(), seed + 1),
        gr_filter.fir_filter_ccf(1, gr_filter.firdes.root_raised_cosine(1, SPS, 1, 0.35, 11 * SPS)),
        sink := blocks.file_sink(8, str(path)),
    )
    graph.run()
    sink.close()
    return str(path)


def correlator(link: Link, dfe: Dfe | None):
    """For `equalizer` it is not tuned."""
    strongest = max(abs(np.array(link.taps))) ** 2 / np.linalg.norm(link.taps) ** 2
    template = np.kron(TRAINING, np.eye(SPS)[0]).tolist()
    delay, threshold = (dfe.mark_delay, dfe.threshold) if dfe else (1, 0.5)
    return digital.corr_est_cc(
        template, SPS, delay, threshold * strongest, digital.THRESHOLD_ABSOLUTE
    )


def loss(link: Link, dfe: Dfe | None, snr_db: float, packets: int, seed: int) -> float:
    """The part of the counted packets whose CRC fails."""
    code = "".join(map(str, np.unpackbits(PREAMBLE[8:])))
    run(
        blocks.file_source(8, received(link, snr_db, SETTLING + packets, seed)),
        correlator(link, dfe),
        dfe.block() if dfe else ours(),
        digital.constellation_decoder_cb(QPSK),
        digital.map_bb(QPSK.pre_diff_code()),
        blocks.unpack_k_bits_bb(2),
        digital.correlate_access_code_bb_ts(code, 8, "length"),
        blocks.repack_bits_bb(1, 8, "length", False, gr.GR_MSB_FIRST),
        digital.crc32_bb(True, "length"),
        sink := blocks.vector_sink_b(),
    )
    numbers = np.reshape(sink.data(), (-1, link.payload))[:, :2] @ [256, 1]
    return 1 - np.count_nonzero((numbers >= SETTLING) & (numbers < SETTLING + packets)) / packets


def ideal_loss(link: Link, snr_db: float, packets: int) -> float:
    """Of gr-trellis's MLSE with the true taps, timing and carrier, at one sample a symbol."""
    rng, length = np.random.default_rng(4), 4 * (link.payload + 8)
    points, taps = np.array(QPSK.points()), np.array(link.taps) / np.linalg.norm(link.taps)
    sent = rng.integers(4, size=(packets, length))
    noise = rng.normal(size=(sent.size, 2)) @ [1, 1j] * np.sqrt(10 ** (-snr_db / 10) / 2)
    samples = np.convolve(points[sent.ravel()], taps)[: sent.size] + noise
    means = viterbinet.Trellis.of(QPSK, 3).branch_points @ np.pad(taps, (0, 3 - len(taps)))
    machine = trellis.fsm(4, 3)
    viterbi = trellis.viterbi_combined_cb(
        machine, 100 * length, -1, -1, 1, means.tolist(), digital.TRELLIS_EUCLIDEAN
    )
    run(blocks.vector_source_c(samples.tolist()), viterbi, sink := blocks.vector_sink_b())
    found = np.reshape(sink.data(), (-1, length))
    return (found != sent[: len(found)]).any(axis=1).mean()


def needed_snr_db(loss_at, start: float) -> float:
    """Where the loss crosses `LOSS`, between steps of half a decibel. Infinite above 22 dB."""
    losses = cache(lambda snr: np.log(loss_at(snr) + 1e-3))
    snr = round(2 * start) / 2
    while losses(snr) < np.log(LOSS):
        snr -= 0.5
    while losses(snr + 0.5) > np.log(LOSS):
        snr += 0.5
        if snr > 22:
            return np.inf
    return snr + 0.5 * (losses(snr) - np.log(LOSS)) / (losses(snr) - losses(snr + 0.5))


def tuned(link: Link, snr_db: float) -> Dfe:
    """Coordinate descent, on other packets and noise than those that are scored."""
    best = Dfe(step=0.03 if link.offset or link.gap else 0.008)
    for _ in range(2):
        score = cache(lambda dfe, snr=snr_db: loss(link, dfe, snr, 250, seed=1))
        for name, values in CHOICES.items():
            best = min((best, *(replace(best, **{name: value}) for value in values)), key=score)
        snr_db = (
            round(
                2 * min(needed_snr_db(partial(loss, link, best, packets=250, seed=1), snr_db), 22)
                - 1
            )
            / 2
        )
    return best


@cache
def recording(link: Link, snr_db: float) -> tuple[list, list]:
    """Whole packets, which can be repeated, and their `corr_est` tags."""
    run(
        blocks.file_source(8, received(link, snr_db, 20_000 // link.payload, 2)),
        correlator(link, None),
        sink := blocks.vector_sink_c(),
    )
    period = SPS * 4 * (link.gap + link.payload + 24)
    samples, first = sink.data(), 4 * period
    count = (len(samples) - first) // period * period
    tags = [tag for tag in sink.tags() if first <= tag.offset < first + count]
    tags = [tag for tag in tags if pmt.symbol_to_string(tag.key) == "corr_est"]
    for tag in tags:
        tag.offset -= first
    packets = (np.arange(count) - SPS * 2 * link.gap) // period  # They change amid the gap.
    turns = np.exp(2j * np.pi * link.hops * np.random.default_rng(0).random(count // period))
    return (samples[first : first + count] * turns[packets]).tolist(), tags


def seconds(link: Link, snr_db: float, make, repeats: int) -> float:
    """Of CPU time a symbol, for the equalizer between a vector source and a null sink."""
    samples, tags = recording(link, snr_db)
    source, count = blocks.vector_source_c(samples, True, 1, tags), len(samples)
    chain = (source, blocks.head(8, repeats * count), make(), blocks.null_sink(8))
    start = time.process_time()
    run(*chain)
    return (time.process_time() - start) / (repeats * count / SPS)


def print_speeds() -> None:
    dfe = Dfe()  # As tuned for this link, but for its step.
    seconds(LINKS[1], 13, ours, 1)  # Loads the kernels.
    print("| Packets | Bytes | Es/N0, dB | DFE, Msymbol/s | `equalizer` | Ratio |")
    print("|---|---|---|---|---|---|")
    hopping = replace(LINKS[2], name="Echoes, each packet at a new phase", hops=True)
    rows = [(LINKS[1], *one) for one in ((25, 16), (100, 13), (100, 16), (400, 13), (400, 16))]
    for kind, payload, snr_db in *rows, (LINKS[2], 25, 16), (hopping, 25, 16), (hopping, 100, 16):
        link = replace(kind, payload=payload)
        # The first pass, in which ours fits its models, is timed apart and taken off.
        first, whole = (n * seconds(link, snr_db, ours, n) for n in (1, 6))
        stock, own = 1e-6 / seconds(link, snr_db, dfe.block, 6), 5e-6 / (whole - first)
        speeds = f"{stock:.1f} | {own:.1f} | {own / stock:.2f}"
        print(f"| {link.name} | {payload} | {snr_db} | {speeds} |", flush=True)


def print_thresholds(packets: int) -> None:
    print("| Link | Tuned DFE | `equalizer` | Gain | Ideal MLSE | The DFE's settings |")
    print("|---|---|---|---|---|---|")
    ideal = cache(
        lambda taps: needed_snr_db(partial(ideal_loss, Link("", taps), packets=packets), 12)
    )
    for link in LINKS:
        own = needed_snr_db(partial(loss, link, None, packets=packets, seed=3), 12)
        dfe = tuned(link, round(own + 2 * (len(link.taps) > 1) + 2000 * link.offset))
        # With the least step that served in tuning, it may never converge on other packets.
        trials = (replace(dfe, step=factor * dfe.step) for factor in (1, 2))
        scores = (partial(loss, link, one, packets=packets, seed=3) for one in trials)
        stock = min(needed_snr_db(score, own + 2 * (len(link.taps) > 1)) for score in scores)
        bound = f"{ideal(link.taps):.2f}" if link.spacing == SPS else ""
        row = f"{stock:.2f} | {own:.2f} | {stock - own:.2f} | {bound} | {dfe}"
        print(f"| {link.name} | {row} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--speed", action="store_true", help="time both, instead")
    parser.add_argument("--packets", type=int, default=1500, help="scored at each SNR")
    arguments = parser.parse_args()
    gr.logging().set_default_level(gr.log_levels.warn)
    if arguments.speed:
        print_speeds()
    else:
        print_thresholds(arguments.packets)
