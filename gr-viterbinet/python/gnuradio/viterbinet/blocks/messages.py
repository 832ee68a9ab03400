"""Python values as GNU Radio messages, and back.

A message is written in PMT's wire form and read back in one call, which is ten times as fast as
a call for each value.
"""

import struct
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import pmt

from ..base.errors import require
from ..framing.format import Frame
from ..framing.packets import Joiner
from .guard import Pmt

# PMT's type codes, and what follows each.
_TRUE, _FALSE, _NIL, _PAIR = b"\x00", b"\x01", b"\x06", b"\x07"
_SYMBOL, _DOUBLE, _INT64 = struct.Struct(">BH"), struct.Struct(">Bd"), struct.Struct(">Bq")
_TIME = struct.Struct(">BIBQBd")  # A tuple of a uint64 and a double.
_BYTES = struct.Struct(">BBIBx")  # A uniform vector of u8, its length, and one byte of padding.
_ENTRY = pmt.serialize_str(pmt.dict_add(pmt.make_dict(), pmt.PMT_T, pmt.PMT_T))[:2]


def to_blob(data: bytes) -> Pmt:
    return pmt.deserialize_str(_blob(data))


def from_blob(blob: Pmt) -> bytes:
    require(pmt.is_u8vector(blob), "a message is not a vector of bytes")
    return bytes(pmt.serialize_str(blob)[_BYTES.size :])


def to_dict(fields: Mapping[str, Any]) -> Pmt:
    """A PMT dictionary of plain Python values. Those that are None are left out.

    Bytes become a vector, and `rx_time` takes the form that a radio gives it.
    """
    return pmt.deserialize_str(_dict(fields))


def to_pdu(payload: bytes, metadata: Mapping[str, Any]) -> Pmt:
    return pmt.deserialize_str(_PAIR + _dict(metadata) + _blob(payload))


def from_pdu(pdu: Pmt) -> bytes:
    require(
        pmt.is_pair(pdu) and pmt.is_u8vector(pmt.cdr(pdu)),
        "a PDU must be a pair of metadata and a vector of bytes",
    )
    return from_blob(pmt.cdr(pdu))


def _blob(data: bytes) -> bytes:
    return _BYTES.pack(0x0A, 0x00, len(data), 1) + data


@lru_cache(maxsize=256)
def _symbol(text: str) -> bytes:
    encoded = text.encode()[:0xFFFF]
    return _SYMBOL.pack(0x02, len(encoded)) + encoded


def _dict(fields: Mapping[str, Any]) -> bytes:
    entries = [
        _ENTRY + _symbol(key) + _value(key, value)
        for key, value in fields.items()
        if value is not None
    ]
    return b"".join(reversed(entries)) + _NIL


def _value(key: str, value: Any) -> bytes:
    if isinstance(value, float):
        return _DOUBLE.pack(0x04, value)
    if isinstance(value, bool):
        return _TRUE if value else _FALSE
    if isinstance(value, int):
        return _INT64.pack(0x0D, value)
    if isinstance(value, str):
        return _symbol(value)
    if isinstance(value, bytes):
        return _blob(value)
    if key == "rx_time":
        return _TIME.pack(0x0C, 2, 0x0B, value[0], 0x04, value[1])
    if getattr(value, "shape", None) == ():  # A NumPy scalar.
        return _value(key, value.item())
    return bytes(pmt.serialize_str(pmt.to_pmt(value)))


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
