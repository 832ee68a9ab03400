"""Python values as GNU Radio messages, and back."""

import struct
from collections.abc import Mapping
from typing import Any

import pmt

from ..base.errors import require
from .guard import Pmt

# PMT's wire form of a byte vector: two type codes, the length and one byte of padding. Going
# through it is ten times as fast as `pmt.to_pmt`.
_BYTES_HEADER = struct.Struct(">BBIBx")
_UNIFORM_VECTOR, _U8 = 0x0A, 0x00


def to_blob(data: bytes) -> Pmt:
    return pmt.deserialize_str(_BYTES_HEADER.pack(_UNIFORM_VECTOR, _U8, len(data), 1) + data)


def from_blob(blob: Pmt) -> bytes:
    require(pmt.is_u8vector(blob), "a message is not a vector of bytes")
    return bytes(pmt.serialize_str(blob)[_BYTES_HEADER.size :])


def to_dict(fields: Mapping[str, Any]) -> Pmt:
    """A PMT dictionary of plain Python values. Those that are None are left out."""
    result = pmt.make_dict()
    for key, value in fields.items():
        if value is not None:
            convert = _CONVERTERS.get(type(value), pmt.to_pmt)
            result = pmt.dict_add(result, pmt.intern(key), convert(value))
    return result


def to_pdu(payload: bytes, metadata: Mapping[str, Any]) -> Pmt:
    return pmt.cons(to_dict(metadata), to_blob(payload))


def from_pdu(pdu: Pmt) -> bytes:
    require(
        pmt.is_pair(pdu) and pmt.is_u8vector(pmt.cdr(pdu)),
        "a PDU must be a pair of metadata and a vector of bytes",
    )
    return from_blob(pmt.cdr(pdu))


_CONVERTERS = {bool: pmt.from_bool, int: pmt.from_long, float: pmt.from_double, str: pmt.intern}
