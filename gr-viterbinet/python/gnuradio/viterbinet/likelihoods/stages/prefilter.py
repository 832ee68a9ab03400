"""The prefilter: a fractionally spaced, widely linear filter, with Volterra terms if they pay.

It shortens the channel to the trellis's memory and whitens the noise. `design.py` fits it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...base.errors import require, whole_number
from ..protocol import stored
from . import kernels

MAX_REACH = 128  # Symbols to each side of the peak: 513 taps at two samples a symbol.
MAX_PRODUCTS = 512


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a prefilter weighs for each symbol: samples, their conjugates, products, and a one."""

    rate: int  # Samples a symbol.
    before: int  # Symbols that it reaches back from the peak.
    after: int  # And ahead.
    is_wide: bool  # Whether it takes the conjugates.
    # Shape (products, 3): each factor's place among the window's real numbers (I, Q, I, Q and so
    # on, for complex samples). A place of -1 stands for a one.
    products: Array

    @property
    def taps(self) -> int:
        return self.rate * (self.before + self.after) + 1

    @property
    def size(self) -> int:
        return self.taps * (1 + self.is_wide) + len(self.products) + 1

    def windows(self, samples: Array) -> Array:
        """Shape (N, taps), from the samples of N + `before` + `after` symbols."""
        return sliding_window_view(np.nan_to_num(samples), self.taps)[:: self.rate]

    def of(self, windows: Array) -> Array:
        """Shape (size, N), for some of the windows."""
        rows = np.ones((self.size, len(windows)), windows.dtype)
        rows[: self.taps] = windows.T
        if self.is_wide:
            rows[self.taps : 2 * self.taps] = windows.T.conj()
        if len(self.products):
            taps = rows[: self.taps]
            planar = np.stack([taps.real, taps.imag], 1) if np.iscomplexobj(taps) else taps
            planar = np.vstack([planar.reshape(-1, len(windows)), rows[-1].real])
            first, second, third = self.products.T
            rows[-1 - len(first) : -1] = planar[first] * planar[second] * planar[third]
        return rows


@dataclass(frozen=True, eq=False)
class Prefilter:
    """weights . inputs = target . (the recent points, less their mean) + error."""

    inputs: Inputs
    weights: Array  # Shape (inputs.size,), real or complex like the samples.
    target: Array  # Shape (memory,), newest symbol first. The first is one.
    # What least squares needs to go on from the pilots: the inverse of the inputs' second moments,
    # the ridge that was added to those, and the pilots' number.
    precision: Array
    ridge: Array
    pilots: int

    def apply(self, samples: Array) -> Array:
        """N outputs, from the samples of N + `before` + `after` symbols. NaN at a peak stays."""
        inputs, symbols = self.inputs, len(samples) // self.inputs.rate
        out = np.empty(symbols - inputs.before - inputs.after, samples.dtype)
        columns = kernels.as_columns(samples, symbols)
        kernels.run_prefilter(columns, *self._real_form, kernels.as_columns(out, len(out)))
        out[np.isnan(samples[inputs.rate * inputs.before :: inputs.rate][: len(out)])] = np.nan
        return out

    def with_weights(self, weights: Array) -> "Prefilter":
        return replace(self, weights=weights)

    @cached_property
    def _real_form(self) -> tuple[Array, Array, Array, Array]:
        """The taps, biases, places and weights of `kernels.run_prefilter`."""
        inputs, axes = self.inputs, 1 + np.iscomplexobj(self.weights)
        direct, rest = np.split(self.weights, [inputs.taps])
        mirrored = rest[: inputs.taps] if inputs.is_wide else 0
        channels = inputs.rate * axes
        on_axes = np.zeros((inputs.taps + inputs.rate - 1, axes), direct.dtype)
        on_axes[: inputs.taps, 0] = direct + mirrored
        if axes == 2:
            on_axes[: inputs.taps, 1] = 1j * (direct - mirrored)

        def planar(values: Array) -> Array:
            return np.array([values.real, values.imag][:axes], np.float32)

        lags, places = np.divmod(inputs.products, channels)
        places[lags < 0] = channels
        return (
            kernels.whole_taps(planar(on_axes.reshape(-1, channels).T)),
            planar(self.weights[-1]),
            np.stack([places, lags.clip(0)], axis=-1),
            planar(self.weights[-1 - len(places) : -1]),
        )

    def describe(self) -> str:
        inputs = self.inputs
        kind = "widely linear " if inputs.is_wide else ""
        products = f" with {len(inputs.products)} products" if len(inputs.products) else ""
        return f"{inputs.taps}-tap {kind}prefilter{products}"

    def save(self) -> dict[str, Array]:
        inputs = self.inputs
        return {
            "reach": np.array([inputs.before, inputs.after]),
            "wide": np.array(inputs.is_wide),
            "products": inputs.products,
            **{
                name: np.array(getattr(self, name))
                for name in ("weights", "target", "precision", "ridge", "pilots")
            },
        }

    @classmethod
    def load(
        cls, arrays: Mapping[str, Array], rate: int, memory: int, is_complex: bool
    ) -> "Prefilter":
        before, after = (
            whole_number("the prefilter's reach", float(side), 0, MAX_REACH)
            for side in stored(arrays, "reach", 2)
        )
        products = stored(arrays, "products", None, 3)
        require(len(products) <= MAX_PRODUCTS, f"the prefilter has over {MAX_PRODUCTS} products")
        is_wide = bool(stored(arrays, "wide")) and is_complex
        inputs = Inputs(rate, before, after, is_wide, products.astype(np.int64))
        places = np.arange(-1, inputs.taps * (1 + is_complex))
        require(np.isin(products, places).all(), "a product's factor is outside the prefilter")
        kind = np.complex64 if is_complex else np.float32

        def array(name: str, *shape: int) -> Array:
            values = stored(arrays, name, *shape, real=not is_complex).astype(kind)
            require(np.isfinite(values).all(), "its values overflow")
            return values

        return cls(
            inputs,
            array("weights", inputs.size),
            array("target", memory),
            array("precision", inputs.size, inputs.size),
            stored(arrays, "ridge", inputs.size),
            whole_number("the prefilter's pilots", float(stored(arrays, "pilots")), 1, 2**31),
        )
