"""What a model holds beside its likelihood, and how each part is stored and checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Array, as_samples
from ..base.errors import number, require, whole_number
from ..likelihoods.protocol import stored
from ..trellis.structure import MAX_BRANCHES, Trellis
from .grid import check_sps, rate_for

MAX_CLOCK_OFFSET = 0.01  # Five times what training searches.
MAX_REACH = 128  # Symbols that the prefilter reaches to each side, and that echoes last.
MAX_SURVIVORS = 256

_MAX_START = 4096.0  # Symbols.
_MAX_PRODUCTS, _MAX_UNITS, _MAX_NEIGHBOURS = 512, 512, 65

Arrays = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Synchronization:
    """Where the pilots lay in their capture, and at what level.

    Symbol t peaks at sample `sps * (t + start + clock_offset * t)`, with the carrier's phase at
    `phase + frequency * t` once the `rotation` is taken out.
    """

    sps: float = 1.0
    centre: complex = 0.0  # The samples' mean.
    scale: float = 1.0  # Their RMS value about it.
    limit: float = math.inf  # In units of `scale`. A sample beyond it is an impulse.
    start: float = 0.0  # Symbols.
    clock_offset: float = 0.0  # Positive if the sender is slow. Readings have the other sign.
    phase: float = 0.0  # Radians.
    frequency: float = 0.0  # Radians a symbol.
    # The timing and phase of a stream that starts where the pilots ended, in place of the above.
    next_start: float = 0.0
    next_phase: float = 0.0
    # By these, a stream that starts with the pilots is known.
    first_symbols: Array = field(default_factory=lambda: np.empty(0, np.uint8))
    rotation: float = 0.0  # Radians a symbol that belong to the modulation.

    _NUMBERS = (
        "sps", "scale", "limit", "start", "clock_offset", "phase", "frequency", "next_start",
        "next_phase", "rotation",
    )  # fmt: skip

    @property
    def rate(self) -> int:
        return rate_for(self.sps)

    def describe(self, with_delay: bool) -> list[str]:
        digits = 2 * (self.sps > 1)
        delay = round(self.start, digits) + 0.0  # The sum has no negative zero.
        return [
            *[f"delay {delay:.{digits}f}"] * with_delay,
            *[f"sps {self.sps:g}"] * (self.sps > 1),
            *[f"rotation {self.rotation:.4g}"] * bool(self.rotation),
            *[f"clock offset {-1e6 * self.clock_offset:.3g} ppm"] * bool(self.clock_offset),
            *[f"carrier offset {self.frequency / math.tau:.3g} of the baud"] * bool(self.frequency),
        ]

    def save(self) -> dict[str, Array]:
        numbers = {name: np.array(min(getattr(self, name), 1e30)) for name in self._NUMBERS}
        return {**numbers, "centre": np.array(self.centre), "first_symbols": self.first_symbols}

    @classmethod
    def load(cls, arrays: Arrays, is_complex: bool) -> "Synchronization":
        arrays = {"rotation": np.zeros(()), **arrays}  # Version 2 has none.
        numbers = {name: float(stored(arrays, name)) for name in cls._NUMBERS}
        check_sps(numbers["sps"])
        number("clock_offset", numbers["clock_offset"], -MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET)
        for name in ("frequency", "rotation"):
            number(name, numbers[name], -math.pi, math.pi)
        for name in ("start", "next_start"):
            number(name, numbers[name], -_MAX_START, _MAX_START)
        number("scale", numbers["scale"], 1e-37, 1e38)
        number("limit", numbers["limit"], 1, 1e30)
        return cls(
            centre=stored(arrays, "centre", real=not is_complex).item(),
            first_symbols=stored(arrays, "first_symbols", None)[:256].astype(np.uint8),
            **numbers,
        )


@dataclass(frozen=True, eq=False)
class Prefilter:
    """A fractionally spaced, widely linear filter, with Volterra terms if they pay.

    Its window runs from `before` symbols before each symbol's peak, oldest sample first.
    """

    rate: int  # Samples a symbol.
    before: int
    taps: Array  # Shape (rate * (before + after) + 1,), real or complex like the samples.
    bias: complex = 0.0
    mirror: Array = field(default_factory=lambda: np.empty(0))  # On the conjugates, or empty.
    # Shape (products, 3): each factor's place among the window's real numbers (I, Q, I, Q and so
    # on, for complex samples). A place of -1 stands for a one.
    factors: Array = field(default_factory=lambda: np.empty((0, 3), np.int64))
    products: Array = field(default_factory=lambda: np.empty(0))  # Their weights.

    @property
    def after(self) -> int:
        return (len(self.taps) - 1) // self.rate - self.before

    def describe(self) -> str:
        kind = "widely linear " * bool(len(self.mirror))
        products = f" with {len(self.products)} products" * bool(len(self.products))
        return f"{len(self.taps)}-tap {kind}prefilter{products}"

    def save(self) -> dict[str, Array]:
        weights = np.concatenate([self.taps, self.mirror, self.products, [self.bias]])
        return {
            "reach": np.array([self.before, self.after]),
            "wide": np.array(len(self.mirror) > 0),
            "products": self.factors,
            "weights": as_samples(weights if np.iscomplexobj(self.taps) else weights.real),
        }

    @classmethod
    def load(cls, arrays: Arrays, rate: int, is_complex: bool) -> "Prefilter":
        before, after = (
            whole_number("the prefilter's reach", float(side), 0, MAX_REACH)
            for side in stored(arrays, "reach", 2)
        )
        factors, count = stored(arrays, "products", None, 3), rate * (before + after) + 1
        require(len(factors) <= _MAX_PRODUCTS, f"the prefilter has over {_MAX_PRODUCTS} products")
        places = np.arange(-1, count * (1 + is_complex))
        require(np.isin(factors, places).all(), "a product's factor is outside the prefilter")
        ends = np.cumsum(
            [count, count * (bool(stored(arrays, "wide")) and is_complex), len(factors)]
        )
        weights = _values(arrays, "weights", is_complex, ends[-1] + 1)
        taps, mirror, products, bias = np.split(weights, ends)
        return cls(rate, before, taps, bias.item(), mirror, factors.astype(np.int64), products)


@dataclass(frozen=True, eq=False)
class Feedback:
    """What each survivor's own past adds to its branches' means, beyond the likelihood's."""

    echoes: Array  # The response to the centred points from lag 1 on: shape (echoes,).
    survivors: int  # That the search keeps: a power of two.
    # A mean for each window of symbols, numbered as a trellis's branches are; or else empty.
    table: Array = field(default_factory=lambda: np.empty(0))
    lead: int = 0  # Symbols by which the table's newest is ahead of the sample.
    shifts: Array = field(default_factory=lambda: np.empty(0))  # Of each point as sent, or empty.

    def depth(self, order: int) -> int:
        """The symbols in the table's window."""
        return round(math.log(max(len(self.table), 1), order))

    def describe(self, order: int) -> list[str]:
        count = len(np.trim_zeros(self.echoes, "b"))
        return [
            *[f"echoes over {count} symbols"] * (count > 0),
            *[f"a table over {self.depth(order)} symbols"] * (len(self.table) > 0),
            f"{self.survivors} survivor{'s' * (self.survivors > 1)}",
        ]

    def save(self) -> dict[str, Array]:
        return {name: np.array(value) for name, value in vars(self).items()}

    @classmethod
    def load(cls, arrays: Arrays, trellis: Trellis, is_complex: bool) -> "Feedback":
        echoes, table, shifts = (
            _values(arrays, name, is_complex, None) for name in ("echoes", "table", "shifts")
        )
        survivors = whole_number("survivors", float(stored(arrays, "survivors")), 1, MAX_SURVIVORS)
        lead = whole_number("the table's lead", float(stored(arrays, "lead")), 0, 4)
        feedback, order = cls(echoes, survivors, table, lead, shifts), trellis.order
        require(len(echoes) <= MAX_REACH, f"the echoes last over {MAX_REACH} symbols")
        require(survivors.bit_count() == 1, "the survivors must number a power of two")
        require(len(table) in (0, order ** feedback.depth(order)), "the table has the wrong length")
        require(len(shifts) in (0, order), "the points' shifts have the wrong length")
        windows = max(len(table), trellis.branches * order**lead)
        require(windows <= MAX_BRANCHES, f"the table has over {MAX_BRANCHES} windows")
        return feedback


