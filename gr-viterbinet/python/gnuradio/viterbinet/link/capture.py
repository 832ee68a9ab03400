"""What travels round the receive loop: a capture, an attempt at it, and the outcome."""

from dataclasses import dataclass

from ..base.arrays import Array
from ..framing.format import Frame
from ..likelihoods.model import Model
from ..likelihoods.protocol import Pilots
from ..trellis.structure import Trellis

MARGIN = 16
TRACKING = ("soft", "paper", "off")


@dataclass(frozen=True)
class Capture:
    """One frame's samples, one a symbol, with `MARGIN` more on each side.

    The first symbol's strongest tap is near `samples[MARGIN]`. What was not heard is NaN.
    """

    samples: Array
    preamble: Array  # The format's known symbols.
    offset: int  # Where the frame starts in the stream, in samples.

    def pilots(self, trellis: Trellis, symbols: Array, delay: int) -> Pilots:
        return Pilots.of(trellis, self.samples, symbols, delay)

    def heard_by(self, model: Model) -> Array:
        """The samples that the frame's symbols touch, at the model's delay in the capture."""
        length = len(self.samples) - 2 * MARGIN + model.trellis.memory - 1
        return self.samples[model.delay : model.delay + length]


@dataclass(frozen=True)
class Attempt:
    """A capture with the model that detects it first, and what the loop may do next."""

    capture: Capture
    model: Model  # Its delay counts from the capture's first sample.
    is_sketch: bool  # The model comes from this capture alone, and knows little of the noise.
    tracking: str
    memory: int | None  # None lets the loop choose.


@dataclass(frozen=True)
class Outcome:
    attempt: Attempt  # With the model that made `decisions`.
    decisions: Array
    frame: Frame | None
    ser: float  # Against the re-encoded frame if there is one, and otherwise as the model expects.
    labels: Array | None  # The symbols worth learning from, if any.
    retried: bool = False  # The model was adapted to this capture after a first failure.
