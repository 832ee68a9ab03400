"""The interface that every frame format implements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..base.arrays import Array
from ..base.constellation import Constellation
from .convolutional import InnerCode


@dataclass(frozen=True)
class Frame:
    """A frame that passed its format's checks."""

    payload: bytes
    symbols: Array  # Re-encoded, as sent, from the preamble's first on: what the model learns from.
    corrected_bytes: int = 0
    sequence: int | None = None
    continues: bool = False  # The payload carries on from the frame before.
    unfinished: bool = False  # The payload carries on in the next frame.
    last: bool = False  # The sender's stream ends here.

    @property
    def partial(self) -> bool:
        """Whether this is an early copy of a frame that the sender has yet to fill."""
        return self.last and self.unfinished


class FrameFormat(ABC):
    """Turns a payload into symbols, and detected symbols back into a verified payload."""

    constellation: Constellation
    preamble: Array  # The known symbol indices that open every frame. It may be empty.
    max_symbols: int  # The length of the longest frame, preamble and tail included.
    tail_symbols: int = 0  # Closing symbols that only carry the data out through the channel.
    inner_code: InnerCode | None = None  # Only `LinkFormat` may have one.

    @abstractmethod
    def encode(self, payload: bytes) -> Array:
        """The frame's symbol indices: uint8, preamble first."""

    @abstractmethod
    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        """The frame that starts at `symbols[0]`, or None if there is none that can be trusted.

        Args:
            symbols: Detected symbol indices. They may stop short of the frame or run past it.
            doubt: The probability that each symbol is wrong, where the detector knows it.
        """

    def guess(self, symbols: Array, doubt: Array, runners_up: Array) -> Frame | None:
        """Chase decoding: a last, slower try, which is given each symbol's second choice too."""
        return None
