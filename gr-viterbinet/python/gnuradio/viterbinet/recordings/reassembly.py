"""Putting received frames back together as the files that were sent.

A frame carries a sequence number but no file name. So a *run*, frames with rising numbers, is taken
to repeat the file so far and fills its gaps. If one of its frames contradicts that file, it was a
different one, and the whole run moves to a file of its own.
"""

import os
import re
import tempfile
from array import array
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import count, islice
from pathlib import Path
from typing import BinaryIO, Literal

from ..base.files import failing_to
from .streams import STANDARD, open_output, output_name

_MAX_RANGES_SHOWN = 50

# A sequence number comes from the air. The zeros that stand for lost frames may exceed the data
# received by this much and no more.
MAX_GAP_BYTES = 64 << 20
MAX_FILES = 9

_TOO_FAR = f"whose number would leave a gap of over {MAX_GAP_BYTES >> 20} MiB"
_NO_FILE = "of another transmission, with no file to go to"
_PACKET = "of packets longer than a frame, which are no part of a file"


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


class Reassembly(ExitStack):
    """Writes frames to `path` as they come. Nothing is created or replaced before the first one."""

    def __init__(self, path: str, frame_bytes: int) -> None:
        super().__init__()
        self.files: list[FrameFile] = []
        self._path, self._frame_bytes = path, frame_bytes
        self._name = output_name(path)
        self._pipe: BinaryIO | None = None
        if path == STANDARD or (os.path.exists(path) and not os.path.isfile(path)):
            self._pipe = self.enter_context(open_output(path))
        self._piped = 0  # Bytes passed on to the pipe.
        self._previous = -1  # The run's latest sequence number.
        self._added, self._matched = array("I"), array("I")  # The run's frames, new and repeated.
        self._unproven = 0  # Frames that filled gaps, from runs that repeated no frame.
        self._shut = False  # A file has begun that has nowhere to go.
        self._dropped: Counter[str] = Counter()

    def add(self, sequence: int, payload: bytes, last: bool) -> None:
        if len(payload) > self._frame_bytes:
            self._dropped[_PACKET] += -(-len(payload) // self._frame_bytes)
        elif self._is_too_far(sequence):
            self._dropped[_TOO_FAR] += 1
        elif self._shut:
            self._dropped[_NO_FILE] += 1
        else:
            with failing_to("write", self._name):
                padded = payload if last else payload.ljust(self._frame_bytes, b"\0")
                self._place(sequence, padded, last)

    def add_part(self, sequence: int, payload: bytes) -> None:
        """The first bytes of a frame, which the sender has yet to fill because its input paused."""
        if self._shut or self._is_too_far(sequence) or sequence <= self._previous:
            return
        with failing_to("write", self._name):
            file = self.files[-1] if self.files else self._open_file()
            if file.lies_beyond(sequence):
                file.put_part(sequence, payload)
                if file.count == len(self._added) == sequence:
                    self._pass_on(sequence * self._frame_bytes + len(payload))

    def finish(self) -> tuple[list[str], bool]:
        """The report's lines, and whether every frame arrived and has its place."""
        self._end_run()
        if self.files:
            with failing_to("write", self._name):
                self._pass_on(self.files[0].size)
        problems = [f"dropped {frames(n)} {reason}" for reason, n in self._dropped.items()]
        if self._unproven:
            problems.append(
                f"{frames(self._unproven)} came from a later transmission, "
                "with no frame in common to show that it is the same file"
            )
        lines = [file.describe() for file in self.files]
        lines[1:] = [f"another transmission, {line}" for line in lines[1:]]
        is_whole = bool(lines) and not problems and all(file.is_whole for file in self.files)
        return lines + problems, is_whole

    def _is_too_far(self, sequence: int) -> bool:
        held = self.files[-1].count if self.files else 0
        return (sequence - 2 * held) * self._frame_bytes > MAX_GAP_BYTES

    def _place(self, sequence: int, payload: bytes, last: bool) -> None:
        if not self.files:
            self._open_file()
        file = self.files[-1]
        contradicts = file.contradicts(sequence, payload, last)
        if sequence == self._previous and not contradicts:
            return
        if sequence <= self._previous or self._previous == file.last:
            self._end_run()
        if contradicts:
            self._move_run(file)
            if self._shut:
                self._dropped[_NO_FILE] += 1
                return
            file = self.files[-1]
        self._previous = sequence
        if file.holds(sequence):
            self._matched.append(sequence)
            return
        file.put(sequence, payload, last)
        self._added.append(sequence)
        if file.count == len(self._added) == sequence + 1:  # No gap, and nothing that may move.
            self._pass_on(sequence * self._frame_bytes + len(payload))

    def _end_run(self) -> None:
        if self.files and not self._matched and len(self._added) < self.files[-1].count:
            self._unproven += len(self._added)
        self._added, self._matched = array("I"), array("I")

    def _move_run(self, old: FrameFile) -> None:
        run = array("I", sorted(self._added + self._matched))
        self._shut = self._pipe is not None or len(self.files) == MAX_FILES
        if self._shut:
            self._dropped[_NO_FILE] += len(run)
        else:
            new = self._open_file()
            for sequence in run:
                new.put(sequence, old.read(sequence), last=False)
        for sequence in self._added:
            old.remove(sequence)
        self._added, self._matched = array("I", () if self._shut else run), array("I")

    def _open_file(self) -> FrameFile:
        stream: BinaryIO
        if self._pipe is not None:
            name = self._name
            stream = self.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        elif not self.files:
            name, stream = self._name, self._open(self._path, "w+b")
        else:
            path = Path(self._path)
            for number in count(2):
                with suppress(FileExistsError):  # The user named only one file to replace.
                    name = str(path.with_name(f"{path.stem}.{number}{path.suffix}"))
                    stream = self._open(name, "x+b")
                    break
        self.files.append(FrameFile(name, stream, self._frame_bytes))
        return self.files[-1]

    def _open(self, path: str, mode: Literal["w+b", "x+b"]) -> BinaryIO:
        return self.enter_context(open(path, mode, buffering=0))

    def _pass_on(self, end: int) -> None:
        """Send the bytes below `end` down the pipe, if the output is one."""
        if self._pipe is not None:
            while self._piped < end:
                sequence, start = divmod(self._piped, self._frame_bytes)
                data = self.files[0].read(sequence)[start : start + end - self._piped]
                self._pipe.write(data)
                self._piped += len(data)
            self._pipe.flush()
