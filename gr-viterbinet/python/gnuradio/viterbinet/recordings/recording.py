"""One named signal of a file. Every reader returns a list of these, whatever the format."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import require
from .encoding import Encoding
from .streams import input_name, read_bytes

MAX_CHANNELS = 64  # A matrix with more rows and more columns than this is no set of signals.
PREVIEW = 4096  # Values by which a signal is judged.

_WITH_UNIT = re.compile(r"(.+?)\s*(?:[(\[](.*)[)\]]|(?:/|\sin\s)\s*(\w+))")
_SECONDS = re.compile(r"(?:([muμnp])|(m)illi|(mi)cro|(n)ano|(p)ico)?(?:s|secs?|seconds?)")
_PREFIXES = {"": 1.0, "m": 1e-3, "mi": 1e-6, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}


@dataclass(frozen=True, eq=False)
class Heading:
    label: str = ""  # As the user sees it: "Time (ns)", "V(out)" or "scope.ch1".
    stated_unit: str = ""  # A unit that stands apart from the label.

    @property
    def stem(self) -> str:
        """The label without a unit at its end, in lower case."""
        found = _WITH_UNIT.fullmatch(self.label)
        return (found[1] if found else self.label).lower()

    @property
    def unit(self) -> str:
        found = _WITH_UNIT.fullmatch(self.label)
        return self.stated_unit.strip("()[]") or (found and (found[2] or found[3])) or ""

    @property
    def seconds(self) -> float | None:
        """The unit in seconds, if it is one of time. It may be the label's last word: `t_ns`."""
        found = _SECONDS.fullmatch(
            self.unit.casefold() or re.split("[ _]|^time(?=.s$)", self.stem)[-1]
        )
        return _PREFIXES["".join(found.groups(""))] if found else None


@dataclass(frozen=True, eq=False)
class Recording(Heading):
    """A column, a variable or a channel. One that holds a single value is a setting."""

    # Each chunk has shape (N,), and is empty while a pipe is idle. A reader gives real numbers as
    # they are stored, and `open_recording` makes them float32 or complex64.
    chunks: Callable[[], Iterator[Array]] = lambda: iter(())
    count: int | None = None  # Samples; None for a pipe, and for text.
    samp_rate: float | None = None  # Hz
    frequency: float | None = None  # The centre frequency in Hz.
    number: int | None = None  # Its column or channel, from 1.
    encoding: Encoding | None = None  # Of a signal whose integers' full scale stands for 1.
    fields: Mapping[str, Any] = field(default_factory=dict)  # SigMF's global metadata.
    files: tuple[str, ...] = ()  # The path that was given, then any other that it leads to.
    others: tuple[str, ...] = ()  # The labels of the file's other signals, without its time axes.
    is_default: bool = False  # The format itself says that this is the file's signal.
    cut_off: bool = False  # It ends inside a sample, or before its header says.
    is_damaged: Callable[[], bool] = bool  # A flaw that reading got past. Ask once it is read.

    @classmethod
    def of_array(cls, label: str, values: Any, **facts: Any) -> "Recording":
        values = np.atleast_1d(values)
        return cls(label, chunks=lambda: iter([values]), count=len(values), **facts)

    @property
    def name(self) -> str:
        """The file's, for messages."""
        return input_name(self.files[0])

    @property
    def origin(self) -> str:
        """The file's name, with the label if the file holds other signals."""
        return f"{self.name}:{self.label}" if self.others else self.name

    @cached_property
    def sample_type(self) -> str:
        """Either "float" or "complex". It reads nothing of raw samples, which may be a pipe's."""
        is_complex = self.encoding.is_complex if self.encoding else np.iscomplexobj(self.preview)
        return "complex" if is_complex else "float"

    @cached_property
    def preview(self) -> Array:
        """Its first values, without those that are missing."""
        values = self.head(PREVIEW)
        return values[np.isfinite(values)]

    def head(self, limit: int) -> Array:
        """The first `limit` values, or all if there are fewer. No more are read."""
        parts, count = [], 0
        for chunk in self.chunks():
            parts.append(chunk[: limit - count])
            count += len(parts[-1])
            if count == limit:
                break
        return np.concatenate(parts) if parts else np.empty(0, np.float32)

    def require_whole(self) -> None:
        require(not self.cut_off, f"{self.name} is cut off, or holds another type of sample")


def raw_channels(
    path: str, encoding: Encoding, size: int | None, offset: int = 0, count: int = 1, **facts: Any
) -> list[Recording]:
    """The `count` interleaved channels in `size` bytes of a file, from `offset` on."""
    frame_bytes = count * encoding.sample_bytes
    require(size is None or size >= frame_bytes, f"{input_name(path)} holds no samples")

    def channel(at: int) -> Recording:
        return Recording(
            str(at + 1),
            chunks=lambda: encoding.decode(read_bytes(path, offset, size), count, at),
            count=size and size // frame_bytes,
            encoding=encoding,
            cut_off=bool(size and size % frame_bytes),
            **facts,
        )

    return [channel(at) for at in range(count)]
