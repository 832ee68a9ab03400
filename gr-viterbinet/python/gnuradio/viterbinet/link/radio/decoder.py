"""Decoding one burst, with more effort only where less has failed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, missing
from ...base.errors import require
from ...framing.format import Frame
from ...likelihoods.model import Model
from ..capture import MARGIN, Attempt, Capture, Outcome
from ..decoding import decode, detect, verified
from ..soft import decide_softly
from .carrier import remove_offset, remove_phases
from .finder import Burst
from .handover import fit_model, restore_first_tap
from .prefilter import Filtered, Prefilter
from .tracker import AGILE, STEADY, Agility, track
from .training import FEEDBACK_TAPS, Equalizer, PreambleFit
from .waveform import Waveform

_MAX_CHOSEN_MEMORY, _MAX_CHOSEN_BRANCHES = 6, 256
_NEAR_MISS_BER, _REFITS = 0.06, 3
_STILL_GAINING = 0.9  # A ratio of expected error rates.
_CLEARLY_BETTER = 0.95  # A ratio of noise powers.


class Tracked(NamedTuple):
    """A burst after the small trellis has been through it."""

    offset: int  # As in `Burst`.
    frequency: float  # The preamble's, in cycles a symbol. `parts` has it taken out.
    snr_db: float  # The preamble's.
    parts: Array
    equalizer: Equalizer
    symbols: Array
    phases: Array


class Pass(NamedTuple):
    """One go through a burst, up to the samples that the trellis gets."""

    symbols: Array  # The tracker's.
    filtered: Filtered
    frequency: float  # In cycles a symbol.


class BurstDecoder:
    """`memory` is the trellis's, or None to choose for each burst."""

    def __init__(self, waveform: Waveform, memory: int | None) -> None:
        self._format, self._fit = waveform.format, PreambleFit(waveform)
        self._points = self._format.constellation.points.astype(np.complex64)
        self._bits = self._format.constellation.bits.shape[1]
        self._fatal_ser = (waveform.parity_bytes // 2 + 1) / self._format.max_symbols
        longest = min(int(math.log2(_MAX_CHOSEN_BRANCHES)) // self._bits, _MAX_CHOSEN_MEMORY)
        memories = range(memory or 1, (memory or longest) + 1)
        require(
            memories[-1] <= FEEDBACK_TAPS + 1,
            f"a radio receiver's memory is at most {FEEDBACK_TAPS + 1}, not {memory}",
        )
        self._prefilter = Prefilter(self._points, memories)

    def track(self, burst: Burst) -> Tracked:
        frequency, snr_db, equalizer = self._fit.run(burst)
        parts = remove_offset(burst.parts, frequency)
        found = track(parts, self._points, self._format.preamble, equalizer, STEADY)
        return Tracked(burst.offset, frequency, snr_db, parts, equalizer, *found)

    def run(
        self, burst: Tracked, model: Model | None, may_retry: Callable[[], bool]
    ) -> tuple[Outcome, Pass]:
        """The usual pass; then faster loops; then the best decisions yet; then the loop's retry."""
        preamble = self._format.preamble

        def filter_by(symbols: Array, phases: Array) -> Pass:
            steady, residual = remove_phases(burst.parts, phases)
            filtered = self._prefilter.run(steady, symbols, model.trellis.memory if model else None)
            return Pass(symbols, filtered, burst.frequency + residual)

        def go_through(known: Array, agility: Agility) -> Pass:
            return filter_by(*track(burst.parts, self._points, known, burst.equalizer, agility))

        def judge(source: Pass) -> Outcome:
            return self._try(source, model, burst.offset, may_retry)

        best, agility = filter_by(burst.symbols, burst.phases), STEADY
        outcome = judge(best)
        if not outcome.frame and may_retry():
            agile = go_through(preamble, AGILE)
            is_better = agile.filtered.noise < _CLEARLY_BETTER * best.filtered.noise
            if is_better or self._format.decode(agile.symbols):
                best, agility, outcome = agile, AGILE, judge(agile)
        for _ in range(_REFITS):
            if outcome.frame or outcome.ser > _NEAR_MISS_BER * self._bits or not may_retry():
                break
            decided = outcome.decisions[len(preamble) : self._format.max_symbols]
            before, best = outcome, go_through(np.concatenate([preamble, decided]), agility)
            outcome = judge(best)
            if outcome.ser > _STILL_GAINING * before.ser:
                break
        if not outcome.frame and may_retry():
            outcome = decode(self._format, outcome.attempt, outcome.decisions)
        return outcome, best

    def _try(
        self, source: Pass, current: Model | None, offset: int, may_retry: Callable[[], bool]
    ) -> Outcome:
        filtered, margin = source.filtered, missing(MARGIN, source.filtered.samples)
        samples = np.concatenate([margin, filtered.samples, margin])
        capture = Capture(samples, self._format.preamble, offset)
        model, is_new_channel = fit_model(
            current, self._format.constellation, filtered, capture, source.symbols
        )
        attempt = Attempt(capture, model, current is None, "soft", len(filtered.taps))

        def success(decisions: Array, frame: Frame) -> Outcome:
            # `retried` makes the trainer weigh this attempt's model against its own.
            return verified(self._format, attempt, decisions, frame, retried=is_new_channel)

        decisions = detect(attempt)
        if frame := self._format.decode(decisions):
            return success(decisions, frame)
        if not may_retry():
            return Outcome(attempt, decisions, None, self._rough_ser(decisions), None)
        soft = decide_softly(capture, restore_first_tap(model, filtered))
        frame = self._format.decode(soft.symbols, soft.doubt)
        if not frame and soft.doubt is not None and (runners_up := soft.runners_up()) is not None:
            frame = self._format.guess(soft.symbols, soft.doubt, runners_up)
        if frame:
            return success(soft.symbols, frame)
        # In fast fading the tracker, whose echoes adapt too, may be the only one to get through.
        if frame := self._format.decode(source.symbols):
            return replace(success(source.symbols, frame), labels=None)
        return Outcome(attempt, soft.symbols, None, soft.ser, None)

    def _rough_ser(self, decisions: Array) -> float:
        """Of a frame that failed: what its preamble shows, and at least what defeats the code."""
        preamble = self._format.preamble
        mistakes = np.count_nonzero(decisions[: len(preamble)] != preamble)
        return max(mistakes / len(preamble), self._fatal_ser)
