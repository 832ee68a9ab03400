"""Finding the gain, DC, carrier and timing blindly: at a stream's start, and after a jump."""

from itertools import product

import numpy as np

from ...base.arrays import Array
from .. import robust
from ..stages.drift import DC_I, DC_Q, GAIN, PHASE, TIMING, Drift, unit_step
from .fit import PROBE
from .path import SignalPath, Window

LOOK_AHEAD = 1024  # Symbols.

# For the gain, the DC offsets, the phase and the timing: beyond this a step is not to be trusted.
_LONGEST_STEPS = np.array([0.25, 0.5, 0.5, 0.4, 0.2])
_JUDGED = 384  # Symbols on which a trial is refined and judged. More could span a second jump.
_ROUNDS = 4
_FINALISTS = 2
_CLEAR_WIN = 0.85  # Of the misfit. Nearer to one, chance could slip the timing or the phase.
_DENSE_ORDER = 8  # From this many points on, the searches must be finer.


def acquire(path: SignalPath, expected: Drift, first: int, levels: bool = True) -> Window | None:
    """The drift that fits best from symbol `first` on, by ever wider searches.

    The timing stays within half a symbol of `expected`, and the phase within the constellation's
    symmetry. `levels` says whether the gain, the DC and the rates may move. None means that
    there is no steady signal to go by.
    """
    expected = expected.at(first).level()
    blinds = (_by_level(path, expected, first, count) for count in (LOOK_AHEAD, _JUDGED))
    if (blind := next(filter(None, blinds), None)) is None:
        return None
    best = _refine(path, expected, first, levels)
    is_dense = path.fit.trellis.order >= _DENSE_ORDER * (1 + 3 * path.fit.is_complex)
    searches = [lambda: _near_levels(blind, is_dense)] * levels
    if PHASE in path.free or TIMING in path.free:
        searches.append(lambda: _phases_and_timings(path, [expected, blind][: 1 + levels]))
    if levels and PHASE in path.free:
        searches.append(lambda: _phases_and_timings(path, [_by_frequency(path, blind, first)]))
    for search in searches:
        # A fit may seem good where the noise is as wide as the gaps between symbols.
        if best.misfit < min(path.fit.lost_level - 0.6, 1.15):
            break
        for finalist in _best_of(path, search(), first, _FINALISTS):
            if is_dense and levels:
                finalist = _best_of(path, _near_levels(finalist, True), first, 1)[0]
            trial = _refine(path, finalist, first, levels)
            best = trial if trial.misfit < _CLEAR_WIN * best.misfit else best
    return best


def resolve(path: SignalPath, found: Drift, delay: int) -> Drift:
    """Of the timings a symbol apart and the phases that look alike, the likeliest at the start.

    A stream that starts with the pilots is known by them. Any other is taken to start as the pilots
    did or where they ended, whichever is nearer.
    """
    settings, found = path.settings, found.at(0)
    periods = unit_step(TIMING, 1) + unit_step(PHASE, 2 * np.pi / symmetry(path))
    free = np.isin(np.arange(len(periods)), path.free) * (periods > 0)

    def nearest(after_pilots: bool) -> tuple[float, Drift]:
        turns = (settings.drift(after_pilots).values - found.values) / (periods + (periods == 0))
        whole = np.round(turns) * (periods > 0)
        return float(np.sum(free * (turns - whole) ** 2)), found.plus(whole * periods)

    known = settings.first_symbols[max(-delay, 0) :]
    for turn in range(symmetry(path) if PHASE in path.free and len(known) >= 32 else 1):
        trial = nearest(False)[1].plus(turn * unit_step(PHASE, periods[PHASE]))
        if (
            len(known) >= 32
            and np.mean(path.window(trial, max(delay, 0), len(known)).symbols == known) > 0.8
        ):
            return trial
    (start_distance, start), (next_distance, following) = nearest(False), nearest(True)
    return following if next_distance < min(start_distance + 0.005, 0.04) else start


def symmetry(path: SignalPath) -> int:
    """The number of carrier phases at which the signal looks the same."""
    points = path.fit.trellis.constellation.points
    points = points - points.mean()

    def is_symmetric(order: int) -> bool:
        turned = points * np.exp(2j * np.pi / order)
        return bool(abs(turned[:, None] - points).min(axis=1).max() < 0.01 * points.std())

    order = next(order for order in (16, 8, 4, 3, 2, 1) if is_symmetric(order))
    if path.prefilter and path.prefilter.inputs.is_wide:
        direct, mirrored = path.prefilter.weights[: 2 * path.prefilter.inputs.taps].reshape(2, -1)
        if np.linalg.norm(mirrored) > 0.1 * np.linalg.norm(direct):
            return 2 - order % 2
    return order


