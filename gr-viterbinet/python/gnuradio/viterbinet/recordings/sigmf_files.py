"""SigMF recordings: a .sigmf-meta and .sigmf-data pair, or both in a .sigmf archive.

The sigmf package reads and writes the metadata. The samples take the same path as raw ones, which
keeps memory constant.
"""

import io
import json
import math
import os
import re
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO

from .. import __version__
from ..base.errors import ViterbiNetError, require
from ..base.files import failing_to, write_whole
from .recording import MAX_CHANNELS, Encoding, Recording, raw_channels
from .streams import input_size, parsing

_DATATYPE = re.compile(r"[cr]((f32|f64|[iu]32|[iu]16)(_[lb]e)?|[iu]8(_[lb]e)?)")
_MAX_METADATA_BYTES = 1 << 26
_CAPTURE_FIELDS = ("core:frequency", "core:datetime")


def pair_of(path: str) -> tuple[str, str]:
    """The metadata and data files, given either. The other's extension is in the same case."""
    stem, end = path[:-4], path[-4:]
    meta, data = ("META", "DATA") if end.isupper() else ("meta", "data")
    return (path, stem + data) if end.lower() == "meta" else (stem + meta, path)


def is_archive(path: str) -> bool:
    return path.lower().endswith(".sigmf")


def sigmf_signals(path: str) -> list[Recording]:
    """Each channel of a pair, or of each recording in an archive."""
    with parsing(path, "valid SigMF"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern annotations and spelling, not samples.
        if not path.lower().endswith((".sigmf-meta", ".sigmf-data")):
            return _archive_signals(path)
        meta_path, data_path = pair_of(path)
        require(
            os.path.isfile(meta_path), f"{meta_path} is missing: give --format to do without it"
        )
        with failing_to("read", meta_path), open(meta_path, "rb") as stream:
            meta = _load(meta_path, stream)
        if dataset := meta.get_global_field("core:dataset"):
            data_path = str(Path(meta_path).with_name(dataset))
        return _channels(path, meta, (meta_path, data_path), 0, input_size(data_path))


def _load(name: str, stream: IO[bytes] | None) -> Any:
    from sigmf import SigMFFile  # It is slow to import.

    text = stream.read(_MAX_METADATA_BYTES + 1) if stream else b""
    require(len(text) <= _MAX_METADATA_BYTES, f"{name} has over 64 MiB of metadata")
    return SigMFFile(json.loads(text))


def _archive_signals(path: str) -> list[Recording]:
    """The sigmf package would pair the last metadata with the last samples, whatever they are."""
    with tarfile.open(path, "r:") as archive:  # Offsets mean nothing in one that is compressed.
        members = {PurePosixPath(one.name): one for one in archive if one.isfile()}
        # macOS adds a file named ._NAME for each of them.
        names = [one for one in members if not one.name.startswith("._")]
        datas = [members[one] for one in names if one.suffix.lower() == ".sigmf-data"]
        names = [one for one in names if one.suffix.lower() == ".sigmf-meta"]
        metas = {one: _load(path, archive.extractfile(members[one])) for one in names}
    require(metas, f"{path} is not valid SigMF: it holds no .sigmf-meta file")
    are_distinct, signals = len({one.stem for one in names}) == len(names), []
    for one, meta in metas.items():
        name = meta.get_global_field("core:dataset") or pair_of(one.name)[1]
        data = members.get(one.with_name(name), datas[0] if len(metas) == len(datas) == 1 else None)
        if data is None or data.issparse():
            raise ViterbiNetError(f"{path} is not valid SigMF: it holds no plain file {name}")
        channels = _channels(path, meta, (), data.offset_data, data.size)
        for channel in channels:
            label = one.stem if are_distinct else str(one.with_suffix(""))
            signals.append(
                replace(channel, label=label + f".{channel.label}" * (len(channels) > 1))
            )
    return signals


def _channels(
    path: str, meta: Any, files: tuple[str, ...], offset: int, size: int | None
) -> list[Recording]:
    """Of data that lie in `size` bytes from `offset` on, in the last of `files` or in `path`."""
    from sigmf.sigmffile import dtype_info

    field, captures = meta.get_global_field, meta.get_captures() or [{}]
    header, *later = [capture.get("core:header_bytes", 0) for capture in captures]
    trailer, channels = field("core:trailing_bytes", 0), field("core:num_channels", 1)
    datatype, samp_rate = field("core:datatype"), field("core:sample_rate")
    frequency = captures[0].get("core:frequency")
    require(
        all(isinstance(count, int) and count >= 0 for count in (header, trailer)),
        f"{path} has a wrong core:header_bytes or core:trailing_bytes",
    )
    require(_DATATYPE.fullmatch(str(datatype)), f"{path} has an unknown datatype, {datatype!r}")
    require(channels in range(1, MAX_CHANNELS + 1), f"{path} has {channels!r} channels")
    require(not any(later), f"{path} has headers between its samples")
    require(
        samp_rate is None or (isinstance(samp_rate, int | float) and 0 < samp_rate < math.inf),
        f"{path} has a wrong sample rate, {samp_rate!r}",
    )
    layout = dtype_info(datatype)
    return raw_channels(
        files[-1] if files else path,
        Encoding(layout["component_dtype"], layout["is_complex"]),
        None if size is None else size - header - trailer,
        offset + header,
        channels,
        samp_rate=samp_rate and float(samp_rate),
        frequency=float(frequency) if isinstance(frequency, int | float) else None,
        fields=meta.get_global_info(),
        files=files,
    )


@contextmanager
def write_sigmf(path: str, encoding: Encoding, fields: Mapping[str, object]) -> Iterator[BinaryIO]:
    """A stream for the samples' bytes. The recording appears once the `with` block ends well."""
    text = _metadata(encoding, fields)
    if not is_archive(path):
        meta_path, data_path = pair_of(path)
        with write_whole(meta_path) as meta:
            meta.write(text)
            meta.flush()
            with write_whole(data_path) as data:
                yield data
        return
    # A tar header holds its member's size, so the samples wait in a file of their own.
    with write_whole(path) as stream, tempfile.TemporaryFile(dir=Path(path).parent) as data:
        yield data
        stem = Path(path).stem
        with tarfile.open(fileobj=stream, mode="w|", format=tarfile.PAX_FORMAT) as archive:
            for extension, content in (("sigmf-meta", io.BytesIO(text)), ("sigmf-data", data)):
                member = tarfile.TarInfo(f"{stem}/{stem}.{extension}")
                member.size, member.mtime = content.seek(0, io.SEEK_END), int(time.time())
                content.seek(0)
                archive.addfile(member, content)


def _metadata(encoding: Encoding, fields: Mapping[str, object]) -> bytes:
    from sigmf import SigMFFile

    bits = 8 * encoding.component.itemsize
    datatype = f"{'c' if encoding.is_complex else 'r'}{encoding.component.kind}{bits}"
    stated = {key: value for key, value in fields.items() if value is not None}
    capture = {key: stated.pop(key) for key in _CAPTURE_FIELDS if key in stated}
    if any(key.startswith("viterbinet:") for key in stated):
        stated["core:extensions"] = [{"name": "viterbinet", "version": "1.0.0", "optional": True}]
    meta = SigMFFile(
        global_info={
            "core:datatype": datatype + ("_le" if bits > 8 else ""),
            "core:recorder": f"viterbinet {__version__}",
            **stated,
        }
    )
    meta.add_capture(0, capture)
    return f"{meta.dumps()}\n".encode()
