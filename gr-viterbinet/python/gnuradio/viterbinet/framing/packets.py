"""Cutting packets and streams of bytes into frames, and joining frames again."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require, whole_number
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


class Segmenter:
    """Each method gives the symbol indices of the frames that are now due.

    Frame n holds the stream's bytes from n x `size` on, however the stream pauses.
    """

    def __init__(self, frame_format: FrameFormat, size: int) -> None:
        self._format, self._size = frame_format, size
        self._held = b""  # Up to a whole frame, since that may turn out to be the last.
        self._copied = 0  # How many of those bytes an early copy has carried.
        self._sequence = 0

    def push(self, data: bytes) -> Iterator[Array]:
        data = self._held + data
        end = max(len(data) - 1, 0) // self._size * self._size
        self._held, self._copied = data[end:], 0 if end else self._copied
        for start in range(0, end, self._size):
            yield self._next_frame(data[start : start + self._size])

    def pause(self) -> Iterator[Array]:
        """No more bytes for now. A part of a `LinkFormat` frame goes out as an early copy."""
        if len(self._held) == self._size:
            payload, self._held, self._copied = self._held, b"", 0
            yield self._next_frame(payload)
        elif len(self._held) > self._copied and isinstance(self._format, LinkFormat):
            self._copied = len(self._held)
            yield self._format.encode(self._held, self._sequence, unfinished=True, last=True)

    def finish(self) -> Iterator[Array]:
        """The stream has ended. Zeros fill the last frame of a format with one payload size."""
        payload = self._held
        if isinstance(self._format, LinkFormat):
            yield self._format.encode(payload, self._sequence, last=True)
        elif payload:
            fits = _carries(self._format, payload)
            yield self._format.encode(payload if fits else payload.ljust(self._size, b"\0"))

    def _next_frame(self, payload: bytes) -> Array:
        self._sequence += 1
        if isinstance(self._format, LinkFormat):
            return self._format.encode(payload, self._sequence - 1)
        return self._format.encode(payload)


def payload_size(frame_format: FrameFormat, stated: int | None) -> int:
    """The bytes in a full frame: as the format states, or else the most that it decodes again."""
    most = frame_format.max_symbols * frame_format.constellation.bits.shape[1] // 8
    if stated is not None:
        return whole_number(f"{frame_format!r}'s payload_bytes", stated, 1, most)
    probe = np.random.default_rng(0).bytes(most)
    for size in range(most, 0, -1):
        # Ones make the longest frame of a format that stuffs bits.
        if _carries(frame_format, probe[:size]) and _carries(frame_format, b"\xff" * size):
            return size
    raise ViterbiNetError(
        f"a stream cannot be cut into {frame_format!r} frames, whose payload size is unknown: "
        "give the format a payload_bytes, or send PDUs"
    )


def _carries(frame_format: FrameFormat, payload: bytes) -> bool:
    try:
        symbols = frame_format.encode(payload)
        if len(symbols) > frame_format.max_symbols:
            return False
        frame = frame_format.decode(np.pad(symbols, (0, frame_format.max_symbols - len(symbols))))
    except Exception:  # A user's format may refuse a size in any way.
        return False
    return frame is not None and frame.payload == payload
