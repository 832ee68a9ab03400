"""Handing a decoded frame to the user."""

from collections.abc import Mapping
from typing import Any

from ..framing.format import Frame
from ..framing.packets import Joiner
from .guard import Pmt
from .messages import to_pdu


class Delivery:
    """Turns one stream's frames into PDUs."""

    def __init__(self) -> None:
        self._joiner = Joiner()

    def pdu_of(self, frame: Frame | None, extra: Mapping[str, Any]) -> Pmt | None:
        """The PDU that this frame completes, if any, with `extra` in its metadata."""
        packet = self._joiner.add(frame) if frame else None
        if frame is None or packet is None:
            return None
        metadata = {
            "sequence": frame.sequence,
            "last": frame.last and not frame.partial,
            "partial": frame.partial or None,
            "start": self._joiner.start or None,
            "corrected_bytes": frame.corrected_bytes,
            **extra,
        }
        return to_pdu(packet, metadata)
