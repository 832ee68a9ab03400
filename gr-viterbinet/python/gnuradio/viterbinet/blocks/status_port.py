"""The `status` port of a receiving block."""

import time
from typing import Any

import numpy as np
import pmt

from ..likelihoods.model import model_to_bytes
from ..receiving.attempt import Outcome
from .guard import GuardedBlock
from .messages import to_blob, to_dict

MONITOR_PORT = "link_status"

_PICTURE_SECONDS = 0.2
_PORT, _MONITOR = pmt.intern("status"), pmt.intern(MONITOR_PORT)


class StatusPort:
    """While a `link_monitor` listens, a few messages a second also carry `model` and `samples`."""

    def __init__(self) -> None:
        self._next_picture = 0.0

    def publish(self, block: GuardedBlock, status: dict[str, Any], outcome: Outcome) -> None:
        if not block.is_heard("status"):
            return
        message, now = to_dict(status), time.monotonic()
        if now >= self._next_picture and not _was_skimmed(outcome):
            self._next_picture = now + _PICTURE_SECONDS
            if _is_monitored(block):
                model = outcome.attempt.model
                samples = outcome.attempt.capture.samples_for(model)
                blobs = {"model": model_to_bytes(model), "samples": samples[np.isfinite(samples)]}
                for key, data in blobs.items():
                    message = pmt.dict_add(message, pmt.intern(key), to_blob(bytes(data)))
        block.publish("status", message)


def _was_skimmed(outcome: Outcome) -> bool:
    """Then the front end's decisions gave the frame, and the model did not see its samples."""
    return outcome.frame is not None and outcome.labels is None


def _is_monitored(block: GuardedBlock) -> bool:
    listeners = block.message_subscribers(_PORT)  # A list of (block, port).
    ports = (pmt.cdr(pmt.nth(index, listeners)) for index in range(pmt.length(listeners)))
    return any(pmt.eq(port, _MONITOR) for port in ports)
