"""What an equalizer's filter multiplies: samples near a symbol, and their Volterra products.

See Mathews and Sicuranza, Polynomial Signal Processing, chapter 2. Complex samples come with their
conjugates, which makes the filter widely linear (Picinbono and Chevalier, IEEE Trans. Signal
Processing 43(8), 1995).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array

_PIECE = 2048  # Symbols whose terms are held at once. More only takes memory.

# A Volterra kernel's size, in steps of half a symbol, or of one at one sample a symbol: how far its
# factors reach from the symbol's own sample, and how far apart they may be.
Kernel = tuple[int, int]
NO_KERNEL = (-1, -1)
# Those tried, of second order and of third. Complex samples have up to eight times the products.
_REAL_KERNELS = (
    ((1, 2), (2, 4), (4, 2), (4, 8), (8, 0), (8, 2), (8, 16), (20, 0), (20, 2)),
    ((0, 0), (1, 2), (2, 4), (3, 6), (4, 0), (4, 1), (8, 0), (8, 1)),
)
_COMPLEX_KERNELS = (((0, 0), (1, 2), (2, 4), (6, 0)), ((0, 0), (1, 2), (3, 0), (6, 0)))


class Sizes(NamedTuple):
    before: int  # Symbols of samples before the symbol's own.
    after: int
    conjugates: bool = True
    second: Kernel = NO_KERNEL
    third: Kernel = NO_KERNEL
    ridge: float = 1e-5  # Added to each term's power, as a fraction of it.


def kernels(is_complex: bool) -> tuple[tuple[Kernel, ...], tuple[Kernel, ...]]:
    return _COMPLEX_KERNELS if is_complex else _REAL_KERNELS


@dataclass(frozen=True)
class Terms:
    """A constant, then products of up to three factors, in order of their degree.

    Symbol t's own sample is sample `t * sps`.
    """

    sps: int
    degrees: Array  # Shape (terms,).
    offsets: Array  # Of each factor, in samples: shape (terms, 3). The last repeats to fill a row.
    conjugated: Array  # The same shape.

    @classmethod
    @cache
    def of(cls, sps: int, is_complex: bool, reach: int, volterra: bool = False) -> "Terms":
        """All that a filter within `reach` symbols on each side could use."""
        forms, step = (False, True)[: 1 + is_complex], _step(sps)
        places = range(-reach * sps, reach * sps + 1)
        products: list[tuple[tuple[int, bool], ...]] = [((0, False),)]
        products += [((place, form),) for place in places for form in forms]
        degrees = [0] + [1] * (len(products) - 1)
        for degree, sizes in enumerate(kernels(is_complex) if volterra else (), 2):
            furthest = max(sizes)[0]
            factors = [(k * step, form) for k in range(-furthest, furthest + 1) for form in forms]
            for product in combinations_with_replacement(factors, degree):
                first, last = product[0][0] // step, product[-1][0] // step
                if any(max(-first, last) <= far and last - first <= wide for far, wide in sizes):
                    products.append(product)
                    degrees.append(degree)
        table = np.array([(*product, *product[-1:] * 2)[:3] for product in products])
        return cls(sps, np.array(degrees), table[..., 0], table[..., 1].astype(bool))

    def within(self, sizes: Sizes) -> Array:
        """The numbers of the terms that a filter of these sizes has."""
        first, last = self.offsets[:, 0], self.offsets[:, 2]
        near = (-first <= sizes.before * self.sps) & (last <= sizes.after * self.sps)
        linear = (self.degrees == 1) & near & (sizes.conjugates | ~self.conjugated[:, 0])
        chosen, step = (self.degrees == 0) | linear, _step(self.sps)
        for degree, (far, wide) in ((2, sizes.second), (3, sizes.third)):
            fits = (np.maximum(-first, last) <= far * step) & (last - first <= wide * step)
            chosen |= (self.degrees == degree) & fits
        return np.flatnonzero(chosen)

    def select(self, which: Array) -> "Terms":
        return Terms(self.sps, self.degrees[which], self.offsets[which], self.conjugated[which])

    def pieces(self, samples: Array, start: int, end: int) -> Iterator[tuple[slice, Array]]:
        """Symbols `start` to `end - 1`, with values of shape (terms, N). Beyond `samples` is 0."""
        reach = int(abs(self.offsets).max())
        for first in range(start, end, _PIECE):
            last = min(first + _PIECE, end)
            low, high = first * self.sps - reach, (last - 1) * self.sps + reach + 1
            near = np.zeros(high - low, np.result_type(samples, np.float64))
            held = samples[max(low, 0) : max(high, 0)]
            near[max(-low, 0) :][: len(held)] = held
            both = sliding_window_view(np.stack([near, near.conj()]), 2 * reach + 1, axis=1)
            factors = both[:, :: self.sps].transpose(0, 2, 1)
            forms, places = self.conjugated.astype(int), self.offsets + reach
            values = factors[forms[:, 0], places[:, 0]]
            values[self.degrees == 0] = 1
            for factor in (1, 2):
                rows = slice(np.searchsorted(self.degrees, factor + 1), None)
                values[rows] *= factors[forms[rows, factor], places[rows, factor]]
            yield slice(first, last), values

    def filter(self, weights: Array, samples: Array, start: int, end: int) -> Array:
        return np.concatenate([weights @ values for _, values in self.pieces(samples, start, end)])


def _step(sps: int) -> int:
    return max(sps // 2, 1)
