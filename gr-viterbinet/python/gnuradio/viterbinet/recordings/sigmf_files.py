"""SigMF recordings: a .sigmf-meta and .sigmf-data pair, or both in a .sigmf archive.

The sigmf package reads and writes the metadata. The samples take the same path as raw ones, which
keeps memory constant.
"""

import io
import json
import math
import re
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from sigmf import sigmffile

from .. import __version__
from ..base.errors import ViterbiNetError, require
from ..base.files import write_whole
from .encoding import Encoding
from .recording import Recording
from .signals import Choice, listed
from .streams import failing_to, input_size, parsing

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


def open_sigmf(path: str, choice: Choice) -> Recording:
    with parsing(path, "valid SigMF"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern annotations and spelling, not samples.
        if is_archive(path):
            return _open_archive(path, choice)
        require(choice.name is None, f"{path} holds one signal, and no {choice.name!r}")
        return _open_pair(path)


def _open_archive(path: str, choice: Choice) -> Recording:
    """The sigmf package would pair the last metadata with the last samples, whatever they are."""
    with tarfile.open(path, "r:") as archive:  # Offsets mean nothing in one that is compressed.
        files = {PurePosixPath(one.name): one for one in archive if one.isfile()}
        # macOS adds a file named ._NAME for each of them.
        metas = [one for one in files if _is(one, "meta") and not one.name.startswith("._")]
        chosen = _chosen(path, metas, choice)
        require(files[chosen].size <= _MAX_METADATA_BYTES, f"{path} has over 64 MiB of metadata")
        meta = sigmffile.SigMFFile(json.load(archive.extractfile(files[chosen]) or io.BytesIO()))
    name = meta.get_global_field("core:dataset") or pair_of(chosen.name)[1]
    data = files.get(chosen.with_name(name))
    others = [files[one] for one in files if _is(one, "data")]
    if data is None and len(metas) == len(others) == 1:
        data = others[0]
    if data is None or data.issparse():
        raise ViterbiNetError(f"{path} is not valid SigMF: it holds no plain file {name}")
    recording = _recording((path,), meta, data.offset_data, data.size)
    return replace(recording, part=chosen.stem if len(metas) > 1 else None)


def _is(member: PurePosixPath, kind: str) -> bool:
    return member.suffix.lower() == f".sigmf-{kind}"


def _chosen(path: str, metas: list[PurePosixPath], choice: Choice) -> PurePosixPath:
    require(metas, f"{path} is not valid SigMF: it holds no .sigmf-meta file")
    are_distinct = len({meta.stem for meta in metas}) == len(metas)
    names = {meta.stem if are_distinct else str(meta.with_suffix("")): meta for meta in metas}
    if choice.name is None:
        if len(metas) > 1:
            raise choice.ambiguous(path, list(names))
        return metas[0]
    require(choice.name in names, f"{path} has no {choice.name!r}: it holds {listed(list(names))}")
    return names[choice.name]


def _open_pair(path: str) -> Recording:
    meta_path, data_path = pair_of(path)
    require(Path(meta_path).is_file(), f"{meta_path} is missing: give --format to do without it")
    require((input_size(meta_path) or 0) <= _MAX_METADATA_BYTES, f"{meta_path} is over 64 MiB")
    with failing_to("read", meta_path):
        meta = sigmffile.SigMFFile(json.loads(Path(meta_path).read_bytes()))
    if dataset := meta.get_global_field("core:dataset"):
        data_path = str(Path(meta_path).with_name(dataset))
    return _recording((path, meta_path, data_path), meta, 0, input_size(data_path))


def _header_bytes(meta: sigmffile.SigMFFile) -> list[int]:
    return [capture.get("core:header_bytes", 0) for capture in meta.get_captures()]


def _recording(
    files: tuple[str, ...], meta: sigmffile.SigMFFile, offset: int, size: int | None
) -> Recording:
    """Of a data file that lies in `size` bytes of the last of `files`, from `offset` on."""
    name, field = files[0], meta.get_global_field
    header, trailer = sum(_header_bytes(meta)[:1]), field("core:trailing_bytes", 0)
    require(
        all(isinstance(count, int) and count >= 0 for count in (header, trailer)),
        f"{name} has a wrong core:header_bytes or core:trailing_bytes",
    )
    offset, size = offset + header, None if size is None else size - header - trailer
    datatype, samp_rate = field("core:datatype"), field("core:sample_rate")
    require(_DATATYPE.fullmatch(str(datatype)), f"{name} has an unknown datatype, {datatype!r}")
    require(field("core:num_channels", 1) == 1, f"{name} holds more than one channel")
    require(not any(_header_bytes(meta)[1:]), f"{name} has headers between its samples")
    require(
        samp_rate is None or (isinstance(samp_rate, int | float) and 0 < samp_rate < math.inf),
        f"{name} has a wrong sample rate, {samp_rate!r}",
    )
    layout = sigmffile.dtype_info(datatype)
    encoding = Encoding(layout["component_dtype"], layout["is_complex"])
    recording = Recording.of_bytes(files, encoding, offset, size, samp_rate and float(samp_rate))
    frequency = next((capture.get("core:frequency") for capture in meta.get_captures()), None)
    frequency = float(frequency) if isinstance(frequency, int | float) else None
    return replace(recording, frequency=frequency, fields=meta.get_global_info())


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
    bits = 8 * encoding.component.itemsize
    datatype = f"{'c' if encoding.is_complex else 'r'}{encoding.component.kind}{bits}"
    stated = {key: value for key, value in fields.items() if value is not None}
    capture = {key: stated.pop(key) for key in _CAPTURE_FIELDS if key in stated}
    if any(key.startswith("viterbinet:") for key in stated):
        stated["core:extensions"] = [{"name": "viterbinet", "version": "1.0.0", "optional": True}]
    meta = sigmffile.SigMFFile(
        global_info={
            "core:datatype": datatype + ("_le" if bits > 8 else ""),
            "core:recorder": f"viterbinet {__version__}",
            **stated,
        }
    )
    meta.add_capture(0, capture)
    return f"{meta.dumps()}\n".encode()