def limited_steps(path: SignalPath, steps: Array, drift: Drift) -> Array:
    """The free parameters' steps as all five, each within what one linear step can tell."""
    longest, full = _LONGEST_STEPS.copy(), np.zeros(len(_LONGEST_STEPS))
    longest[[DC_I, DC_Q]] *= np.exp(drift.values[GAIN])
    full[path.free] = np.nan_to_num(steps)
    return full.clip(-longest, longest)


def _refine(path: SignalPath, drift: Drift, first: int, levels: bool) -> Window:
    """Gauss-Newton on the decisions. The rates move only if they clearly must."""
    window = path.window(drift.at(first + _JUDGED // 2), first, _JUDGED)
    # A clock's rate does not jump, and a false one would soon slip a symbol.
    sloping = [
        k for k, one in enumerate(path.free) if one == PHASE or (one == TIMING and not first)
    ]
    for _ in range(_ROUNDS if window.misfit < np.inf else 0):
        slopes, times = path.slopes(window), np.arange(_JUDGED) - _JUDGED // 2
        steps, variances = path.measure(window, np.vstack([slopes, slopes[sloping] * times]))
        is_clear, rates = steps**2 > 16 * variances, window.drift.rates.copy()
        for place, index in enumerate(sloping, len(slopes)):
            rates[path.free[index]] += levels * is_clear[place] * steps[place].clip(-1e-3, 1e-3)
        moves = limited_steps(path, steps[: len(slopes)], window.drift)
        if not levels:
            moves[path.free] *= is_clear[: len(slopes)]
            moves[:PHASE] = 0
        trial = path.window(window.drift.plus(moves)._replace(rates=rates), first, _JUDGED)
        if not trial.misfit < 1.02 * window.misfit:
            break
        window = trial
        if not is_clear.any():
            break
    return window


def _best_of(path: SignalPath, trials: list[Drift], first: int, count: int) -> list[Drift]:
    length = PROBE * (1 + (path.fit.lost_level < 1.8))
    misfits = path.fit.probe(np.array([path.outputs(one, first, length) for one in trials]))
    return [trials[index] for index in np.argsort(misfits)[:count]]


def _by_level(path: SignalPath, drift: Drift, first: int, count: int) -> Drift | None:
    """The gain and DC that give the samples the pilots' mean and power, if they are steady."""
    mask = unit_step(TIMING, 1)
    timing_only = Drift(mask * drift.values, mask * drift.rates, drift.symbol)
    samples = path.reader.read(timing_only, first, count, np.inf)
    samples = samples[np.isfinite(samples)]
    if len(samples) < PROBE // 4 or not (fenced := robust.fence(samples)).std() > 1e-12:
        return None
    values = drift.values.copy()
    values[[GAIN, DC_I, DC_Q]] = np.log(fenced.std()), fenced.mean().real, fenced.mean().imag
    blind = drift._replace(values=values)
    return blind if path.is_even(blind, first, count) else None


def _near_levels(drift: Drift, is_dense: bool) -> list[Drift]:
    """A blind estimate is a few percent off, which is a whole level of a dense constellation."""
    steps = (0, -0.03, 0.03, -0.06, 0.06) if is_dense else (0,)
    offset = unit_step(DC_I, 1.5 * np.exp(drift.values[GAIN]))
    return [drift.plus(unit_step(GAIN, gain) + dc * offset) for gain, dc in product(steps, steps)]


def _phases_and_timings(path: SignalPath, starts: list[Drift]) -> list[Drift]:
    def around(parameter: int, count: int, period: float) -> list[Array]:
        count = count if parameter in path.free else 1
        return [unit_step(parameter, one) for one in period * np.fft.fftfreq(count)]

    count, order = 7 if path.fit.trellis.order < _DENSE_ORDER else 13, symmetry(path)
    phases = around(PHASE, max(count * 4 // order, 3), 2 * np.pi / order)
    return [one.plus(a + b) for one, a, b in product(starts, phases, around(TIMING, count, 1))]


def _by_frequency(path: SignalPath, drift: Drift, first: int) -> Drift:
    """The carrier offset, from the spectral line of the samples' M-th power."""
    order, outputs = symmetry(path), path.linear(drift, first, LOOK_AHEAD) - path.fit.centre
    with np.errstate(over="ignore", invalid="ignore"):
        outputs = np.where(abs(outputs) < 4 * path.fit.power**0.5, outputs / path.fit.power**0.5, 0)
    spectrum = abs(np.fft.fft(outputs**order, 8 * LOOK_AHEAD))
    offset = 2 * np.pi * np.fft.fftfreq(len(spectrum))[spectrum.argmax()] / order
    return drift._replace(rates=drift.rates + unit_step(PHASE, offset))
