"""The whole loop on plain arrays: find, detect, decode, retry, learn."""

from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

from ..adaptive.model import Model
from ..base.arrays import Array
from ..base.errors import one_of
from ..frontends.protocol import MARGIN, Capture, Decisions, FrontEnd
from .attempt import Attempt, Outcome
from .background import BackgroundTrainer
from .budget import Budget, SpareTime
from .decoding import Decoder
from .settings import Settings
from .status import status_of
from .trainer import Trainer

FEEDBACK = ("lockstep", "live")

# Where a front end's own decisions give the frames, this many in a row teach the model, and after
# those one in this many does. A frame that fails always reaches the likelihood.
_FRAMES_AN_UPDATE = 8
_MAX_EARLY_FRAMES = 256  # More than any front end holds back.


class Report(NamedTuple):
    outcome: Outcome
    status: dict[str, Any]


class Receiver:
    """One stream's receiver: `push` samples, then `flush`. Both give a report for each frame.

    Args:
        settings: The frame format and the other settings.
        trainer: Starting from `settings.model`.
        feedback: "lockstep" learns from each frame before the next. "live" learns in a thread.
        traceback: False gives the paper's Algorithm 1.
        front_end: None is the one for one sample a symbol.
        budget: None sets no limit in lockstep, and is the spare time when live.
    """

    def __init__(
        self,
        settings: Settings,
        trainer: Trainer,
        feedback: str = "lockstep",
        traceback: bool = True,
        front_end: FrontEnd | None = None,
        budget: Budget | None = None,
    ) -> None:
        live = one_of("feedback", feedback, FEEDBACK) == "live"
        self._trainer = BackgroundTrainer(trainer) if live else trainer
        self._settings, self._traceback = settings, traceback
        self._front_end = front_end or settings.symbol_rate_front_end()
        self._budget = budget or (SpareTime() if live else Budget())
        self._early: deque[int] = deque(maxlen=_MAX_EARLY_FRAMES)  # Offsets that `idle` gave.
        self._frames = self._good_run = 0
        self.reports_status = True  # False leaves each status empty, which saves measuring it.

    @property
    def model(self) -> Model | None:
        """The current model. Its delay counts from a capture's first sample."""
        return self._trainer.model

    def push(self, samples: Array) -> Iterator[Report]:
        with self._budget.working():
            yield from self._reports(self._front_end.push(samples))

    def flush(self) -> Iterator[Report]:
        yield from self._reports(self._front_end.flush())
        if isinstance(self._trainer, BackgroundTrainer):
            self._trainer.wait()

    def idle(self) -> Iterator[Report]:
        """The stream has paused: give the frames that its end would give, and stay ready for more.

        A copy of the front end is flushed, so a pause in the middle of a frame costs nothing.
        """
        ending = deepcopy(self._front_end)
        for capture in ending.drain():
            if outcome := self._decode(capture, ending):
                yield from self._report_once(outcome, ending, is_early=True)

    def _reports(self, captures: Iterator[Capture]) -> Iterator[Report]:
        for capture in captures:
            if outcome := self._as_decided(capture) or self._decode(capture, self._front_end):
                yield from self._report_once(outcome, self._front_end)

    def _report_once(
        self, outcome: Outcome, front_end: FrontEnd, is_early: bool = False
    ) -> Iterator[Report]:
        """Leave out what `idle` has given. More samples may have moved a frame a little."""
        self._budget.settle()
        capture, slack = outcome.attempt.capture, MARGIN * front_end.sps
        is_repeat = any(abs(capture.offset - offset) <= slack for offset in self._early)
        if is_repeat or (is_early and not outcome.frame):
            front_end.conclude(capture, outcome.frame, self.model)
            return
        if is_early:
            self._early.append(capture.offset)
        yield self._learn(outcome, front_end)

    def _learn(self, outcome: Outcome, front_end: FrontEnd) -> Report:
        self._good_run = self._good_run + 1 if outcome.frame else 0
        capture, updated, status = outcome.attempt.capture, self._trainer.learn(outcome), {}
        front_end.conclude(capture, outcome.frame, self.model)
        if self.reports_status:
            readings = front_end.measure(capture, outcome.frame)
            status = status_of(outcome, self._frames, updated, readings)
        self._frames += 1
        return Report(outcome, status)

    def _as_decided(self, capture: Capture) -> Outcome | None:
        """The first rung: the front end's decisions. None if the likelihood is to have its turn."""
        if not capture.is_rough or capture.tentative is None or self.model is None:
            return None
        run, settings = self._good_run, self._settings
        attempt = Attempt(capture, self.model, False, settings.tracking, settings.memory)
        is_due = run < _FRAMES_AN_UPDATE or (run + 1) % _FRAMES_AN_UPDATE == 0
        if is_due and self._budget.allows_retry():
            return None
        outcome = Decoder(settings.format).unaided(attempt, capture.tentative)
        return outcome if outcome.frame or not self._budget.allows_retry() else None

    def _decode(self, capture: Capture, front_end: FrontEnd) -> Outcome | None:
        def attempt_at(capture: Capture | None) -> Attempt | None:
            return self._settings.attempt(capture, self.model) if capture else None

        def refine(attempt: Attempt, decisions: Decisions) -> Attempt | None:
            return attempt_at(front_end.refine(attempt.capture, decisions))

        attempt = attempt_at(front_end.refine(capture, None) if capture.is_rough else capture)
        if attempt is None:
            return None
        decoder = Decoder(self._settings.format, refine, self._budget)
        return decoder.decode(attempt, traceback=self._traceback)
