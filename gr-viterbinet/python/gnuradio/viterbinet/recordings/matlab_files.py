"""MATLAB's files: SciPy loads those up to version 7, and h5py streams version 7.3 and HDF5."""

import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from .numpy_files import CHUNK_ITEMS, channel_names, signals_among
from .signals import MAX_CHANNELS, Signal
from .streams import failing_to, parsing

MAX_LOADED_BYTES = 512 << 20

_KIND = "a MATLAB file of version 4 to 7.3"
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"  # At the start, or after MATLAB's header of 512 bytes.
_HEADER_BYTES, _COMPRESSED = 128, 15  # Of version 5, from MathWorks' "MAT-File Format".
_MAX_DEPTH = 8  # Structs within structs.


def matlab_signals(path: str) -> list[Signal]:
    """Every vector and matrix of numbers, in structs and cells too: `scope.ch1`."""
    with failing_to("read", path), open(path, "rb") as stream:
        head = stream.read(520)
    with parsing(path, _KIND):
        if _HDF5_MARK in (head[:8], head[512:]):
            import h5py

            variables = _hdf5_variables("", h5py.File(path, "r"), _MAX_DEPTH)
        else:
            status = os.stat(path)
            loaded = _load(path, (status.st_ino, status.st_size, status.st_mtime_ns))
            variables = _loaded_variables("", loaded, _MAX_DEPTH)
        return signals_among(path, [partial(_signals, path, *variable) for variable in variables])


@lru_cache(maxsize=1)  # The samples and the symbols are often in one file.
def _load(path: str, version: tuple[int, ...]) -> dict[str, Any]:
    from scipy.io import loadmat

    require(
        _loaded_bytes(path) <= MAX_LOADED_BYTES,
        f"{path} holds over {MAX_LOADED_BYTES >> 20} MiB: save it with -v7.3, which is streamed",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern variables that are no signals.
        return dict(loadmat(path, appendmat=False, simplify_cells=True))


def _loaded_bytes(path: str) -> int:
    """The size of all variables once inflated, from their tags."""
    size = total = os.path.getsize(path)
    with open(path, "rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(_HEADER_BYTES)[-2:])
        while order and stream.tell() + 8 < size and total <= MAX_LOADED_BYTES:
            kind, length = struct.unpack(f"{order}II", stream.read(8))
            end = stream.tell() + length
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(stream.read(min(length, 1024)), 8)
                total += struct.unpack(f"{order}II", tag)[1] - length
            stream.seek(end)
    return total


def _loaded_variables(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    is_array = isinstance(value, np.ndarray)
    if is_array and value.dtype.kind in "biufc":
        yield name, value
    elif isinstance(value, dict) and depth:
        for key, field in value.items():
            if not key.startswith("__"):
                yield from _loaded_variables(f"{name}.{key}".lstrip("."), field, depth - 1)
    elif isinstance(value, list) or (is_array and value.dtype == object and value.ndim):
        for number, item in enumerate(value[:MAX_CHANNELS] if depth else [], 1):
            yield from _loaded_variables(f"{name}.{number}", item, depth - 1)


def _hdf5_variables(name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    import h5py

    if isinstance(node, h5py.Group):
        for key in node if depth else []:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5_variables(f"{name}.{key}".lstrip("."), node[key], depth - 1)
    elif not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty"):
        return
    elif h5py.check_ref_dtype(node.dtype):  # A cell array, or a field of an array of structs.
        for number, item in enumerate(
            np.ravel(node) if depth and node.size <= MAX_CHANNELS else []
        ):
            yield from _hdf5_variables(f"{name}.{number + 1}", node.file[item], depth - 1)
    elif node.attrs.get("MATLAB_class") not in (b"char", "char") and (
        "MATLAB_object_decode" not in node.attrs
        and (node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"))
    ):
        yield name, node


def _signals(path: str, name: str, array: Any) -> list[Signal]:
    """Of an array or an HDF5 data set, which are sliced alike."""
    shape = array.shape or (1,)
    names = channel_names(f"{path}:{name}", name, shape)
    along = int(np.argmax(shape))

    def chunks(channel: int) -> Iterator[Array]:
        place: list[int | slice] = [channel if length > 1 else 0 for length in shape]
        for start in range(0, shape[along], CHUNK_ITEMS):
            place[along] = slice(start, start + CHUNK_ITEMS)
            with parsing(path, _KIND):
                values = array[tuple(place)]
            yield values["real"] + 1j * values["imag"] if values.dtype.names else values

    return [Signal(one, partial(chunks, at), shape[along]) for at, one in enumerate(names)]
