"""Sound files as people save them, those with a wrong header or no end included."""

import io
import os
import struct
from collections.abc import Callable, Iterator
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from ..base.files import failing_to
from .recording import Recording

SOUND = rb"(RIFF|RF64).{4}WAVE|riff\.\x91|fLaC|OggS|FORM.{4}AIF|caff\0|\.snd\0|ID3[\2-\4]"

_STEREO = "IQ"  # The label of both sides together.
_CHUNK_SAMPLES = 1 << 16
_UNKNOWN_LENGTH = 1 << 62
_MAX_HEADER_CHUNKS = 64
_SAMPLE_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}


def sound_signals(path: str) -> list[Recording]:
    """Each channel of whatever libsndfile reads. Stereo is I and Q, unless a side is named."""
    import soundfile  # It is slow to import.

    size = os.path.getsize(path)
    with failing_to("read", path), open(path, "rb") as stream:
        offset = _offset_of_misstated_data(stream, size)
    with _open(path) as sound:
        rate, channels, subtype = sound.samplerate, sound.channels, sound.subtype
    is_damaged, frame_bytes = offset is not None, channels * _SAMPLE_BYTES.get(subtype, 0)
    is_headless = is_damaged and frame_bytes > 0
    count = (size - (offset or 0)) // frame_bytes if is_headless else sound.frames
    require(count > 0, f"{path} holds no samples")

    def headless() -> Iterator[Array]:
        layout = {"samplerate": rate, "channels": channels, "subtype": subtype, "format": "RAW"}
        with failing_to("read", path), open(path, "rb") as stream:
            stream.seek(offset or 0)
            while data := stream.read(_CHUNK_SAMPLES * frame_bytes):
                yield soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True, **layout)[0]

    def decoded() -> Iterator[Array]:
        nonlocal is_damaged
        with _open(path) as sound:
            while True:
                chunk = np.full((_CHUNK_SAMPLES, channels), np.nan, np.float32)
                try:
                    chunk = sound.read(_CHUNK_SAMPLES, out=chunk)
                except soundfile.LibsndfileError:
                    is_damaged = True
                    yield chunk[~np.isnan(chunk[:, 0])]
                    return
                if not len(chunk):
                    return
                yield chunk

    def signal(label: str, part: Callable[[Array], Array]) -> Recording:
        return Recording(
            label,
            chunks=lambda: map(part, headless() if is_headless else decoded()),
            count=count if count < _UNKNOWN_LENGTH else None,
            samp_rate=rate,
            is_default=label == _STEREO,
            is_damaged=lambda: is_damaged,
        )

    labels = ["left", "right"] if channels == 2 else [str(at + 1) for at in range(channels)]
    sides = [signal(label, itemgetter(np.s_[:, at])) for at, label in enumerate(labels)]
    return sides + [signal(_STEREO, lambda chunk: chunk.view(np.complex64)[:, 0])] * (channels == 2)


def _open(path: str) -> Any:
    import soundfile

    class Unseekable(soundfile.SoundFile):
        """soundfile seeks after each read, which fails near the end of an unfinished file."""

        def seekable(self) -> bool:
            return False

    try:
        # Given a name that ends in .raw, soundfile would not look for a header.
        return Unseekable(path if os.name == "nt" else os.open(path, os.O_RDONLY))
    except (soundfile.LibsndfileError, TypeError):
        raise ViterbiNetError(
            f"cannot read {path} as WAV, FLAC or Ogg: its header is damaged, or it "
            "holds raw samples, which need --format and --samp-rate"
        ) from None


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
