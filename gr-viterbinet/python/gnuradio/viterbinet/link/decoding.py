"""Decoding a capture, and retrying one that fails.

A retry learns from the frame's own soft decisions and its preamble, detects it again, and erases
or second-guesses the least reliable bytes. The format's check has the last word.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..framing.bare import BareFormat
from ..framing.format import Frame, FrameFormat
from ..likelihoods.detection import Detection
from ..likelihoods.linear import Linear
from . import acquisition
from .capture import Attempt, Outcome
from .soft import SoftDecisions, decide_softly

_ROUNDS = 6
_SETTLED_NATS = 2e-3  # A sample. A round that gains less is the last.
_HOPELESS_SER = 0.25
_RETRY_LEARNING_RATE = 0.002
# A model fitted to the preamble flatters itself on it by about this much, in nats.
_REGAIN_HANDICAP, _SKETCH_HANDICAP = 4, 12


def detect(attempt: Attempt, traceback: bool = True) -> Array:
    """The first decisions: what `likelihood` into `trellis_detector` gives."""
    samples = attempt.capture.heard_by(attempt.model)
    return Detection(attempt.model.likelihood, traceback=traceback).run(samples)


def decode(frame_format: FrameFormat, attempt: Attempt, decisions: Array) -> Outcome:
    frame = frame_format.decode(decisions)
    if frame:
        return verified(frame_format, attempt, decisions, frame)
    if attempt.tracking == "soft":
        return _retry(frame_format, attempt)
    if isinstance(frame_format, BareFormat):  # Algorithm 2 re-encodes whatever the decoder gives.
        labels = frame_format.encode(frame_format.uncorrected_payload(decisions))
        return Outcome(attempt, decisions, None, _distance(decisions, labels), labels)
    return Outcome(
        attempt, decisions, None, decide_softly(attempt.capture, attempt.model).ser, None
    )


def _retry(frame_format: FrameFormat, first: Attempt) -> Outcome:
    tried: list[tuple[Attempt, SoftDecisions]] = []
    for start in _starts(first, tried):
        for attempt, soft in _rounds(start):
            frame = frame_format.decode(soft.symbols, soft.doubt)
            if frame:
                return verified(frame_format, attempt, soft.symbols, frame, retried=True)
            tried.append((attempt, soft))
    attempt, soft = min(tried, key=_misfit)
    if soft.doubt is not None and (runners_up := soft.runners_up()) is not None:
        frame = frame_format.guess(soft.symbols, soft.doubt, runners_up)
        if frame:
            return verified(frame_format, attempt, soft.symbols, frame, retried=True)
    labels = soft.symbols[: frame_format.max_symbols - frame_format.tail_symbols]
    return Outcome(attempt, soft.symbols, None, soft.ser, labels, retried=True)


def _starts(first: Attempt, tried: list[tuple[Attempt, SoftDecisions]]) -> Iterator[Attempt]:
    """Models to start from, the likeliest first. `tried` fills up between them."""
    capture, constellation = first.capture, first.model.trellis.constellation
    starts = [(first, 0)]
    if len(capture.preamble) and not first.is_sketch:
        if regained := acquisition.regain(capture, first.model):
            starts.append((replace(first, model=regained), _REGAIN_HANDICAP))
        if sketched := acquisition.sketch(capture, constellation, first.memory):
            starts.append((replace(first, model=sketched, is_sketch=True), _SKETCH_HANDICAP))
    costs = [
        acquisition.mean_cost(capture, start.model, capture.preamble) * len(capture.preamble)
        + extra
        for start, extra in starts
        if len(starts) > 1
    ]
    winner = int(np.argmin(costs or [0]))
    yield starts[winner][0]
    if winner:  # The preamble may have been the odd part of the frame.
        yield first

    # The whole frame shows what a preamble is too short for: weak taps and rare impulses.
    best, soft = min(tried, key=_misfit)
    may_lack_something = best.is_sketch or isinstance(best.model.likelihood, Linear)
    if len(capture.preamble) and may_lack_something and soft.ser < _HOPELESS_SER:
        symbols = np.concatenate([capture.preamble, soft.symbols[len(capture.preamble) :]])
        if sketched := acquisition.sketch(capture, constellation, first.memory, symbols):
            yield replace(first, model=sketched, is_sketch=True)


def _rounds(attempt: Attempt) -> Iterator[tuple[Attempt, SoftDecisions]]:
    """EM on the capture: decide, learn, decide again, until the fit stops improving."""
    cost = np.inf
    for _ in range(_ROUNDS):
        soft = decide_softly(attempt.capture, attempt.model)
        yield attempt, soft
        settled = not soft.mean_cost < cost - _SETTLED_NATS
        if settled or soft.ser > _HOPELESS_SER or len(soft.pilots.samples) < len(soft.symbols) // 2:
            return
        cost = soft.mean_cost
        likelihood = attempt.model.likelihood.update(soft.pilots, _RETRY_LEARNING_RATE)
        attempt = replace(attempt, model=replace(attempt.model, likelihood=likelihood))


def _misfit(tried: tuple[Attempt, SoftDecisions]) -> tuple[bool, float]:
    """A sketch has to be clearly better, since taking it gives up what was learned of the noise."""
    attempt, soft = tried
    return soft.ser > _HOPELESS_SER, soft.mean_cost + 0.02 * attempt.is_sketch


def verified(
    frame_format: FrameFormat,
    attempt: Attempt,
    decisions: Array,
    frame: Frame,
    retried: bool = False,
) -> Outcome:
    """The outcome of an attempt whose decisions gave this frame."""
    heard = frame.symbols[: len(frame.symbols) - frame_format.tail_symbols]
    return Outcome(attempt, decisions, frame, _distance(decisions, heard), frame.symbols, retried)


def _distance(decisions: Array, symbols: Array) -> float:
    return np.count_nonzero(decisions[: len(symbols)] != symbols) / len(symbols)
