"""The shapes that a prefilter may take."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from ...base.arrays import Array
from .prefilter import Inputs

SPANS = (0, 1, 2, 3, 5, 8, 12, 16, 24, 32, 48, 64, 80, 96)  # Symbols to one side of the peak.
# Fractions of the samples' power. The least keeps a band with no signal from being amplified.
RIDGES = (1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
PRODUCT_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
# For real and for complex samples: how many samples to each side the products may take in.
SQUARE_REACHES = {False: (0, 1, 2, 4, 6, 9, 14), True: (0, 1, 2)}
CUBE_REACHES = {False: (0, 1, 2, 3, 5), True: (0, 1)}

# The most samples between a product's factors, by their number. Wider ones are many and weak.
_SPREADS = {2: 6, 3: 3}


@dataclass(frozen=True)
class FilterShape:
    before: int  # Symbols that the filter reaches back from a symbol's peak.
    after: int  # And ahead.
    memory: int  # The target's length.
    is_wide: bool = False
    ridge: float = 1e-4
    squares: int = -1  # Samples to each side that second-order products take in. -1 is none.
    cubes: int = -1  # The same for the third order.
    product_ridge: float = 1e-3

    def inputs(self, rate: int, axes: int) -> Inputs:
        factors = self.factors(rate, axes)
        places = np.where(factors == _ONE, -1, factors + rate * self.before * axes)
        return Inputs(rate, self.before, self.after, self.is_wide, places)

    def factors(self, rate: int, axes: int) -> Array:
        """Shape (products, 3): places among the real numbers, counted from the peak's first."""
        return _factors(self.squares, self.cubes, rate * self.before, rate * self.after, axes)

    def ridges(self, rate: int, axes: int) -> Array:
        """Shape (inputs,). Products far from the peak are expected to be weaker."""
        factors, inputs = self.factors(rate, axes), self.inputs(rate, axes)
        distances = np.where(factors == _ONE, 0, abs(factors // axes)).max(axis=1) / rate
        linear = np.full(inputs.taps * (1 + self.is_wide), self.ridge)
        return np.concatenate([linear, self.product_ridge * (1 + distances) ** 2, [1e-9]])


_ONE = 1 << 20  # Stands for the missing third factor of a second-order product.


@cache
def _factors(squares: int, cubes: int, before: int, after: int, axes: int) -> Array:
    products = [
        (*places, _ONE)[:3]
        for order, reach in ((2, squares), (3, cubes))
        for places in combinations_with_replacement(
            range(-min(reach, before) * axes, (min(reach, after) + 1) * axes), order
        )
        if places[-1] // axes - places[0] // axes <= _SPREADS[order]
    ]
    return np.array(products, np.int64).reshape(-1, 3)
