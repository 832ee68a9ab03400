"""The convolutional code and turbo equalization, on simulated channels.

Usage: python benchmarks/turbo.py [thresholds] [stock] [fading] [noises] [speed] [--plot FILE]
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import radio_stock as stock
from gnuradio import blocks, digital, fec, gr, viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.channels import IsiChannel, decaying_taps
from gnuradio.viterbinet.framing.convolutional import InnerDecoding
from gnuradio.viterbinet.frontends.iq.front_end import IqFrontEnd
from gnuradio.viterbinet.frontends.iq.waveform import Waveform
from gnuradio.viterbinet.frontends.protocol import MARGIN, Capture
from gnuradio.viterbinet.receiving.attempt import Attempt
from gnuradio.viterbinet.receiving.decoding import Decoder
from gnuradio.viterbinet.receiving.loop import Receiver
from gnuradio.viterbinet.receiving.settings import Settings
from gnuradio.viterbinet.receiving.trainer import Trainer
from radio import listen, speed_row
from radio_channels import COMPARED, SPS, add_noise, propagate, transmit
from radio_curves import FRAMES, Curve, threshold, trace

FORMATS = {name: viterbinet.LinkFormat(name, code="convolutional") for name in ("bpsk", "qpsk")}
# Where to begin each curve, in dB.
STARTS = {
    "bpsk": {"clean": -1.5, "Proakis B": -0.5, "Proakis C": 2.5},
    "qpsk": {"clean": 1.5, "Proakis B": 2.5, "Proakis C": 6.5},
}
ROUNDS = {"1 round": 1, "2 rounds": 2, "All rounds": np.inf}


def rounds_needed(receiver: Receiver, samples: Array, frames: int = FRAMES) -> Array:
    """For each frame that was sent. NaN for one that was lost."""
    needed = np.full(frames, np.nan)
    for outcome, _ in (*receiver.push(samples), *receiver.flush()):
        if outcome.frame:
            needed[outcome.frame.sequence] = outcome.rounds
    return needed


def radio(frame_format: Any, likelihood: str = "auto") -> Receiver:
    settings, front_end = Settings(frame_format, "complex"), IqFrontEnd(Waveform(frame_format))
    return Receiver(settings, Trainer(None, likelihood), front_end=front_end)


def curves(needed_at: Any, start: float, step: float, limits: dict[str, float]) -> dict[str, Curve]:
    """The loss after each number of rounds, from one run at each SNR."""
    runs: dict[float, Array] = {}

    def loss(limit: float, snr_db: float) -> float:
        if snr_db not in runs:
            runs[snr_db] = needed_at(snr_db)
        return float(np.mean(~(runs[snr_db] <= limit)))

    def curve(limit: float) -> Curve:
        """Traced again from the waterfall, which the first trace may have jumped."""
        rough = trace(partial(loss, limit), start, step)
        waterfall = max(snr_db for snr_db, lost in rough.items() if lost > 0.1)
        return trace(partial(loss, limit), waterfall, step)

    return {name: curve(limit) for name, limit in limits.items()}


def thresholds(plot_path: str | None) -> None:
    print(f"\n| Es/N0 in dB for 10% loss | {' | '.join(ROUNDS)} |\n|---|---|---|---|")
    drawn = {}
    for name, frame_format in FORMATS.items():
        iq = transmit(frame_format, FRAMES, seed=7)[1]
        for label, start in STARTS[name].items():
            clean = propagate(iq, COMPARED[label], seed=7)

            def needed(snr_db: float, clean: Array = clean, sent: Any = frame_format) -> Array:
                samples = add_noise(clean, COMPARED["clean"], snr_db, seed=int(100 + 10 * snr_db))
                return rounds_needed(radio(sent), samples)

            drawn[name, label] = found = curves(needed, start, 0.5, ROUNDS)
            cells = " | ".join(f"{threshold(curve):.1f}" for curve in found.values())
            print(f"| {name}, {label} | {cells} |", flush=True)
    if plot_path:
        plot({label: found for (name, label), found in drawn.items() if name == "bpsk"}, plot_path)


def plot(results: dict[str, dict[str, Curve]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (label, found) in zip(figure.subplots(1, 3, sharey=True), results.items()):
        for (name, curve), style in zip(found.items(), ("^:", "s--", "o-")):
            losses = np.maximum(list(curve.values()), 1e-3)  # No loss runs off the bottom.
            axes.semilogy(list(curve), losses, style, ms=4, label=name)
        axes.set(title=f"BPSK, {label}", xlabel="Es/N0 (dB)", ylim=(0.8 / FRAMES, 1.2))
        axes.grid(alpha=0.3)
        axes.locator_params("x", nbins=6)
    figure.axes[0].set_ylabel("Frames lost")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


class CodedStock(stock.StockReceiver):
    """The stock chain into gr-fec's soft Viterbi decoder.

    Decisions are too poor here for any feedback, so 0 feedback taps, a linear equalizer, is a
    choice. That one learns from the preambles alone.
    """

    def _equalize(self, block: Any, samples: Array, starts: Array, sps: int) -> Array:
        settings = self._settings
        if not settings.feedback_taps:
            points = self._format.constellation.points.astype(complex)
            alphabet = digital.constellation_calcdist(points.tolist(), [], len(points), 1).base()
            algorithm = digital.adaptive_algorithm_lms(alphabet, settings.step).base()
            training = points[self._format.preamble].tolist()
            taps = settings.forward_symbols * sps
            block = digital.linear_equalizer(taps, sps, algorithm, False, training, "frame")
        return super()._equalize(block, samples, starts, sps)

    def _llrs(self, settings: stock.Settings) -> Array:
        """On any scale: shape (frames, coded bits), in the encoder's order."""
        self._settings, code = settings, self._format.inner_code
        outputs = self._outputs(replace(settings, feedback_taps=settings.feedback_taps or 1))
        outputs = outputs[:, code.priors.max(axis=1) < 1]
        axes = [outputs.imag, outputs.real][-self._format.constellation.bits.shape[1] :]
        return np.hstack(axes)[:, code._places]

    def _badness(self, settings: stock.Settings) -> float:
        """Minus each frame's correlation with what was sent, cubed to stress the worst."""
        llrs, code = self._llrs(settings), self._format.inner_code
        sent = self._sent[stock.SETTLING_FRAMES :, code.priors.max(axis=1) < 1]
        bits = np.hstack(self._format.constellation.bits[sent].transpose(2, 0, 1))[:, code._places]
        fits = (llrs * (2.0 * bits - 1)).mean(axis=1) / (llrs.std(axis=1) + 1e-9)
        return float(np.mean((1 - fits) ** 3))

    def delivered(self, settings: stock.Settings) -> int:
        llrs = self._llrs(settings)
        levels = 128 + 48 * llrs / (llrs.std(axis=1, keepdims=True) + 1e-9)
        levels = np.pad(levels.clip(0, 255).astype(np.uint8), ((0, 1), (0, 0)))
        decoder = fec.cc_decoder_make(2040, 7, 2, [109, 79], 0, -1, fec.CC_TERMINATED, False)
        graph, sink = gr.top_block(), blocks.vector_sink_b()
        source = blocks.vector_source_b(levels.ravel().tolist())
        graph.connect(source, fec.decoder(decoder, 1, 1), sink)
        graph.run()
        words = np.packbits(np.array(sink.data(), np.uint8))[: 255 * len(llrs)].reshape(-1, 255)
        decodings = (InnerDecoding(word.tobytes(), np.zeros(255), None, None) for word in words)
        return sum(self._format.decode_outer(one) is not None for one in decodings)


