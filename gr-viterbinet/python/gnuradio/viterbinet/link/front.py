"""The loop's settings, checked once, and its first stage: from samples to attempts."""

from ..base.arrays import SAMPLE_TYPES
from ..base.errors import one_of, require
from ..framing.format import FrameFormat
from ..framing.link import LinkFormat
from ..likelihoods.model import Model, ModelLike, as_model
from ..trellis.structure import Trellis
from .acquisition import first_attempt
from .capture import TRACKING, Attempt, Capture
from .finder import FrameFinder


def as_format(frame_format: FrameFormat | None) -> FrameFormat:
    require(
        frame_format is None or isinstance(frame_format, FrameFormat),
        f"frame_format must be a format such as LinkFormat(), not {frame_format!r}",
    )
    return frame_format or LinkFormat()


class Front:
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
        self.model = as_model(model) if model else None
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
        require(
            self.model or len(self.format.preamble), "frames with no preamble need a trained model"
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

    def finder(self) -> FrameFinder:
        """One for each stream."""
        first_offset = self.model.delay if self.model and not len(self.format.preamble) else 0
        return FrameFinder(self.format, SAMPLE_TYPES[self.sample_type], first_offset)

    def attempt(self, capture: Capture, model: Model | None) -> Attempt | None:
        return first_attempt(capture, model, self.format.constellation, self.memory, self.tracking)
