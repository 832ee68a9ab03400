"""The block that turns payloads into frames of symbols."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import ViterbiNetError, one_of, require
from ..framing.coded import CodedFormat
from ..framing.custom import as_format
from ..framing.format import FrameFormat
from ..framing.packets import Splitter
from .guard import GuardedBlock, Pmt
from .messages import from_pdu
from .stream import Outputs, StreamBlock

_OUTPUT_TYPES = {**SAMPLE_TYPES, "byte": np.uint8}


def frame_encoder(
    frame_format: FrameFormat | None = None, sample_type: str | None = None, source: str = "pdus"
) -> GuardedBlock | StreamBlock:
    """Payloads in; out, each frame's constellation points.

    Args:
        frame_format: None is `LinkFormat()`.
        sample_type: "float", "complex", or "byte" for symbol indices. None follows the
            constellation.
        source: "pdus" takes PDUs of up to 65,536 bytes on the message port `pdus`; one that needs
            several frames is joined again by the receiver. "stream" takes a stream of bytes, fills
            each frame, marks the final one as the last, and makes its source wait.
    """
    frame_format = as_format(frame_format)
    constellation = frame_format.constellation
    usual = "complex" if constellation.is_complex else "float"
    sample_type = one_of("sample_type", sample_type or usual, _OUTPUT_TYPES)
    require(
        sample_type != "float" or not constellation.is_complex,
        f"{constellation.name} needs complex samples",
    )
    values = np.arange(constellation.order) if sample_type == "byte" else constellation.points
    values = values.astype(_OUTPUT_TYPES[sample_type])
    if one_of("source", source, ("pdus", "stream")) == "pdus":
        return _PduEncoder(frame_format, values)
    if not isinstance(frame_format, CodedFormat):
        raise ViterbiNetError("a stream needs LinkFormat or BareFormat frames")
    return _StreamEncoder(frame_format, values)


class _StreamEncoder(StreamBlock):
    def __init__(self, frame_format: CodedFormat, values: Array) -> None:
        self._format, self._values = frame_format, values
        super().__init__("frame_encoder", np.uint8, values.dtype, tag_rate=None)

    def _begin(self) -> None:
        self._splitter, self._held = Splitter(self._format), b""

    def _process(self, items: Array) -> Outputs:
        data, size = self._held + items.tobytes(), self._format.payload_bytes
        # One frame is always held back, since it may turn out to be the last.
        end = (len(data) - 1) // size * size
        self._held = data[end:]
        for start in range(0, end, size):
            for symbols in self._splitter.frames(data[start : start + size]):
                yield self._values[symbols]

    def _finish(self) -> Outputs:
        return [self._values[symbols] for symbols in self._splitter.frames(self._held, last=True)]


class _PduEncoder(GuardedBlock):
    def __init__(self, frame_format: FrameFormat, values: Array) -> None:
        self._splitter, self._values = Splitter(frame_format), values
        self._packets: deque[Iterator[Array]] = deque()
        self._pending = values[:0]
        super().__init__("frame_encoder", None, [values.dtype], {"pdus": self._take})

    def _take(self, pdu: Pmt) -> None:
        try:
            self._packets.append(self._splitter.frames(from_pdu(pdu)))
        except ViterbiNetError as problem:
            self.warn(f"dropped a message: {problem}")

    def _work(self, _: list[Array], room: Array) -> int:
        written = 0
        while written < len(room) and (len(self._pending) or self._packets):
            if not len(self._pending):
                self._pending = self._values[self._next_frame()]
            count = min(len(self._pending), len(room) - written)
            room[written : written + count] = self._pending[:count]
            self._pending, written = self._pending[count:], written + count
        return written

    def _next_frame(self) -> Array:
        try:
            return next(self._packets[0])
        except ViterbiNetError as problem:
            self.warn(f"dropped a PDU: {problem}")
        except StopIteration:
            pass
        self._packets.popleft()
        return np.empty(0, np.uint8)
