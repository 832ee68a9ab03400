"""A small network that corrects each filtered sample from its neighbours. It needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array
from ...base.errors import require
from ..protocol import stored
from . import kernels

MAX_UNITS, MAX_INPUTS = 512, 65


@dataclass(frozen=True, eq=False)
class Network:
    """A linear path beside one hidden layer of "squareplus" units: x + sqrt(x^2 + 1).

    I and Q are two axes. The first `axes` filters are the linear path, and the rest are the units'.
    """

    taps: Array  # Shape (axes + units, axes, 2 * reach + 1).
    biases: Array  # Shape (axes + units,).
    weights: Array  # Shape (axes, units).

    @property
    def reach(self) -> int:
        """The neighbours on each side."""
        return self.taps.shape[2] // 2

    @classmethod
    def mean_of(cls, members: Sequence["Network"]) -> "Network":
        """One network that gives the mean of several."""
        axes = len(members[0].weights)

        def joined(parts: list[Array]) -> Array:
            linear = np.mean([part[:axes] for part in parts], axis=0)
            return np.concatenate([linear, *(part[axes:] for part in parts)])

        taps, biases = (
            joined([one.taps for one in members]),
            joined([one.biases for one in members]),
        )
        return cls(taps, biases, np.hstack([one.weights for one in members]) / len(members))

    def apply(self, samples: Array) -> Array:
        """N outputs from N + 2 * `reach` float32 or complex64 samples. NaN stays NaN."""
        out = np.empty(len(samples) - 2 * self.reach, samples.dtype)
        columns = kernels.as_columns(samples, len(samples))
        kernels.run_network(columns, *self._single_precision, kernels.as_columns(out, len(out)))
        out[np.isnan(samples[self.reach :][: len(out)])] = np.nan
        return out

    def correct(self, samples: Array) -> Array:
        """N outputs from N samples, with silence taken to lie beyond them."""
        return self.apply(np.pad(samples, self.reach))

    @cached_property
    def _single_precision(self) -> tuple[Array, Array, Array]:
        biases, weights = (
            np.ascontiguousarray(one, np.float32) for one in (self.biases, self.weights)
        )
        return kernels.whole_taps(self.taps), biases, weights

    def describe(self) -> str:
        return f"network of {self.weights.shape[1]} units on {self.taps.shape[2]} samples"

    def save(self) -> dict[str, Array]:
        return {"taps": self.taps, "biases": self.biases, "weights": self.weights}

    @classmethod
    def load(cls, arrays: Mapping[str, Array], is_complex: bool) -> "Network":
        axes = 1 + is_complex
        weights = stored(arrays, "weights", axes, None)
        taps = stored(arrays, "taps", axes + weights.shape[1], axes, None)
        require(
            weights.shape[1] <= MAX_UNITS and taps.shape[2] <= MAX_INPUTS and taps.shape[2] % 2,
            f"a network takes at most {MAX_UNITS} units and an odd span of {MAX_INPUTS} samples",
        )
        parts = taps, stored(arrays, "biases", len(taps)), weights
        require(all(abs(one).max(initial=0) < 1e12 for one in parts), "its values overflow")
        return cls(*parts)
