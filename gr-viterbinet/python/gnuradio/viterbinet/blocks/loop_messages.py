"""What the blocks of the receive loop send each other: tags and messages.

Arrays and models travel as byte vectors, so the loop shares no Python objects.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pmt

from ..adaptive import archive
from ..adaptive.model import Model, model_from_bytes, model_to_bytes
from ..base.arrays import Array
from ..base.errors import ViterbiNetError
from ..framing.format import Frame
from ..frontends.protocol import Capture, ChannelEstimate, Readings
from ..receiving.attempt import Attempt, Outcome
from .guard import Pmt
from .messages import from_blob, to_blob, to_pdu
from .tags import Tag

# On a capture's first sample, from `synchronizer`: (its length in items . all but its samples).
CAPTURE_TAG = "viterbinet_capture"
# On a frame's first cost vector: (its length in items . the attempt). Detectors restart there.
FRAME_TAG = "viterbinet_frame"
# On an unframed stream's first cost vector: the model's delay, which the detectors take out.
DELAY_TAG = "viterbinet_delay"

_MAX_FRAME_ITEMS = 1 << 18

Metadata = Mapping[str, Any]

Label = TypeVar("Label")


class Route(NamedTuple):
    """What goes round the loop with a frame, from `likelihood`."""

    feedback: str
    stream_id: str
    metadata: Metadata  # For the frame's PDU and status: its time.


class CaptureHeader(NamedTuple):
    capture: Capture  # Its samples are zero, or NaN where none was received.
    metadata: Metadata

    def filled(self, samples: Array) -> Capture:
        return replace(self.capture, samples=samples + self.capture.samples)


def capture_tag(capture: Capture, metadata: Metadata | None = None) -> Pmt:
    """The samples follow in the stream, where any finite value may stand for NaN."""
    fields, arrays = _capture_contents(capture)
    fields["metadata"] = metadata or {}
    arrays["missing"] = np.flatnonzero(np.isnan(capture.samples))
    return _tag(len(capture.samples), fields, arrays)


def read_capture_tag(tag: Pmt) -> CaptureHeader:
    fields, arrays = archive.unpack(from_blob(pmt.cdr(tag)))
    try:
        samples = np.zeros(frame_length(tag) or 0, np.float32)
        samples[arrays["missing"]] = np.nan
        return CaptureHeader(
            _capture_of(fields, {**arrays, "samples": samples}), fields["metadata"]
        )
    except (KeyError, IndexError, TypeError) as error:
        raise ViterbiNetError("it holds no capture") from error


def frame_tag(attempt: Attempt, length: int, route: Route) -> Pmt:
    return _tag(length, *_attempt_contents(attempt, route))


def frame_length(tag: Pmt) -> int | None:
    """Of a frame tag or a capture tag. None for any other."""
    if not (pmt.is_pair(tag) and pmt.is_integer(pmt.car(tag)) and pmt.is_u8vector(pmt.cdr(tag))):
        return None
    length = pmt.to_long(pmt.car(tag))
    return length if 0 < length <= _MAX_FRAME_ITEMS else None


def read_frame_tag(tag: Pmt) -> tuple[Attempt, Route]:
    return _attempt_of(*archive.unpack(from_blob(pmt.cdr(tag))))


def outcome_message(outcome: Outcome, route: Route) -> Pmt:
    fields, arrays = _attempt_contents(outcome.attempt, route)
    fields["ser"], fields["rounds"] = outcome.ser, outcome.rounds
    arrays["decisions"] = outcome.decisions
    if outcome.labels is not None:
        arrays["labels"] = outcome.labels
    if frame := outcome.frame:
        fields["frame"] = {"corrected_bytes": frame.corrected_bytes, "sequence": frame.sequence}
        arrays["symbols"] = frame.symbols
    return to_blob(_pack(fields, arrays))


def read_outcome(message: Pmt) -> tuple[Outcome, Route]:
    """The outcome is less its payload."""
    fields, arrays = archive.unpack(from_blob(message))
    attempt, route = _attempt_of(fields, arrays)
    frame = Frame(b"", arrays["symbols"], **fields["frame"]) if "frame" in fields else None
    decisions, labels = arrays["decisions"], arrays.get("labels")
    return Outcome(attempt, decisions, frame, fields["ser"], labels, fields["rounds"]), route


def model_message(model: Model | None, error: str | None = None) -> Pmt:
    """A PDU that holds a model file. It is empty where a frame brought no update."""
    return to_pdu(model_to_bytes(model) if model else b"", {"error": error})


def loop_error(message: Pmt) -> str | None:
    if not (pmt.is_pair(message) and pmt.is_dict(pmt.car(message))):
        return None
    error = pmt.dict_ref(pmt.car(message), pmt.intern("error"), pmt.PMT_NIL)
    return pmt.symbol_to_string(error) if pmt.is_symbol(error) else None


def _tag(length: int, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Pmt:
    return pmt.cons(pmt.from_long(length), to_blob(_pack(fields, arrays)))


def _pack(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    return archive.pack(_plain(fields), arrays)


def _plain(value: Any) -> Any:
    """JSON takes no NumPy scalar, and a user's format may give them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _capture_contents(capture: Capture) -> tuple[dict[str, Any], dict[str, Array]]:
    fields = {"offset": capture.offset, "readings": capture.readings._asdict()}
    arrays = {"preamble": capture.preamble}
    if capture.channel:
        arrays["taps"], fields["noise"] = capture.channel.taps, capture.channel.noise
    if capture.tentative is not None:
        arrays["tentative"] = capture.tentative
    return fields, arrays


