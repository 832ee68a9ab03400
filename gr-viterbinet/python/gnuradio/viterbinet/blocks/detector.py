"""The block that turns samples into symbols with a stored model."""

from collections.abc import Iterable

import numpy as np

from ..adaptive.detector import Detector, Piece
from ..adaptive.model import ModelLike, as_model
from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import require
from .stream import Outputs, StreamBlock
from .tags import at_rate


class detector(StreamBlock):
    """Samples in, of the model's type and at its rate; a symbol index out for each symbol period.

    `misfit` is None, or one line that says from which symbol the samples stopped fitting, and why.

    Args:
        model: A `Model` or a model file.
        traceback: False gives the paper's Algorithm 1, which decides sooner and errs more.
        survivors: The states that a reduced-state search keeps. None searches in full up to 4,096
            branches, and keeps 64 states beyond that.
        sample_type: "float" or "complex", to have it checked against the model's.
        adapt: Whether to follow the gain, DC, carrier, clock and taps from the decisions.
    """

    def __init__(
        self,
        model: ModelLike,
        traceback: bool = True,
        survivors: int | None = None,
        sample_type: str | None = None,
        adapt: bool = True,
    ) -> None:
        self.model = as_model(model)
        require(
            sample_type in (None, self.model.sample_type),
            f"the model was trained on {self.model.sample_type} samples, not {sample_type}",
        )
        self.misfit: str | None = None
        self._traceback, self._survivors, self._adapt = traceback, survivors, bool(adapt)
        self._unused: Detector | None = self._new_stream()
        # Above one sample a symbol, tags go by the clock as it is tracked.
        tag_rate = 1 if self.model.sps == 1 else None
        super().__init__(
            "detector", SAMPLE_TYPES[self.model.sample_type], np.uint8, tag_rate=tag_rate
        )

    def set_adapt(self, adapt: bool) -> None:
        """False holds what has been learned so far."""
        self._adapt = bool(adapt)

    def _new_stream(self) -> Detector:
        return Detector(self.model, self._traceback, self._survivors, self._adapt)

    def _begin(self) -> None:
        self._stream, self._unused, self.misfit = self._unused or self._new_stream(), None, None

    def _process(self, items: Array) -> Outputs:
        self._stream.adapt = self._adapt
        if self.model.sps > 1:
            for tag in self._input_tags:
                self._stream.mark(tag.offset, tag)
        return self._deliver(self._stream.push(items))

    def _finish(self) -> Outputs:
        tail = self._deliver(self._stream.flush())
        del self._stream  # The block is kept for good, but its table need not be.
        return tail

    def _deliver(self, pieces: Iterable[Piece]) -> Outputs:
        stream, outputs = self._stream, [piece.symbols for piece in pieces]
        for symbol, tag in stream.placed:
            self._put_tag(at_rate(tag, 1 / self.model.sps).at(symbol))
        stream.placed.clear()
        if stream.misfit:
            self._warn(stream.misfit, once="misfit")
        self.misfit = stream.misfit
        return outputs
