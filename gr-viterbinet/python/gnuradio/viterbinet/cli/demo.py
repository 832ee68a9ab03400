"""`viterbinet demo`: online ViterbiNet against gr-trellis, on two fading channels.

In Gaussian noise, taps from each preamble do as well. In impulsive noise, learning decides.
"""

import argparse
from pathlib import Path

from ..base.errors import number, whole_number
from ..base.files import write_whole
from .demo_receivers import Errors, gaussian, impulsive

_CORRECTABLE_BYTES = 16
# The paper's alpha-stable noise. At 20 dB no receiver gets a frame, and at 34 dB most get them all.
_IMPULSIVE_DB = 26
_FEWER = 5  # Times as many frames go through Gaussian noise: a failed one takes long to retry.
_STYLES = (
    [("C0", "-", 2), ("C1", "-", 2), ("C3", ":", 1.2), ("black", ":", 1.2), ("C4", "--", 1.2)],
    [("C0", "-", 2), ("C3", "--", 1.2), ("C4", "--", 1.2)],
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("demo.png"), help="the plot (default: demo.png)"
    )
    parser.add_argument(
        "--snr-db", type=float, default=12, help="in Gaussian noise, as in the paper (default: 12)"
    )
    parser.add_argument(
        "--frames",
        type=int,
        default=200,
        help="frames to send in Gaussian noise (default: 200); a fifth go in impulsive noise",
    )
    parser.add_argument("--seed", type=int, default=0, help="for the data and noise (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    frames = whole_number("--frames", arguments.frames, 2, 5000)
    snr_db = number("--snr-db", arguments.snr_db, -10, 60)
    seed = whole_number("--seed", arguments.seed, 0, 2**32)
    print("Sending frames over the paper's block fading (simulated).", flush=True)
    few = max(frames // _FEWER, 2)
    channels = {
        f"Gaussian noise at {snr_db:g} dB": (frames, gaussian(frames, snr_db, seed)),
        f"Impulsive noise at {_IMPULSIVE_DB} dB": (few, impulsive(few, _IMPULSIVE_DB, seed)),
    }
    results: dict[str, dict[str, Errors]] = {title: {} for title in channels}
    for title, (count, receivers) in channels.items():
        print(f"\n{title}", flush=True)
        for name, errors in receivers:
            results[title][name] = errors
            print(f"  {name:46}{errors.delivered:5} of {count} frames delivered", flush=True)
    _plot(results, arguments.output)
    print(f"\nErrors over time: {arguments.output}")
    return 0


def _plot(results: dict[str, dict[str, Errors]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True)
    for axes, (title, curves), styles in zip(panels, results.items(), _STYLES, strict=True):
        for (name, errors), (colour, line, width) in zip(curves.items(), styles, strict=True):
            label = f"{name}: {errors.delivered}"
            axes.plot(errors.wrong_bytes, line, color=colour, linewidth=width, label=label)
        axes.axhspan(0, _CORRECTABLE_BYTES, color="C2", alpha=0.12)
        axes.set(title=title, xlabel="Frame")
        axes.margins(x=0)
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=5)
        heading = f"Frames delivered, of {len(errors.wrong_bytes)}"
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False, title=heading)
    panels[0].set(ylabel="Wrong bytes of 255", ylim=(0, None))
    figure.suptitle("The paper's block fading, simulated. Reed-Solomon corrects the green band.")
    with write_whole(path) as stream:
        figure.savefig(stream, format="png", dpi=100)
