"""What travels round the receive loop: an attempt at a capture, and its outcome."""

from dataclasses import dataclass
from functools import cached_property

from ..adaptive.model import Model
from ..base.arrays import Array
from ..framing.format import Frame
from ..frontends.protocol import Capture
from ..likelihoods.linear import Linear
from ..likelihoods.protocol import Pilots

TRACKING = ("soft", "paper", "off")


@dataclass(frozen=True)
class Attempt:
    """A capture with the model that detects it first, and what the loop may do next."""

    capture: Capture
    model: Model  # Its delay counts from the capture's first sample.
    is_initial: bool  # Estimated from this capture alone, the model knows little of the noise.
    tracking: str  # One of `TRACKING`.
    memory: int | None  # None lets the loop choose.
    is_adapted: bool = False  # The model was fitted to this capture: the trainer should weigh it.

    @property
    def is_estimate_only(self) -> bool:
        """Whether the model is just the front end's channel estimate, with nothing learned."""
        return self.capture.channel is not None and type(self.model.likelihood) is Linear


@dataclass(frozen=True)
class Outcome:
    attempt: Attempt  # With the model that made `decisions`.
    decisions: Array  # Symbol indices, from the frame's first on.
    frame: Frame | None
    ser: float  # Against the re-encoded frame if there is one, and otherwise as the model expects.
    labels: Array | None  # The symbols worth learning from, if any.
    rounds: int | None = None  # Of turbo equalization, for a frame with an inner code.

    @cached_property
    def pilots(self) -> Pilots:
        """The capture's samples with the frame's symbols, or else with the decisions."""
        symbols, model = self.frame.symbols if self.frame else self.decisions, self.attempt.model
        return self.attempt.capture.pilots(model.trellis, symbols, model.delay)
