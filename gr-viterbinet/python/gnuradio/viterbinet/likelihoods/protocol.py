"""What a likelihood is: fit, update, costs, save."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from typing_extensions import Self

from ..base.arrays import Array
from ..base.errors import require
from ..trellis.structure import Trellis


class Pilots(NamedTuple):
    """Finite samples with their labels. All three have shape (N,)."""

    samples: Array  # float32 or complex64.
    branches: Array  # The branch that made each sample: int64.
    weights: Array  # One, or a soft decision's probability. A sample may then appear twice.

    @classmethod
    def of(cls, trellis: Trellis, samples: Array, symbols: Array, delay: int = 0) -> "Pilots":
        """Label the samples whose whole window is known. Symbol t first touches t + `delay`."""
        branches, first = trellis.windows(symbols), delay + trellis.memory - 1
        branches, samples = branches[max(-first, 0) :], samples[max(first, 0) :]
        count = min(len(branches), len(samples))
        return cls(samples[:count], branches[:count], np.ones(count)).heard()

    def heard(self) -> "Pilots":
        finite = np.isfinite(self.samples)
        return self if finite.all() else self.select(finite)

    def select(self, which: Array | slice) -> "Pilots":
        return Pilots(self.samples[which], self.branches[which], self.weights[which])


class Likelihood(ABC):
    """A model of p(sample | branch). Subclass it, and pass the class as `likelihood=`.

    An instance never changes: `update` returns a new one, so a bad update is easy to undo.
    """

    kind: ClassVar[str]  # The name in model files and status messages. By default, the class's.
    trellis: Trellis

    _takes_any_sample: ClassVar[bool] = False  # Whether `costs` already does what `costs_of` adds.
    _classes: ClassVar[dict[str, type["Likelihood"]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = vars(cls).get("kind", cls.__name__)
        Likelihood._classes[cls.kind] = cls

    @classmethod
    @abstractmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        """Learn from pilots alone."""

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        """Learn from one more frame. By default, fit afresh to its confident labels."""
        return self.fit(self.trellis, pilots.select(pilots.weights > 0.5))

    @abstractmethod
    def costs(self, samples: Array) -> Array:
        """-log p(sample | branch) in nats: shape (N, branches)."""

    def pilot_costs(self, pilots: Pilots) -> Array:
        """The cost of each pilot's own branch: shape (N,)."""
        return self.costs(pilots.samples)[np.arange(len(pilots.samples)), pilots.branches]

    @abstractmethod
    def save(self) -> dict[str, Array]:
        """Numeric arrays from which `load` can make this likelihood again."""

    @classmethod
    @abstractmethod
    def load(cls, trellis: Trellis, arrays: Mapping[str, Array]) -> Self:
        """The inverse of `save`."""

    def span(self) -> tuple[complex, float] | None:
        """The samples' centre and half-width on an axis, if costs are smooth enough to tabulate."""
        return None


def costs_of(likelihood: Likelihood, samples: Array) -> Array:
    """Costs as the searches take them, from any likelihood: float32, and zero for NaN."""
    if likelihood._takes_any_sample:
        return likelihood.costs(samples)
    is_valid = np.isfinite(samples)
    costs = np.zeros((len(samples), likelihood.trellis.branches), np.float32)
    if is_valid.any():
        found = likelihood.costs(samples[is_valid])
        wanted = (np.count_nonzero(is_valid), likelihood.trellis.branches)
        require(found.shape == wanted, f"{likelihood.kind} gave costs {found.shape}, not {wanted}")
        costs[is_valid] = found
    return costs


def stored(arrays: Mapping[str, Array], name: str, *shape: int | None, real: bool = True) -> Array:
    """A saved array in double precision, checked against its shape. None is any length."""
    require(name in arrays, f"the array {name!r} is missing")
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    )
    require(fits, f"the array {name!r} has shape {array.shape}, not {shape}")
    require(not (real and np.iscomplexobj(array)), f"the array {name!r} must be real")
    return array.astype(np.result_type(array, np.float64))
