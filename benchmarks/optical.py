"""Errors on simulated optical links, beside the best classical receivers on the same pilots.

Usage: python benchmarks/optical.py [LINK ...]
"""

import sys
import time

import numpy as np
from gnuradio import viterbinet
from gnuradio.viterbinet.study.classical.receivers import Classical
from optical_links import LINKS

PILOTS, SCORED = 10_000, 100_000
RIVALS = ("ffe", "dfe", "volterra", "mlse")


def measure(name: str) -> float:
    """Prints a row, and returns our errors over the best rival's."""
    constellation, sps, link = LINKS[name]
    rng, points = (
        np.random.default_rng(11),
        viterbinet.Trellis.of(constellation, 1).constellation.points,
    )
    symbols = rng.integers(len(points), size=PILOTS + SCORED + 100, dtype=np.uint8)
    samples = link(points[symbols], sps, rng)

    def errors(detected: np.ndarray) -> int:
        return np.count_nonzero(detected[PILOTS:][:SCORED] != symbols[PILOTS:][:SCORED])

    classical = Classical(samples, symbols[:PILOTS], constellation, sps)
    rivals = {kind: errors(classical.detect(kind, len(symbols))) for kind in RIVALS}
    best, start = min(rivals, key=rivals.get), time.process_time()
    model = viterbinet.train(
        samples[: PILOTS * sps], symbols[:PILOTS], constellation=constellation, sps=sps
    )
    seconds, ours = time.process_time() - start, errors(model.detect(samples))
    ratio = ours / max(rivals[best], 1)
    cells = [
        f"`{name}`",
        sps,
        f"{min(rivals['ffe'], rivals['dfe']):,}",
        f"{rivals[best]:,} `{best}`",
        f"{ours:,}",
        f"{ratio:.2f}",
        f"{errors(model.detect(samples, adapt=False)):,}",
        f"memory {model.trellis.memory}, {model.stages and model.stages.describe()}",
        f"{seconds:.1f}",
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return ratio


def main() -> None:
    print(
        "| Link | sps | Best equalizer | Best classical | Ours | Ratio | Frozen | Picks | CPU s |"
    )
    print("|---" * 9 + "|")
    ratios = [measure(name) for name in sys.argv[1:] or LINKS]
    print(f"\nMean ratio {np.mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
