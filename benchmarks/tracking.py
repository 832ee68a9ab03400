"""Frames lost on the paper's fading channels, beside Viterbi told each frame's true taps.

Usage: python benchmarks/tracking.py
"""

import numpy as np
from gnuradio import viterbinet
from gnuradio.viterbinet.channels import IsiChannel, fading_taps
from gnuradio.viterbinet.receiving.loop import Receiver
from gnuradio.viterbinet.receiving.settings import Settings
from gnuradio.viterbinet.receiving.trainer import Trainer
from gnuradio.viterbinet.trellis.viterbi import viterbi

FRAMES, SEEDS = 200, 3
RECEIVERS = [("auto", "soft"), ("linear", "paper"), ("auto", "off")]


def losses(constellation: str, noise: str, snr_db: float, seed: int) -> list[int]:
    """With the true taps, and then for each of `RECEIVERS`, which start with no model."""
    frame_format, rng = viterbinet.LinkFormat(constellation), np.random.default_rng([seed, 1])
    trellis = viterbinet.Trellis.of(constellation, 4)
    symbols = np.concatenate([frame_format.encode(rng.bytes(214), n) for n in range(FRAMES)])
    channel = IsiChannel(fading_taps(FRAMES), snr_db, noise, frame_format.max_symbols, seed)
    samples = channel(trellis.constellation.points[symbols])
    frames = enumerate(samples.reshape(FRAMES, -1))
    told = (viterbi(trellis).run(channel.true_costs(heard, trellis, n)) for n, heard in frames)
    lost = [sum(frame_format.decode(decisions) is None for decisions in told)]
    for likelihood, tracking in RECEIVERS:
        receiver = Receiver(
            Settings(frame_format, tracking=tracking), Trainer(likelihood=likelihood)
        )
        reports = [*receiver.push(samples), *receiver.flush()]
        lost.append(FRAMES - sum(report.status["decoded"] for report in reports))
    return lost


def main() -> None:
    print("| Noise | SNR, dB | True taps | Default | Least squares, Algorithm 2 | Trained once |")
    print("|---|---|---|---|---|---|")
    for constellation, noise, lowest in (("bpsk", "gaussian", 8), ("ook", "poisson", 30)):
        for snr_db in range(lowest, lowest + 5):
            runs = np.array([losses(constellation, noise, snr_db, seed) for seed in range(SEEDS)])
            cells = " | ".join(f"{mean:.1f}" for mean in runs.mean(axis=0))
            print(f"| {noise} | {snr_db} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
