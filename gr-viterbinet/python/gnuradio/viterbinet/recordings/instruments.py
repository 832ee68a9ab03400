"""Native files: oscilloscopes' through RigolWFM, LabVIEW's through npTDMS, and GNU Radio's."""

import io
import logging
import os
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, require
from .recording import Encoding, Recording, unknown_type
from .streams import parsing, read_bytes

# Those of RigolWFM's signatures that are too long to occur in raw samples by chance.
SCOPE = rb"[AR]G(0[13]|10)|.{0,64}(WAVEDESC|WFM#00|LLWFM)|.*(:CURVE? #|\$PublicInfo|<Database)"
FILE_META = rb"\t\x07\x02\0.{0,140}rx_rate"  # A serialized PMT dictionary with that key.

_META_BYTES = 149  # gr::blocks::METADATA_HEADER_SIZE
_META_TYPES = ("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")  # In the order of gr_file_types.
# Each key is followed by a byte for the PMT's type, and then by its value. True's type is 0.
_META_FIELDS = {"strt": ">xQ", "bytes": ">xQ", "type": ">xi", "cplx": "B", "rx_rate": ">xd"}
_CHUNK_ITEMS = 1 << 16


def scope_signals(path: str) -> list[Recording]:
    """Each channel in volts. The file is loaded whole."""
    library = _library("RigolWFM.wfm", path)
    with parsing(path, "a whole waveform file"), redirect_stderr(io.StringIO()):
        try:
            library.detect_model(path)
        except library.Parse_WFM_Error:
            raise unknown_type(path) from None
        capture = library.Wfm.from_file(path)
    if capture.frame_count > 1:
        warnings.warn(f"only the first of the frames in {path} is read", stacklevel=2)
    signals = [
        Recording.of_array(
            one.name.replace(" ", ""),
            one.volts,
            samp_rate=_rate(one.seconds_per_point),
            number=one.channel_number,
        )
        for one in capture.channels
        if one.volts is not None
    ]
    require(any(signal.count for signal in signals), f"{path} holds no analog channel")
    return signals


def tdms_signals(path: str) -> list[Recording]:
    """Each channel of numbers, as `group.channel`, with LabVIEW's scaling applied."""
    library = _library("nptdms", path)
    library.log.log_manager.set_level(logging.ERROR)  # It would log a cut at every reading.

    def chunks(group: str, channel: str, count: int) -> Iterator[Array]:
        with parsing(path, "a TDMS file"), library.TdmsFile.open(path) as file:
            for start in range(0, count, _CHUNK_ITEMS):
                yield file[group][channel][start : start + _CHUNK_ITEMS]

    with parsing(path, "a TDMS file"), library.TdmsFile.open(path) as file:
        signals = [
            Recording(
                f"{group.name}.{one.name}",
                str(one.properties.get("unit_string", "")),
                partial(chunks, group.name, one.name, len(one)),
                len(one),
                _rate(one.properties.get("wf_increment", 0)),
                cut_off=file.file_status.incomplete_final_segment,
            )
            for group in file.groups()
            for one in group.channels()
            if len(one) and one.dtype.kind in "biufc"
        ]
    require(signals, f"{path} holds no channel of numbers")
    return signals


def has_detached_header(path: str) -> bool:
    is_there = os.path.isfile(f"{path}.hdr") and os.path.getsize(f"{path}.hdr")
    return bool(is_there and re.match(FILE_META, next(read_bytes(f"{path}.hdr")), re.DOTALL))


def file_meta_signals(path: str) -> list[Recording]:
    """What a File Meta Sink wrote, with its headers between the samples or in `path`.hdr."""
    size, is_detached = os.path.getsize(path), has_detached_header(path)
    require(not path.endswith(".hdr"), f"{path} holds only headers: name the file of samples")
    spans: list[tuple[int, int]] = [(0, size)] * is_detached
    headers = f"{path}.hdr" if is_detached else path
    with parsing(path, "a File Meta Sink's file"), open(headers, "rb") as stream:
        at, first = 0, None
        while header := _meta_header(stream, at):
            first = first if first and first["bytes"] else header
            start = at + max(header["strt"], _META_BYTES)
            at = start + header["bytes"] * (not is_detached)
            spans += [(start, at)] * (not is_detached)
        if not first:
            raise ValueError("its header is cut off")
        encoding = Encoding(np.dtype(_META_TYPES[first["type"]]), first["cplx"] == 0)
    # A sink that was never closed has not written the length of its last segment.
    spans[-1] = (spans[-1][0], size)
    total = sum(end - start for start, end in spans)
    require(total >= encoding.sample_bytes, f"{path} holds no samples")

    def chunks() -> Iterator[Array]:
        parts = (read_bytes(path, start, end - start) for start, end in spans if end > start)
        return encoding.decode(data for part in parts for data in part)

    count, rate = total // encoding.sample_bytes, first["rx_rate"] or None
    cut_off = total % encoding.sample_bytes > 0 or (at > size and not is_detached)
    return [Recording("", "", chunks, count, rate, encoding=encoding, cut_off=cut_off)]


def _meta_header(stream: io.BufferedReader, at: int) -> dict[str, Any] | None:
    stream.seek(at)
    data = stream.read(_META_BYTES)
    if len(data) < _META_BYTES or not re.match(FILE_META, data, re.DOTALL):
        return None
    return {
        key: struct.unpack_from(layout, data, data.index(key.encode()) + len(key))[0]
        for key, layout in _META_FIELDS.items()
    }


def _rate(interval: float) -> float | None:
    """In Hz, to the digits that a float32 interval holds."""
    return float(f"{1 / interval:.7g}") if 0 < interval < np.inf else None


def _library(module: str, path: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ViterbiNetError(
            f"{path} may be an instrument's own file, which needs {module.partition('.')[0]}: "
            "pip install 'gr-viterbinet[instruments]'. Samples with no header need --format"
        ) from None
