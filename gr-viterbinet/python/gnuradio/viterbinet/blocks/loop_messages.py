"""What the blocks of the receive loop send each other: tags and messages.

Arrays and models travel as byte vectors, so the loop shares no Python objects.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pmt

from ..base.arrays import Array
from ..base.errors import require
from ..framing.format import Frame
from ..frontends.protocol import Capture, ChannelEstimate, Readings
from ..likelihoods import archive
from ..likelihoods.model import Model, model_from_bytes, model_to_bytes
from ..receiving.attempt import Attempt, Outcome
from .guard import Pmt
from .messages import from_blob, to_blob, to_dict

# On a frame's first cost vector: (its length in items . the attempt). Detectors restart there.
FRAME_TAG = "viterbinet_frame"
# On an unframed stream's first cost vector: the model's delay, which the detectors take out.
DELAY_TAG = "viterbinet_delay"

_MAX_FRAME_ITEMS = 1 << 16


def frame_tag(attempt: Attempt, length: int, feedback: str) -> Pmt:
    return pmt.cons(pmt.from_long(length), _pack(attempt, {"feedback": feedback}, {}))


def frame_length(tag: Pmt) -> int | None:
    """None for a tag that `frame_tag` did not make."""
    if not (pmt.is_pair(tag) and pmt.is_integer(pmt.car(tag)) and pmt.is_u8vector(pmt.cdr(tag))):
        return None
    length = pmt.to_long(pmt.car(tag))
    return length if 0 < length <= _MAX_FRAME_ITEMS else None


def read_frame_tag(tag: Pmt) -> tuple[Attempt, str]:
    """The attempt, and the feedback mode."""
    attempt, fields, _ = _unpack(pmt.cdr(tag))
    return attempt, fields["feedback"]


def outcome_message(outcome: Outcome, feedback: str) -> Pmt:
    fields = {"feedback": feedback, "ser": outcome.ser}
    arrays = {"decisions": outcome.decisions}
    if outcome.labels is not None:
        arrays["labels"] = outcome.labels
    if frame := outcome.frame:
        fields["frame"] = {"corrected_bytes": frame.corrected_bytes, "sequence": frame.sequence}
    return _pack(outcome.attempt, fields, arrays)


def read_outcome(message: Pmt) -> tuple[Outcome, str]:
    """The outcome, less its payload; and the feedback mode."""
    attempt, fields, arrays = _unpack(message)
    labels = arrays.get("labels")
    frame = Frame(b"", arrays["labels"], **fields["frame"]) if "frame" in fields else None
    outcome = Outcome(attempt, arrays["decisions"], frame, fields["ser"], labels)
    return outcome, fields["feedback"]


def model_message(model: Model | None, error: str | None = None) -> Pmt:
    """A PDU that holds a model file. It is empty where a frame taught nothing."""
    return pmt.cons(to_dict({"error": error}), to_blob(model_to_bytes(model) if model else b""))


def trainer_error(message: Pmt) -> str | None:
    if not (pmt.is_pair(message) and pmt.is_dict(pmt.car(message))):
        return None
    error = pmt.dict_ref(pmt.car(message), pmt.intern("error"), pmt.PMT_NIL)
    return pmt.symbol_to_string(error) if pmt.is_symbol(error) else None


def _pack(attempt: Attempt, fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Pmt:
    capture, model = attempt.capture, np.frombuffer(model_to_bytes(attempt.model), np.uint8)
    settings = [attempt.is_initial, attempt.tracking, attempt.memory, attempt.is_adapted]
    fields = {**fields, "offset": capture.offset, "settings": settings}
    fields["readings"] = capture.readings._asdict()
    arrays = {**arrays, "samples": capture.samples, "preamble": capture.preamble, "model": model}
    if capture.channel:
        arrays["taps"], fields["noise"] = capture.channel
    if capture.tentative is not None:
        arrays["tentative"] = capture.tentative
    return to_blob(archive.pack(fields, arrays))


def _unpack(blob: Pmt) -> tuple[Attempt, dict[str, Any], dict[str, Array]]:
    fields, arrays = archive.unpack(from_blob(blob))
    require("settings" in fields and "model" in arrays, "it holds no frame")
    capture = Capture(
        arrays["samples"],
        arrays["preamble"],
        fields["offset"],
        ChannelEstimate(arrays["taps"], fields["noise"]) if "taps" in arrays else None,
        arrays.get("tentative"),
        Readings(**fields["readings"]),
    )
    model = model_from_bytes(arrays["model"].tobytes())
    return Attempt(capture, model, *fields["settings"]), fields, arrays
