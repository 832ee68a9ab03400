"""The `status` port of a receiving block."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adaptive.model import model_to_bytes
from ..receiving.attempt import Outcome
from .guard import GuardedBlock
from .messages import to_dict

MONITOR_PORT = "link_status"

_PICTURE_SECONDS = 0.2  # Between pictures. Packing one costs as much as decoding several frames.


class StatusPort:
    """While a `link_monitor` listens, a few messages a second also carry `model` and `samples`."""

    def __init__(self) -> None:
        self._next_picture = 0.0

    def publish(self, block: GuardedBlock, status: Mapping[str, Any], outcome: Outcome) -> None:
        now = time.monotonic()
        if now >= self._next_picture and _model_saw_samples(outcome):
            self._next_picture = now + _PICTURE_SECONDS
            if any(port == MONITOR_PORT for _, port in block.listeners("status")):
                model = outcome.attempt.model
                samples = outcome.attempt.capture.samples_for(model)
                finite = samples[np.isfinite(samples)].tobytes()
                status = {**status, "model": model_to_bytes(model), "samples": finite}
        block.publish("status", to_dict(status))


def _model_saw_samples(outcome: Outcome) -> bool:
    """It did not where the front end's own decisions gave the frame."""
    return outcome.frame is None or outcome.labels is not None