@dataclass(frozen=True, eq=False)
class Network:
    """Version 2 models may correct each filtered sample from its neighbours. None is trained now.

    It is a linear path beside one hidden layer of "squareplus" units: x + sqrt(x^2 + 1). I and Q
    are two axes. The first `axes` filters are the linear path, and the rest are the units'.
    """

    taps: Array  # Shape (axes + units, axes, 2 * reach + 1).
    biases: Array  # Shape (axes + units,).
    weights: Array  # Shape (axes, units).

    @property
    def reach(self) -> int:
        """The neighbours on each side."""
        return self.taps.shape[2] // 2

    def apply(self, samples: Array) -> Array:
        """As many outputs as float32 or complex64 samples, with silence beyond their ends."""
        axes, span = self.taps.shape[1:]
        columns = np.nan_to_num(samples).view(np.float32).reshape(-1, axes)
        windows = sliding_window_view(np.pad(columns, [(self.reach,) * 2, (0, 0)]), span, axis=0)
        sums = windows.reshape(len(samples), -1) @ self.taps.reshape(len(self.taps), -1).T
        sums += self.biases
        units = sums[:, axes:]
        out = sums[:, :axes] + (units + np.sqrt(units * units + 1)) @ self.weights.T
        return np.where(np.isnan(samples), samples, out.view(samples.dtype)[:, 0])

    def describe(self) -> str:
        return f"network of {self.weights.shape[1]} units on {self.taps.shape[2]} samples"

    def save(self) -> dict[str, Array]:
        return dict(vars(self))

    @classmethod
    def load(cls, arrays: Arrays, is_complex: bool) -> "Network":
        axes = 1 + is_complex
        weights = _values(arrays, "weights", False, axes, None)
        taps = _values(arrays, "taps", False, axes + weights.shape[1], axes, None)
        require(
            weights.shape[1] <= _MAX_UNITS and taps.shape[2] in range(1, _MAX_NEIGHBOURS + 1, 2),
            f"a network takes at most {_MAX_UNITS} units and an odd span of {_MAX_NEIGHBOURS}",
        )
        return cls(taps, _values(arrays, "biases", False, len(taps)), weights)


