"""Opening recordings and symbol files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from .encoding import FORMATS, Encoding, kind_of
from .recording import Recording
from .streams import failing_to, input_name, input_size, read_bytes

_WAV_CHUNK_SAMPLES = 1 << 17


def open_recording(path: str, raw_format: str | None = None) -> Recording:
    """Check a recording and say what it holds. Its samples are read later, a chunk at a time.

    Args:
        path: SigMF, WAV, .npy or raw samples, told apart by extension; or `-` for stdin.
        raw_format: A key of `FORMATS`, for raw samples whose extension does not give it.
    """
    size = input_size(path)
    kind = kind_of(path, raw_format)
    if kind in FORMATS:
        return Recording.of_bytes((path,), FORMATS[kind], 0, size)
    if size is None:
        raise ViterbiNetError(f"{path} is a pipe, and only raw samples can be read from one")
    if kind == "npy":
        return _open_npy(path, size)
    if kind == "wav":
        return _open_wav(path)
    from .sigmf_files import open_sigmf  # sigmf is slow to import.

    return open_sigmf(path)


def read_symbols(path: str, limit: int) -> tuple[Array, int | None]:
    """The first `limit` constellation indices, and how many there are (None for a pipe).

    The file has one a byte, or is an .npy array of integers.
    """
    size, offset, item = input_size(path), 0, np.dtype(np.uint8)
    name, extension = input_name(path), Path(path).suffix.lower()
    require(extension[1:] not in FORMATS, f"{name} holds samples, where symbols (.u8) belong")
    if size is not None and extension == ".npy":
        item, count, offset = _npy_header(path)
        require(item.kind in "biu", f"{name} holds {item.name}, but symbols are whole numbers")
        require(0 < count * item.itemsize <= size - offset, f"{name} is empty or cut off")
        size = count * item.itemsize
    total = None if size is None else size // item.itemsize
    data = b"".join(read_bytes(path, offset, min(limit, total or limit) * item.itemsize))
    return np.frombuffer(data, item), total


def _open_npy(path: str, size: int) -> Recording:
    item, count, offset = _npy_header(path)
    require(item.kind in "fci", f"{path} holds {item.name}, but samples are real or complex")
    component = np.empty(0, item).real.dtype
    promised, present = count * item.itemsize, size - offset
    encoding = Encoding(component, item.kind == "c")
    recording = Recording.of_bytes((path,), encoding, offset, min(promised, present))
    return replace(recording, cut_off=present < promised)


def _npy_header(path: str) -> tuple[np.dtype, int, int]:
    """The item type, the number of items and where they start."""
    with failing_to("read", path), open(path, "rb") as stream:
        try:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, _, item = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, _, item = np.lib.format.read_array_header_2_0(stream)
        except Exception as error:  # NumPy parses the header as Python, which fails in many ways.
            raise ViterbiNetError(f"{path} is not a NumPy array file") from error
        lengths = [length for length in shape if length != 1]
        require(len(lengths) <= 1, f"{path} has shape {shape}, but one row is needed")
        return item, lengths[0] if lengths else 1, stream.tell()


def _open_wav(path: str) -> Recording:
    with _sound_file(path) as sound:
        channels, count, samp_rate = sound.channels, sound.frames, sound.samplerate
    require(channels <= 2, f"{path} has {channels} channels, but I and Q are two")
    require(count > 0, f"{path} holds no samples")

    def chunks() -> Iterator[Array]:
        with _sound_file(path) as sound:
            while len(values := sound.read(_WAV_CHUNK_SAMPLES, "float32").ravel()):
                yield values.view(np.complex64) if channels == 2 else values

    return Recording((path,), "complex" if channels == 2 else "float", chunks, count, samp_rate)


@contextmanager
def _sound_file(path: str) -> Iterator[Any]:
    import soundfile

    try:
        with soundfile.SoundFile(os.fsencode(path)) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        raise ViterbiNetError(f"cannot read {path} as WAV: {error.error_string}") from error