def stock_thresholds() -> None:
    print("\n| QPSK with the code, stock receiver | Es/N0 in dB for 10% loss |\n|---|---|")
    frame_format, few = FORMATS["qpsk"], stock.SETTLING_FRAMES + 20
    payloads, iq = transmit(frame_format, stock.SETTLING_FRAMES + FRAMES, seed=7)
    choices = {"feedback_taps": (0, 1, 3, 5), **stock.CHOICES} | {"feedback_taps": (0, 1, 3, 5)}
    for label, start in (("clean", 2.0), ("Proakis C", 13.0)):
        channel = COMPARED[label]
        clean = propagate(iq, channel, seed=7)

        def receiver(snr_db: float, count: int, clean: Array = clean) -> CodedStock:
            part = clean[: (count + 2) * SPS * frame_format.max_symbols]
            samples = add_noise(part, COMPARED["clean"], snr_db, seed=int(100 + 10 * snr_db))
            return CodedStock(frame_format, samples, payloads[:count], 0.002)

        settings, trial = stock.Settings(feedback_taps=0), receiver(start, few)
        for _ in range(2):
            settings = stock.tune(trial.badness, settings, choices)

        def loss(snr_db: float, settings: stock.Settings = settings, make: Any = receiver) -> float:
            return 1 - make(snr_db, len(payloads)).delivered(settings) / FRAMES

        curve = trace(loss, start, 0.5 if label == "clean" else 1)
        print(f"| {label} | {threshold(curve):.1f} |", flush=True)


def two_rayleigh_paths(iq: Array, doppler: float, seed: int) -> Array:
    """Of equal power, 1.5 symbols apart, each a sum of 32 waves from random directions."""
    rng, knots = np.random.default_rng(seed), np.arange(0, len(iq) + 64, 64)
    faded = np.zeros(len(iq), np.complex64)
    for delay in (0, round(1.5 * SPS)):
        shifts = doppler / SPS * np.cos(rng.uniform(0, 2 * np.pi, 32))
        gains = np.exp(2j * np.pi * (knots[:, None] * shifts + rng.random(32))).sum(axis=1) / 8
        faded += np.interp(np.arange(len(iq)), knots, gains) * np.roll(iq, delay)
    return faded


