"""The whole radio receiver on plain arrays: find, track, filter, detect, decode, learn."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...framing.format import Frame
from ..capture import Outcome
from ..decoding import verified
from ..front import Front
from ..receiver import Receiver, Report
from ..trainer import Trainer
from .decoder import BurstDecoder, Pass, Tracked
from .finder import Burst, BurstFinder
from .spare_time import SpareTime
from .waveform import Waveform

# A frame that needed under this share of the code's parity has little to teach, so few such do.
_EASY_SHARE, _EASY_FRAMES_A_LESSON = 1 / 8, 8


class RadioReceiver:
    """One stream's receiver: `push` IQ, then `flush`. Both give a report for each frame.

    Args:
        waveform: What was sent.
        front: The loop's settings, for complex samples.
        trainer: Starting from `front.model`.
        feedback: As for `Receiver`. "live" also retries failed frames only in its spare time.
    """

    def __init__(
        self, waveform: Waveform, front: Front, trainer: Trainer, feedback: str = "lockstep"
    ) -> None:
        self._format, self._loop = waveform.format, Receiver(front, trainer, feedback)
        self._finder, self._decoder = BurstFinder(waveform), BurstDecoder(waveform, front.memory)
        self._is_live, self._spare_time = feedback == "live", SpareTime()
        self._frame_samples = waveform.sps * self._format.max_symbols
        self._easy_bytes = _EASY_SHARE * waveform.parity_bytes
        self._last: tuple[Outcome, Pass] | None = None
        self._easy_run = 0

    def push(self, samples: Array) -> Iterator[Report]:
        with self._spare_time.working():
            yield from map(self._receive, self._finder.push(samples))

    def flush(self) -> Iterator[Report]:
        yield from map(self._receive, self._finder.flush())
        yield from self._loop.flush()

    def _receive(self, burst: Burst) -> Report:
        tracked = self._decoder.track(burst)
        is_lesson = self._easy_run < _EASY_FRAMES_A_LESSON
        is_lesson |= (self._easy_run + 1) % _EASY_FRAMES_A_LESSON == 0
        skimmed = None if is_lesson else self._skim(tracked)
        self._last = skimmed or self._decoder.run(tracked, self._loop.model, self._may_retry)
        self._spare_time.settle()
        outcome, source = self._last
        self._easy_run = self._easy_run + 1 if self._is_easy(outcome.frame) else 0
        if self._easy_run and not is_lesson:
            outcome = replace(outcome, labels=None)
        report = self._loop.learn(outcome)
        # A filter that is fitted to wrong decisions takes the noise for signal.
        snr_db = min(source.filtered.snr_db, np.inf if outcome.frame else tracked.snr_db)
        report.status.update(
            snr_db=snr_db,
            carrier_offset=source.frequency,
            clock_offset_ppm=1e6 * source.filtered.clock_offset,
            level_db=10 * math.log10(burst.power),
            locked=outcome.frame is not None or self._ends_well(source.symbols),
        )
        return report

    def _may_retry(self) -> bool:
        return not self._is_live or self._spare_time.allows_retry()

    def _skim(self, burst: Tracked) -> tuple[Outcome, Pass] | None:
        """Spare an easy frame the full trellis, if the readings of the one just before it serve."""
        assert self._last
        attempt, source = self._last[0].attempt, self._last[1]
        if burst.offset - attempt.capture.offset > 1.01 * self._frame_samples:
            return None
        frame = self._format.decode(burst.symbols)
        if frame is None or not self._is_easy(frame):
            return None
        attempt = replace(attempt, capture=replace(attempt.capture, offset=burst.offset))
        return verified(self._format, attempt, burst.symbols, frame), source

    def _is_easy(self, frame: Frame | None) -> bool:
        return frame is not None and frame.corrected_bytes <= self._easy_bytes

    def _ends_well(self, symbols: Array) -> bool:
        """Whether the loops still held at the frame's known tail."""
        tail = self._format.preamble[-self._format.tail_symbols :]
        return bool(np.count_nonzero(symbols[-len(tail) :] != tail) <= len(tail) // 6)
