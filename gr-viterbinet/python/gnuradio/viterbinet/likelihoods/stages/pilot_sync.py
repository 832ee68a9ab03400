"""Data-aided synchronization: the pilots' timing, carrier, gain and DC, and how those drift."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, as_samples
from ...base.constellation import Constellation
from .. import robust
from .design import FilterDesigner
from .drift import DC_I, DC_Q, GAIN, PHASE, TIMING, Drift, free_parameters, measure, slopes_of
from .folds import Folds
from .pilot_search import MARGIN, Bearing, find_pilots, whiten
from .prefilter import Prefilter
from .shapes import FilterShape
from .smoothing import Course, smooth
from .synchronization import MAX_CLOCK_OFFSET, SampleReader, Synchronization

_BLOCK = 64  # Symbols in which drift is measured. Fewer follow a faster drift, with more noise.
_ROUNDS = 4
_SETTLED_NATS = 0.002  # A symbol. A round that gains less is the last.
_FIRST_SYMBOLS = 64


class Synchronized(NamedTuple):
    synchronization: Synchronization
    samples: Array  # The pilots' samples on its grid, with all drift taken out.
    steady: Array | None  # The same with the gain and DC left alone, if those drifted.
    drifts: bool  # Whether there is any drift, or a carrier offset.


def search(
    samples: Array, symbols: Array, constellation: Constellation, sps: float
) -> Bearing | None:
    """Only the first, coarse step of `synchronize`."""
    if not _has_signal(samples, symbols, sps):
        return None
    return _PilotCapture(samples, symbols, constellation, sps).bearing


def synchronize(
    samples: Array, symbols: Array, constellation: Constellation, sps: float, limit: bool = True
) -> Synchronized | None:
    """Find the symbols in the samples. None if they are not there.

    Args:
        samples: Float32 or complex64, about `sps` for each symbol.
        symbols: Constellation indices, as uint8, that go with the start of the samples.
        constellation: What they stand for.
        sps: From 1 up. At exactly 1 the timing is a whole number of symbols, and stays.
        limit: Whether impulses are cut out of the samples that are returned.
    """
    if not _has_signal(samples, symbols, sps):
        return None
    capture = _PilotCapture(samples, symbols, constellation, sps)
    if capture.bearing is None:
        return None
    courses = capture.follow(capture.bearing)
    timing, phase = courses[TIMING], courses[PHASE]
    count, settings = len(symbols), capture.settings
    # The stream that follows starts after the samples given, unless these are the whole capture.
    length = len(samples) / sps if abs(len(samples) / sps - count) < 2 + count / 400 else count
    steady_dc = complex(courses[DC_I].values.mean(), courses[DC_Q].values.mean())
    centre = settings.centre + settings.scale * steady_dc
    found = replace(
        settings,
        centre=centre if np.iscomplexobj(samples) else centre.real,
        scale=settings.scale * float(np.exp(courses[GAIN].values.mean())),
        limit=settings.limit if limit else np.inf,
        start=timing.at(0),
        clock_offset=float(np.clip(timing.rate, -MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET)),
        phase=phase.at(0),
        frequency=phase.rate,
        next_start=timing.at(count) + (count - length) * (sps > 1),
        next_phase=phase.at(count),
        first_symbols=symbols[:_FIRST_SYMBOLS],
    )
    if not limit:
        capture.use(replace(settings, limit=np.inf))
    levels = (GAIN, DC_I, DC_Q)
    held = [one.held() if index in levels else one for index, one in enumerate(courses)]
    steady = capture.read(held) if any(courses[index].wanders for index in levels) else None
    drifts = any(one.wanders or one.rate for one in courses)
    return Synchronized(found, capture.read(courses), steady, drifts)


class _PilotCapture:
    def __init__(
        self, samples: Array, symbols: Array, constellation: Constellation, sps: float
    ) -> None:
        self._samples = samples[: int((len(symbols) + MARGIN) * sps)]
        self._points = constellation.points[symbols] - constellation.points.mean()
        self._folds, self._is_wide = Folds.of(symbols), constellation.is_complex
        self._blocks = max(len(symbols) // _BLOCK, 1)
        self._length = len(symbols) // self._blocks
        self._times = (np.arange(self._blocks) + 0.5) * self._length
        self.use(_levels(self._samples[: int(len(symbols) * sps)], sps))
        self._rate = self.settings.rate
        around = self._reader.read(Drift.none(), -MARGIN, len(symbols) + 2 * MARGIN)
        self.bearing = find_pilots(
            np.nan_to_num(around), self._rate, self._points, self._folds.period
        )

    def use(self, settings: Synchronization) -> None:
        self.settings = settings
        self._reader = SampleReader(settings, np.iscomplexobj(self._samples))
        self._reader.push(self._samples)
        self._reader.finish()

    def read(self, courses: list[Course], steps: Array | float = 0.0) -> Array:
        values = np.transpose([one.values for one in courses]) + steps
        rates = np.array([one.rate for one in courses])
        edges = [*range(0, self._blocks * self._length, self._length), len(self._points)]
        if not any(one.wanders for one in courses):
            edges = [0, len(self._points)]
        pieces = (
            self._reader.read(Drift(row - rates * (time - start), rates, start), start, end - start)
            for row, time, start, end in zip(values, self._times, edges, edges[1:])
        )
        return np.concatenate(list(pieces))

    def follow(self, bearing: Bearing) -> list[Course]:
        """In turn, fit a short filter, and measure in each block what drift its errors show."""
        lines = [(0.0, 0.0)] * 3 + [(0.0, bearing.frequency), bearing[:2]]
        courses = [Course(self._times, start + rate * self._times, rate) for start, rate in lines]
        is_complex, used = np.iscomplexobj(self._samples), self._blocks * self._length
        if is_complex:
            courses[PHASE] = self._first_phases(courses)
        free = free_parameters(is_complex, self._rate)
        reach = int(np.clip(min(len(self._points) / 16, self._folds.period / 8) / self._rate, 1, 8))
        shape = FilterShape(reach, reach, min(reach, 4), self._is_wide)
        for _ in range(_ROUNDS):
            designer = FilterDesigner(
                self.read(courses), self._rate, self._points, self._folds, shape
            )
            designer.drop_outliers(shape)
            prefilter = designer.design(shape)
            here = designer.filtered(prefilter)
            slopes = slopes_of(partial(self._filtered, designer, prefilter, courses), here, free)
            errors = np.where(designer.is_used, here - designer.targets(prefilter), np.nan)
            steps, variances = measure(errors[:used], slopes[:, :used], self._blocks)
            nats = 0.0
            for index, step, variance in zip(free, steps.T, variances.T):
                before = courses[index].values
                courses[index] = smooth(self._times, before + step, variance, index >= PHASE)
                nats += np.sum((courses[index].values - before) ** 2 / variance) / 2
            if nats < _SETTLED_NATS * used:
                break
        return courses

    def _filtered(
        self, designer: FilterDesigner, prefilter: Prefilter, courses: list[Course], steps: Array
    ) -> Array:
        return designer.filtered(prefilter, self.read(courses, steps))

    def _first_phases(self, courses: list[Course]) -> Course:
        """From each block's correlation at the peak: the filter needs the phase to be near."""
        products = np.nan_to_num(self.read(courses)[:: self._rate]) * whiten(self._points).conj()
        sums = products[: self._blocks * self._length].reshape(self._blocks, -1).sum(axis=1)
        phases = np.unwrap(np.angle(sums))
        variances = self._length / (2 * abs(sums) ** 2 + 1e-9)
        return smooth(self._times, courses[PHASE].values + phases - phases[0], variances, True)


def _has_signal(samples: Array, symbols: Array, sps: float) -> bool:
    head = samples[: int(len(symbols) * sps)]
    finite = head[np.isfinite(head)]
    return len(finite) >= 32 * sps and bool((finite != finite[0]).any() and np.ptp(symbols))


def _levels(samples: Array, sps: float) -> Synchronization:
    finite = samples[np.isfinite(samples)]
    fenced = robust.fence(finite)
    centre, scale = fenced.mean().item(), float(fenced.std()) or float(robust.widen(finite).std())
    sizes = abs(as_samples(finite - centre).view(np.float32)) / scale
    return Synchronization(
        sps, centre, scale, float(np.clip(1.5 * np.quantile(sizes, 0.995), 2, 6))
    )
