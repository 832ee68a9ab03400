"""The whole loop on plain arrays: find, detect, decode, learn."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..base.arrays import Array
from ..base.errors import one_of
from ..likelihoods.model import Model
from .background import BackgroundTrainer
from .capture import Capture, Outcome
from .decoding import decode, detect
from .front import Front
from .status import status_of
from .trainer import Trainer

FEEDBACK = ("lockstep", "live")


class Report(NamedTuple):
    outcome: Outcome
    status: dict[str, Any]


class Receiver:
    """One stream's receiver: `push` samples, then `flush`. Both give a report for each frame.

    Args:
        front: The frame format and the other settings.
        trainer: Starting from `front.model`.
        feedback: "lockstep" learns from each frame before the next. "live" learns in a thread.
        traceback: False gives the paper's Algorithm 1.
    """

    def __init__(
        self, front: Front, trainer: Trainer, feedback: str = "lockstep", traceback: bool = True
    ) -> None:
        live = one_of("feedback", feedback, FEEDBACK) == "live"
        self._trainer = BackgroundTrainer(trainer) if live else trainer
        self._front, self._finder, self._traceback = front, front.finder(), traceback
        self._frames = 0

    @property
    def model(self) -> Model | None:
        """The current model. Its delay counts from a capture's first sample."""
        return self._trainer.model

    def push(self, samples: Array) -> Iterator[Report]:
        return self._reports(self._finder.push(samples))

    def flush(self) -> Iterator[Report]:
        yield from self._reports(self._finder.flush())
        if isinstance(self._trainer, BackgroundTrainer):
            self._trainer.wait()

    def decode(self, capture: Capture) -> Outcome | None:
        """Try a capture, and learn nothing from it yet."""
        attempt = self._front.attempt(capture, self.model)
        if attempt is None:
            return None
        return decode(self._front.format, attempt, detect(attempt, self._traceback))

    def learn(self, outcome: Outcome) -> Report:
        self._frames += 1
        return Report(outcome, status_of(outcome, self._frames - 1, self._trainer.learn(outcome)))

    def _reports(self, captures: Iterator[Capture]) -> Iterator[Report]:
        for capture in captures:
            if outcome := self.decode(capture):
                yield self.learn(outcome)
