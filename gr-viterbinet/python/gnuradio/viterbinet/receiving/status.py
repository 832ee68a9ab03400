"""What the loop says about each frame, whichever front end found it."""

from typing import Any

from ..frontends.protocol import Readings
from .attempt import Outcome
from .impairments import impairments_of


def status_of(outcome: Outcome, count: int, updated: bool, readings: Readings) -> dict[str, Any]:
    """Plain values, with None for what a frame does not have. docs/blocks.md lists them."""
    frame, model = outcome.frame, outcome.attempt.model
    if frame and readings.locked is not None:
        readings = readings._replace(locked=True)
    return {
        "frame": count,
        "offset": outcome.attempt.capture.offset,
        "decoded": frame is not None,
        "sequence": frame.sequence if frame else None,
        "corrected_bytes": frame.corrected_bytes if frame else None,
        "ser": outcome.ser,
        "rounds": outcome.rounds,
        "updated": updated,
        "likelihood": model.likelihood.kind,
        "memory": model.trellis.memory,
        **readings._asdict(),
        **impairments_of(outcome, readings.snr_db is None),
    }
