"""Data-aided synchronization on long pilots: their delay, clock, carrier, gain and DC.

A correlation finds them. The core then runs through them with every symbol known, behind a short
filter, and its loops take out whatever drifts.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from ..base.arrays import Array, as_samples
from ..base.constellation import Constellation
from ..likelihoods import robust
from ..likelihoods.alignment import MAX_DELAY
from .core import DC_I, DC_Q, GAIN, PHASE, TIMING, VALUE, step
from .design import load
from .fitting import conditioned, model_of
from .grid import Grid
from .least_squares import Regression, Shape, folds_of
from .link import settle
from .model import Model
from .stages import MAX_CLOCK_OFFSET, Synchronization

MARGIN = MAX_DELAY + 256  # Symbols that the samples must have before and after the pilots.

_SEGMENT = 256  # Symbols correlated at a time. The clock must drift by less than one in them.
_FIRST_SEGMENTS = 4
_MAX_CLOCK_OFFSET = 2e-3
_MAX_CARRIER_OFFSET = 0.25  # Cycles a symbol. More would not pass the decimator.
_NEAR = 32  # Symbols of delay that the costly carrier search tries first.
_FALSE_ALARMS = 1e-5  # The chance that unrelated symbols are found somewhere.
_WHITENING_LAGS = 32
_FIRST_FITTED = 512  # Pilots.
_STRIDE = 128  # Symbols between readings of the loops.
_WORTH_FOLLOWING = 0.006  # Nats a symbol that the loops must save. Less causes next to no errors.
_JITTER = 16  # Readings of the timing whose mean is the clock's line. One alone may have jittered.
_NEAR_LINE = 0.25  # Symbols or radians. The loops pull in from so near, and jitter may go as far.
_STEADY = 0.04  # The same: the wander that is assumed where too few readings show it.
_SLOPE_OVER_WANDER = 6.0  # Wander alone seems to have a slope of up to 4 of its RMS values.


class CoarseSync(NamedTuple):
    """Symbol t peaks at time `t + delay + clock_offset * t`, to about a quarter of a symbol."""

    delay: float
    clock_offset: float
    frequency: float  # Radians a symbol.
    strength: float  # The squared normalised correlation: from 0 to 1.


class Synchronized(NamedTuple):
    settings: Synchronization
    samples: Array  # The pilots', conditioned: shape (N, rate), with each symbol's peak first.
    values: Array  # The pilots, with decisions in their holes.
    drifts: bool  # Whether anything drifts, or the carrier has an offset.


def find_pilots(
    grid: Grid, values: Array, constellation: Constellation, near: int = 0
) -> CoarseSync | None:
    """Where these points lie, counted from time `near`. NaN is unknown. None if they do not."""
    if not (settings := _levels(grid, near, len(values))):
        return None
    points = np.nan_to_num(values - constellation.points.mean())
    if not points.std() > 1e-6 * constellation.power**0.5:
        return None
    around = grid.read(near - MARGIN, len(values) + 2 * MARGIN).ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        around = np.nan_to_num((around - settings.centre) / settings.scale)
    around[abs(around) > 2 * settings.limit] = 0
    return _correlate(around, grid.rate, points, folds_of(values)[1])


def synchronize(
    grid: Grid, values: Array, constellation: Constellation, near: int = 0, limit: bool = True
) -> Synchronized | None:
    """Find the pilots as `find_pilots` does, and follow them. `limit` cuts impulses out."""
    count, coarse = len(values), find_pilots(grid, values, constellation, near)
    if coarse is None or (levels := _levels(grid, near, count)) is None:
        return None
    start, clock_offset, frequency = near + coarse.delay, coarse.clock_offset, coarse.frequency
    settings = replace(levels, start=start, clock_offset=clock_offset, frequency=frequency)
    reach = int(np.clip(min(count / 16, folds_of(values)[1] / 8) / grid.rate, 1, 6))
    shape = Shape(reach, reach, min(reach, 4), constellation.is_complex)

    def regress(samples: Array) -> Regression:
        regression = Regression(samples, filled[: len(samples)], constellation, shape)
        regression.drop_outliers(shape)
        return regression

    # The first filter rests on too few pilots for anything to have drifted.
    samples, filled = conditioned(grid.buffer, settings, count), values
    is_useful = np.isfinite(values + samples[:, 0]) & (samples[:, 0] != np.roll(samples[:, 0], 1))
    samples = samples[: np.searchsorted(np.cumsum(is_useful), _FIRST_FITTED) + 1]
    for _ in range(2):
        finite = samples[np.isfinite(samples)]
        if len(finite) < 2 or not (fenced := robust.fence(finite)).std() > 0:
            return None
        samples = as_samples((samples - fenced.mean() * (not settings.frequency)) / fenced.std())
        model = model_of(regress(samples), shape, settings, 16 if np.isnan(values).any() else 1)
        samples, filled, path = _follow(grid, model, values)
        settings = _straightened(settings, path, count)
    # Each kind of drift must save clearly more than chance would, and wander something worthwhile.
    still = replace(settings, phase=0.0, next_phase=0.0, frequency=0.0, clock_offset=0.0)
    middle = settings.start + settings.clock_offset * count / 2
    still = replace(still, start=middle, next_start=middle)
    options = [conditioned(grid.buffer, one, count) for one in (still, settings)]
    errors = [regress(one).errors(shape) for one in (*options, samples)]
    is_sloped = _saves(errors[0], errors[1], 0)
    wanders = _saves(errors[is_sloped], errors[2], _WORTH_FOLLOWING)
    settings = settings if is_sloped or wanders else still
    settings = settings if limit else replace(settings, limit=math.inf)
    if not wanders:
        samples = conditioned(grid.buffer, settings, count)
    elif not limit:
        samples = _follow(grid, replace(model, synchronization=settings), values)[0]
    return Synchronized(settings, samples, filled, wanders or bool(settings.frequency))


def _saves(errors: Array, others: Array, nats: float) -> bool:
    """Whether the `others` are smaller, beyond chance and by this much a symbol, impulses aside."""
    powers = abs(np.array([errors, others])[:, np.isfinite(errors + others)].astype(complex)) ** 2
    costs = 2 * np.log1p(powers / (5 * np.median(powers[1]) + 1e-30))
    savings = costs[0] - costs[1]
    return bool(savings.mean() > max(nats, 3 * savings.std() / math.sqrt(len(savings))))


def _levels(grid: Grid, near: int, count: int) -> Synchronization | None:
    """The mean, RMS value and limit of the samples from time `near` on. None if there are none."""
    samples = grid.read(near, count).ravel()
    finite = samples[np.isfinite(samples)]
    if len(finite) < 32 * grid.rate or (finite == finite[0]).all():
        return None
    fenced = robust.fence(finite)
    centre, scale = fenced.mean().item(), float(fenced.std()) or float(robust.widen(finite).std())
    sizes = abs(as_samples(finite - centre).view(np.float32)) / scale
    limit = float(np.clip(1.5 * np.quantile(sizes, 0.995), 2, 6))
    return Synchronization(grid.rate, centre, scale, limit)


def _follow(grid: Grid, model: Model, values: Array) -> tuple[Array, Array, Array]:
    """The conditioned samples, the symbols known or decided, and the loops at each `_STRIDE`.

    The taps stand still, or they would take on a part of the drift.
    """
    loaded = load(model)
    assert loaded
    design, known = loaded.design._replace(adapts_taps=False), values.astype(np.complex64)
    state = settle(grid.buffer, design, loaded.state._replace(rate_age=512.0), known)[1]
    pieces, symbols, path = [], [], []
    for first in range(0, len(known), _STRIDE):
        block = step(grid.buffer, min(_STRIDE, len(known) - first), design, state, known[first:])
        state = block.state
        pieces.append(block.conditioned[block.own])
        symbols.append(block.track.symbols[block.own])
        path.append(state.moved(_STRIDE - block.length).loops[VALUE])
    samples = np.concatenate(pieces)
    decided = model.trellis.constellation.points[np.concatenate(symbols)]
    filled = np.where(np.isnan(values), decided, values)
    return samples if design.axes == 2 else samples.real, filled, np.array(path)


def _straightened(settings: Synchronization, path: Array, count: int) -> Synchronization:
    """With the mean levels of the loops' path, and lines through its phase and timing."""
    times = _STRIDE * np.arange(1.0, len(path) + 1)

    def line(values: Array, rate: float, ends: int) -> tuple[float, float, float]:
        """The values at the start and the end, and the rate: zero unless it is clear.

        They are the line's own, unless the `ends` first or last values have wandered off it.
        """
        rate = float(np.polyfit(times, values, 1)[0]) if len(times) > 2 else rate
        wander = (values - rate * times).std() if len(times) > 2 else _STEADY
        rate *= abs(rate) * count > _SLOPE_OVER_WANDER * max(wander, _STEADY / 10)
        level = values - rate * times
        own = np.array([level[:ends].mean(), level[-ends:].mean()])
        first, last = np.where(abs(own - level.mean()) < _NEAR_LINE, level.mean(), own).tolist()
        return first, last + rate * count, rate

    phase, next_phase, frequency = line(path[:, PHASE], settings.frequency, 1)
    start, next_start, clock_offset = line(path[:, TIMING] - times, settings.clock_offset, _JITTER)
    gain, real, imag = np.median(path[:, [GAIN, DC_I, DC_Q]], axis=0)
    return replace(
        settings,
        centre=complex(real, imag) if isinstance(settings.centre, complex) else float(real),
        scale=math.exp(gain),
        start=start,
        clock_offset=float(np.clip(clock_offset, -MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET)),
        phase=phase,
        frequency=frequency,
        next_start=next_start,
        next_phase=next_phase,
    )


