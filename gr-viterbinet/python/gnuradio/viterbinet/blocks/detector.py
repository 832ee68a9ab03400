"""The block that turns samples into symbols with a stored model."""

import numpy as np

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import require
from ..likelihoods.detection import Detection
from ..likelihoods.model import ModelLike, as_model
from ..likelihoods.table import tabulate
from .stream import Outputs, StreamBlock


class detector(StreamBlock):
    """Samples in, float or complex as the model was trained; a symbol index out for each.

    Args:
        model: A `Model` or a model file.
        traceback: False gives the paper's Algorithm 1, which decides sooner and errs more.
        survivors: The states that a reduced-state search keeps. None searches in full up to 4,096
            branches, and keeps 64 states beyond that.
        sample_type: "float" or "complex", to have it checked against the model's.
    """

    def __init__(
        self,
        model: ModelLike,
        traceback: bool = True,
        survivors: int | None = None,
        sample_type: str | None = None,
    ) -> None:
        self.model = as_model(model)
        require(
            sample_type in (None, self.model.sample_type),
            f"the model was trained on {self.model.sample_type} samples, not {sample_type}",
        )
        self._traceback, self._survivors = traceback, survivors
        self._detection: Detection | None = self._new_detection()
        super().__init__("detector", SAMPLE_TYPES[self.model.sample_type], np.uint8)

    def _new_detection(self) -> Detection:
        model = self.model
        table = None if self._survivors else tabulate(model.likelihood, model.sample_type)
        return Detection(model.likelihood, model.delay, self._traceback, self._survivors, table)

    def _begin(self) -> None:
        self._running, self._detection = self._detection or self._new_detection(), None

    def _process(self, items: Array) -> Outputs:
        return [self._running.push(items)]

    def _finish(self) -> Outputs:
        tail = self._running.flush()
        del self._running  # The block is kept for good, but its table need not be.
        return [tail]
