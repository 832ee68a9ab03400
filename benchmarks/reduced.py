"""What the reduced-state search loses against the full trellis, and what it saves.

Usage: python benchmarks/reduced.py
"""

import time

import numpy as np
from gnuradio import viterbinet
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.channels import IsiChannel, decaying_taps

SURVIVORS = (4, 16, 64, 256)
PILOTS, TEST_SYMBOLS = 5000, 100_000
CHANNELS = [
    ("bpsk", decaying_taps(0.15, 12), 6.5),
    ("bpsk", decaying_taps(0.15, 12)[::-1], 6.5),
    ("16qam", np.array([1, 0.6j, -0.4]), 15),
    ("16qam", np.array([-0.4, 0.6j, 1]), 15),
    ("16qam", np.array([1, 0.6j, -0.4, 0.3]), 15),
]


def cell(model: viterbinet.Model, samples: Array, symbols: Array, survivors: int | None) -> str:
    model.detect(samples[:100], survivors=survivors)  # Loads the compiled code.
    start = time.process_time()
    ser = np.mean(model.detect(samples, survivors=survivors) != symbols)
    return f"{ser:.2e} at {len(samples) / (time.process_time() - start) / 1e6:.2f}"


def main() -> None:
    print("| Channel | Full |", " | ".join(f"{count} survivors" for count in SURVIVORS), "|")
    print("|---" * (2 + len(SURVIVORS)) + "|")
    for constellation, taps, snr_db in CHANNELS:
        trellis = viterbinet.Trellis.of(constellation, len(taps))
        symbols = np.random.default_rng(1).integers(trellis.order, size=PILOTS + TEST_SYMBOLS)
        samples = IsiChannel(taps, snr_db)(trellis.constellation.points[symbols])
        model = viterbinet.train(
            samples[:PILOTS], symbols[:PILOTS], constellation=constellation, memory=len(taps)
        )
        test = samples[PILOTS:], symbols[PILOTS:]
        cells = [cell(model, *test, None) if trellis.branches <= 4096 else "too large"]
        cells += [cell(model, *test, count) for count in SURVIVORS]
        order = "falling" if abs(taps[0]) > abs(taps[-1]) else "rising"
        print(f"| {constellation}, {len(taps)} {order} taps |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
