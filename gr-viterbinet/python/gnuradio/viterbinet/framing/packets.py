"""Packets longer than a frame: splitting them, and joining them again."""

from collections.abc import Iterator

from ..base.arrays import Array
from ..base.errors import require
from .format import Frame, FrameFormat
from .link import SEQUENCE_COUNT, LinkFormat

MAX_PACKET_BYTES = 65536


class Splitter:
    """Encodes packets as numbered frames."""

    def __init__(self, frame_format: FrameFormat) -> None:
        self._format = frame_format
        self._sequence = 0

    def frames(self, packet: bytes, last: bool = False) -> Iterator[Array]:
        """The symbol indices of each frame of the packet. `last` marks the end of the stream."""
        if not isinstance(self._format, LinkFormat):
            yield self._format.encode(packet)
            return
        require(
            len(packet) <= MAX_PACKET_BYTES,
            f"a packet holds {MAX_PACKET_BYTES} bytes, not {len(packet)}",
        )
        size = self._format.payload_bytes
        for start in range(0, max(len(packet), 1), size):
            unfinished = start + size < len(packet)
            self._sequence += 1
            yield self._format.encode(
                packet[start : start + size],
                self._sequence - 1,
                continues=start > 0,
                unfinished=unfinished,
                last=last and not unfinished,
            )


class Joiner:
    """Joins frames into packets. A packet that lost a frame is dropped whole."""

    def __init__(self) -> None:
        self._packet: bytes | None = None
        self._next_sequence = 0
        self._early: Frame | None = None  # The early copy that came just before.
        self.start = 0  # Bytes of the latest frame that an early copy had already given.

    def add(self, frame: Frame) -> bytes | None:
        """The packet that this frame completes, if any. No byte of a stream is given twice."""
        early, self._early, self.start = self._early, frame if frame.partial else None, 0
        if early and early.sequence == frame.sequence and frame.payload.startswith(early.payload):
            self.start = len(early.payload)
        if self.start or frame.partial:
            self._packet = None
            return frame.payload[self.start :]
        packet = self._packet if frame.continues else b""
        in_order = not frame.continues or frame.sequence == self._next_sequence
        self._packet = None
        if packet is None or not in_order or len(packet) + len(frame.payload) > MAX_PACKET_BYTES:
            return None
        if not frame.unfinished:
            return packet + frame.payload
        self._packet = packet + frame.payload
        self._next_sequence = ((frame.sequence or 0) + 1) % SEQUENCE_COUNT
        return None
