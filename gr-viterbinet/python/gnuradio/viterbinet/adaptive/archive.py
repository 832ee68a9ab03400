"""Numeric arrays and JSON metadata in one `.npz`, read with limits and with no pickle."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from tokenize import TokenError
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require

MAX_BYTES = 64 << 20

_MAX_ARRAYS = 256
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, KeyError, RuntimeError,
    SyntaxError, TokenError, TypeError, OverflowError,
)  # fmt: skip


def pack(metadata: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """The same input gives the same bytes."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in {**arrays, "metadata": np.array(json.dumps(metadata))}.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return stream.getvalue()


def unpack(data: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            require(
                len(members) <= _MAX_ARRAYS and sum(one.file_size for one in members) <= MAX_BYTES,
                f"it unpacks to more than {MAX_BYTES >> 20} MiB or {_MAX_ARRAYS} arrays",
            )
            require("metadata.npy" in archive.namelist(), "it has no metadata")
            arrays = {
                one.filename.removesuffix(".npy"): _array(archive.read(one)) for one in members
            }
        metadata = json.loads(str(arrays.pop("metadata")))
    except ViterbiNetError:
        raise
    except _DAMAGE as error:
        raise ViterbiNetError("it is not an .npz archive, or is cut short or damaged") from error
    require(isinstance(metadata, dict), "its metadata is not a JSON object")
    require(all(one.dtype.kind in "biufc" for one in arrays.values()), "an array is not numeric")
    return metadata, arrays


def _array(data: bytes) -> Array:
    """Read the bytes that are there: a header's shape never sizes an allocation."""
    stream = io.BytesIO(data)
    first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0
        if first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, fortran_order, dtype = read_header(stream)
    require(not dtype.hasobject, "it holds pickled objects, which are never loaded")
    values = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if fortran_order else "C").copy()
