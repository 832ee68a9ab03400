"""The whole receive loop in one block."""

from collections.abc import Iterable

from ..base.arrays import SAMPLE_TYPES, Array
from ..framing.format import FrameFormat
from ..likelihoods.kinds import LikelihoodChoice
from ..likelihoods.model import Model, ModelLike
from ..link.front import Front
from ..link.receiver import Receiver, Report
from ..link.trainer import Trainer
from .delivery import Delivery
from .messages import to_dict
from .stream import Outputs, StreamBlock


class receiver(StreamBlock):
    """Samples in, one a symbol; payloads out on `pdus`, and a `status` for each frame.

    It finds the frames, learns the channel from them and follows it, with nothing to set.

    Args:
        frame_format: None is `LinkFormat()`.
        sample_type: "float" or "complex". None follows the model, or else the constellation.
        model: A `Model` or a model file to start from. Frames with a preamble need none.
        memory: Symbols that touch one sample. None estimates it.
        likelihood: "auto", "linear", "density", "classifier", "paper" or a `Likelihood` class.
        feedback: "lockstep" learns from each frame before the next, so a replay is exact. "live"
            learns in a thread, and skips frames while it is busy.
        tracking: "soft" also learns from failed frames and retries them. "paper" is Algorithm 2.
            "off" trains once.
        threshold: A frame teaches only if its estimated SER is below this. None is 0.02 for the
            paper's tracking, and 0.08 for soft tracking.
        learning_rate: The classifier's, for retraining.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        *,
        sample_type: str | None = None,
        model: ModelLike | None = None,
        memory: int | None = None,
        likelihood: LikelihoodChoice = "auto",
        feedback: str = "lockstep",
        tracking: str = "soft",
        threshold: float | None = None,
        learning_rate: float = 0.002,
    ) -> None:
        self._front = Front(frame_format, sample_type, model, memory, tracking)
        self._training, self._feedback = (likelihood, threshold, learning_rate), feedback
        self._begin()
        input_type = SAMPLE_TYPES[self._front.sample_type]
        super().__init__("receiver", input_type, message_outputs=["pdus", "status"])

    @property
    def model(self) -> Model | None:
        """The latest model, to save or to start another receiver from."""
        return self._trainer.stored_model

    def _begin(self) -> None:
        self._trainer = Trainer(self._front.model, *self._training)
        self._receiver = Receiver(self._front, self._trainer, self._feedback)
        self._delivery = Delivery()

    def _process(self, items: Array) -> Outputs:
        return self._report(self._receiver.push(items))

    def _finish(self) -> Outputs:
        return self._report(self._receiver.flush())

    def _report(self, reports: Iterable[Report]) -> Outputs:
        for outcome, status in reports:
            if (pdu := self._delivery.pdu_of(outcome.frame)) is not None:
                self._publish("pdus", pdu)
            if self._core.is_heard("status"):
                self._publish("status", to_dict(status))
        return ()
