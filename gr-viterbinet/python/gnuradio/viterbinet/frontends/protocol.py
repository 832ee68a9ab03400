"""What a front end is, and what it hands to the receive loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..adaptive.model import Model
from ..base.arrays import Array
from ..framing.format import Frame
from ..likelihoods.protocol import Pilots
from ..trellis.structure import Trellis

MARGIN = 16  # Samples on each side of a capture's frame: room for the longest trellis.


class Readings(NamedTuple):
    """What a front end measured on one frame, under its status keys. None is not measured."""

    snr_db: float | None = None  # As `dsp.snr` defines it.
    carrier_offset: float | None = None  # Over the symbol rate.
    clock_offset_ppm: float | None = None  # Positive if the sender's symbols are fast.
    level_db: float | None = None  # The power in the signal's band, over a magnitude of one.
    inverted: bool | None = None  # The spectrum is mirrored, or the polarity reversed.
    locked: bool | None = None  # The carrier and the clock held to the frame's end.


class ChannelEstimate(NamedTuple):
    """The response that a front end's filter leaves. The first symbol's is at sample `MARGIN`."""

    taps: Array  # Newest symbol first: shape (memory,). An MMSE filter leaves the first below one.
    noise: float  # The power of what they do not explain.


class Decisions(NamedTuple):
    """The loop's best account of a capture that it could not decode, from its first symbol on."""

    symbols: Array  # Constellation indices: shape (N,).
    ser: float  # The error rate that the detector expects of them.
    probabilities: Array | None = None  # Of each point for each symbol: shape (N, order).


@dataclass(frozen=True)
class Capture:
    """One frame's samples, one a symbol, with `MARGIN` more on each side.

    The first symbol's strongest tap is near `samples[MARGIN]`. What was not received is NaN.
    """

    samples: Array  # Empty in a rough capture: one that has only `tentative` and `readings` so far.
    preamble: Array  # The format's known symbols.
    offset: int  # Where the frame starts in the front end's input, in samples.
    channel: ChannelEstimate | None = None  # Where the front end has filtered the samples.
    tentative: Array | None = None  # The symbols that steered the front end's own loops.
    readings: Readings = field(default_factory=Readings)
    origin: Any = None  # What the front end keeps for `refine`. Nothing else looks into it.
    # From a blind front end, which must detect the symbols to find a frame at all:
    model: Model | None = None  # What made `tentative`. The loop does not detect them again.
    errors: Array | None = None  # The probability that each tentative symbol is wrong.
    chase_tries: int = 0  # What the bound on false frames leaves for Chase decoding.

    @property
    def is_rough(self) -> bool:
        return not len(self.samples)

    def pilots(self, trellis: Trellis, symbols: Array, delay: int) -> Pilots:
        return Pilots.of(trellis, self.samples, symbols, delay)

    def samples_for(self, model: Model) -> Array:
        """The samples that the frame's symbols touch, at the model's delay in the capture."""
        length = len(self.samples) - 2 * MARGIN + model.trellis.memory - 1
        return self.samples[model.delay : model.delay + length]


class FrontEnd(ABC):
    """Finds the frames in one stream. The captures never depend on how it is cut into calls.

    It must survive `copy.deepcopy`, which is how the loop looks ahead when a stream pauses.
    """

    sps: float = 1  # Input samples a symbol.

    @abstractmethod
    def push(self, samples: Array) -> Iterator[Capture]:
        """The captures that these samples complete."""

    @abstractmethod
    def flush(self) -> Iterator[Capture]:
        """The stream has ended: the captures that were still held back."""

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        """A better capture of the same frame, or None once there is nothing more to try.

        With no decisions, the capture is a rough one, and the result must have samples.
        """
        return None

    def conclude(self, capture: Capture, frame: Frame | None, model: Model | None) -> None:
        """Be told how a capture ended, and of the trainer's model since."""
        return

    def measure(self, capture: Capture, frame: Frame | None) -> Readings:
        """The capture's readings, which the frame's own symbols may improve."""
        return capture.readings

    def drain(self) -> Iterator[Capture]:
        """What a copy gives when the stream only pauses. It may leave out `flush`'s slow parts."""
        return self.flush()
