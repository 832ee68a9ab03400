"""A user's frame format, checked once and given the types that the package's own formats have."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import require, whole_number
from .format import Frame, FrameFormat
from .link import LinkFormat

MAX_FRAME_SYMBOLS = 1 << 16


def as_format(frame_format: FrameFormat | None) -> FrameFormat:
    """What a block's `frame_format` parameter stands for. None is `LinkFormat()`."""
    if frame_format is None:
        return LinkFormat()
    require(
        isinstance(frame_format, FrameFormat),
        f"frame_format must be a format such as LinkFormat(), not {frame_format!r}",
    )
    is_ours = any(
        base is not FrameFormat and base.__module__.startswith(str(__package__))
        for base in type(frame_format).__mro__
    )
    return frame_format if is_ours else _CustomFormat(frame_format)


class _CustomFormat(FrameFormat):
    """Its constellation may be a name, and its symbols lists of any whole-number type."""

    def __init__(self, inner: FrameFormat) -> None:
        self._inner, self._name = inner, type(inner).__name__
        for name in ("constellation", "preamble", "max_symbols"):
            require(hasattr(inner, name), f"the frame format {self._name} has no {name}")
        self.constellation = Constellation.of(inner.constellation)
        self.preamble = self._indices(inner.preamble, "preamble")
        self.max_symbols = whole_number(
            f"{self._name}'s max_symbols",
            inner.max_symbols,
            len(self.preamble) + 1,
            MAX_FRAME_SYMBOLS,
        )
        self.tail_symbols = whole_number(
            f"{self._name}'s tail_symbols", inner.tail_symbols, 0, self.max_symbols - 1
        )
        if hasattr(inner, "starts"):
            self.starts: Callable[[Array], list[int]] = inner.starts

    def __repr__(self) -> str:
        return self._name

    def encode(self, payload: bytes) -> Array:
        return self._indices(self._inner.encode(payload), "encode")

    def decode(self, symbols: Array, doubt: Array | None = None) -> Frame | None:
        count = self.max_symbols
        return self._checked(
            self._inner.decode(symbols[:count], None if doubt is None else doubt[:count])
        )

    def guess(self, symbols: Array, doubt: Array, runners_up: Array) -> Frame | None:
        count = self.max_symbols
        return self._checked(self._inner.guess(symbols[:count], doubt[:count], runners_up[:count]))

    def _checked(self, frame: Frame | None) -> Frame | None:
        if frame is None:
            return None
        require(isinstance(frame, Frame), f"{self._name} must decode to a Frame or None")
        symbols = self._indices(frame.symbols, "decoded symbols")
        return replace(frame, payload=bytes(frame.payload), symbols=symbols)

    def _indices(self, values: Array, what: str) -> Array:
        symbols, order = np.asarray(values), self.constellation.order
        require(
            symbols.ndim == 1 and np.isin(symbols, np.arange(order)).all(),
            f"{self._name}'s {what} must give symbol indices from 0 to {order - 1}",
        )
        return symbols.astype(np.uint8)
