"""Files of named arrays: NumPy's, MATLAB's, Octave's and HDF5. Nothing in them is unpickled."""

import math
import os
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from .recording import MAX_CHANNELS, Encoding, Recording
from .streams import parsing

MAX_LOADED_BYTES = 512 << 20
OCTAVE = rb"(#[^\n]*\n)*# name: [^\n]*\n# type: [\w ]*(scalar|matrix|string|range|struct|cell|bool)"

_CHUNK_ITEMS = 1 << 16
_MATLAB = "a MATLAB file of version 4 to 7.3"
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"  # At the start, or after MATLAB's header of 512 bytes.
_HEADER_BYTES, _COMPRESSED = 128, 15  # Of version 5, from MathWorks' "MAT-File Format".
_MAX_DEPTH = 8  # Structs within structs.

_Variables = Iterator[tuple[str, Any]]


def npy_signals(path: str) -> list[Recording]:
    """As in raw samples, an integer's full scale stands for 1."""
    signals = _npy_signals(path, "", partial(open, path, "rb"), os.path.getsize(path))
    item = signals[0].preview.dtype
    encoding = Encoding(item, False) if item.kind in "iu" else None
    return [replace(signal, encoding=encoding) for signal in signals]


def npz_signals(path: str) -> list[Recording]:
    def opened(member: zipfile.ZipInfo) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:  # The member keeps the file open.
            return archive.open(member)

    with parsing(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
    readers = [
        partial(_npy_signals, path, one.filename[:-4], partial(opened, one), one.file_size)
        for one in members
    ]
    return _readable(path, readers)


def matlab_signals(path: str) -> list[Recording]:
    """SciPy loads versions up to 7, and h5py streams 7.3. A struct's field is `scope.ch1`."""
    with parsing(path, _MATLAB), open(path, "rb") as stream:
        head = stream.read(520)
        if _HDF5_MARK in (head[:8], head[512:]):
            import h5py

            variables = _hdf5_variables("", h5py.File(path, "r"), _MAX_DEPTH)
        else:
            status = os.stat(path)
            loaded = _load(path, (status.st_ino, status.st_size, status.st_mtime_ns))
            variables = _loaded_variables("", loaded, _MAX_DEPTH)
        return _readable(path, (partial(_array_signals, path, *one) for one in variables))


def octave_signals(path: str) -> list[Recording]:
    """The text that Octave's `save` writes by default, whatever the extension."""
    require(os.path.getsize(path) <= MAX_LOADED_BYTES, f"{path} is too large: save it with -hdf5")
    with parsing(path, "Octave's text"):
        blocks = re.split(r"^# name: ", Path(path).read_text("latin-1"), flags=re.MULTILINE)
        rest = iter(blocks[1:])
        loaded = dict(_octave_variable(block, rest) for block in rest)
        variables = _loaded_variables("", loaded, _MAX_DEPTH)
        return _readable(path, (partial(_array_signals, path, *one) for one in variables))


def _readable(path: str, readers: Iterable[Callable[[], list[Recording]]]) -> list[Recording]:
    """The signals of all variables that have some. If none has, the last refusal says why."""
    signals: list[Recording] = []
    cause = f"{path} holds no array of numbers"
    for reader in readers:
        try:
            signals += reader()
        except ViterbiNetError as error:
            cause = str(error)
    require(any(signal.count != 1 for signal in signals), cause)
    return signals


def _labels(place: str, name: str, shape: tuple[int, ...]) -> list[str]:
    """The signals in an array, whose longer axis is time: `name`, or `name.1`, `name.2`, ..."""
    lengths = [length for length in shape if length != 1]
    require(
        len(lengths) < 2 or (len(lengths) == 2 and min(lengths) <= MAX_CHANNELS),
        f"{place} has shape {shape}, but a signal is one row or column, of up to {MAX_CHANNELS}",
    )
    require(min(shape, default=1) > 0, f"{place} holds no samples")
    if len(lengths) < 2:
        return [name]
    return [f"{name}.{number}".lstrip(".") for number in range(1, min(lengths) + 1)]


def _npy_signals(path: str, name: str, opened: Callable[[], Any], size: int) -> list[Recording]:
    place, kind = f"{path}:{name}" if name else path, "a NumPy array file"
    with parsing(place, kind), opened() as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, is_fortran, item = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, is_fortran, item = np.lib.format.read_array_header_2_0(stream)
        start = stream.tell()
    require(item.kind in "biufc", f"{place} holds {item.name}, and not real or complex numbers")
    labels = _labels(place, name, shape)
    channels, present = len(labels), (size - start) // item.itemsize
    cut_off = present < math.prod(shape)
    lengths = [length for length in (shape[::-1] if is_fortran else shape) if length != 1]
    is_interleaved = lengths[1:] == [channels]
    require(is_interleaved or channels == 1 or not cut_off, f"{place} is cut off")
    count = min(math.prod(shape), present) // channels
    require(count, f"{place} holds no samples")

    def chunks(channel: int) -> Iterator[Array]:
        first, step = (channel, channels) if is_interleaved else (0, 1)
        with parsing(place, kind), opened() as stream:
            stream.seek(start + (0 if is_interleaved else channel * count * item.itemsize))
            for done in range(0, count, _CHUNK_ITEMS):
                data = stream.read(min(_CHUNK_ITEMS, count - done) * step * item.itemsize)
                yield np.frombuffer(data, item)[first::step]

    return [
        Recording(label, chunks=partial(chunks, at), count=count, cut_off=cut_off)
        for at, label in enumerate(labels)
    ]


def _array_signals(path: str, name: str, array: Any) -> list[Recording]:
    """Of an array or an HDF5 data set, which are sliced alike."""
    array = array if array.shape else np.reshape(array, 1)
    labels, along = _labels(f"{path}:{name}", name, array.shape), int(np.argmax(array.shape))

    def chunks(channel: int) -> Iterator[Array]:
        place: list[int | slice] = [channel if length > 1 else 0 for length in array.shape]
        for start in range(0, array.shape[along], _CHUNK_ITEMS):
            place[along] = slice(start, start + _CHUNK_ITEMS)
            with parsing(path, _MATLAB):
                values = array[tuple(place)]
            yield values["real"] + 1j * values["imag"] if values.dtype.names else values

    return [
        Recording(label, chunks=partial(chunks, at), count=array.shape[along])
        for at, label in enumerate(labels)
    ]


@lru_cache(maxsize=1)  # The samples and the symbols are often in one file.
def _load(path: str, version: tuple[int, ...]) -> dict[str, Any]:
    from scipy.io import loadmat

    size = total = os.path.getsize(path)
    with open(path, "rb") as stream:  # Each variable's tag gives its size once inflated.
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(_HEADER_BYTES)[-2:])
        while order and stream.tell() + 8 < size and total <= MAX_LOADED_BYTES:
            kind, length = struct.unpack(f"{order}II", stream.read(8))
            end = stream.tell() + length
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(stream.read(min(length, 1024)), 8)
                total += struct.unpack(f"{order}II", tag)[1] - length
            stream.seek(end)
    require(
        total <= MAX_LOADED_BYTES,
        f"{path} holds over {MAX_LOADED_BYTES >> 20} MiB: save it with -v7.3, which is streamed",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern variables that are no signals.
        return dict(loadmat(path, appendmat=False, simplify_cells=True))


def _loaded_variables(name: str, value: Any, depth: int) -> _Variables:
    is_array = isinstance(value, np.ndarray)
    if isinstance(value, int | float) or (is_array and value.dtype.kind in "biufc"):
        yield name, np.asarray(value)
    elif isinstance(value, dict) and depth:
        for key, field in value.items():
            if not key.startswith("__"):
                yield from _loaded_variables(f"{name}.{key}".lstrip("."), field, depth - 1)
    elif isinstance(value, list) or (is_array and value.dtype == object and value.ndim):
        for number, item in enumerate(value[:MAX_CHANNELS] if depth else [], 1):
            yield from _loaded_variables(f"{name}.{number}", item, depth - 1)


def _hdf5_variables(name: str, node: Any, depth: int) -> _Variables:
    import h5py

    for key in node.attrs:  # Instruments keep their settings there.
        attribute = node.attrs.get_id(key)
        if attribute.dtype.kind in "iuf" and attribute.shape in ((), (1,)):
            yield f"{name}.{key}".lstrip("."), np.asarray(node.attrs[key])
    if isinstance(node, h5py.Group):
        for key in node if depth else []:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5_variables(f"{name}.{key}".lstrip("."), node[key], depth - 1)
    elif not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty"):
        return
    elif h5py.check_ref_dtype(node.dtype):  # A cell array, or a field of an array of structs.
        items = np.ravel(node) if depth and node.size <= MAX_CHANNELS else []
        for number, item in enumerate(items, 1):
            yield from _hdf5_variables(f"{name}.{number}", node.file[item], depth - 1)
    elif node.attrs.get("MATLAB_class") not in (b"char", "char") and (
        "MATLAB_object_decode" not in node.attrs
        and (node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"))
    ):
        yield name, node


def _octave_variable(block: str, rest: Iterator[str]) -> tuple[str, Any]:
    """A name and its value, or None for text and the like. A struct's fields come from `rest`."""
    name, _, block = block.partition("\n")
    facts = dict(re.findall(r"^# (\w+): *(.*)", block, re.MULTILINE))
    kind, words = facts["type"], re.sub(r"(?m)^#.*", "", block).replace("NA", "nan").split()
    if dimensions := int(facts.get("ndims", 0)):  # The values then follow column by column.
        shape, words = [int(word) for word in words[:dimensions]][::-1], words[dimensions:]
    else:
        shape = [int(facts.get("rows", 1)), int(facts.get("columns", 1))]
    if kind.endswith("struct"):
        return name, dict(_octave_variable(next(rest), rest) for _ in range(int(facts["length"])))
    if kind.endswith("cell"):
        return name, [_octave_variable(next(rest), rest)[1] for _ in range(math.prod(shape))]
    if kind.endswith("range") and (step := float(words[2])):
        first, count = float(words[0]), (float(words[1]) - float(words[0])) / step + 1 + 1e-9
        return name, first + step * np.arange(int(count)) if count < MAX_LOADED_BYTES / 8 else None
    if not re.fullmatch(r"(global )?(float )?(complex |bool |u?int\d+ )?(scalar|matrix)", kind):
        return name, None
    if "complex" in kind:
        parts = re.findall(r"[^(,) ]+", " ".join(words))
        return name, np.array(parts, float).view(complex).reshape(shape)
    return name, np.array(words, float).reshape(shape)
