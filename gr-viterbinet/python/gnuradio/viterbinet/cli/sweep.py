"""`viterbinet sweep`: error rates against SNR on a user's own channel."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..adaptive.training import MAX_PILOTS
from ..base.arrays import Array
from ..base.constellation import NAMES, Constellation
from ..base.errors import ViterbiNetError, one_of, require, whole_number
from ..channels import NOISES, IsiChannel, check_snr_db, fading_taps
from ..framing.bare import BareFormat
from ..framing.link import CODES, LinkFormat
from ..likelihoods.classifier import MAX_CLASSES
from ..recordings import read_taps
from ..study.figure import CODED_BER, FRAME_LOSS, SER, SNR, Figure, Labels, Part
from ..study.points import (
    CODED_DETECTORS,
    FADING_DETECTORS,
    PAPER_BLOCKS,
    CodedPoint,
    FadingPoint,
    StaticPoint,
)
from ..study.runner import Point
from ..study.scenario import Scenario, tap_rows
from ..study.scores import Score, by_curve
from ..trellis.structure import MAX_FULL_BRANCHES, Trellis
from .reproduce import add_study_options, make_figures

_MAX_SNRS = 1000
_UNCERTAIN = ("viterbi", "viterbinet", "sbrnn", "least-squares")
_STATIC_DETECTORS = (
    *_UNCERTAIN,
    "default",
    "viterbi-traceback",
    *(f"{name}-uncertain" for name in _UNCERTAIN),
)
_USUAL = ("viterbi", "viterbinet", "least-squares", "default")
_USUAL_FADING = ("viterbi-full-csi", "viterbinet-online", "least-squares", "default")


class _Kind(NamedTuple):
    name: str
    detectors: tuple[str, ...]
    usual: tuple[str, ...]
    measure: str


_FIXED = _Kind("fixed taps", _STATIC_DETECTORS, _USUAL, SER)
_FADING = _Kind("fading taps", FADING_DETECTORS, _USUAL_FADING, CODED_BER)
_CODED = _Kind("the code", CODED_DETECTORS, _USUAL, FRAME_LOSS)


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
        help=f"separated by commas: {', '.join(_STATIC_DETECTORS)}; or for fading, "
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
    figure = _figure(arguments)
    curves = by_curve(figure.scores(make_figures({"sweep": figure}, arguments)))
    print(f"\n{figure.labels.y}")
    rows = [[f"{row[0].x:g}", *map(_rate, row)] for row in zip(*curves.values(), strict=True)]
    headings = [figure.labels.x, *curves]
    for row in (headings, *rows):
        print(*(cell.rjust(max(len(name), 9)) for cell, name in zip(row, headings)), sep="  ")
    return 0


def _figure(arguments: argparse.Namespace) -> Figure:
    """Symbol errors for one row of taps, and coded bit errors for a table, which is block fading.

    With the convolutional code, either gives frame loss. All is checked before any work starts.
    """
    taps, snrs_db, noise = _taps(arguments.taps), _snrs(arguments.snr), arguments.noise
    usual_constellation = "ook" if noise == "poisson" else "bpsk"
    alphabet = Constellation.of(arguments.constellation or usual_constellation)
    rows = IsiChannel(taps, 0, noise).taps
    fades, convolutional = len(rows) > 1, arguments.code == "convolutional"
    kind = _CODED if convolutional else _FADING if fades else _FIXED
    detectors = (arguments.detectors or "").replace(",", " ").split()
    names = tuple(dict.fromkeys(detectors or kind.usual))
    for name in names:
        one_of(f"a detector for {kind.name}", name, kind.detectors)
    require(rows.shape[1] <= 12, f"a sweep takes at most 12 taps, not {rows.shape[1]}")
    require(rows[0].any(), "the first row of taps is all zero: there is no signal to train on")
    trellis = Trellis.of(alphabet, rows.shape[1])
    trellis.require_at_most(MAX_FULL_BRANCHES, "a sweep")
    if any(name.startswith("viterbinet") for name in names):
        trellis.require_at_most(MAX_CLASSES, "viterbinet")
    require(
        noise != "poisson" or all(map(_non_negative, (rows, alphabet.points))),
        "a Poisson channel needs real, non-negative taps and points, such as ook's",
    )
    pilots = whole_number("the number of pilots", arguments.pilots, 64, MAX_PILOTS)
    target_errors = whole_number("the target error count", arguments.errors, 1, 10**9)
    max_symbols = whole_number("the most symbols", arguments.max_symbols, 100, 10**10)

    def point(snr_db: float) -> Point:
        check_snr_db(snr_db)
        scenario = Scenario(tap_rows(rows), snr_db, noise, alphabet.name, arguments.seed)
        if convolutional:
            length = LinkFormat(alphabet, code="convolutional").max_symbols
            frames = len(rows) * max(max_symbols // (len(rows) * length), 1)
            return CodedPoint(scenario, names, frames, pilots, target_errors)
        if not fades:
            return StaticPoint((scenario,), names, max_symbols, pilots, target_errors)
        # A run is never cut short, or the table's first rows would count for more than its last.
        blocks = len(rows) * -(-PAPER_BLOCKS // len(rows))
        runs = max(max_symbols // (blocks * BareFormat(alphabet).max_symbols), 1)
        return FadingPoint(scenario, names, runs, blocks, pilots, target_errors)

    title = f"{alphabet.name}, {trellis.memory} {'fading ' * fades}taps, {noise} noise"
    title += ", convolutional code" * convolutional
    parts = [Part(point(snr_db)) for snr_db in dict.fromkeys(snrs_db)]
    return Figure(Labels(title, SNR, kind.measure), parts)


def _non_negative(values: Array) -> bool:
    return not np.iscomplexobj(values) and bool((values >= 0).all())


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
