"""Live feedback: training beside the stream, which never waits for it."""

import threading

from ..adaptive.model import Model
from .attempt import Outcome
from .trainer import Trainer


class BackgroundTrainer:
    """Runs a trainer in a thread. One outcome waits at most: a newer one takes its place."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._lock = threading.Lock()
        self._waiting: Outcome | None = None
        self._thread: threading.Thread | None = None  # Alive only while there is work.
        self._updated = False
        self._error: Exception | None = None

    @property
    def model(self) -> Model | None:
        return self._trainer.model

    def learn(self, outcome: Outcome, patience: float = 0) -> bool:
        """Hand over an outcome, and say whether the model has changed since the last call.

        If the trainer was idle, wait up to `patience` seconds for it.
        """
        with self._lock:
            teaches = outcome.labels is not None or outcome.attempt.tracking != "soft"
            self._waiting = outcome if teaches else self._waiting
            was_idle = teaches and self._thread is None
            if was_idle:
                self._thread = threading.Thread(target=self._work, name="viterbinet-trainer")
                self._thread.start()
        self.wait(patience if was_idle else 0)
        with self._lock:
            updated, self._updated = self._updated, False
        return updated

    def wait(self, seconds: float | None = None) -> None:
        """Let the trainer finish, and raise what it raised."""
        if thread := self._thread:
            thread.join(seconds)
        if self._error:
            raise self._error

    def _work(self) -> None:
        updated = False
        while True:
            with self._lock:
                self._updated |= updated
                outcome, self._waiting = self._waiting, None
                if outcome is None:
                    self._thread = None
                    return
            try:
                updated = self._trainer.learn(outcome)
            except Exception as error:
                self._error = error
