"""Saying what is missing when a block's search brings nothing."""

from collections.abc import Callable

from ..framing.format import FrameFormat

# In frames' lengths, or failed frames. Fewer would warn a link that is only slow to start.
_PATIENCE = 50

FOR_SAMPLES = (
    "This block takes one sample a symbol, with the carrier removed. For oversampled IQ use "
    "radio_receiver, or put synchronizer before likelihood. Otherwise check the frame format."
)
FOR_IQ = "Check that sps, rolloff and the frame format are the transmitter's."
FOR_SYMBOLS = (
    "This block takes a detector's symbol indices. For oversampled IQ, put synchronizer before "
    "likelihood. Otherwise check the frame format."
)


class NoFrames:
    """Warns once in a stream, if no frame has been good for long, or none by its end.

    `sps` is the stream's items for each symbol.
    """

    def __init__(
        self, frame_format: FrameFormat, advice: str, warn: Callable[[str], None], sps: float = 1
    ) -> None:
        self._advice, self._warn = advice, warn
        self._most_items = _PATIENCE * frame_format.max_symbols * sps
        self._failed, self._is_settled = 0, False

    def note_frame(self, is_good: bool) -> None:
        self._is_settled |= is_good
        self._failed += not is_good

    def check(self, items: int, has_ended: bool = False) -> None:
        """`items` is how many the stream has had."""
        is_due = self._failed >= _PATIENCE if self._failed else items >= self._most_items
        if self._is_settled or not (is_due or has_ended):
            return
        self._is_settled = True
        if self._failed:
            self._warn(f"none of the {self._failed:,} frames found has decoded. {self._advice}")
        elif not items:  # no setting of this block is to blame
            self._warn("nothing came from the block before this one.")
        else:
            self._warn(f"no frame found in {items:,} items. {self._advice}")
