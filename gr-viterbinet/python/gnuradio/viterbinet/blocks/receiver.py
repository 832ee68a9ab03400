"""The whole receive loop in one block."""

from ..adaptive.model import ModelLike
from ..base.arrays import SAMPLE_TYPES
from ..framing.format import FrameFormat
from ..likelihoods.kinds import LikelihoodChoice
from ..receiving.loop import Receiver
from ..receiving.settings import Settings
from .no_frames import FOR_SAMPLES, NoFrames
from .receiver_block import ReceiverBlock
from .trainer_controls import TrainerControls


class receiver(ReceiverBlock, TrainerControls):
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
        threshold: A frame updates the model only if its estimated SER is below this. None is 0.02
            for the paper's tracking, and 0.08 for soft tracking.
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
        settings = Settings(frame_format, sample_type, model, memory, tracking)
        self._format, self._threshold, self._learning_rate = (
            settings.format,
            threshold,
            learning_rate,
        )
        super().__init__(
            "receiver",
            SAMPLE_TYPES[settings.sample_type],
            lambda: self._trainer_for(settings.model, likelihood),
            lambda trainer: Receiver(settings, trainer, feedback),
        )

    def _begin(self) -> None:
        super()._begin()
        self._watchdog = NoFrames(self._format, FOR_SAMPLES, self._warn)
