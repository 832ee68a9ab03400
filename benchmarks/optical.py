"""Errors on simulated optical links, beside the best classical receivers on the same pilots.

Usage: python benchmarks/optical.py [imdd | LINK ...]
"""

import sys
import time

import numpy as np
from gnuradio import viterbinet
from gnuradio.viterbinet.study.classical.receivers import Classical
from optical_links import IMDD_TASKS, LINKS, gray_ber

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
        model.describe().split("samples, ")[1],
        f"{seconds:.1f}",
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return ratio


def imdd(pilots: int = 20_000, scored: int = 400_000, seeds: int = 3) -> None:
    """Prints each task's bit error rates: the mean over the seeds, and our worst."""
    print("| Task | Best classical | Ours | Worst seed | No table or products |")
    print("|---" * 5 + "|")
    for name, task in IMDD_TASKS.items():
        rates = []
        for rng in map(np.random.default_rng, range(seeds)):
            symbols = rng.integers(4, size=pilots + scored + 100, dtype=np.uint8)
            samples = task(symbols, rng)
            classical = Classical(samples, symbols[:pilots], "4pam", 1)
            found = [classical.detect(kind, len(symbols)) for kind in RIVALS]
            for options in ({}, {"network": False}):
                known = samples[:pilots], symbols[:pilots]
                model = viterbinet.train(*known, constellation="4pam", **options)
                found.append(model.detect(samples))
            rates.append([gray_ber(one[pilots:][:scored], symbols[pilots:-100]) for one in found])
        *rivals, ours, linear = np.mean(rates, axis=0)
        best = f"{min(rivals):.1e} `{RIVALS[np.argmin(rivals)]}`"
        print(f"| {name} | {best} | {ours:.1e} | {np.max(rates, axis=0)[-2]:.1e} | {linear:.1e} |")


def main() -> None:
    if sys.argv[1:] == ["imdd"]:
        imdd()
        return
    print(
        "| Link | sps | Best equalizer | Best classical | Ours | Ratio | Frozen | Picks | CPU s |"
    )
    print("|---" * 9 + "|")
    ratios = [measure(name) for name in sys.argv[1:] or LINKS]
    print(f"\nMean ratio {np.mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
