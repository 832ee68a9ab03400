"""A start with no training sequence: a blind linear equalizer's decisions stand in for one.

The clock comes from the spectral line of the samples' power (Oerder and Meyr, IEEE Trans.
Communications 36(5), 1988). The equalizer is Shalvi and Weinstein's super-exponential one (IEEE
Trans. Information Theory 39(2), 1993), and the carrier comes from the power of its output that
removes the modulation (Viterbi and Viterbi, the same journal 29(4), 1983).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..dsp.buffer import SampleBuffer
from ..dsp.response import Response, response_of
from ..dsp.smoothing import smooth
from ..likelihoods import robust
from .fitting import conditioned
from .grid import Grid
from .link import symmetry
from .stages import Synchronization

WINDOW = 1024  # Symbols that one attempt looks at. Fewer would not open the eye of 16-QAM.

_FEWEST = 96
_CHUNK = 16  # Symbols over which the power is measured, to find where a burst is.
_SIDE = 7  # The equalizer's taps on each side of its centre, in symbols.
_ROUNDS, _DECISION_ROUNDS = 8, 3
# The widths over which the carrier's phase may be smoothed, as parts of what a weak signal needs.
_WIDTHS = np.array([0.025, 0.08, 0.3])
_MAX_CARRIER_OFFSET, _MAX_CLOCK_OFFSET = 0.1, 0.004  # Of the baud.
_SIGMAS = 2.5  # By which the kurtosis must be under that of noise, for an attempt to be worth it.
_CLEAR_FALL = 3.5  # Standard deviations by which the kurtosis must fall where a signal starts.
_CLEAR_LINE = 12.0  # Times the power around it, for the clock's line to be believed.
_TONE = 0.95  # A chunk that correlates this well with itself a symbol later is a bare carrier.


class BlindStart(NamedTuple):
    settings: Synchronization  # Its `start` is the time of the first symbol that was looked at.
    response: Response  # In the samples that those settings condition.
    samples: SampleBuffer  # The grid's, with the carrier's early wander taken out.


def find_signal(grid: Grid, first: int, last: int) -> tuple[int, int]:
    """The times at which the first loud, modulated stretch starts and ends. They may be equal."""
    chunks = (last - first) // _CHUNK
    if chunks * _CHUNK < _FEWEST:
        return first, first
    samples = np.nan_to_num(robust.widen(grid.read(first, chunks * _CHUNK)), posinf=0, neginf=0)
    samples = samples.reshape(chunks, _CHUNK, -1)
    powers = abs(samples - samples.mean(axis=(1, 2), keepdims=True)) ** 2
    levels = np.sort(powers.reshape(chunks, -1))[:, powers[0].size * 3 // 4]
    steps = samples - samples.mean()
    turns = abs(np.sum(steps[:, 1:] * steps[:, :-1].conj(), axis=(1, 2)))
    is_tone = turns > _TONE * np.sum(abs(steps[:, 1:]) ** 2, axis=(1, 2))
    is_loud = (levels > np.sort(levels * ~is_tone)[-_FEWEST // _CHUNK] / 6) & ~is_tone
    is_loud = ndimage.binary_closing(np.pad(is_loud, 2, "edge"), np.ones(3))[2:-2]
    is_start = sliding_window_view(np.pad(is_loud, (0, 3), "edge"), 4).all(axis=1)
    start = int(is_start.argmax())
    stop = start + int(np.append(is_loud[start:], False).argmin()) * bool(is_start.any())
    # Behind an AGC, noise is as loud as the signal. It then ends where the kurtosis falls.
    powers = abs(steps[start:stop].reshape(-1, powers[0].size)) ** 2
    kurtoses = np.minimum(np.mean(powers**2, axis=1) / (powers.mean(axis=1) ** 2 + 1e-60), 3)
    if (count := len(kurtoses)) > _FEWEST // _CHUNK:
        before = np.arange(1, count)
        falls = np.cumsum(kurtoses - kurtoses.mean())[:-1] / np.sqrt(before * (1 - before / count))
        start += (int(falls.argmax()) + 1) * bool(falls.max() > _CLEAR_FALL * kurtoses.std())
    return first + start * _CHUNK, first + stop * _CHUNK


def start_blindly(
    grid: Grid, first: int, last: int, constellation: Constellation
) -> BlindStart | str:
    """For the signal between these times. If there is no start, says what the samples look like.

    Of the rotations that the constellation allows, it takes the one that turns the input least.
    """
    samples = robust.widen(grid.read(first, last - first)).ravel()
    samples = samples[np.isfinite(samples)]
    if len(samples) < _FEWEST * grid.rate or not (scale := robust.fence(samples).std()) > 0:
        return "the input is silent, or a bare carrier"
    centre = samples[abs(samples - np.median(samples.real)) < 8 * scale].mean()
    settings = Synchronization(grid.rate, centre.item(), scale, 3.0, first)
    samples = np.nan_to_num(conditioned(grid.buffer, settings, last - first))
    inside = samples[_CHUNK:-_CHUNK].ravel()
    power = np.mean(abs(inside) ** 2) + 1e-30
    gaussian = 2 + abs(np.mean(inside**2) / power) ** 2
    if np.mean(abs(inside) ** 4) / power**2 > gaussian - _SIGMAS * 2 / math.sqrt(len(inside)):
        return "the input looks like noise, or has echoes too strong for a blind start"
    if grid.rate == 2:
        delay, offset = _clock(samples.ravel())
        settings = replace(settings, start=first + delay, clock_offset=offset)
        samples = np.nan_to_num(conditioned(grid.buffer, settings, last - first))

    centred = Constellation.of(constellation.points - constellation.points.mean())
    _, phases, frequency, symbols = min(_trials(samples, centred), key=lambda trial: trial[0])
    turns = phases[:, None] + frequency * np.arange(grid.rate) / grid.rate
    samples = samples * np.exp(-1j * turns) if np.iscomplexobj(samples) else samples
    skip = _CHUNK if len(symbols) > 2 * _FEWEST else 0  # A burst may start within a chunk.
    response = response_of(samples[skip:], constellation.points[symbols[skip:]], constellation)
    if response is None or len(np.unique(symbols)) < 2:
        return "the bursts are too short for a blind start"
    steadied = grid.buffer
    if np.iscomplexobj(samples):
        wanted, frequency = _steady_phases(phases)
        steadied, phases = _turned(grid, settings, wanted - phases), wanted
    step = math.tau / symmetry(centred)
    main = response.taps[response.arrival - response.first, 0] * np.exp(1j * phases[0])
    turn = np.exp(-1j * step * round(np.angle(main) / step))
    taps = response.taps * (turn if np.iscomplexobj(samples) else turn.real)
    start = settings.start + response.arrival
    phase = float(phases[0] + frequency * response.arrival)
    settings = replace(settings, start=start, phase=phase, frequency=frequency, limit=math.inf)
    response = response._replace(first=response.first - response.arrival, taps=taps)
    return BlindStart(settings, response, steadied)


def _steady_phases(phases: Array) -> tuple[Array, float]:
    """A carrier that starts steady and ends on these phases; and the frequency at which it starts.

    A transmitter that keys up, or an FLL that pulls in, sweeps faster than a loop can follow. The
    wander comes back by degrees, so that the loop is as quick as it must be when the window ends.
    """
    frequencies, progress = np.gradient(phases), np.arange(len(phases)) / len(phases)
    frequency = float(frequencies[len(phases) // 2 :].mean())
    steady = np.cumsum(frequency + (frequencies - frequency) * progress**2)
    return steady + (phases[-1] - steady[-1]), frequency


def _turned(grid: Grid, settings: Synchronization, angles: Array) -> SampleBuffer:
    """A copy of the grid's samples, turned about their centre by an angle for each symbol."""
    turned = grid.snapshot().buffer
    held = turned.excerpt(0, math.ceil((settings.start + len(angles)) * grid.rate))
    times = np.arange(held.start, held.end) / grid.rate - settings.start
    turns = np.exp(1j * np.interp(times / (1 + settings.clock_offset), range(len(angles)), angles))
    with np.errstate(over="ignore", invalid="ignore"):
        samples = held.samples[0] + 1j * held.samples[1] - settings.centre
        samples = samples * turns + settings.centre
        held.samples[:] = samples.real, samples.imag
    return turned


