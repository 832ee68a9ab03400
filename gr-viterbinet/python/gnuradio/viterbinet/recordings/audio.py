"""Sound files as people save them, those with a wrong header or no end included."""

import io
import os
import struct
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import soundfile

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from .streams import failing_to, input_size

_CHUNK_SAMPLES = 1 << 16
_UNKNOWN_LENGTH = 1 << 62
_MAX_HEADER_CHUNKS = 64
_SAMPLE_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}


class SoundFile:
    """WAV, FLAC, Ogg or whatever else libsndfile reads. `damaged` is final once it is read."""

    def __init__(self, path: str) -> None:
        size = input_size(path)
        if size is None:
            raise ViterbiNetError(f"{path} is a pipe, and only raw samples can be read from one")
        self._path = path
        with failing_to("read", path), open(path, "rb") as stream:
            self._data_offset = _offset_of_misstated_data(stream, size)
        with self._open() as sound:
            self.samp_rate, self.channels = sound.samplerate, sound.channels
            self._subtype, count = sound.subtype, sound.frames
        require(self.channels <= 2, f"{path} has {self.channels} channels: save one or two")
        self.damaged = self._data_offset is not None
        if self._data_offset is not None and self._subtype in _SAMPLE_BYTES:
            count = (size - self._data_offset) // (self.channels * _SAMPLE_BYTES[self._subtype])
        require(count > 0, f"{path} holds no samples")
        self.count: int | None = count if count < _UNKNOWN_LENGTH else None

    def chunks(self) -> Iterator[Array]:
        """Float32, of shape (samples, channels)."""
        if self._data_offset is not None and self._subtype in _SAMPLE_BYTES:
            return self._headless_chunks(self._data_offset)
        return self._decoded_chunks()

    def _open(self) -> Any:
        try:
            return _Unseekable(os.fsencode(self._path))
        except (soundfile.LibsndfileError, TypeError):  # A name that ends in .raw is a TypeError.
            raise ViterbiNetError(
                f"cannot read {self._path} as WAV, FLAC or Ogg: its header is damaged, or it "
                "holds raw samples, which need --format and --samp-rate"
            ) from None

    def _decoded_chunks(self) -> Iterator[Array]:
        with self._open() as sound:
            while True:
                chunk = np.full((_CHUNK_SAMPLES, self.channels), np.nan, np.float32)
                try:
                    chunk = sound.read(_CHUNK_SAMPLES, out=chunk)
                except soundfile.LibsndfileError:
                    self.damaged = True
                    yield chunk[~np.isnan(chunk[:, 0])]
                    return
                if not len(chunk):
                    return
                yield chunk

    def _headless_chunks(self, offset: int) -> Iterator[Array]:
        layout = {"samplerate": self.samp_rate, "channels": self.channels, "subtype": self._subtype}
        with failing_to("read", self._path), open(self._path, "rb") as stream:
            stream.seek(offset)
            while data := stream.read(
                _CHUNK_SAMPLES * self.channels * _SAMPLE_BYTES[self._subtype]
            ):
                yield soundfile.read(
                    io.BytesIO(data), dtype="float32", always_2d=True, format="RAW", **layout
                )[0]


class _Unseekable(soundfile.SoundFile):
    """soundfile seeks after each read, which fails near the end of an unfinished file."""

    def seekable(self) -> bool:
        return False


def _offset_of_misstated_data(stream: io.BufferedReader, size: int) -> int | None:
    """Where a WAV file's samples begin, if its header is wrong about where they end."""
    header = stream.read(12)
    if header[:4] not in (b"RIFF", b"RF64") or header[8:] != b"WAVE":
        return None
    long_length = None
    for name, start, length in islice(_riff_chunks(stream), _MAX_HEADER_CHUNKS):
        if name == b"ds64":  # RF64 keeps the lengths here, in 64 bits.
            long_length = min(int.from_bytes(stream.read(16)[8:], "little"), size)
        if name == b"data":
            length = length if long_length is None else long_length
            stream.seek(start + length + length % 2)
            following = next(_riff_chunks(stream), None)
            if following is None:
                return start if start + length > size else None
            name, next_start, next_length = following
            is_chunk = all(32 <= byte < 127 for byte in name) and next_start + next_length <= size
            return None if is_chunk else start
    return None


def _riff_chunks(stream: io.BufferedReader) -> Iterator[tuple[bytes, int, int]]:
    """The name, start and stated length of each chunk from here on."""
    while len(header := stream.read(8)) == 8:
        name, length = struct.unpack("<4sI", header)
        start = stream.tell()
        yield name, start, length
        stream.seek(start + length + length % 2)
