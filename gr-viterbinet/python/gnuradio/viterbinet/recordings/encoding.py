"""How samples lie in bytes, and the names and file extensions of the raw formats."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import ViterbiNetError, one_of, require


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