def _clock(samples: Array) -> tuple[float, float]:
    """The first symbol's delay and the clock offset, from two samples a symbol, or zeros."""
    powers, count = abs(signal.resample(samples, 2 * len(samples))) ** 2, len(samples) // 2
    by_symbol = (powers - powers.mean()).reshape(count, 4) @ [1, -1j, -1, 1j]
    spectrum, offsets = fft.fft(by_symbol, 16 * WINDOW), fft.fftfreq(16 * WINDOW)
    peak = np.argmax(abs(spectrum) * (abs(offsets) <= _MAX_CLOCK_OFFSET))
    floor = np.median(abs(spectrum[abs(offsets) < 0.05]) ** 2) / math.log(2)
    if abs(spectrum[peak]) ** 2 < _CLEAR_LINE * floor:
        return 0.0, 0.0
    peak *= abs(spectrum[peak]) ** 2 > abs(spectrum[0]) ** 2 + 3 * floor  # Or else it is chance.
    return -np.angle(spectrum[peak]) / math.tau, -offsets[peak]


def _trials(
    samples: Array, constellation: Constellation
) -> list[tuple[float, Array, float, Array]]:
    """`_decide`'s results, for the samples as they are and behind the blind equalizer."""
    rate = samples.shape[1]
    padded = np.pad(samples.ravel(), _SIDE * rate)
    windows = sliding_window_view(padded, (2 * _SIDE + 1) * rate)[::rate]
    gram = windows.conj().T @ windows
    solver = np.linalg.solve(gram + 1e-3 * gram[0, 0] * np.eye(len(gram)), windows.conj().T)
    output = unequalized = min(map(_unit, samples.T), key=lambda one: np.mean(abs(one) ** 4))
    for _ in range(_ROUNDS):
        cumulants = output * (abs(output) ** 2 - 2) - np.mean(output**2) * output.conj()
        output = _unit(windows @ (solver @ cumulants))
    return [_decide(one, windows, solver, constellation) for one in (unequalized, output)]


