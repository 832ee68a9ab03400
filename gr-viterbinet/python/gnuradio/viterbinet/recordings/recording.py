"""A recording, whatever file it came from."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import require
from .encoding import Encoding
from .signals import first_items
from .streams import input_name, read_bytes


@dataclass(frozen=True)
class Recording:
    files: tuple[str, ...]  # The path that was given, then any other that it leads to.
    sample_type: str  # "float" or "complex"
    chunks: Callable[[], Iterator[Array]]  # float32 or complex64; empty while a pipe is idle.
    count: int | None  # Samples; None for a pipe, and for text.
    samp_rate: float | None = None  # Hz, where the file states it.
    cut_off: bool = False  # It ends inside a sample, or before its header says.
    frequency: float | None = None  # The centre frequency in Hz, where the file states it.
    fields: Mapping[str, Any] = field(default_factory=dict)  # SigMF's global metadata.
    part: str | None = None  # Its name, in a file that holds several signals.
    encoding: Encoding | None = None  # Of raw samples.

    @property
    def name(self) -> str:
        return input_name(self.files[0])

    def head(self, limit: int) -> Array:
        """The first `limit` samples, or all if there are fewer."""
        return first_items(self.chunks(), limit).astype(SAMPLE_TYPES[self.sample_type], copy=False)

    def require_whole(self) -> None:
        require(not self.cut_off, f"{self.name} is cut off, or holds another type of sample")

    @classmethod
    def of_bytes(
        cls,
        files: tuple[str, ...],
        encoding: Encoding,
        offset: int,
        size: int | None,
        samp_rate: float | None = None,
    ) -> "Recording":
        """The samples in `size` bytes of the last of `files`, from `offset` on."""
        require(
            size is None or size >= encoding.sample_bytes,
            f"{input_name(files[0])} holds no samples",
        )
        return cls(
            files,
            "complex" if encoding.is_complex else "float",
            lambda: encoding.decode(read_bytes(files[-1], offset, size)),
            None if size is None else size // encoding.sample_bytes,
            samp_rate,
            cut_off=size is not None and size % encoding.sample_bytes != 0,
            encoding=encoding,
        )
