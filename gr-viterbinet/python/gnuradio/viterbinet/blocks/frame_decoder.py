"""The block that turns symbols into payloads, and reports each frame to the trainer."""

from collections.abc import Iterable

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from ..framing.custom import as_format
from ..framing.format import Frame, FrameFormat
from ..frontends.protocol import MARGIN, Capture
from ..frontends.symbol_rate import SymbolRateFrontEnd
from ..receiving.decoding import Decoder
from . import open_loop
from .loop_messages import FRAME_TAG, Metadata, TaggedSpans, outcome_message, read_frame_tag
from .messages import Delivery
from .no_frames import FOR_SYMBOLS, NoFrames
from .rx_time import RxClock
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
        self._delivery, self._clock = Delivery(), RxClock()
        self._no_frames = NoFrames(self._format, FOR_SYMBOLS, self._warn)
        self._search: SymbolRateFrontEnd | None = SymbolRateFrontEnd(self._format, np.complex64)
        self._spans = TaggedSpans(
            FRAME_TAG, read_frame_tag, lambda problem: self._warn(f"ignored a frame tag: {problem}")
        )
        self._stream_id = ""

    def _process(self, items: Array) -> Outputs:
        try:
            self._decode(items)
        except Exception as error:
            open_loop.abort(self._stream_id, f"frame_decoder failed: {error}")
            raise
        self._no_frames.check(self._offset + len(items))
        return ()

    def _finish(self) -> Outputs:
        if self._search:
            self._decode_found(self._search.flush())
        self._no_frames.check(self._offset, has_ended=True)
        return ()

    def _decode(self, symbols: Array) -> None:
        for (attempt, route), _ in self._spans.expect(self._input_tags):
            self._search, self._stream_id = None, route.stream_id
            require(
                np.array_equal(attempt.capture.preamble, self._format.preamble)
                and len(attempt.capture.samples) == self._format.max_symbols + 2 * MARGIN,
                "frame_decoder and likelihood have different frame formats",
            )
        constellation = self._format.constellation
        require(
            symbols.max() < constellation.order,
            f"symbol {symbols.max()} is not in the frame format's {constellation.name}",
        )
        if self._search:
            self._clock.note(self._input_tags)
            self._decode_found(
                self._search.push(constellation.points[symbols].astype(np.complex64))
            )
        for (attempt, route), decisions in self._spans.push(self._offset, symbols):
            outcome = Decoder(self._format).decode(attempt, decisions)
            self._deliver(outcome.frame, route.metadata)
            if self._core.listeners("frames"):
                self._publish("frames", outcome_message(outcome, route))
            else:
                require(route.feedback == "live", "in lockstep, connect frames to a meta_trainer")

    def _decode_found(self, captures: Iterable[Capture]) -> None:
        for capture in captures:
            distances = abs(capture.samples[MARGIN:, None] - self._format.constellation.points)
            frame = self._format.decode(distances.argmin(axis=1).astype(np.uint8))
            self._deliver(frame, self._clock.metadata(capture.offset))

    def _deliver(self, frame: Frame | None, metadata: Metadata) -> None:
        self._no_frames.note_frame(frame is not None)
        if (pdu := self._delivery.pdu_of(frame, metadata)) is not None:
            self._publish("pdus", pdu)