def _unit(values: Array) -> Array:
    return values / np.sqrt(np.mean(abs(values) ** 2) + 1e-30)


def _decide(
    output: Array, windows: Array, solver: Array, constellation: Constellation
) -> tuple[float, Array, float, Array]:
    """After rounds on decisions: the error, the carrier's phases and frequency, the symbols."""
    points, order, count = _unit(constellation.points), symmetry(constellation), len(output)
    frequency, phases, is_complex = 0.0, np.zeros(count), np.iscomplexobj(output)
    # Dense constellations have a weaker line, which takes longer to measure.
    length = 32 * order * np.mean(abs(points) ** (2 * order)) / abs(np.mean(points**order)) ** 2

    def smooth_angle(values: Array) -> Array:
        return np.unwrap(np.angle(smooth(values, length * _WIDTHS)))

    if is_complex:
        bare = output**order / np.mean(points**order)
        spectrum, offsets = fft.fft(bare, 16 * WINDOW), fft.fftfreq(16 * WINDOW) / order
        peak = np.argmax(abs(spectrum) * (abs(offsets) < _MAX_CARRIER_OFFSET))
        frequency = math.tau * offsets[peak]
        phases = frequency * np.arange(count)
        phases += smooth_angle(bare * np.exp(-1j * order * phases)) / order
    for _ in range(_DECISION_ROUNDS):
        carrier = np.exp(1j * phases) if is_complex else 1
        symbols = abs((output / carrier)[:, None] - points).argmin(axis=1)
        output = _unit(windows @ (solver @ (points[symbols] * carrier)))
        if is_complex:
            phases += smooth_angle(output / carrier * points[symbols].conj())
    return float(np.mean(abs(output / carrier - points[symbols]) ** 2)), phases, frequency, symbols
