"""NumPy's .npy and .npz files, read a chunk at a time. Nothing in them is unpickled."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import IO

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from .signals import MAX_CHANNELS, Signal
from .streams import failing_to, parsing

CHUNK_ITEMS = 1 << 16

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def channel_names(label: str, name: str, shape: tuple[int, ...]) -> list[str]:
    """The signals in an array, whose longer axis is time: `name`, or `name.1`, `name.2`, ..."""
    lengths = [length for length in shape if length != 1]
    require(
        len(lengths) < 2 or (len(lengths) == 2 and min(lengths) <= MAX_CHANNELS),
        f"{label} has shape {shape}, but a signal is one row or column, of up to {MAX_CHANNELS}",
    )
    require(math.prod(shape) > 0 and min(shape, default=1) > 0, f"{label} holds no samples")
    if len(lengths) < 2:
        return [name or "1"]
    return [f"{name}.{number}".lstrip(".") for number in range(1, min(lengths) + 1)]


def npy_signals(path: str) -> list[Signal]:
    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with parsing(path, "a NumPy array file"), failing_to("read", path), open(path, "rb") as one:
            yield one

    return _signals(path, "", opened, os.path.getsize(path))


def npz_signals(path: str) -> list[Signal]:
    """Scalars and whatever else is no signal are left out."""

    @contextmanager
    def opened(member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
        with parsing(path, "a NumPy archive"), zipfile.ZipFile(path) as held:
            yield held.open(member)

    with parsing(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
    return signals_among(
        path,
        [
            partial(_signals, f"{path}:{name}", name, partial(opened, member), member.file_size)
            for member in members
            if (name := member.filename.removesuffix(".npy"))
        ],
    )


def signals_among(path: str, variables: list[Callable[[], list[Signal]]]) -> list[Signal]:
    """The signals of all variables that have some. If none has, the last refusal says why."""
    signals: list[Signal] = []
    cause = f"{path} holds no array of numbers"
    for variable in variables:
        try:
            signals += [signal for signal in variable() if signal.count != 1]
        except ViterbiNetError as error:
            cause = str(error)
    require(signals, cause)
    return signals


def _signals(label: str, name: str, opened: _Opener, size: int) -> list[Signal]:
    with opened() as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, is_fortran, item = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, is_fortran, item = np.lib.format.read_array_header_2_0(stream)
        start = stream.tell()
    require(item.kind in "biufc", f"{label} holds {item.name}, and not real or complex numbers")
    names = channel_names(label, name, shape)
    channels, present = len(names), (size - start) // item.itemsize
    count = math.prod(shape) // channels
    cut_off = present < count * channels
    lengths = [length for length in (shape[::-1] if is_fortran else shape) if length != 1]
    is_interleaved = lengths[1:] == [channels]
    require(is_interleaved or channels == 1 or not cut_off, f"{label} is cut off")
    count = min(count, present // channels)
    require(count, f"{label} holds no samples")

    def chunks(channel: int) -> Iterator[Array]:
        first, step = (channel, channels) if is_interleaved else (0, 1)
        with opened() as stream:
            stream.seek(start + (0 if is_interleaved else channel * count * item.itemsize))
            for done in range(0, count, CHUNK_ITEMS):
                data = stream.read(min(CHUNK_ITEMS, count - done) * step * item.itemsize)
                yield np.frombuffer(data, item)[first::step]

    return [
        Signal(one, partial(chunks, channel), count, cut_off=cut_off)
        for channel, one in enumerate(names)
    ]
