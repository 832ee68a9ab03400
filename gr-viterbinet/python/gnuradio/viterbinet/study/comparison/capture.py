"""Every detector on one labelled capture: trained on its first symbols, and scored on the rest."""

import warnings
from collections.abc import Callable

import numpy as np

from ...adaptive.training import MAX_PILOTS, train
from ...base.arrays import Array, as_samples
from ...base.constellation import Constellation
from ...base.errors import require
from ...dsp.buffer import SampleBuffer
from ...dsp.response import pulse_response
from ...recordings.pairing import period_of
from ..classical.conditioning import condition
from ..classical.equalizer import Run
from ..classical.receivers import KINDS, Classical
from ..detectors import frozen_detector
from .results import Comparison, Views
from .rivals import describe_default, describe_network, paper_network

MIN_PILOTS = 200  # Fewer leave cross-validation nothing to count.
UNSCORED_END = 100  # Symbols at the capture's end, whose echoes may be cut off.

_USUAL_PILOTS = 20_000  # At most. More take longer, and teach little more.
_STRETCH = 100  # Symbols: longer than a burst of errors.
_SHOWN_SYMBOLS = 10_000  # In the picture of the samples.
_PATTERN_START = 128  # Symbols whose return shows that a pattern repeats. Chance never brings it.


def usual_pilots(count: int) -> int:
    return max(min(count // 4, _USUAL_PILOTS), MIN_PILOTS)


def compare_capture(
    samples: Array,
    symbols: Array,
    constellation: Constellation,
    sps: float,
    pilots: int,
    on_detector: Callable[[], object] = lambda: None,
) -> Comparison:
    """Symbol k is near sample k * `sps`. `on_detector` is called as each detector finishes."""
    count = min(len(symbols), round(len(samples) / sps))
    least = MIN_PILOTS + UNSCORED_END + _STRETCH
    require(count >= least, f"a comparison needs {least} symbols or more, and there are {count}")
    most = min(count - UNSCORED_END - _STRETCH, MAX_PILOTS)
    require(
        MIN_PILOTS <= pilots <= most,
        f"--pilots must be from {MIN_PILOTS} to {most:,} for these {count:,} symbols, not {pilots}",
    )
    known, result = symbols[:pilots], Comparison(first_scored=pilots, stretch=_STRETCH)
    shown = min(pilots, _SHOWN_SYMBOLS)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        model = train(samples[: round(pilots * sps)], known, constellation=constellation, sps=sps)
        default, after = model.detect(samples), model.filtered(samples[: round(shown * sps)])
    result.notes += dict.fromkeys(f"default: {one.message}" for one in said)
    result.details["default"] = describe_default(model)
    on_detector()

    classical, decisions = Classical(samples, known, constellation, sps), []
    # A delay pushes the last symbols out of the capture.
    held = round((len(samples) - max(classical.timing.start, 0)) / classical.timing.sps)
    count = min(count, held) if held < count - UNSCORED_END // 2 else count
    require(count > pilots + UNSCORED_END, "the capture ends with its pilots: give fewer --pilots")
    for kind in KINDS:
        decisions.append(classical.detect(kind, count))
        result.details[kind] = classical.baseline(kind).describe()
        on_detector()
    conditioned = classical.conditioned
    if conditioned.stages:
        result.notes.append(f"Before the classical detectors: {', '.join(conditioned.stages)}.")
    if "limiter" in conditioned.stages:
        conditioned = condition(samples, known, constellation, sps, classical.timing, limits=False)
    peaks = as_samples(conditioned.samples[:: conditioned.sps])
    network = paper_network(constellation, [Run(peaks, known)])
    decisions.append(frozen_detector(network, traceback=False)(peaks))
    result.details["viterbinet"] = describe_network(network)
    on_detector()

    found = np.array([SampleBuffer(one).copy_of(0, count, 0) for one in (*decisions, default)])
    wrong = (found != symbols[:count])[:, pilots:-UNSCORED_END]
    for start in range(0, wrong.shape[1], _STRETCH):
        stretch = wrong[:, start : start + _STRETCH]
        result.tally.add(stretch.sum(axis=1), stretch.shape[1])
    pulse = pulse_response(classical.conditioned.samples, known, constellation, conditioned.sps)
    after = SampleBuffer(after).copy_of(model.delay, shown)
    result.views = Views(*pulse, peaks[:shown], after, constellation.points[known[:shown]])
    if 0 < (period := period_of(symbols[:count], _PATTERN_START)) <= pilots:
        result.notes.append(
            f"The symbols repeat every {period:,}, so the pilots hold the pattern that is scored. "
            "A nonlinear detector can learn it, and do better than it would on random data."
        )
    return result