@dataclass(frozen=True, eq=False)
class Stages:
    """The prefilter's output is `target` on the centred points, the feedback and an error."""

    prefilter: Prefilter
    target: Array  # Shape (memory,), newest symbol first. The first is one.
    variance: float  # Of that error. Zero if it is not known.
    feedback: Feedback | None = None  # Version 2 models have none.
    network: Network | None = None

    def describe(self, order: int) -> list[str]:
        return [
            self.prefilter.describe(),
            *(self.feedback.describe(order) if self.feedback else ()),
            *([self.network.describe()] if self.network else ()),
        ]

    def save(self) -> dict[str, Array]:
        return {
            **prefixed("prefilter", {**self.prefilter.save(), "target": self.target}),
            **prefixed("feedback", self.feedback.save() if self.feedback else {}),
            **prefixed("network", self.network.save() if self.network else {}),
            "stages.variance": np.array(self.variance),
        }

    @classmethod
    def load(cls, arrays: Arrays, rate: int, trellis: Trellis, is_complex: bool) -> "Stages":
        prefilter, feedback, network = (
            under(name, arrays) for name in ("prefilter", "feedback", "network")
        )
        variance = float(stored(arrays, "stages.variance"))
        require(0 <= variance < 1e30, "the variance is negative or overflows")
        return cls(
            Prefilter.load(prefilter, rate, is_complex),
            _values(prefilter, "target", is_complex, trellis.memory),
            variance,
            Feedback.load(feedback, trellis, is_complex) if feedback else None,
            Network.load(network, is_complex) if network else None,
        )


def prefixed(prefix: str, arrays: Arrays) -> dict[str, Array]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> dict[str, Array]:
    """The inverse of `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): arrays[name] for name in arrays if name.startswith(start)}


def _values(arrays: Arrays, name: str, is_complex: bool, *shape: int | None) -> Array:
    """A stored array in single precision."""
    values = stored(arrays, name, *shape, real=not is_complex)
    require(abs(values).max(initial=0) < 1e18, "its values overflow")
    return values.astype(np.complex64 if is_complex else np.float32)
