"""What the loop says about each frame."""

from typing import Any

from ..likelihoods.parametric import Parametric
from .capture import Outcome


def status_of(outcome: Outcome, count: int, updated: bool) -> dict[str, Any]:
    """Plain values, with None for what a frame does not have. docs/blocks.md lists them."""
    frame, model = outcome.frame, outcome.attempt.model
    return {
        "frame": count,
        "offset": outcome.attempt.capture.offset,
        "decoded": frame is not None,
        "sequence": frame.sequence if frame else None,
        "corrected_bytes": frame.corrected_bytes if frame else None,
        "ser": outcome.ser,
        "snr_db": model.likelihood.snr_db if isinstance(model.likelihood, Parametric) else None,
        "updated": updated,
        "likelihood": model.likelihood.kind,
        "memory": model.trellis.memory,
    }
