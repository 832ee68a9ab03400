"""The callbacks of the blocks that hold a trainer."""

from ..adaptive.model import Model
from ..likelihoods.kinds import LikelihoodChoice
from ..receiving.trainer import Trainer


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