def fading() -> None:
    print(f"\n| Two Rayleigh paths, 20 dB: frames of {FRAMES} | No code | Code |\n|---|---|---|")
    for name, with_code in FORMATS.items():
        counts = []
        for frame_format in (viterbinet.LinkFormat(name), with_code):
            payloads, iq = transmit(frame_format, FRAMES, seed=3)
            iq = two_rayleigh_paths(propagate(iq, COMPARED["clean"], 3), 5e-4, 3)
            source = blocks.vector_source_c(add_noise(iq, COMPARED["clean"], 20, 3).tolist())
            received = listen(viterbinet.radio_receiver(frame_format), source)[0]
            counts.append(len(received & set(payloads)))
        print(f"| {name} | {counts[0]} | {counts[1]} |", flush=True)


def noises(frames: int = 60) -> None:
    print("\n| dB for 10% loss | Learned, 1 round | Learned | Gaussian, 1 round | Gaussian |")
    print("|---|---|---|---|---|")
    limits, rng = {"1 round": 1, "All rounds": np.inf}, np.random.default_rng(5)
    for noise, constellation, start in (("poisson", "ook", 14.0), ("stable", "bpsk", 7.0)):
        frame_format = viterbinet.LinkFormat(constellation, code="convolutional")
        sent = np.array([frame_format.encode(rng.bytes(214), n) for n in range(frames)])
        found = [
            curves(partial(needed, frame_format, sent, noise), start, 1, limits)
            for needed in (learned_rounds, gaussian_rounds)
        ]
        cells = " | ".join(f"{threshold(curve):.1f}" for both in found for curve in both.values())
        print(f"| {noise} | {cells} |", flush=True)


def through_papers_channel(frame_format: Any, sent: Array, noise: str, snr_db: float) -> Array:
    channel = IsiChannel(decaying_taps(0.2), snr_db, noise, seed=5)
    return channel(frame_format.constellation.points[sent.ravel()])


def learned_rounds(frame_format: Any, sent: Array, noise: str, snr_db: float) -> Array:
    samples = through_papers_channel(frame_format, sent, noise, snr_db)
    return rounds_needed(Receiver(Settings(frame_format), Trainer()), samples, len(sent))


def gaussian_rounds(frame_format: Any, sent: Array, noise: str, snr_db: float) -> Array:
    """The same rounds on least-squares taps.

    It is told each frame's place, the memory and the first frame's symbols. Under stable noise
    it is told the signal's peak too, and samples beyond that are erased: with the better of two
    margins for each frame. Clipping them does far worse.
    """
    samples, runs = through_papers_channel(frame_format, sent, noise, snr_db), []
    told = {"constellation": frame_format.constellation, "memory": 4, "delay": 0}
    peak = 10 ** (snr_db / 20) * decaying_taps(0.2).sum()
    for margin in (1, 3) if noise == "stable" else (np.inf,):
        blanked = np.where(abs(samples) < peak + margin, samples, np.nan).reshape(sent.shape)
        model = viterbinet.train(blanked[0], sent[0], likelihood="linear", **told)
        runs.append(np.full(len(sent), np.nan))
        for number, row in enumerate(blanked.astype(np.float32)):
            capture = Capture(np.pad(row, MARGIN, constant_values=np.nan), frame_format.preamble, 0)
            attempt = Attempt(capture, replace(model, delay=MARGIN), False, "off", None)
            outcome = Decoder(frame_format).decode(attempt)
            runs[-1][number] = outcome.rounds if outcome.frame else np.nan
    return np.fmin.reduce(runs)


def speed() -> None:
    print("\n| Msample/s (over the stock receiver's) | `live` | `lockstep` | Stock |")
    print("|---|---|---|---|")
    for name, frame_format in FORMATS.items():
        iq = transmit(frame_format, 100, seed=1)[1]
        for label, start in STARTS[name].items():
            channel = COMPARED[label]
            samples = add_noise(propagate(iq, channel, 1), channel, start + 2, 1)
            speed_row(f"{name}, {label}, {start + 2} dB", frame_format, samples, 2 * len(samples))


def main() -> None:
    warnings.filterwarnings("ignore", "the SER on held-out")  # High, before the code has helped.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--plot", help="draw the BPSK curves into this file")
    arguments = parser.parse_args()
    parts = {
        "thresholds": partial(thresholds, arguments.plot),
        "stock": stock_thresholds,
        "fading": fading,
        "noises": noises,
        "speed": speed,
    }
    for part in arguments.parts or parts:
        parts[part]()


if __name__ == "__main__":
    main()
