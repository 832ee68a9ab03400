"""The shape of a trellis, and how its branches are numbered."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation, ConstellationLike
from ..base.errors import require, whole_number
from ..base.jit import kernel

MAX_BRANCHES = 65536
MAX_FULL_BRANCHES = 4096  # For anything that forms every branch's cost at every sample.


@dataclass(frozen=True)
class Trellis:
    """A branch is a window of `memory` symbols, numbered as in `trellis.fsm(order, memory)`.

    The newest symbol is the most significant digit. So branch b carries symbol `b // states`,
    leaves state `b % states` and enters state `b // order`.
    """

    constellation: Constellation
    memory: int

    @classmethod
    def of(cls, constellation: ConstellationLike, memory: int) -> "Trellis":
        trellis = cls(Constellation.of(constellation), whole_number("memory", memory, 1, 16))
        trellis.require_at_most(MAX_BRANCHES, "a model")
        return trellis

    def require_at_most(self, branches: int, user: str) -> None:
        require(
            self.branches <= branches,
            f"{self.order} points with memory {self.memory} make {self.branches} branches, "
            f"and {user} takes at most {branches}",
        )

    @cached_property
    def order(self) -> int:
        return self.constellation.order

    @cached_property
    def states(self) -> int:
        return self.order ** (self.memory - 1)

    @cached_property
    def branches(self) -> int:
        return self.order**self.memory

    @property
    def branch_symbols(self) -> Array:
        """Shape (branches, memory): each branch's symbol indices, newest first."""
        return _digits(self.order, self.memory)

    @property
    def branch_points(self) -> Array:
        """Shape (branches, memory): each branch's constellation points, newest first."""
        return self.constellation.points[self.branch_symbols]

    def windows(self, symbols: Array) -> Array:
        """The branch taken at each symbol from the `memory`-th on: shape (N - memory + 1,)."""
        return _windows(np.array(symbols, np.uint8), self.order, self.memory)


@kernel
def _windows(symbols: Array, order: int, memory: int) -> Array:
    windows = np.zeros(max(len(symbols) - memory + 1, 0), np.int64)
    for start in range(memory - 1, -1, -1):
        for index in range(len(windows)):
            windows[index] = windows[index] * order + symbols[start + index]
    return windows


@lru_cache(maxsize=32)
def _digits(order: int, memory: int) -> Array:
    digits = np.arange(order**memory)[:, None] // order ** np.arange(memory)[::-1] % order
    digits.flags.writeable = False
    return digits
