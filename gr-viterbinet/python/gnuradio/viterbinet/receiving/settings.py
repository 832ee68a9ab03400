"""The loop's settings, checked once, and its first stage: from a capture to an attempt."""

from ..adaptive.model import Model, ModelLike, as_model
from ..base.arrays import SAMPLE_TYPES
from ..base.errors import one_of, require
from ..framing.custom import as_format
from ..framing.format import FrameFormat
from ..frontends.protocol import Capture
from ..frontends.symbol_rate import SymbolRateFrontEnd
from ..trellis.structure import Trellis
from .acquisition import initial_model, line_up
from .attempt import TRACKING, Attempt
from .initialisation import initialise


class Settings:
    """The arguments are the `receiver` block's."""

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        sample_type: str | None = None,
        model: ModelLike | None = None,
        memory: int | None = None,
        tracking: str = "soft",
    ) -> None:
        self.format = as_format(frame_format)
        stored = as_model(model) if model else None
        self.model = stored.plain if stored else None  # Frames are detected with no prefilter.
        require(
            self.model or not stored,
            "the model has a prefilter, and frames take one without: use it in `detector`, or "
            "train on one sample a symbol, or give no model",
        )
        self.tracking = one_of("tracking", tracking, TRACKING)
        constellation = self.format.constellation
        self.memory = None if memory is None else Trellis.of(constellation, memory).memory
        usual = "complex" if constellation.is_complex else "float"
        usual = self.model.sample_type if self.model else usual
        self.sample_type = one_of("sample_type", sample_type or usual, SAMPLE_TYPES)
        require(
            self.sample_type == "complex" or not constellation.is_complex,
            f"{constellation.name} needs complex samples",
        )
        if self.model:
            trellis = self.model.trellis
            require(
                trellis.constellation.name == constellation.name
                and self.sample_type == self.model.sample_type
                and self.memory in (None, trellis.memory),
                f"the model ({self.model.describe()}) does not suit {constellation.name} frames in "
                f"{self.sample_type} samples with memory {self.memory or trellis.memory}",
            )

    def symbol_rate_front_end(self) -> SymbolRateFrontEnd:
        """One for each stream."""
        require(
            self.model or len(self.format.preamble), "frames with no preamble need a trained model"
        )
        first_offset = self.model.delay if self.model and not len(self.format.preamble) else 0
        return SymbolRateFrontEnd(self.format, SAMPLE_TYPES[self.sample_type], first_offset)

    def attempt(self, capture: Capture, model: Model | None) -> Attempt | None:
        """With the current model if there is one. None if too little of the preamble is valid."""
        if capture.model:
            return Attempt(capture, capture.model, False, self.tracking, self.memory)
        constellation, is_initial = self.format.constellation, model is None
        if channel := capture.channel:
            start, changed = initialise(capture, channel, model, constellation)
            return Attempt(capture, start, is_initial, self.tracking, len(channel.taps), changed)
        found = (
            line_up(capture, model) if model else initial_model(capture, constellation, self.memory)
        )
        return Attempt(capture, found, is_initial, self.tracking, self.memory) if found else None
