"""`viterbinet sweep`: error rates against SNR on a user's own channel."""

import argparse
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.constellation import NAMES
from ..base.errors import ViterbiNetError, require
from ..channels.noise import NOISES
from ..channels.taps import fading_taps
from ..framing.link import CODES
from ..recordings.tap_table import read_taps
from ..study.points import CODED_DETECTORS, FADING_DETECTORS, PAPER_BLOCKS
from ..study.scores import Score, by_curve
from ..study.sweep import STATIC_DETECTORS, sweep
from .reproduce import add_study_options, make_figures

_MAX_SNRS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--taps",
        required=True,
        help="a list such as 1,0.5,0.2j, newest symbol first; a tap file; or 'fading', the "
        "paper's. Several rows are block fading, and give the coded bit error rate",
    )
    parser.add_argument(
        "--snr", required=True, metavar="DB", help="FIRST:LAST[:STEP], or a list such as 0,4,8"
    )
    parser.add_argument("--noise", choices=NOISES, default="gaussian", help="(default: gaussian)")
    parser.add_argument(
        "--constellation",
        metavar="NAME",
        help=f"{', '.join(NAMES)} (default: bpsk, or ook with Poisson noise)",
    )
    parser.add_argument(
        "--code",
        choices=CODES,
        default="none",
        help="convolutional sends the link's frames with that code, and gives the frame loss "
        "(default: none)",
    )
    parser.add_argument(
        "--detectors",
        metavar="LIST",
        help=f"separated by commas: {', '.join(STATIC_DETECTORS)}; or for fading, "
        f"{', '.join(FADING_DETECTORS)}; or with the code, {', '.join(CODED_DETECTORS)} "
        "(default: Viterbi, ViterbiNet, least squares and default)",
    )
    for flag, default, purpose in [
        ("--pilots", 5000, "symbols to train on"),
        (
            "--errors",
            200,
            "a point stops once every detector has made this many errors, or lost frames",
        ),
        ("--max-symbols", 2_000_000, "or after this many symbols"),
    ]:
        parser.add_argument(
            flag, type=int, default=default, metavar="N", help=f"{purpose} (default: {default})"
        )
    add_study_options(parser)


def run(arguments: argparse.Namespace) -> int:
    usual_constellation = "ook" if arguments.noise == "poisson" else "bpsk"
    figure = sweep(
        _taps(arguments.taps),
        _snrs(arguments.snr),
        noise=arguments.noise,
        constellation=arguments.constellation or usual_constellation,
        detectors=arguments.detectors and arguments.detectors.replace(",", " ").split(),
        pilots=arguments.pilots,
        target_errors=arguments.errors,
        max_symbols=arguments.max_symbols,
        seed=arguments.seed,
        convolutional=arguments.code == "convolutional",
    )
    curves = by_curve(figure.scores(make_figures({"sweep": figure}, arguments)))
    print(f"\n{figure.labels.y}")
    rows = [[f"{row[0].x:g}", *map(_rate, row)] for row in zip(*curves.values(), strict=True)]
    headings = [figure.labels.x, *curves]
    for row in (headings, *rows):
        print(*(cell.rjust(max(len(name), 9)) for cell, name in zip(row, headings)), sep="  ")
    return 0


def _rate(score: Score) -> str:
    return f"{score.value:.2e}" if score.errors else f"<{score.interval()[1]:.2e}"


def _taps(text: str) -> Array:
    if text == "fading":
        return fading_taps(PAPER_BLOCKS)
    try:
        return np.array([complex(tap) for tap in text.strip("[]").replace(",", " ").split()])
    except ValueError:
        require(Path(text).exists(), f"--taps {text} is neither a list of numbers nor a file")
        return read_taps(text)


def _snrs(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(value) for value in text.split(",")]
        first, last, step = map(float, (text + ":1" * (text.count(":") == 1)).split(":"))
    except ValueError:
        raise ViterbiNetError(f"--snr must be FIRST:LAST[:STEP] or a list, not {text!r}") from None
    require(
        0 < step < np.inf and 0 <= (last - first) / step < _MAX_SNRS,
        f"--snr {text} must rise from FIRST to LAST in fewer than {_MAX_SNRS} steps",
    )
    count = int((last - first) / step + 1e-9) + 1
    return [round(first + index * step, 9) for index in range(count)]
