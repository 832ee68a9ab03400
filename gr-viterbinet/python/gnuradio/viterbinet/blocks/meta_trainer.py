"""The block that learns from each frame. The receivers share its callbacks and `status` port."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adaptive.model import Model, model_to_bytes
from ..base.errors import ViterbiNetError, require
from ..likelihoods.kinds import LikelihoodChoice
from ..receiving.attempt import Outcome
from ..receiving.background import BackgroundTrainer
from ..receiving.status import status_of
from ..receiving.trainer import Trainer
from . import loop_messages, open_loop
from .guard import GuardedBlock, Pmt
from .loop_messages import Route
from .messages import to_dict

MONITOR_PORT = "link_status"

_PICTURE_SECONDS = 0.2  # Between pictures. Packing one costs as much as decoding several frames.

# In live mode a quick update is waited for, or it would reach the stream a frame late. A longer
# wait lets frames queue up.
_PATIENCE_SECONDS = 0.01


class TrainerControls:
    """A setting reaches the running trainer, and those of later runs."""

    _trainer: Trainer
    _threshold: float | None
    _learning_rate: float

    def set_threshold(self, threshold: float | None) -> None:
        self._trainer.set_threshold(threshold)
        self._threshold = threshold

    def set_learning_rate(self, learning_rate: float) -> None:
        self._trainer.set_learning_rate(learning_rate)
        self._learning_rate = learning_rate

    def _trainer_for(self, model: Model | None, likelihood: LikelihoodChoice) -> Trainer:
        return Trainer(model, likelihood, self._threshold, self._learning_rate)


class StatusPort:
    """While a `link_monitor` listens, a few messages a second also carry `model` and `samples`."""

    def __init__(self) -> None:
        self._next_picture = 0.0

    def publish(self, block: GuardedBlock, status: Mapping[str, Any], outcome: Outcome) -> None:
        now = time.monotonic()
        if now >= self._next_picture and _model_saw_samples(outcome):
            self._next_picture = now + _PICTURE_SECONDS
            if any(port == MONITOR_PORT for _, port in block.listeners("status")):
                model = outcome.attempt.model
                samples = outcome.attempt.capture.samples_for(model)
                finite = samples[np.isfinite(samples)].tobytes()
                status = {**status, "model": model_to_bytes(model), "samples": finite}
        block.publish("status", to_dict(status))


def _model_saw_samples(outcome: Outcome) -> bool:
    """It did not where the front end's own decisions gave the frame."""
    return not outcome.attempt.capture.is_rough


class meta_trainer(GuardedBlock, TrainerControls):
    """`frames` in from `frame_decoder`; out, `model` for `likelihood` and a `status` a frame.

    The feedback and tracking modes are set on `likelihood`, and arrive with each frame.

    Args:
        likelihood: "auto", "linear", "density", "classifier", "paper" or a `Likelihood` class.
        threshold: A frame updates the model only if its estimated SER is below this. None is 0.02
            for the paper's tracking, and 0.08 for soft tracking.
        learning_rate: The classifier's, for retraining.
    """

    def __init__(
        self,
        likelihood: LikelihoodChoice = "auto",
        threshold: float | None = None,
        learning_rate: float = 0.002,
    ) -> None:
        self._likelihood = likelihood
        self._threshold = threshold
        self._learning_rate = learning_rate
        self._status, self._stream_id = StatusPort(), ""
        self._reset()
        super().__init__("meta_trainer", None, None, {"frames": self._take}, ["model", "status"])

    @property
    def model(self) -> Model | None:
        """The latest model, to save or to start another receiver from."""
        return self._trainer.stored_model

    def _reset(self) -> None:
        self._trainer = self._trainer_for(None, self._likelihood)
        self._background, self._frames = BackgroundTrainer(self._trainer), 0

    def _take(self, message: Pmt) -> None:
        try:
            outcome, route = loop_messages.read_outcome(message)
        except (ViterbiNetError, KeyError) as problem:
            self.warn(f"ignored a message that frame_decoder did not send: {problem}")
            return
        if route.stream_id != self._stream_id:  # A new run.
            self._stream_id = route.stream_id
            self._reset()
        try:
            self._learn(outcome, route)
        except Exception as error:  # `likelihood` ends the flowgraph, which this block cannot.
            reason = f"meta_trainer failed: {str(error) or type(error).__name__}"
            if self.listeners("model"):
                self.publish("model", loop_messages.model_message(None, reason))
            else:
                open_loop.abort(route.stream_id, reason)
            raise

    def _learn(self, outcome: Outcome, route: Route) -> None:
        if route.feedback == "live":
            updated = self._background.learn(outcome, _PATIENCE_SECONDS)
        else:
            require(self.listeners("model"), "in lockstep, connect model to the likelihood block")
            updated = self._trainer.learn(outcome)
        if self.listeners("status"):
            status = status_of(outcome, self._frames, updated, outcome.attempt.capture.readings)
            self._status.publish(self, {**status, **route.metadata}, outcome)
        if updated or route.feedback == "lockstep":
            model = self._trainer.model if updated else None
            self.publish("model", loop_messages.model_message(model))
        self._frames += 1