def _correlate(samples: Array, rate: int, points: Array, period: int) -> CoarseSync | None:
    """None if the points are nowhere in the samples.

    Args:
        samples: Finite, of zero mean and unit power, `rate` a symbol, from time `-MARGIN` on.
        rate: 1 or 2.
        points: Shape (N,).
        period: That of the pilots' pattern. Of its repeats, the nearest to no delay is taken.
    """
    points, furthest = _whitened(points), min(len(points) // 2, MAX_DELAY - 1)
    if not np.iscomplexobj(samples):
        return _find_timing(samples, rate, points, period, furthest, 0.0)
    best = None
    for reach in (min(_NEAR, furthest), furthest):
        frequency = _find_frequency(samples, rate, points, reach)
        turned = samples * np.exp(-1j * frequency / rate * np.arange(len(samples)))
        best = _find_timing(turned, rate, points, period, furthest, frequency)
        if best:
            break
    return best


def _whitened(points: Array) -> Array:
    """Divided by their smoothed spectrum, so that coded symbols correlate with no sidelobes."""
    size, lags = fft.next_fast_len(len(points) + 256), min(_WHITENING_LAGS, len(points) // 32)
    spectrum = fft.fft(points - points.mean(), size)
    distances = np.minimum(np.arange(size), size - np.arange(size))
    powers = fft.fft(fft.ifft(abs(spectrum) ** 2) * (1 - distances / (lags + 1)).clip(0)).real
    white = fft.ifft(spectrum / (powers + 0.1 * powers.mean()))[: len(points)]
    return (white if np.iscomplexobj(points) else white.real) / white.std()


def _find_frequency(samples: Array, rate: int, points: Array, reach: int) -> float:
    """The peak of the ambiguity function over delay and frequency."""
    head = points[: 2 * _SEGMENT].conj().astype(np.complex64)
    windows = sliding_window_view(samples, rate * len(head))[:, ::rate]
    near = windows[rate * (MARGIN - reach) : rate * (MARGIN + reach) + 1]
    frequencies = fft.fftfreq(4 * len(head))
    pieces = (near[start : start + 256] * head for start in range(0, len(near), 256))
    peaks = np.max([abs(fft.fft(one, len(frequencies))).max(axis=0) for one in pieces], axis=0)
    peaks[abs(frequencies) > _MAX_CARRIER_OFFSET] = 0
    return math.tau * float(frequencies[peaks.argmax()])


def _find_timing(
    samples: Array, rate: int, points: Array, period: int, furthest: int, frequency: float
) -> CoarseSync | None:
    length = min(_SEGMENT, len(points))
    segments = len(points) // length
    first = min(segments, _FIRST_SEGMENTS)
    powers = _segment_powers(samples, rate, points[: first * length], length, -furthest, furthest)
    totals, freedom = powers.sum(axis=0), first * robust.axes(samples) / 2
    # The chance level is measured, since it depends on the spectra of both.
    chance = max(
        np.median(totals) / special.gammainccinv(freedom, 0.5), 0.5 * first / freedom / length
    )
    trials = len(totals) * (length if np.iscomplexobj(samples) else 1)
    if totals.max() < chance * special.gammainccinv(freedom, _FALSE_ALARMS / trials):
        return None
    delay = totals.argmax() / rate - furthest
    if period < len(points):
        delay = (delay + period // 2) % period - period // 2
    strength = float(totals.max() / first)
    if rate == 1 or segments < 2:
        return CoarseSync(delay, 0.0, frequency, strength)

    # The straight line through all the segments that gathers the most power.
    reach = int(_MAX_CLOCK_OFFSET * len(points)) + 5
    low = int(delay) - reach
    powers = _segment_powers(
        samples, rate, points[: segments * length], length, low, low + 2 * reach
    )
    steps = int(4 * _MAX_CLOCK_OFFSET * len(points))
    clocks = np.array(sorted(np.arange(-steps, steps + 1) / (4 * len(points)), key=abs))
    delays, times = delay + np.arange(-8, 9) / 4, (np.arange(segments) + 0.5) * length
    lags = np.arange(powers.shape[1]) / rate + low
    sums = sum(
        np.interp(delays + clocks[:, None] * time, lags, row) for time, row in zip(times, powers)
    )
    clock, start = np.unravel_index(np.argmax(sums), np.shape(sums))
    return CoarseSync(float(delays[start]), float(clocks[clock]), frequency, strength)


def _segment_powers(
    samples: Array, rate: int, points: Array, length: int, low: int, high: int
) -> Array:
    """Each segment's squared correlation at delays `low` to `high`: shape (segments, delays)."""
    width = rate * (high - low + length)
    spaced = np.zeros((len(points) // length, rate * length), points.dtype)
    spaced[:, ::rate] = points.reshape(-1, length)
    windows = sliding_window_view(samples, width)[rate * (MARGIN + low) :: rate * length]
    size = fft.next_fast_len(width)
    sums = fft.ifft(fft.fft(windows[: len(spaced)], size) * fft.fft(spaced, size).conj())
    return abs(sums[:, : rate * (high - low) + 1] / length) ** 2
