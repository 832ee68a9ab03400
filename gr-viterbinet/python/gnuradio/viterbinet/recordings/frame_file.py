"""A file that is filled a frame at a time, in any order."""

import re
from itertools import islice
from typing import BinaryIO

_MAX_RANGES_SHOWN = 50


class FrameFile:
    """Frame n's payload lies at n x `frame_bytes`. What has not arrived reads as zeros."""

    def __init__(self, name: str, stream: BinaryIO, frame_bytes: int) -> None:
        self.name = name
        self.count = 0  # Frames held.
        self.size = 0  # Bytes, gaps included.
        self.last: int | None = None  # The frame that ends the file, once it has arrived.
        self._stream, self._frame_bytes = stream, frame_bytes  # The stream has no buffer.
        self._held = bytearray()  # One flag a frame, up to the highest that is held.

    @property
    def is_whole(self) -> bool:
        return self.last is not None and self.count == len(self._held)

    def holds(self, sequence: int) -> bool:
        return sequence < len(self._held) and self._held[sequence] == 1

    def read(self, sequence: int) -> bytes:
        self._stream.seek(sequence * self._frame_bytes)
        return self._stream.read(self._frame_bytes)

    def contradicts(self, sequence: int, payload: bytes, last: bool) -> bool:
        """Whether this frame cannot be from the same file as those that are held."""
        if self.holds(sequence):
            return self.read(sequence) != payload or last != (sequence == self.last)
        if self.last is not None:
            return last or sequence > self.last
        return last and sequence < len(self._held)

    def put(self, sequence: int, payload: bytes, last: bool) -> None:
        start = sequence * self._frame_bytes
        try:
            self._write(payload, start)
            if last:
                self._stream.truncate(start + len(payload))  # Its payload may be empty.
        except OSError:
            self._stream.truncate(self.size)  # Leave no part of a frame at the end.
            raise
        self._held.extend(bytes(max(0, sequence + 1 - len(self._held))))
        self._held[sequence] = 1
        self.count += 1
        self.size = max(0 if last else self.size, start + len(payload))
        self.last = sequence if last else self.last

    def lies_beyond(self, sequence: int) -> bool:
        """Whether this frame would make the file longer."""
        return self.last is None and sequence >= len(self._held)

    def put_part(self, sequence: int, payload: bytes) -> None:
        """The first bytes of a frame that lies beyond. It still counts as missing."""
        start = sequence * self._frame_bytes
        self._write(payload, start)
        self.size = max(self.size, start + len(payload))

    def remove(self, sequence: int) -> None:
        self._write(bytes(len(self.read(sequence))), sequence * self._frame_bytes)
        self._held[sequence] = 0
        self.count -= 1
        self.last = None if sequence == self.last else self.last
        del self._held[self._held.rfind(1) + 1 :]
        self.size = min(self.size, len(self._held) * self._frame_bytes)
        self._stream.truncate(self.size)

    def describe(self) -> str:
        """One line: what arrived and what was lost."""
        if self.is_whole:
            return f"{self.name}: {self.size:,} bytes in {frames(self.count)}, none lost"
        span = len(self._held)
        known = f"{span:,}" if self.last is not None else f"at least {span + 1:,}"
        losses = []
        if self.count < span:
            gaps = list(islice(re.finditer(b"\0+", bytes(self._held)), _MAX_RANGES_SHOWN + 1))
            shown = [_span(gap.start(), gap.end() - 1) for gap in gaps[:_MAX_RANGES_SHOWN]]
            listing = ", ".join(shown + ["..."] * (len(gaps) > len(shown)))
            losses.append(f"{frames(span - self.count)} ({listing}), left as zeros")
        if self.last is None:
            losses.append(f"the end, from frame {span} on")
        return f"{self.name}: got {self.count:,} of {known} frames; lost {', and '.join(losses)}"

    def _write(self, data: bytes, start: int) -> None:
        self._stream.seek(start)
        while data:
            data = data[self._stream.write(data) :]


def frames(count: int) -> str:
    return f"{count:,} frame{'' if count == 1 else 's'}"


def _span(first: int, last: int) -> str:
    return str(first) if first == last else f"{first}-{last}"
