"""One named signal of a file, and how raw samples lie in bytes.

Every reader returns a list of `Recording`, whatever the format.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, one_of, require
from .streams import input_name, read_bytes

MAX_CHANNELS = 64  # A matrix with more rows and more columns than this is no set of signals.
PREVIEW = 4096  # Values by which a signal is judged.

_WITH_UNIT = re.compile(r"(.+?)\s*(?:[(\[](.*)[)\]]|(?:/|\sin\s)\s*(\w+))")
_SECONDS = re.compile(r"(?:([muμnp])|(m)illi|(mi)cro|(n)ano|(p)ico)?(?:s|secs?|seconds?)")
_PREFIXES = {"": 1.0, "m": 1e-3, "mi": 1e-6, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}


@dataclass(frozen=True)
class Encoding:
    """One number a sample, or I then Q. An integer's full scale stands for 1."""

    component: np.dtype
    is_complex: bool

    @property
    def sample_bytes(self) -> int:
        return self.component.itemsize * (1 + self.is_complex)

    def decode(self, chunks: Iterable[bytes], channels: int = 1, at: int = 0) -> Iterator[Array]:
        """One channel, wherever the chunks were cut: complex64, or real numbers as stored."""
        held = b""
        for chunk in chunks:
            data = held + chunk
            whole = len(data) - len(data) % (channels * self.sample_bytes)
            held = data[whole:]
            values = np.frombuffer(data[:whole], self.component)
            values = self.scaled(values).view(np.complex64) if self.is_complex else values
            yield values[at::channels]

    def scaled(self, components: Array) -> Array:
        """Stored numbers as float32."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = components.astype(np.float32)
        if self.component.kind != "f":
            values -= self._zero
            values /= self._full_scale
        return values

    def encode(self, samples: Array) -> bytes:
        values = samples.view(np.float32)
        if self.component.kind != "f":
            limits = np.iinfo(self.component)
            values = np.rint(values * self._full_scale + self._zero).clip(limits.min, limits.max)
        return values.astype(self.component, copy=False).tobytes()

    @property
    def _full_scale(self) -> float:
        return float(1 << (8 * self.component.itemsize - 1))

    @property
    def _zero(self) -> float:
        return self._full_scale - 0.5 if self.component.kind == "u" else 0.0


FORMATS = {
    "f32": Encoding(np.dtype("<f4"), False),
    "i16": Encoding(np.dtype("<i2"), False),
    "cf32": Encoding(np.dtype("<f4"), True),
    "ci16": Encoding(np.dtype("<i2"), True),
    "ci8": Encoding(np.dtype("i1"), True),
    "cu8": Encoding(np.dtype("u1"), True),
}
# What other programs call them.
_ALIASES = {
    "s16": "i16",
    "cfile": "cf32",
    "fc32": "cf32",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs8": "ci8",
}
_CONTAINERS = ("npy", "wav", "sigmf", "sigmf-meta", "sigmf-data")


def raw_format_of(path: str) -> str | None:
    """The key of `FORMATS` that a file's extension gives."""
    extension = Path(path).suffix.lower()[1:]
    return extension if extension in FORMATS else _ALIASES.get(extension)


def kind_of(path: str, raw_format: str | None) -> str:
    """Of a file to write: a raw format's name, or the extension of a file that describes itself."""
    extension = Path(path).suffix.lower()[1:]
    if raw_format is not None:
        is_raw = extension not in _CONTAINERS or extension == "sigmf-data"
        require(is_raw, f"--format is for raw samples, and {path} states its own type")
        return one_of("--format", raw_format, FORMATS)
    if extension in _CONTAINERS or raw_format_of(path):
        return raw_format_of(path) or extension
    raise unknown_type(path)


def unknown_type(path: str) -> ViterbiNetError:
    if Path(path).stem.lower().endswith(".sigmf"):
        return ViterbiNetError(f"{path}: a compressed SigMF archive must be unpacked first")
    return ViterbiNetError(
        f"the sample type of {'a pipe' if path == '-' else path} is unknown: "
        f"give --format {'|'.join(FORMATS)}, if it is raw samples with no header"
    )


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
