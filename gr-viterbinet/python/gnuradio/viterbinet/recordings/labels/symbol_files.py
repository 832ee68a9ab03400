"""The values in a file of symbols, before they are known to be indices or levels."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...base.errors import require
from ..encoding import raw_format_of
from ..names import split_name
from ..reading import ARRAY_READERS, open_recording
from ..signals import Choice
from ..streams import STANDARD, input_name, input_size, read_bytes
from ..text.decoding import looks_like_text, text_blocks

# Digits with nothing between them are symbols if there are this many, and otherwise one number.
_DIGIT_STRING = re.compile(r"\s*[0-9]{7,}[0-9\s]*")


@dataclass(frozen=True)
class SymbolFile:
    name: str
    files: tuple[str, ...]
    values: Array  # uint8 from a file of bytes, which are indices; else float32 or complex64.
    count: int | None  # How many the file holds, where that is known.
    part: str | None = None  # Their name, in a file that holds several signals.
    cut_off: bool = False


def read_symbols(source: str, limit: int, choice: Choice) -> SymbolFile:
    """The first `limit` values of a file, of `FILE:NAME` or of stdin."""
    path, part = split_name(source)
    size, name, extension = input_size(path), input_name(path), Path(path).suffix.lower()[1:]
    is_typed = raw_format_of(path) or extension in ARRAY_READERS or extension.startswith("sigmf")
    if not is_typed:
        if size is None or path == STANDARD or extension == "u8" or not looks_like_text(path):
            require(not (part or choice.name), f"{name} holds bytes, and no columns")
            data = np.frombuffer(b"".join(read_bytes(path, 0, min(limit, size or limit))), np.uint8)
            return SymbolFile(name, (path,), data, size or _count(data, limit - 1))
        if (digits := _digit_string(path, limit + 1)) is not None:
            return SymbolFile(name, (path,), digits[:limit], _count(digits, limit))
    recording = open_recording(source, None, choice)
    values = recording.head(limit + 1)
    count = recording.count
    if count is None and size is not None and len(values) <= limit:
        # A column of symbols ends sooner than a column of samples beside it.
        values = values[: np.flatnonzero(~np.isnan(values)).max(initial=-1) + 1]
        count = len(values)
    encoding = recording.encoding
    if encoding and not encoding.is_complex:  # Integers may be indices: undo their scaling.
        values = np.frombuffer(encoding.encode(values), encoding.component).astype(np.float32)
    return SymbolFile(
        name, recording.files, values[:limit], count, recording.part, recording.cut_off
    )


def _count(values: Array, limit: int) -> int | None:
    return len(values) if len(values) <= limit else None


def _digit_string(path: str, limit: int) -> Array | None:
    """Symbols typed as in `0110100`, on one line or several."""
    digits = ""
    for block in text_blocks(path):
        if not _DIGIT_STRING.fullmatch(block):
            return None
        digits += "".join(block.split())
        if len(digits) >= limit:
            break
    return np.frombuffer(digits[:limit].encode(), np.uint8).astype(np.float32) - ord("0")
