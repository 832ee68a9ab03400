"""Constellations: the point that each symbol index stands for, and the bits that it carries."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .arrays import Array
from .errors import ViterbiNetError, require

# QPSK, 8PSK and 16-QAM are in the order of GNU Radio's constellation objects.
_QAM_REAL = np.array([1, -1, 3, -3, -3, 3, -1, 1, -3, 3, -1, 1, 1, -1, 3, -3])
_QAM_IMAG = np.array([-1, -1, -3, -3, -1, -1, -3, -3, 3, 3, 1, 1, 3, 3, 1, 1])
# In 64-QAM the first three bits choose I and the last three choose Q, each in a Gray code.
_GRAY_LEVELS = np.array([-7, -5, -1, -3, 7, 5, 1, 3])
_NAMED = {
    "bpsk": np.array([-1, 1]),
    "ook": np.array([0, 1]),
    "4pam": np.array([-3, -1, 1, 3]) / np.sqrt(5),
    "8pam": np.arange(-7, 8, 2) / np.sqrt(21),
    "16pam": np.arange(-15, 16, 2) / np.sqrt(85),
    "qpsk": np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j]) / np.sqrt(2),
    "8psk": np.exp(1j * np.pi / 8 * np.array([1, 7, 15, 9, 3, 5, 13, 11])),
    "16qam": (_QAM_REAL + 1j * _QAM_IMAG) / np.sqrt(10),
    "64qam": (_GRAY_LEVELS[:, None] + 1j * _GRAY_LEVELS).ravel() / np.sqrt(42),
}
NAMES = tuple(_NAMED)

# A name, a sequence of points, a GNU Radio constellation object or a `Constellation`.
ConstellationLike = Any


@dataclass(frozen=True)
class Constellation:
    values: tuple[complex, ...]
    labels: tuple[int, ...] = ()  # The number whose bits each point carries. Empty is its index.

    @classmethod
    def of(cls, source: ConstellationLike) -> "Constellation":
        if isinstance(source, cls):
            return source
        if isinstance(source, str):
            name = source.lower().replace("-", "")
            require(name in _NAMED, f"unknown constellation {source!r}: use {', '.join(NAMES)}")
            source = _NAMED[name]
        elif hasattr(source, "points"):
            require(source.dimensionality() == 1, "a constellation must have one point a symbol")
            source = source.points()
        try:
            values = tuple(complex(point) for point in source)
        except (TypeError, ValueError):
            raise ViterbiNetError(
                "a constellation is a name, a list of points or a GNU Radio constellation object, "
                f"not {type(source).__name__}"
            ) from None
        require(
            2 <= len(set(values)) == len(values) <= 256 and np.isfinite(values).all(),
            "a constellation needs 2 to 256 distinct, finite points",
        )
        return cls(values)

    @classmethod
    def labelled(cls, source: ConstellationLike) -> "Constellation":
        """`of`, with the bits that gr-digital's soft decoder gives each point of an object.

        Frames and models never use this: their bits are always those of the index.
        """
        return cls(cls.of(source).values, symbol_map(source))

    @cached_property
    def points(self) -> Array:
        """Shape (order,): float64 where all points are real, else complex128."""
        points = np.array(self.values)
        return points if points.imag.any() else points.real.copy()

    @cached_property
    def power(self) -> float:
        """The points' variance."""
        return float(self.points.var())

    @cached_property
    def spacing(self) -> float:
        """The least distance between two points."""
        return float(np.sort(abs(self.points[:, None] - self.points), axis=1)[:, 1].min())

    def nearest(self, values: Array) -> Array:
        """The index of the point nearest to each value: uint8."""
        distinct, places = np.unique(values, return_inverse=True)
        return abs(distinct[:, None] - self.points).argmin(axis=1).astype(np.uint8)[places]

    @property
    def order(self) -> int:
        return len(self.values)

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.points)

    @property
    def name(self) -> str:
        for name, points in _NAMED.items():
            if len(points) == self.order and np.allclose(points, self.points):
                return name
        return f"{self.order} custom points"

    @cached_property
    def bits(self) -> Array:
        """Shape (order, bits a symbol): each label in binary, most significant bit first."""
        width = self.order.bit_length() - 1
        require(self.order == 1 << width, f"{self.order} points carry no whole number of bits")
        labels = np.array(self.labels or range(self.order))
        return (labels[:, None] >> np.arange(width)[::-1] & 1).astype(np.uint8)

    def symbols_of(self, bits: Array) -> Array:
        """Group bits into numbers of a symbol's width, filling the last one with zeros."""
        width = self.bits.shape[1]
        if width == 1:
            return bits
        groups = np.concatenate([bits, np.zeros(-len(bits) % width, np.uint8)]).reshape(-1, width)
        return reduce(lambda high, low: high + high + low, groups.T).astype(np.uint8)

    def bits_of(self, symbols: Array) -> Array:
        return symbols if self.order == 2 else self.bits.take(symbols, axis=0).ravel()


def symbol_map(source: ConstellationLike) -> tuple[int, ...]:
    """The `pre_diff_code` of a GNU Radio constellation object that applies it, or else empty."""
    if not (hasattr(source, "apply_pre_diff_code") and source.apply_pre_diff_code()):
        return ()
    code = tuple(source.pre_diff_code())
    require(
        not code or sorted(code) == list(range(source.arity())),
        f"the symbol map must hold each of 0 to {source.arity() - 1} once, not {list(code)}",
    )
    return code
