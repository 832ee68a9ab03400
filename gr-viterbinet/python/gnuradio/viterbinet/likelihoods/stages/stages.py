"""A model's filters, as one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.errors import require
from ..protocol import stored
from .network import Network
from .prefilter import Prefilter


@dataclass(frozen=True, eq=False)
class Stages:
    prefilter: Prefilter
    network: Network | None
    variance: float  # Of the errors behind them, on held-out pilots. Zero if it is not known.

    def describe(self) -> str:
        return ", ".join(one.describe() for one in (self.prefilter, self.network) if one)

    def save(self) -> dict[str, Array]:
        network = self.network.save() if self.network else {}
        return {
            **prefixed("prefilter", self.prefilter.save()),
            **prefixed("network", network),
            "stages.variance": np.array(self.variance),
        }

    @classmethod
    def load(
        cls, arrays: Mapping[str, Array], rate: int, memory: int, is_complex: bool
    ) -> "Stages":
        network, variance = under("network", arrays), float(stored(arrays, "stages.variance"))
        require(0 <= variance < 1e30, "the variance is negative or overflows")
        return cls(
            Prefilter.load(under("prefilter", arrays), rate, memory, is_complex),
            Network.load(network, is_complex) if network else None,
            variance,
        )


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The inverse of `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): arrays[name] for name in arrays if name.startswith(start)}
