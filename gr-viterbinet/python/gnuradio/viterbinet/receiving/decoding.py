"""Decoding a capture: the one ladder of attempts, each tried only where the one before has failed.

1. The front end's own decisions, if it makes any.
2. The Viterbi algorithm's.
3. BCJR's, with the least reliable bytes erased, and then Chase decoding.
4. The same again on each better capture that the front end can make from those decisions.
5. The same with models that EM has adapted to the capture (`adaptation`).

A frame with an inner code goes through the rounds of `turbo` instead.
The format's check has the last word. The counts here bound the false frames (docs/formats.md).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..framing.bare import BareFormat
from ..framing.chase import chase
from ..framing.format import Frame, FrameFormat
from ..framing.link import LinkFormat
from ..frontends.protocol import Decisions
from ..likelihoods.detection import Detection
from .adaptation import Adaptation, starting_points
from .attempt import Attempt, Outcome
from .budget import Budget
from .impairments import impairments_of
from .initialisation import with_full_first_tap
from .soft import SoftDecisions, decide_softly
from .turbo import Refine, turbo_rounds

_MAX_REFINEMENTS = 4
_FREE_ROUNDS = 5  # Of turbo equalization. They are the code's normal work, so no budget stops them.
_IMPULSIVE = 0.002  # Bursts of outliers a symbol. Wrong decisions alone make up to half as many.
_LEAST_FATAL_SER = 0.008  # What defeats the default code: 17 bytes in 2,148 symbols.


def detect(attempt: Attempt, traceback: bool = True) -> Array:
    """The first decisions: what `likelihood` into `trellis_detector` gives."""
    samples = attempt.capture.samples_for(attempt.model)
    return Detection(attempt.model.likelihood, traceback=traceback).run(samples)


class Decoder:
    """Takes a capture up the ladder.

    Args:
        frame_format: What was sent.
        refine: The way back to the front end. The separate blocks have none.
        budget: Asked before each retry. None always allows it.
    """

    def __init__(
        self, frame_format: FrameFormat, refine: Refine | None = None, budget: Budget | None = None
    ) -> None:
        self._format, self._refine = frame_format, refine
        self._data_end = frame_format.max_symbols - frame_format.tail_symbols
        self._may_retry = (budget or Budget()).allows_retry

    def decode(
        self, attempt: Attempt, decisions: Array | None = None, traceback: bool = True
    ) -> Outcome:
        """`decisions` are those of `detect`, where another block has made them already."""
        if attempt.capture.model:
            return self._retry_with_front_end(attempt)
        if isinstance(self._format, LinkFormat) and self._format.inner_code:
            return self._decode_in_rounds(self._format, attempt)
        decisions = detect(attempt, traceback) if decisions is None else decisions
        if frame := self._format.decode(decisions):
            return self.verified(attempt, decisions, frame)
        if attempt.tracking != "soft":
            return self._give_up(attempt, decisions)
        if not self._may_retry():
            return Outcome(attempt, decisions, None, self._rough_ser(decisions), None)
        if attempt.capture.channel:
            outcome = self._retry_with_front_end(attempt)
            if outcome.frame or not self._may_retry():
                return outcome
            # The front end has fitted the channel. Only a better model of the noise can still help.
            if impairments_of(outcome).get("impulse_rate", 0) < _IMPULSIVE:
                return replace(outcome, labels=outcome.decisions[: self._data_end])
            attempt = outcome.attempt
        return self._retry_with_adaptation(attempt)

    def unaided(self, attempt: Attempt, decisions: Array) -> Outcome:
        """The outcome of decisions that the attempt's model had no part in. They teach nothing."""
        if frame := self._format.decode(decisions):
            return replace(self.verified(attempt, decisions, frame), labels=None)
        return Outcome(attempt, decisions, None, self._rough_ser(decisions), None)

    def verified(self, attempt: Attempt, decisions: Array, frame: Frame) -> Outcome:
        """The outcome of an attempt whose decisions gave this frame."""
        sent = frame.symbols[: len(frame.symbols) - self._format.tail_symbols]
        return Outcome(attempt, decisions, frame, _distance(decisions, sent), frame.symbols)

    def _decode_in_rounds(self, frame_format: LinkFormat, first: Attempt) -> Outcome:
        """The outcome's decisions are the first round's, which the code has not yet helped."""
        assert frame_format.inner_code
        code, rounds, unaided = frame_format.inner_code, 0, None
        for start in _turbo_starts(first):
            for attempt, probabilities, decoding in turbo_rounds(code, start, self._refine):
                rounds += 1
                unaided = probabilities if unaided is None else unaided
                if frame := frame_format.decode_outer(decoding):
                    outcome = self.verified(attempt, _likeliest(unaided), frame)
                    return replace(outcome, rounds=rounds)
                if rounds >= _FREE_ROUNDS and not self._may_retry():
                    break
            if not self._may_retry():
                break
        assert unaided is not None
        ser = 1 - float(unaided.max(axis=1).mean())
        return Outcome(attempt, _likeliest(unaided), None, ser, None, rounds)

    def _retry_with_front_end(self, attempt: Attempt) -> Outcome:
        for refinements in range(_MAX_REFINEMENTS + 1):
            outcome, decisions = (
                self._try_blind(attempt) if attempt.capture.model else self._try_softly(attempt)
            )
            if outcome.frame or refinements == _MAX_REFINEMENTS:
                break
            better = (
                self._refine(attempt, decisions) if self._refine and self._may_retry() else None
            )
            if better is None:
                break
            attempt = better
        return outcome

    def _try_softly(self, attempt: Attempt) -> tuple[Outcome, Decisions]:
        capture = attempt.capture
        soft = decide_softly(capture, with_full_first_tap(attempt.model, capture))
        outcome = Outcome(attempt, soft.symbols, None, soft.ser, None)
        if frame := self._format.decode(soft.symbols, soft.errors) or self._chase(soft):
            outcome = self.verified(attempt, soft.symbols, frame)
        # In fast fading the front end, whose echoes adapt too, may be alone in getting through.
        elif capture.tentative is not None and (frame := self._format.decode(capture.tentative)):
            outcome = replace(self.verified(attempt, capture.tentative, frame), labels=None)
        return outcome, Decisions(soft.symbols, soft.ser, soft.probabilities)

    def _try_blind(self, attempt: Attempt) -> tuple[Outcome, Decisions]:
        """With the front end's own soft decisions."""
        capture = attempt.capture
        symbols, errors = capture.tentative, capture.errors
        assert symbols is not None and errors is not None
        decisions = Decisions(symbols, float(errors.mean()))
        frame = self._format.decode(symbols, errors)
        if frame := frame or chase(self._format, symbols, errors, capture.chase_tries):
            return self.verified(attempt, symbols, frame), decisions
        return Outcome(attempt, symbols, None, decisions.ser, None), decisions

    def _retry_with_adaptation(self, first: Attempt) -> Outcome:
        adaptation = Adaptation(first)
        for attempt, soft in adaptation.attempts():
            if frame := self._format.decode(soft.symbols, soft.errors):
                return self.verified(attempt, soft.symbols, frame)
        attempt, soft = adaptation.best()
        if frame := self._chase(soft):
            return self.verified(attempt, soft.symbols, frame)
        return Outcome(attempt, soft.symbols, None, soft.ser, soft.symbols[: self._data_end])

    def _chase(self, soft: SoftDecisions) -> Frame | None:
        if soft.errors is None:
            return None
        return self._format.guess(soft.symbols, soft.errors, soft.runners_up())

    def _give_up(self, attempt: Attempt, decisions: Array) -> Outcome:
        """With no retry. The paper's Algorithm 2 re-encodes whatever the decoder gives."""
        if isinstance(self._format, BareFormat):
            labels = self._format.encode(self._format.uncorrected_payload(decisions))
            return Outcome(attempt, decisions, None, _distance(decisions, labels), labels)
        ser = decide_softly(attempt.capture, attempt.model).ser
        return Outcome(attempt, decisions, None, ser, None)

    def _rough_ser(self, decisions: Array) -> float:
        """Of a frame that failed: what its preamble shows, and at least what defeats the code."""
        preamble = self._format.preamble
        return max(_distance(decisions, preamble) if len(preamble) else 0, _LEAST_FATAL_SER)


def _turbo_starts(first: Attempt) -> Iterator[Attempt]:
    yield first
    if first.tracking == "soft" and not first.capture.channel:  # The channel may have jumped.
        yield from (start for start in starting_points(first) if start is not first)


def _likeliest(probabilities: Array) -> Array:
    return probabilities.argmax(axis=1).astype(np.uint8)


def _distance(decisions: Array, symbols: Array) -> float:
    return np.count_nonzero(decisions[: len(symbols)] != symbols) / len(symbols)
