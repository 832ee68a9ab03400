"""A figure for a user's own channel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..adaptive.training import MAX_PILOTS
from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import one_of, require, whole_number
from ..channels.isi import IsiChannel, check_snr_db
from ..framing.bare import BareFormat
from ..framing.link import LinkFormat
from ..likelihoods.classifier import MAX_CLASSES
from ..trellis.structure import MAX_FULL_BRANCHES, Trellis
from .figure import CODED_BER, FRAME_LOSS, SER, SNR, Figure, Labels, Part
from .points import (
    CODED_DETECTORS,
    FADING_DETECTORS,
    PAPER_BLOCKS,
    CodedPoint,
    FadingPoint,
    StaticPoint,
)
from .runner import Point
from .scenario import Scenario, tap_rows

_UNCERTAIN = ("viterbi", "viterbinet", "sbrnn", "least-squares")
STATIC_DETECTORS = (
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


_FIXED = _Kind("fixed taps", STATIC_DETECTORS, _USUAL, SER)
_FADING = _Kind("fading taps", FADING_DETECTORS, _USUAL_FADING, CODED_BER)
_CODED = _Kind("the code", CODED_DETECTORS, _USUAL, FRAME_LOSS)


def sweep(
    taps: ArrayLike,
    snrs_db: Sequence[float],
    *,
    noise: str,
    constellation: str,
    detectors: Sequence[str] | None,
    pilots: int,
    target_errors: int,
    max_symbols: int,
    seed: int,
    convolutional: bool = False,
) -> Figure:
    """Symbol errors for one row of taps, and coded bit errors for a table, which is block fading.

    With the convolutional code, either gives frame loss.
    The arguments are those of `viterbinet sweep`. All are checked here, before any work starts.
    """
    rows, alphabet = IsiChannel(taps, 0, noise).taps, Constellation.of(constellation)
    fades = len(rows) > 1
    kind = _CODED if convolutional else _FADING if fades else _FIXED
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
    whole_number("the number of pilots", pilots, 64, MAX_PILOTS)
    whole_number("the target error count", target_errors, 1, 10**9)
    whole_number("the most symbols", max_symbols, 100, 10**10)

    def point(snr_db: float) -> Point:
        scenario = Scenario(tap_rows(rows), check_snr_db(snr_db), noise, alphabet.name, seed)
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
