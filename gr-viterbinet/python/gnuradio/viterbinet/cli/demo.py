"""`viterbinet demo`: online ViterbiNet against three other receivers, on a fading channel."""

import argparse
from pathlib import Path

from ..base.errors import number, whole_number
from ..base.files import write_whole
from .demo_receivers import Errors, compare

_CORRECTABLE_BYTES = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("demo.png"), help="the plot (default: demo.png)"
    )
    parser.add_argument("--snr-db", type=float, default=12, help="as in the paper (default: 12)")
    parser.add_argument("--frames", type=int, default=200, help="frames to send (default: 200)")
    parser.add_argument("--seed", type=int, default=0, help="for the data and noise (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    frames = whole_number("--frames", arguments.frames, 2, 5000)
    snr_db = number("--snr-db", arguments.snr_db, -10, 60)
    seed = whole_number("--seed", arguments.seed, 0, 2**32)
    print(f"Sending {frames} frames over the paper's fading channel at {snr_db:g} dB (simulated).")
    print("The first run also compiles the detector.\n", flush=True)
    results = {}
    for name, errors in compare(frames, snr_db, seed):
        results[name] = errors
        print(f"  {name:42}{errors.delivered:5} of {frames} frames delivered", flush=True)
    _plot(results, snr_db, arguments.output)
    print(f"\nErrors over time: {arguments.output}")
    return 0


def _plot(results: dict[str, Errors], snr_db: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    styles = [("C0", "-", 2), ("C1", "-", 2), ("C3", ":", 1.2), ("black", ":", 1.2)]
    for (name, errors), (colour, line, width) in zip(results.items(), styles, strict=True):
        label = f"{name}: {errors.delivered} frames"
        axes.plot(errors.wrong_bytes, line, color=colour, linewidth=width, label=label)
    axes.axhspan(0, _CORRECTABLE_BYTES, color="C2", alpha=0.12, label="Reed-Solomon corrects these")
    axes.set(xlabel="Frame", ylabel="Wrong bytes of 255", ylim=(0, None))
    axes.set_title(f"The paper's block fading at {snr_db:g} dB, simulated")
    axes.margins(x=0)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    with write_whole(path) as stream:
        figure.savefig(stream, format="png", dpi=100)
