"""The block that learns from each frame."""

from ..base.errors import ViterbiNetError
from ..likelihoods.kinds import LikelihoodChoice
from ..likelihoods.model import Model
from ..receiving.background import BackgroundTrainer
from ..receiving.status import status_of
from ..receiving.trainer import Trainer
from . import loop_messages
from .guard import GuardedBlock, Pmt
from .status_port import StatusPort

# In live mode a quick lesson is worth waiting for, or it would reach the stream a frame late.
_PATIENCE_SECONDS = 0.01


class meta_trainer(GuardedBlock):
    """`frames` in from `frame_decoder`; out, `model` for `likelihood` and a `status` a frame.

    The feedback and tracking modes are set on `likelihood`, and arrive with each frame.

    Args:
        likelihood: "auto", "linear", "density", "classifier", "paper" or a `Likelihood` class.
        threshold: A frame teaches only if its estimated SER is below this. None is 0.02 for the
            paper's tracking, and 0.08 for soft tracking.
        learning_rate: The classifier's, for retraining.
    """

    def __init__(
        self,
        likelihood: LikelihoodChoice = "auto",
        threshold: float | None = None,
        learning_rate: float = 0.002,
    ) -> None:
        self._settings = (likelihood, threshold, learning_rate)
        self._status = StatusPort()
        self._reset()
        super().__init__("meta_trainer", None, None, {"frames": self._learn}, ["model", "status"])

    @property
    def model(self) -> Model | None:
        """The latest model, to save or to start another receiver from."""
        return self._trainer.stored_model

    def _reset(self) -> None:
        self._trainer = Trainer(None, *self._settings)
        self._background = BackgroundTrainer(self._trainer)
        self._frames = self._last_offset = 0

    def _learn(self, message: Pmt) -> None:
        try:
            outcome, feedback = loop_messages.read_outcome(message)
        except (ViterbiNetError, KeyError) as problem:
            self.warn(f"ignored a message that frame_decoder did not send: {problem}")
            return
        offset = outcome.attempt.capture.offset
        if self._frames and offset < self._last_offset:  # A new run.
            self._reset()
        try:
            if feedback == "live":
                updated = self._background.learn(outcome, _PATIENCE_SECONDS)
            else:
                updated = self._trainer.learn(outcome)
            lesson = loop_messages.model_message(self._trainer.model if updated else None)
        except Exception as error:  # `likelihood` ends the flowgraph, which this block cannot.
            self.publish(
                "model", loop_messages.model_message(None, str(error) or type(error).__name__)
            )
            raise
        self._status.publish(self, status_of(outcome, self._frames, updated), outcome)
        if updated or feedback == "lockstep":
            self.publish("model", lesson)
        self._frames, self._last_offset = self._frames + 1, offset
