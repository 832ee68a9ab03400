"""The whole radio receiver on plain arrays: find, track, filter, detect, decode, learn."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, missing
from ...base.errors import require
from ...likelihoods.model import Model
from ..capture import MARGIN, Attempt, Capture, Outcome
from ..decoding import decode, detect
from ..front import Front
from ..receiver import Receiver, Report
from ..trainer import Trainer
from .carrier import remove_offset, remove_phases
from .finder import Burst, BurstFinder
from .handover import fit_model
from .prefilter import prefilter
from .tracker import Agility, Track, track
from .training import FEEDBACK_TAPS, PreambleFit
from .waveform import Waveform

_AGILITIES = (Agility(0.03, 0.004), Agility(0.08, 0.012))
_MAX_CHOSEN_MEMORY, _MAX_CHOSEN_BRANCHES = 6, 256


class _Pass(NamedTuple):
    """One go at a burst."""

    attempt: Attempt
    is_refitted: bool  # The attempt's model has other taps than the receiver's.
    decisions: Array
    track: Track
    noise: float
    frequency: float
    clock_offset: float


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
        longest = int(np.log2(_MAX_CHOSEN_BRANCHES) // np.log2(len(self._points)))
        self._memories = range(1, min(longest, _MAX_CHOSEN_MEMORY) + 1)
        if front.memory:
            limit = FEEDBACK_TAPS + 1
            require(front.memory <= limit, f"memory must be at most {limit}, not {front.memory}")
            self._memories = range(front.memory, front.memory + 1)

    @property
    def model(self) -> Model | None:
        return self._loop.model

    def push(self, samples: Array) -> Iterator[Report]:
        return map(self._receive, self._finder.push(samples))

    def flush(self) -> Iterator[Report]:
        yield from map(self._receive, self._finder.flush())
        yield from self._loop.flush()

    def _receive(self, burst: Burst) -> Report:
        outcome, last = self._decode(burst)
        report = self._loop.learn(replace(outcome, retried=outcome.retried or last.is_refitted))
        tail = self._format.preamble[-self._format.tail_symbols :]
        tail_errors = np.count_nonzero(last.track.symbols[-len(tail) :] != tail)
        report.status.update(
            carrier_offset=last.frequency,
            clock_offset_ppm=1e6 * last.clock_offset,
            level_db=float(10 * np.log10(burst.power)),
            locked=bool(outcome.frame or tail_errors <= len(tail) // 4),
        )
        return report

    def _decode(self, burst: Burst) -> tuple[Outcome, _Pass]:
        frequency, equalizer = self._fit.run(burst)
        parts = remove_offset(burst.parts, frequency)
        passes = []
        for agility in _AGILITIES:
            tracked = track(parts, self._points, self._format.preamble, equalizer, agility)
            one = self._pass(burst, parts, frequency, tracked)
            for decisions in (one.decisions, tracked.symbols):
                if self._format.decode(decisions):
                    return decode(self._format, one.attempt, decisions), one
            passes.append(one)
        best = min(passes, key=lambda one: one.noise)
        return decode(self._format, best.attempt, best.decisions), best

    def _pass(self, burst: Burst, parts: Array, frequency: float, tracked: Track) -> _Pass:
        steady, residual = remove_phases(parts, tracked.phases)
        current = self.model
        filtered = prefilter(
            steady,
            self._points[tracked.symbols],
            self._memories,
            current and current.trellis.memory,
        )
        margin = missing(MARGIN, filtered.samples)
        samples = np.concatenate([margin, filtered.samples, margin])
        capture = Capture(samples, self._format.preamble, burst.offset)
        model, is_refitted = fit_model(
            current, self._format.constellation, filtered, capture, tracked.symbols
        )
        attempt = Attempt(capture, model, current is None, "soft", len(filtered.taps))
        return _Pass(
            attempt,
            is_refitted,
            detect(attempt),
            tracked,
            filtered.noise,
            frequency + residual,
            filtered.clock_offset,
        )
