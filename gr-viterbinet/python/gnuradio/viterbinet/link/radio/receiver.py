"""The whole radio receiver on plain arrays: find, track, filter, detect, decode, learn."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, missing
from ...base.errors import require
from ..capture import MARGIN, Attempt, Capture, Outcome
from ..decoding import decode, detect
from ..front import Front
from ..receiver import Receiver, Report
from ..trainer import Trainer
from .carrier import remove_offset, remove_phases
from .finder import Burst, BurstFinder
from .handover import fit_model
from .prefilter import Filtered, Prefilter
from .tracker import AGILE, STEADY, Agility, track
from .training import FEEDBACK_TAPS, Equalizer, PreambleFit
from .waveform import Waveform

_MAX_CHOSEN_MEMORY, _MAX_CHOSEN_BRANCHES = 6, 256
_NEAR_MISS_BER = 0.015
_CLEARLY_BETTER = 0.95  # A ratio of noise powers.
# A frame that needed under this share of the code's parity has little to teach, so few such do.
_EASY_SHARE, _EASY_FRAMES_A_LESSON = 1 / 8, 8


class _Pass(NamedTuple):
    """One go through a burst, up to the samples that the trellis gets."""

    symbols: Array  # The tracker's.
    filtered: Filtered
    frequency: float  # What was left after the preamble's estimate, in cycles a symbol.


class _Result(NamedTuple):
    outcome: Outcome
    source: _Pass


class RadioReceiver:
    """One stream's receiver: `push` IQ, then `flush`. Both give a report for each frame.

    Args:
        waveform: What was sent.
        front: The loop's settings, for complex samples.
        trainer: Starting from `front.model`.
        feedback: As for `Receiver`.
    """

    def __init__(
        self, waveform: Waveform, front: Front, trainer: Trainer, feedback: str = "lockstep"
    ) -> None:
        self._format, self._loop = waveform.format, Receiver(front, trainer, feedback)
        self._finder, self._fit = BurstFinder(waveform), PreambleFit(waveform)
        self._points = self._format.constellation.points.astype(np.complex64)
        self._bits = self._format.constellation.bits.shape[1]
        longest = min(int(math.log2(_MAX_CHOSEN_BRANCHES)) // self._bits, _MAX_CHOSEN_MEMORY)
        memories = range(front.memory or 1, (front.memory or longest) + 1)
        require(
            memories[-1] <= FEEDBACK_TAPS + 1,
            f"a radio receiver's memory is at most {FEEDBACK_TAPS + 1}, not {front.memory}",
        )
        self._prefilter = Prefilter(self._points, memories)
        self._easy_run = 0

    def push(self, samples: Array) -> Iterator[Report]:
        return map(self._receive, self._finder.push(samples))

    def flush(self) -> Iterator[Report]:
        yield from map(self._receive, self._finder.flush())
        yield from self._loop.flush()

    def _receive(self, burst: Burst) -> Report:
        frequency, equalizer = self._fit.run(burst)
        outcome, source = self._decode(
            remove_offset(burst.parts, frequency), equalizer, burst.offset
        )
        report = self._loop.learn(self._lesson(outcome))
        report.status.update(
            snr_db=source.filtered.snr_db,
            carrier_offset=frequency + source.frequency,
            clock_offset_ppm=1e6 * source.filtered.clock_offset,
            level_db=10 * math.log10(burst.power),
            locked=outcome.frame is not None or self._ends_well(source.symbols),
        )
        return report

    def _decode(self, parts: Array, equalizer: Equalizer, offset: int) -> _Result:
        """The usual pass. If it fails, one with faster loops, and one on the best decisions yet."""
        preamble = self._format.preamble
        best = self._try(self._pass(parts, equalizer, preamble, STEADY), offset)
        if best.outcome.frame:
            return best
        agile = self._pass(parts, equalizer, preamble, AGILE)
        is_better = agile.filtered.noise < _CLEARLY_BETTER * best.source.filtered.noise
        if is_better or self._format.decode(agile.symbols):
            best = self._try(agile, offset)
        if best.outcome.frame or best.outcome.ser > _NEAR_MISS_BER * self._bits:
            return best
        decided = best.outcome.decisions[len(preamble) : self._format.max_symbols]
        known = np.concatenate([preamble, decided])
        refined = self._try(
            self._pass(parts, equalizer, known, AGILE if is_better else STEADY), offset
        )
        return refined if refined.outcome.frame else best

    def _pass(self, parts: Array, equalizer: Equalizer, known: Array, agility: Agility) -> _Pass:
        symbols, phases = track(parts, self._points, known, equalizer, agility)
        steady, frequency = remove_phases(parts, phases)
        model = self._loop.model
        filtered = self._prefilter.run(steady, symbols, model.trellis.memory if model else None)
        return _Pass(symbols, filtered, frequency)

    def _try(self, source: _Pass, offset: int) -> _Result:
        margin = missing(MARGIN, source.filtered.samples)
        samples = np.concatenate([margin, source.filtered.samples, margin])
        capture, current = Capture(samples, self._format.preamble, offset), self._loop.model
        model, is_new_channel = fit_model(
            current, self._format.constellation, source.filtered, capture, source.symbols
        )
        attempt = Attempt(capture, model, current is None, "soft", len(source.filtered.taps))
        outcome = decode(self._format, attempt, detect(attempt))
        # In fast fading the tracker, whose echoes adapt too, may be the only one to get through.
        if not outcome.frame and self._format.decode(source.symbols):
            outcome = replace(decode(self._format, attempt, source.symbols), labels=None)
        # `retried` makes the trainer weigh this attempt's model against its own.
        return _Result(replace(outcome, retried=outcome.retried or is_new_channel), source)

    def _lesson(self, outcome: Outcome) -> Outcome:
        parity_bytes = self._format.codeword_bytes - self._format.data_bytes
        is_easy = outcome.frame and outcome.frame.corrected_bytes <= _EASY_SHARE * parity_bytes
        self._easy_run = self._easy_run + 1 if is_easy else 0
        if self._easy_run > _EASY_FRAMES_A_LESSON and self._easy_run % _EASY_FRAMES_A_LESSON:
            return replace(outcome, labels=None)
        return outcome

    def _ends_well(self, symbols: Array) -> bool:
        """Whether the loops still held at the frame's known tail."""
        tail = self._format.preamble[-self._format.tail_symbols :]
        return bool(np.count_nonzero(symbols[-len(tail) :] != tail) <= len(tail) // 6)