def _capture_of(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Capture:
    return Capture(
        arrays["samples"],
        arrays["preamble"],
        fields["offset"],
        ChannelEstimate(arrays["taps"], fields["noise"]) if "taps" in arrays else None,
        arrays.get("tentative"),
        Readings(**fields["readings"]),
    )


def _attempt_contents(attempt: Attempt, route: Route) -> tuple[dict[str, Any], dict[str, Array]]:
    fields, arrays = _capture_contents(attempt.capture)
    fields["settings"] = [attempt.is_initial, attempt.tracking, attempt.memory, attempt.is_adapted]
    fields["route"], arrays["samples"] = route, attempt.capture.samples
    arrays["model"] = np.frombuffer(model_to_bytes(attempt.model), np.uint8)
    return fields, arrays


def _attempt_of(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> tuple[Attempt, Route]:
    try:
        capture, model = _capture_of(fields, arrays), model_from_bytes(arrays["model"].tobytes())
        return Attempt(capture, model, *fields["settings"]), Route(*fields["route"])
    except (KeyError, TypeError) as error:
        raise ViterbiNetError("it holds no frame") from error


class TaggedSpans(Generic[Label]):
    """Collects the stretches of a stream that frame tags or capture tags announce.

    Args:
        key: That of the tags.
        read: Gives a tag's label, or raises `ViterbiNetError`.
        ignore: Is told why a tag could not be read.
    """

    def __init__(
        self, key: str, read: Callable[[Pmt], Label], ignore: Callable[[Exception], None]
    ) -> None:
        self._key, self._read, self._ignore = key, read, ignore
        self._waiting: deque[tuple[int, int, Label]] = deque()
        self._held: Array | None = None  # The items from the first waiting span on.
        self._free_from = 0

    def expect(self, tags: Iterable[Tag]) -> Iterator[tuple[Label, int]]:
        """The label and length of each new span. A tag inside a span is stray, or a repeat."""
        for tag in tags:
            is_free = tag.key == self._key and tag.offset >= self._free_from
            if is_free and (length := frame_length(tag.value)):
                try:
                    label = self._read(tag.value)
                except ViterbiNetError as problem:
                    self._ignore(problem)
                    continue
                self._free_from = tag.offset + length
                self._waiting.append((tag.offset, length, label))
                yield label, length

    def push(self, offset: int, items: Array) -> list[tuple[Label, Array]]:
        """The spans that these items complete. `offset` is that of the first item."""
        held = items if self._held is None else np.concatenate([self._held, items])
        end, complete = offset + len(items), []
        while self._waiting and sum(self._waiting[0][:2]) <= end:
            start, length, label = self._waiting.popleft()
            complete.append((label, held[start - end :][:length].copy()))
        self._held = held[self._waiting[0][0] - end :].copy() if self._waiting else None
        return complete
