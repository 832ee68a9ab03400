"""Writing recordings, symbol files and exports. A file appears whole, or not at all."""

import re
import wave
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..base.arrays import SAMPLE_TYPES, Array, as_samples
from ..base.constellation import Constellation
from ..base.errors import require
from .reading import TEXT_EXTENSIONS
from .recording import FORMATS, kind_of
from .sigmf_files import is_archive, pair_of, write_sigmf
from .streams import check_output, open_output

Write = Callable[[Array], object]

_MAX_WAV_BYTES = (1 << 32) - 64

SPS, CONSTELLATION, SYMBOLS = "viterbinet:sps", "viterbinet:constellation", "viterbinet:symbols"


@contextmanager
def write_recording(
    path: str,
    raw_format: str | None,
    sample_type: str,
    samp_rate: float | None,
    description: str,
    inputs: tuple[str, ...],
    fields: Mapping[str, object] | None = None,
) -> Iterator[Write]:
    """A function that appends samples to a recording of the kind that `path` names.

    Args:
        path: As for `open_recording`.
        raw_format: The same.
        sample_type: "float" or "complex". A raw format must agree with it.
        samp_rate: In Hz, for the kinds that state it.
        description: A line for SigMF's metadata.
        inputs: Files that must not be overwritten.
        fields: More of SigMF's metadata, such as "core:frequency" or "viterbinet:sps".
    """
    check_output(path, inputs)
    kind = kind_of(path, raw_format)
    encoding = FORMATS.get(kind, FORMATS["cf32" if sample_type == "complex" else "f32"])
    if Path(path).suffix.lower().startswith(".sigmf"):
        for part in () if is_archive(path) else pair_of(path):
            check_output(part, inputs)
        stated = {"core:description": description, "core:sample_rate": samp_rate, **(fields or {})}
        with write_sigmf(path, encoding, stated) as stream:
            yield lambda samples: stream.write(encoding.encode(samples))
    elif kind == "npy":
        with open_output(path) as stream, _npy(stream, SAMPLE_TYPES[sample_type]) as write:
            yield write
    elif kind == "wav":
        with open_output(path) as stream, _wav(stream, samp_rate) as write:
            yield write
    else:
        with open_output(path) as stream:
            yield lambda samples: _send(stream, encoding.encode(samples))


@contextmanager
def write_symbols(path: str, inputs: tuple[str, ...]) -> Iterator[Write]:
    """A function that appends uint8 symbols: as bytes, as an .npy array, or as lines of text."""
    check_output(path, inputs)
    extension = Path(path).suffix.lower()[1:]
    require(
        extension not in (*FORMATS, "npz", "mat", "h5", "hdf5"),
        f"{path} names another kind of file: symbols are written as .u8, .npy, .csv or .txt",
    )
    with open_output(path) as stream:
        if extension == "npy":
            with _npy(stream, np.uint8) as write:
                yield write
        elif extension in TEXT_EXTENSIONS:
            lines = np.array([f"{index}\n" for index in range(256)], "S4")
            yield lambda symbols: _send(stream, lines[symbols].tobytes().replace(b"\0", b""))
        else:
            yield lambda symbols: _send(stream, symbols.tobytes())


def _send(stream: BinaryIO, data: bytes) -> None:
    stream.write(data)
    stream.flush()  # A program at the end of a pipe should not wait for a buffer to fill.


@contextmanager
def _npy(stream: BinaryIO, item_type: type) -> Iterator[Write]:
    item: np.dtype = np.dtype(item_type)

    def write_header(count: int) -> None:  # It is padded to the same size for any count.
        header = {"descr": item.str, "fortran_order": False, "shape": (count,)}
        np.lib.format.write_array_header_1_0(stream, header)

    write_header(0)
    start = stream.tell()
    yield lambda items: stream.write(items.tobytes())
    count = (stream.tell() - start) // item.itemsize
    stream.seek(0)
    write_header(count)


@contextmanager
def _wav(stream: BinaryIO, samp_rate: float | None) -> Iterator[Write]:
    """16-bit I and Q. Unlike libsndfile, `wave` passes on the cause of a failed write."""
    require(samp_rate, "a WAV file states its sample rate: give --samp-rate or --baud")
    rate = round(samp_rate or 0)
    require(rate == samp_rate and rate < 1 << 30, f"WAV cannot state a rate of {samp_rate} Hz")
    encoding = FORMATS["ci16"]

    def write(samples: Array) -> None:
        size = (sound.tell() + len(samples)) * encoding.sample_bytes
        require(size <= _MAX_WAV_BYTES, "a WAV file holds at most 4 GiB: write SigMF")
        sound.writeframesraw(encoding.encode(samples))

    with wave.open(stream, "wb") as sound:
        sound.setparams((2, 2, rate, 0, "NONE", ""))
        yield write


@contextmanager
def write_export(
    name: str,
    sample_type: str,
    sps: float,
    constellation: Constellation,
    inputs: tuple[str, ...],
    baud: float | None = None,
) -> Iterator[Callable[[Array, Array], None]]:
    """A function that appends `sps` samples for each symbol, and those symbols' indices.

    The symbols are stored as their points, so that any SigMF tool can plot them.

    Args:
        name: The samples go to the SigMF pair NAME, and the symbols to NAME-symbols.
        sample_type: "float" or "complex".
        sps: Samples a symbol.
        constellation: One that has a name.
        inputs: Files that must not be overwritten.
        baud: Symbols a second, if that is known.
    """
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", name, flags=re.IGNORECASE)
    samples_path, symbols_path = f"{stem}.sigmf-meta", f"{stem}-symbols.sigmf-meta"
    named = {CONSTELLATION: constellation.name}
    fields = {**named, SPS: sps, SYMBOLS: Path(symbols_path).name}
    point_type = "complex" if constellation.is_complex else "float"
    samp_rate = baud and baud * sps
    with (
        write_recording(
            samples_path, None, sample_type, samp_rate, "received samples", inputs, fields=fields
        ) as write_samples,
        write_recording(
            symbols_path, None, point_type, baud, "sent symbols", inputs, fields=named
        ) as write_points,
    ):

        def write(samples: Array, symbols: Array) -> None:
            write_samples(as_samples(samples))
            write_points(as_samples(constellation.points[np.asarray(symbols)]))

        yield write
