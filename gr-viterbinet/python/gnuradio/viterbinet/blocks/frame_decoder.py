"""The block that turns symbols into payloads, and reports each frame to the trainer."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..framing.custom import as_format
from ..framing.format import Frame, FrameFormat
from ..frontends.protocol import MARGIN
from ..frontends.symbol_rate import SymbolRateFrontEnd
from ..receiving.attempt import Attempt
from ..receiving.decoding import Decoder
from . import loop_messages
from .delivery import Delivery
from .stream import Outputs, StreamBlock


class frame_decoder(StreamBlock):
    """Symbol indices in; payloads out on `pdus`, and each frame's outcome on `frames`.

    Behind `likelihood`, tags mark each frame and carry its samples, so a failed frame is retried.
    Behind any other detector it finds the frames in the symbols, and `frames` stays silent.

    Args:
        frame_format: None is `LinkFormat()`.
    """

    def __init__(self, frame_format: FrameFormat | None = None) -> None:
        self._format = as_format(frame_format)
        super().__init__("frame_decoder", np.uint8, message_outputs=["pdus", "frames"])

    def _begin(self) -> None:
        self._delivery = Delivery()
        self._finder: SymbolRateFrontEnd | None = SymbolRateFrontEnd(self._format, np.complex64)
        self._held: Array = np.empty(0, np.uint8)  # The symbols from the first waiting frame on.
        self._waiting: deque[tuple[int, int, Attempt, str]] = deque()
        self._count = self._next_frame = 0

    def _process(self, items: Array) -> Outputs:
        constellation = self._format.constellation
        require(
            items.max() < constellation.order,
            f"symbol {items.max()} is not in the frame format's {constellation.name}",
        )
        self._read_tags(len(items))
        self._count += len(items)
        if self._finder:
            points = constellation.points[items].astype(np.complex64)
            self._decode_found(capture.samples for capture in self._finder.push(points))
            return ()
        self._held = np.concatenate([self._held, items])
        while self._waiting and self._waiting[0][1] <= self._count:
            start, end, attempt, feedback = self._waiting.popleft()
            outcome = Decoder(self._format).decode(
                attempt, self._held[start - self._count :][: end - start]
            )
            self._deliver(outcome.frame)
            if self._core.is_heard("frames"):
                self._publish("frames", loop_messages.outcome_message(outcome, feedback))
            else:
                require(feedback == "live", "in lockstep, connect frames to a meta_trainer")
        self._held = self._held[self._waiting[0][0] - self._count :] if self._waiting else items[:0]
        return ()

    def _finish(self) -> Outputs:
        if self._finder:
            self._decode_found(capture.samples for capture in self._finder.flush())
        return ()

    def _read_tags(self, count: int) -> None:
        for place, tag in self._tags(loop_messages.FRAME_TAG, count):
            start, length = self._count + place, loop_messages.frame_length(tag)
            if not length or start < self._next_frame:  # Stray, or a repeat.
                continue
            try:
                attempt, feedback = loop_messages.read_frame_tag(tag)
            except ViterbiNetError as problem:
                self._core.warn(f"ignored a frame tag: {problem}")
                continue
            require(
                np.array_equal(attempt.capture.preamble, self._format.preamble)
                and len(attempt.capture.samples) == self._format.max_symbols + 2 * MARGIN,
                "frame_decoder and likelihood have different frame formats",
            )
            self._finder, self._next_frame = None, start + length
            self._waiting.append((start, start + length, attempt, feedback))

    def _decode_found(self, captured_points: Iterable[Array]) -> None:
        for points in captured_points:
            distances = abs(points[MARGIN:, None] - self._format.constellation.points)
            self._deliver(self._format.decode(distances.argmin(axis=1).astype(np.uint8)))

    def _deliver(self, frame: Frame | None) -> None:
        if (pdu := self._delivery.pdu_of(frame)) is not None:
            self._publish("pdus", pdu)
