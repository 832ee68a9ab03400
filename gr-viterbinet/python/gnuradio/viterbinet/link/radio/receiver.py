"""The whole radio receiver on plain arrays: find, track, filter, detect, decode, learn."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ..capture import Outcome
from ..front import Front
from ..receiver import Receiver, Report
from ..trainer import Trainer
from .decoder import BurstDecoder
from .finder import Burst, BurstFinder
from .waveform import Waveform

# A frame that needed under this share of the code's parity has little to teach, so few such do.
_EASY_SHARE, _EASY_FRAMES_A_LESSON = 1 / 8, 8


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
        self._finder, self._decoder = BurstFinder(waveform), BurstDecoder(waveform, front.memory)
        self._easy_run = 0

    def push(self, samples: Array) -> Iterator[Report]:
        return map(self._receive, self._finder.push(samples))

    def flush(self) -> Iterator[Report]:
        yield from map(self._receive, self._finder.flush())
        yield from self._loop.flush()

    def _receive(self, burst: Burst) -> Report:
        outcome, source = self._decoder.run(burst, self._loop.model)
        report = self._loop.learn(self._lesson(outcome))
        report.status.update(
            snr_db=source.filtered.snr_db,
            carrier_offset=source.frequency,
            clock_offset_ppm=1e6 * source.filtered.clock_offset,
            level_db=10 * math.log10(burst.power),
            locked=outcome.frame is not None or self._ends_well(source.symbols),
        )
        return report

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
