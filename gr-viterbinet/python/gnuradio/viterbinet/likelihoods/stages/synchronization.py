"""From samples at any rate to an even grid of one or two a symbol, with the carrier removed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import Array
from ...base.errors import number
from ...dsp.buffer import SampleBuffer
from ...dsp.interpolator import interpolate_evenly, sinc_bank, windowed_sinc
from ...dsp.resampler import Resampler
from ..protocol import stored
from . import kernels
from .drift import PHASE, TIMING, Drift

MAX_SPS = 1000.0
MAX_CLOCK_OFFSET = 0.01  # Five times what training searches, and still far from a symbol a block.

_DECIMATOR_REACH = 4  # Symbols to each side. It is flat to 0.8 of the baud, and stops at 1.2.
_BRIDGED_SYMBOLS = 2  # Shorter gaps are filled in, or the filters would widen them.
_LEVEL_SYMBOLS = 256  # Impulses are judged against so many. With fewer, a pattern would seem one.
_MAX_START = 4096.0  # Symbols.


def check_sps(sps: float) -> float:
    return number("sps", sps, 1, MAX_SPS)


@dataclass(frozen=True, eq=False)
class Synchronization:
    """Where the pilots lay in their capture, and at what level.

    Symbol t peaks at sample `sps * (t + start + clock_offset * t)`, with the carrier's phase at
    `phase + frequency * t`.
    """

    sps: float = 1.0
    centre: complex = 0.0  # The samples' mean.
    scale: float = 1.0  # Their RMS value about it.
    limit: float = math.inf  # In units of `scale`. A sample beyond it is an impulse.
    start: float = 0.0  # Symbols.
    clock_offset: float = 0.0
    phase: float = 0.0  # Radians.
    frequency: float = 0.0  # Radians a symbol.
    # The timing and phase of a stream that starts where the pilots ended, in place of the above.
    next_start: float = 0.0
    next_phase: float = 0.0
    # By these, a stream that starts with the pilots is known.
    first_symbols: Array = field(default_factory=lambda: np.empty(0, np.uint8))

    _NUMBERS = (
        "sps", "scale", "limit", "start", "clock_offset", "phase", "frequency", "next_start",
        "next_phase",
    )  # fmt: skip

    @property
    def rate(self) -> int:
        """Samples a symbol on the grid."""
        return 1 if self.sps == 1 else 2

    def drift(self, after_pilots: bool = False) -> Drift:
        drift = Drift.none()
        starts = (self.next_phase, self.next_start) if after_pilots else (self.phase, self.start)
        drift.values[[PHASE, TIMING]] = starts
        drift.rates[[PHASE, TIMING]] = self.frequency, self.clock_offset
        return drift

    def apply(self, samples: Array) -> Array:
        """A whole capture on the grid, with nothing tracked. Symbol t peaks at `rate * t`."""
        reader = SampleReader(self, np.iscomplexobj(samples))
        reader.push(samples)
        reader.finish()
        return reader.read(
            self.drift(), 0, round(len(samples) / self.sps / (1 + self.clock_offset))
        )

    def describe(self, with_delay: bool) -> list[str]:
        digits = 2 * (self.sps > 1)
        delay = round(self.start, digits) + 0.0  # The sum has no negative zero.
        return [
            *[f"delay {delay:.{digits}f}"] * with_delay,
            *[f"sps {self.sps:g}"] * (self.sps > 1),
            *[f"clock offset {1e6 * self.clock_offset:.3g} ppm"] * bool(self.clock_offset),
            *[f"carrier offset {self.frequency / math.tau:.3g} of the baud"] * bool(self.frequency),
        ]

    def save(self) -> dict[str, Array]:
        numbers = {name: np.array(min(getattr(self, name), 1e30)) for name in self._NUMBERS}
        return {**numbers, "centre": np.array(self.centre), "first_symbols": self.first_symbols}

    @classmethod
    def load(cls, arrays: Mapping[str, Array], is_complex: bool) -> "Synchronization":
        numbers = {name: float(stored(arrays, name)) for name in cls._NUMBERS}
        check_sps(numbers["sps"])
        number("clock_offset", numbers["clock_offset"], -MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET)
        number("frequency", numbers["frequency"], -math.pi, math.pi)
        for name in ("start", "next_start"):
            number(name, numbers[name], -_MAX_START, _MAX_START)
        number("scale", numbers["scale"], 1e-37, 1e38)
        number("limit", numbers["limit"], 1, 1e30)
        return cls(
            centre=stored(arrays, "centre", real=not is_complex).item(),
            first_symbols=stored(arrays, "first_symbols", None)[:256].astype(np.uint8),
            **numbers,
        )


class SampleReader:
    """Holds a stream's recent samples, and reads them on the grid at any gain, phase and timing."""

    def __init__(self, synchronization: Synchronization, is_complex: bool) -> None:
        self._settings, self._type = synchronization, np.complex64 if is_complex else np.float32
        self._axes, sps = 1 + is_complex, synchronization.sps
        self._held = SampleBuffer(np.empty((self._axes, 0), np.float32))
        self._last = np.full((self._axes, 2), [np.nan, 0], np.float32)
        self._levels = np.zeros((self._axes, 5))
        self._bank, self._held_sps = sinc_bank(16 if sps >= 2 else 32), min(sps, 2)
        self._decimator: Resampler | None = None
        self._count = 0
        # They turn a drift's gain, DC and phase into the samples' own units.
        centre, scale = complex(synchronization.centre), synchronization.scale
        self._zero = np.array([math.log(scale), centre.real, centre.imag, 0])
        self._units = np.array([1, scale, scale, 1])
        # The filters reach beyond a stream's ends. It is taken to rest at its mean there.
        self._reach = math.ceil(len(self._bank[0]) / 2 / self._held_sps) * (sps > 1)
        if sps > 2:
            self._decimator = Resampler(
                lambda times: windowed_sinc(2 * times, 2 * _DECIMATOR_REACH),
                _DECIMATOR_REACH, sps, 2, self._axes,
            )  # fmt: skip
        lead = self._reach + _DECIMATOR_REACH * (sps > 2)
        self._rest(math.ceil(lead * sps))
        # The time of the first held sample, in symbols.
        self._first_time = _DECIMATOR_REACH * (sps > 2) - math.ceil(lead * sps) / sps

    @property
    def duration(self) -> float:
        """What has been pushed, in nominal symbols."""
        return self._count / self._settings.sps

    @property
    def horizon(self) -> float:
        """The time, in nominal symbols, before which all can be read."""
        return self._first_time + self._held.end / self._held_sps - self._reach - 1

    def push(self, samples: Array) -> None:
        self._count += len(samples)
        planar = kernels.as_columns(samples, len(samples)).T.reshape(self._axes, len(samples))
        if self._settings.sps > 1:
            planar = planar.copy()
            if self._decimator:  # It would spread an impulse, which could then not be cut out.
                sps = self._settings.sps
                kernels.drop_impulses(
                    planar, self._levels, 1 / (_LEVEL_SYMBOLS * sps), 1 + int(sps / 8)
                )
            kernels.bridge_gaps(planar, self._last, int(_BRIDGED_SYMBOLS * self._settings.sps))
        self._append(planar)

    def skip(self, count: int) -> None:
        """At one sample a symbol, pass over samples that will never be read."""
        self._count += count
        self._held = SampleBuffer(self._held.samples[:, :0], self._count)

    def finish(self) -> None:
        if self._reach:
            self._rest(math.ceil((self._reach + 3 * _DECIMATOR_REACH) * self._settings.sps))

    def forget(self, before: float) -> None:
        self._held.forget(math.floor((before - self._reach - self._first_time) * self._held_sps))

    def read(self, drift: Drift, first: int, count: int, limit: float | None = None) -> Array:
        """The samples of `count` symbols from `first` on, normalised. NaN is missing."""
        values, rates, rate = drift.values, drift.rates, self._settings.rate
        start = rate * (first - drift.symbol)
        if rate == 1:
            planar = self._held.copy_of(first + round(values[TIMING]), count)
        else:
            planar = np.empty((self._axes, rate * count), np.float32)
            origin = (drift.symbol + values[TIMING] - self._first_time) * self._held_sps
            step = (1 + rates[TIMING]) * self._held_sps / rate
            low = math.floor(origin + start * step) - len(self._bank[0])
            near = self._held.excerpt(
                low, low + math.ceil(rate * count * step) + 3 * len(self._bank[0])
            )
            held = np.ascontiguousarray(near.samples)
            interpolate_evenly(held, near.start, self._bank, origin, step, start, planar)
        levels, slopes = (
            self._zero + self._units * values[:TIMING],
            self._units / rate * rates[:TIMING],
        )
        columns = kernels.normalise(planar, levels, slopes, start, limit or self._settings.limit)
        return columns.view(self._type)[:, 0]

    def unchanged(self, first: int, count: int) -> Array:
        """At one sample a symbol, the samples as they came."""
        held = self._held.excerpt(first, first + count).samples
        planar = held if held.shape[1] == count else self._held.copy_of(first, count)
        return np.ascontiguousarray(planar.T).view(self._type)[:, 0]

    def _rest(self, count: int) -> None:
        centre = complex(self._settings.centre)
        self._append(np.float32([[centre.real], [centre.imag]])[: self._axes].repeat(count, axis=1))

    def _append(self, planar: Array) -> None:
        self._held.append(self._decimator.push(planar) if self._decimator else planar)
