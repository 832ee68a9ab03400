"""The adaptive receiver: samples and known symbols in, decisions and the next state out.

    samples -> conditioning -> prefilter -> search <- likelihood
               clock, carrier,                |
               gain and DC                    v
                    ^---------- loops <--- known symbols, or decisions

`step` takes a block of symbols round this loop, in one kernel and eight symbols at a time. `_loop`
is the loop, and the functions below it are its parts in the order in which a sample meets them. The
search is `trellis.per_survivor`.

Each loop is the LMS algorithm on the best survivor's errors. It sets its own step size, raising it
while its corrections keep one direction and lowering it while they alternate (Kesten, Annals of
Mathematical Statistics 29(1), 1958).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.complex_math import phasors, power_of, product
from ..base.jit import inlined, kernel, subkernel
from ..base.simd import (
    FORBIDDEN,
    WIDTH,
    lanes,
    lesser,
    load,
    spread,
    square_root,
    store,
    total_of,
    where_less,
)
from ..dsp.buffer import SampleBuffer
from ..trellis import per_survivor
from ..trellis.per_survivor import Paths, SurvivorSearch

# The loops. The gain is a natural logarithm, the DC is in the samples' units, the phase is in
# radians, and the timing is the time of the next symbol, in nominal symbols.
# The lag is how far the timing is from the straight line that a symbol clock keeps to.
# The order matters: the loops from `PHASE` on have a rate.
GAIN, DC_I, DC_Q, PHASE, TIMING, PREFILTER, ECHOES, LAG = range(8)
# What each has: its value, its change in each symbol, its step size, and its recent corrections.
VALUE, RATE, STEP, TREND = range(4)
_JITTER, _MOVES = (
    STEP,
    TREND,
)  # The lag has these instead: the timing's recent moves, and their power.

# The planes of samples. The third is one for a missing sample, and up to 0.99 for one that the
# blanker has cut. The fourth serves the products.
REAL, IMAG, MISSING, ONES = range(4)
# The prefilter's outputs have three planes more: their reliability, and the mirror image's parts.
_RELIABILITY, _MIRROR_REAL, _MIRROR_IMAG = range(2, 5)
_COUNTS = 2  # The errors' third plane: one where they count, and otherwise zero.

TILE = WIDTH  # Symbols that are conditioned and filtered at a time, and between the loops' steps.
LOOP_DELAY = 4  # Symbols that the loops wait for a surer decision. More would make them ring.
WARM_UP = 2 * TILE + LOOP_DELAY  # Symbols searched before a block, where its past is unknown.
_FIRST_TIMED = -WARM_UP - LOOP_DELAY  # The first symbol that the prefilter is centred on.
LOOK_AHEAD = 20  # Symbols searched after it, by when the survivors have as good as always merged.
_SYMBOLS_A_SLIP = 64  # Within a block, the clock may gain or lose one symbol in this many.
SURVIVOR_LAGS = 16  # Echoes that each survivor cancels for itself. Of older symbols they agree.
PAST = 176  # Symbols that a state remembers: the warm-up, the longest echo, and a table's window.

MIN_STEP, MAX_STEP = 0.0005, 0.4  # The fraction of an error that a loop corrects in one tile.
_SURE_MARGIN = 3.0  # From this `Design.margin` on, about one decision in a thousand is wrong.
_DELAYED_STEP = 1.6  # The most that the clock's step, times its loop's delay in tiles, may be.
_NARROWEST = 0.08  # The carrier's and the clock's loops may always be this quick.
# Each loop's least step, as a part of `Design.most_step`. A phase or a timing may jump at any time.
_READY = (0.0, 0.0, 0.0, 0.3, 0.1)
_PREFILTER_PACE = 0.25  # Beside the loops. Faster, it would settle on a jump before they could.
# A step size changes by one of these factors in each tile. It falls faster than it rises, or the
# slight but steady pull of wrong decisions would lead the loops astray.
_RAISE, _LOWER = 1.12, 0.873
# Symbols. A timing that has wandered this far from its line is slipping to the next symbol's. One
# that has just jumped is doing so from the second distance on.
_MOST_LAG, _MOST_LAG_AFTER_JUMP = 0.68, 0.52
# The line follows the timing over this many symbols: the first for a timing that moves no more than
# `_STEADY_TIMING` in a few hundred symbols, and up to the second for one that jitters.
_CLOCK_MEMORIES, _STEADY_TIMING = (2000, 30_000), 0.025
# In each tile the prefilter goes back this far towards its fitted taps. That leaves the gain and
# the delay to their own loops, and keeps the taps from wandering where the errors say little.
_LEAK = 0.003
_DC_LIMIT = 3.0  # RMS values. A larger sample is taken for an impulse in the DC's estimate.
_MISFIT_SYMBOLS = 128  # That the running misfit rests on.
_CLIP = 5.0  # An error counts for at most this many noise powers, so an impulse pulls little.
_IMPULSE = 3.0  # What a sample far outside the signal counts for in the misfit.
# Page's CUSUM test for a loss of lock: the misfit that it lets pass, and the sum that sets it off.
_ALLOWANCE, _ALARM = 1.7, 30.0
FAINT = 0.35  # Of the conditioned samples' usual variance. Patterns of symbols stay above it.


class Design(NamedTuple):
    """A model as the kernel takes it. Arrays are float32, with real and imaginary parts apart."""

    axes: int  # 1 for real samples, and 2 for complex ones.
    bank: Array  # The interpolator's filters: shape (phases, taps).
    limit: float  # A conditioned sample beyond this is an impulse.

    before: int  # Symbols that the prefilter reaches back.
    taps: Array  # Its taps as they were fitted, shaped as `State.taps[0]`.
    mirror: Array  # Those on the samples' conjugates, or else empty.
    places: Array  # Each product's three factors as (plane, phase, lag): shape (products, 3, 3).
    products: Array  # Their weights: shape (2, products).
    bias: complex
    tap_count: int  # Without the padding.
    echo_count: int  # Likewise. The search takes the first, and `_far_echoes` the rest.
    free_echoes: int  # How many of the echoes may adapt.
    adapts_taps: bool  # Whether the taps and the echoes adapt, or only the loops before them.

    search: SurvivorSearch
    level: complex  # The mean of the prefilter's output, and its variance.
    power: float
    noise: float  # The errors' variance.
    variance: float  # `noise`, with a floor: see `design.HARMLESS_SPREAD`. It is the misfit's unit.
    is_mmse: bool  # Whether there is an MMSE prefilter, whose errors are orthogonal to its output.
    margin: float  # From a point to a decision threshold, in spreads of the noise.
    most_step: float  # Of a loop: `most_step_at` that margin.

    def searching(self, **changes: Any) -> "Design":
        return self._replace(search=self.search._replace(**changes))


class State(NamedTuple):
    """All that the receiver has adapted. It is a value: a retry is the same step from it again."""

    loops: Array  # Shape (4, 8), float64: see `VALUE` and `GAIN`.
    taps: Array  # The prefilter's, and their trend: shape (2, 2, rate, lags), oldest sample first.
    echoes: Array  # The response to past symbols, and its trend: shape (2, 2, echoes), from lag 1.
    past: Array  # The last `PAST` symbols' values: complex64, with NaN where they are unknown.
    misfit: float  # The running mean of the errors' power, over `Design.variance`.
    age: float  # The symbols that the loops' values rest on, and that their rates do.
    rate_age: float

    def moved(self, symbols: float) -> "State":
        """The same lock, this many symbols later or earlier, with the past unknown."""
        loops = self.loops.copy()
        loops[VALUE] += symbols * loops[RATE]
        loops[VALUE, TIMING] += symbols
        return self._replace(loops=loops, past=UNKNOWN_PAST)

    def shifted(self, loop: int, amount: float, row: int = VALUE) -> "State":
        loops = self.loops.copy()
        loops[row, loop] += amount
        return self._replace(loops=loops)

    def with_taps_of(self, other: "State") -> "State":
        """The same loops, for another model of the same conditioned samples."""
        return self._replace(taps=other.taps, echoes=other.echoes, misfit=1.0)

    @property
    def time(self) -> float:
        return self.loops.item(VALUE, TIMING)


UNKNOWN_PAST = np.full(PAST, np.nan, np.complex64)
NOTHING_KNOWN = UNKNOWN_PAST[:0]


class Track(NamedTuple):
    """The best path, at each step from the warm-up's first to the look-ahead's last."""

    symbols: Array  # Indices: uint8.
    values: Array  # What was taken to be sent: a point, zero for silence, or a foreign value.
    is_foreign: Array
    errors: Array  # The prefilter's output less what the path expects.
    samples: Array  # That output less the path's feedback: what the likelihood sees.
    states: Array
    misfits: Array  # The squared error over the design's variance. NaN is silence, or not received.


_TRACK_TYPES = (np.uint8, np.complex64, np.bool_, np.complex64, np.complex64, np.int32, np.float32)


class Block(NamedTuple):
    """Decisions for `length` symbols. The arrays' first `WARM_UP` steps come before them."""

    length: int
    state: State  # After the last of them.
    track: Track
    paths: Paths
    planar: Array  # The conditioned samples: shape (2, rate, steps). A real part of NaN is missing.
    misfit: float  # The mean: near one where the model fits, and NaN if nothing was heard.
    locked: int  # The symbols before the lock was lost, or all of them.

    @property
    def own(self) -> slice:
        return slice(WARM_UP, WARM_UP + self.length)

    @property
    def conditioned(self) -> Array:
        """`planar` as complex64 of shape (steps, rate)."""
        return np.ascontiguousarray(self.planar.T).view(np.complex64)[..., 0]


class _Work(NamedTuple):
    """The samples on their way through the loop. The first three have a row for each phase."""

    scaled: Array  # As they came: shape (3, rate, symbols).
    timed: Array  # On the sender's clock.
    line: Array  # The prefilter's delay line, for one tile.
    conditioned: Array  # For `Block`.
    outputs: Array  # The prefilter's.
    slopes: Array  # Filters for the derivative of its output, and of its mirror's, by the timing.
    # The values decided so far, less the points' mean: planar, and newest first. Step n's is in
    # column `steps - 1 - n`, and the `PAST` columns after those hold what came before the block.
    recent: Array
    far: Array  # For one tile, newest first: the echoes that are too old for the search.
    errors: Array  # For one tile: the two parts, and a one where they count.


def step(
    samples: SampleBuffer,
    count: int,
    design: Design,
    state: State,
    known: Array = NOTHING_KNOWN,
    adapt: bool = True,
    soft: bool = False,
) -> Block:
    """Decide the next `count` symbols.

    Args:
        samples: Planar float32 at one or two a symbol, as far as `reach` beyond the block.
        count: How many symbols.
        design: The model.
        state: Where the last block left off.
        known: The values sent from the first symbol on: complex64, with NaN where unknown.
        adapt: Whether the loops run.
        soft: Whether to keep the branch metrics, from which `soft.py` works.
    """
    steps = (WARM_UP + count + LOOK_AHEAD + TILE - 1) // TILE * TILE
    loops, taps, echoes = state.loops.copy(), state.taps.copy(), state.echoes.copy()
    rate, width = taps.shape[2], taps.shape[3] + 2 * TILE
    # The clock may wander by a margin to each side of where its present rate would take it.
    speed, margin = 1 + loops.item(RATE, TIMING), TILE + count // _SYMBOLS_A_SLIP
    origin = math.floor(state.time + (_FIRST_TIMED - design.before) * speed) - margin
    work = _Work(
        scaled=np.empty((3, rate, int((steps + width) * speed) + 2 * margin), np.float32),
        timed=np.empty((3, rate, steps + width), np.float32),
        line=np.empty((4, rate, width), np.float32),
        conditioned=np.empty((3, rate, steps), np.float32),
        outputs=np.zeros((5, steps + TILE), np.float32),
        slopes=np.zeros((2, *design.taps.shape), np.float32),
        recent=np.zeros((2, steps + PAST), np.float32),
        far=np.empty((2, TILE), np.float32),
        errors=np.zeros((3, TILE), np.float32),
    )
    near = samples.excerpt(origin * rate, (origin + work.scaled.shape[2]) * rate)
    held = np.ascontiguousarray(near.samples[: design.axes])
    _load(held, origin * rate - near.start, loops, work.scaled)

    search, paths = design.search, Paths.for_steps(steps, design.search, soft)
    _begin(np.concatenate([state.past, known[:steps]]), search, echoes[0], paths, work.recent)
    adapting = State(loops, taps, echoes, *state[3:])
    best, running, slipped = _loop(count, adapt, origin, design, adapting, work, paths)
    track = Track(*[np.empty(steps, kind) for kind in _TRACK_TYPES])
    _trace(best, work.outputs, search, paths, track)

    forgives = search.foreign < FORBIDDEN
    misfit, locked = _judge(
        track.misfits, track.is_foreign, work.conditioned, count, state.misfit, forgives
    )
    _move_on(loops, state.loops, count)
    past = np.concatenate([state.past[count:], track.values[WARM_UP : WARM_UP + count][-PAST:]])
    after = State(loops, taps, echoes, past, running, state.age + count, state.rate_age + count)
    return Block(count, after, track, paths, work.conditioned[:2], misfit, min(locked, slipped))


def most_step_at(margin: float) -> float:
    """A loop's largest step. Where many decisions are wrong, a quick loop would follow those.

    The power is empirical: at a margin of 2, where one decision in 40 is wrong, it gives an eighth.
    """
    return MAX_STEP * min(max((margin / _SURE_MARGIN) ** 5, 0.01), 1)


def reach(state: State, count: int) -> int:
    """Symbols to either side of a block of `count` whose samples `step` may read."""
    return LOOK_AHEAD + 4 * TILE + state.taps.shape[3] + count // _SYMBOLS_A_SLIP


def response_of_search(design: Design, state: State) -> Array:
    """What the search expects of one symbol behind the prefilter, from lag 0 on: complex64."""
    response = np.full(1 + design.echo_count, design.search.first_tap, np.complex64)
    response.real[1:], response.imag[1:] = state.echoes[0, :, : design.echo_count]
    return response


@kernel
def _loop(
    count: int, adapt: bool, origin: int, design: Design, state: State, work: _Work, paths: Paths
) -> tuple[int, float, int]:
    """The receiver, a tile at a time. It changes the state's arrays in place.

    `first` is a tile's first step, and step `WARM_UP` is the block's symbol 0. `origin` is the time
    of row 0 of `scaled`, and `outputs` has step 0 in column `TILE`. The loops lag by `LOOP_DELAY`.
    Returns the best path's column, the running misfit, and the symbol at which the timing slipped.
    """
    scaled, timed, line, conditioned, outputs, slopes, recent, far, errors = work
    loops, taps, echoes, misfit, search = *state[:3], state.misfit, design.search
    for column in range(0, line[ONES].size, WIDTH):
        store(line[ONES], column, spread(1))
    earliest, timed_until, best, slipped = _FIRST_TIMED - design.before, 0, 0, count
    depth = SURVIVOR_LAGS if design.echo_count > search.lags else LOOP_DELAY
    direct = _differentiate(taps[0], design.tap_count, -loops[RATE, PHASE], slopes[0])
    mirrored = _differentiate(design.mirror, design.tap_count, loops[RATE, PHASE], slopes[1])
    for first in range(0, len(paths.rejoined), TILE):
        while timed_until < first + line.shape[2]:
            symbol = earliest + timed_until
            _interpolate(scaled, origin, design.bank, loops, symbol, timed, timed_until)
            timed_until += TILE
        has_gaps = _condition(timed, first, design.limit, loops, earliest + first, line)
        _record(line, design.before, conditioned, first)
        _filter(line, design, taps[0], has_gaps, outputs, first + TILE)

        _far_echoes(first, recent, echoes[0], search.lags, design.echo_count, far)

        trust, least = np.float32(1 / max(misfit, 1.0)), np.float32(0)
        for now in range(first, first + TILE):
            at, lane = np.uint64(now + TILE), np.uint64(first + TILE - 1 - now)
            sample = complex(
                outputs[REAL, at] - far[REAL, lane], outputs[IMAG, at] - far[IMAG, lane]
            )
            weight = outputs[_RELIABILITY, at]
            least = per_survivor.extend(
                now, sample, weight * trust, least, search, echoes[0], paths
            )
        best = per_survivor.best_path(paths.metrics, search.states)
        _look_back(first, depth, best, count, search, paths, recent, errors)

        symbol = first - LOOP_DELAY - WARM_UP  # The first of the tile that the loops learn from.
        if symbol >= count:
            continue
        misfit, signal, is_heard = _weigh(first, misfit, outputs, design, errors)
        if adapt and is_heard:
            ages = state.age + symbol + TILE, state.rate_age + symbol + TILE
            if design.axes == 2:
                _steer_carrier(first, ages, signal, work, design, loops)
            if _is_run(first, recent):
                continue
            _steer(first, ages, signal, (direct, mirrored), work, design, loops)
            most_lag = max(_MOST_LAG - abs(loops[_MOVES, LAG]) / 2, _MOST_LAG_AFTER_JUMP)
            if abs(loops[VALUE, LAG]) > most_lag:
                slipped = min(slipped, symbol)
            if design.adapts_taps:
                _adapt_taps(first, work, design, loops, taps, echoes)
    return best, misfit, slipped


@kernel
def _load(samples: Array, first: int, loops: Array, scaled: Array) -> None:
    """Sort the samples from place `first` on by their phase. Those beyond the ends are missing.

    They are freed of the gain and DC so far, which keeps single precision enough at any level.
    From here on `loops` holds only the further change of those.
    """
    (_, rate, rows), last = scaled.shape, len(samples) - 1
    gain, dc_i, dc_q = math.exp(-loops[VALUE, GAIN]), loops[VALUE, DC_I], loops[VALUE, DC_Q]
    for phase in range(rate):
        for row in range(rows):
            place = np.uint64(first + row * rate + phase)
            real = imag = np.nan
            if place < np.uint64(samples.shape[1]):
                real = (samples[0, place] - dc_i) * gain
                imag = (samples[np.uint64(last), place] - dc_q) * (gain * last)  # Zero if real.
            if abs(real) + abs(imag) < 1e9:
                scaled[REAL, phase, row], scaled[IMAG, phase, row] = real, imag
                scaled[MISSING, phase, row] = 0
            else:
                scaled[REAL, phase, row] = scaled[IMAG, phase, row] = 0
                scaled[MISSING, phase, row] = 1
    loops[VALUE, GAIN] = loops[VALUE, DC_I] = loops[VALUE, DC_Q] = 0


@kernel
def _move_on(loops: Array, before: Array, count: int) -> None:
    """Move the loops on to the next block, with the gain and DC that `_load` took out."""
    gain = math.exp(before[VALUE, GAIN])
    for axis in (DC_I, DC_Q):
        loops[VALUE, axis] = before[VALUE, axis] + loops[VALUE, axis] * gain
    loops[VALUE, GAIN] += before[VALUE, GAIN]
    loops[VALUE, PHASE] += count * loops[RATE, PHASE]
    loops[VALUE, TIMING] += count * (1 + loops[RATE, TIMING])


@kernel
def _begin(
    values: Array, search: SurvivorSearch, echoes: Array, paths: Paths, recent: Array
) -> None:
    """Start the search and the feedback from the state's past, which opens `values`."""
    per_survivor.begin(values, PAST - WARM_UP, search, echoes, paths)
    for age in range(PAST - WARM_UP):
        value, place = values[PAST - WARM_UP - 1 - age] - search.centre, len(paths.rejoined) + age
        if value == value:
            recent[REAL, place], recent[IMAG, place] = value.real, value.imag


@inlined
def _interpolate(
    scaled: Array, origin: int, bank: Array, loops: Array, symbol: int, timed: Array, at: int
) -> None:
    """One tile of samples on the sender's clock, by a polyphase filter.

    The rate is 1 or 2, so `index & shift` is a sample's phase, and `index >> shift` its row.
    """
    (phases, taps), (_, rate, rows), shift = bank.shape, scaled.shape, scaled.shape[1] - 1
    time = loops[VALUE, TIMING] + symbol + (symbol + TILE / 2) * loops[RATE, TIMING] - origin
    place = min(max(time * rate, taps / 2), rate * (rows - TILE - 1) - taps / 2) + 0.5 / phases
    nearest = int(place)
    fraction = np.uint64((place - nearest) * phases)
    for phase in range(rate):
        index, real, imag = nearest + phase, spread(0), spread(0)
        store(timed, (MISSING, phase, at), load(scaled, (MISSING, index & shift, index >> shift)))
        for first_tap in range(rate):  # Every other tap falls on the samples of one phase.
            index = nearest + phase + first_tap - (taps - 1) // 2
            for tap in range(taps >> shift):
                row = (index >> shift) + tap
                weight = bank[fraction, np.uint64(first_tap + rate * tap)]
                real += load(scaled, (REAL, index & shift, row)) * weight
                imag += load(scaled, (IMAG, index & shift, row)) * weight
        store(timed, (REAL, phase, at), real)
        store(timed, (IMAG, phase, at), imag)


@inlined
def _carrier(loops: Array, symbol: float) -> tuple[Any, Any]:
    """Its cosine and sine over the tile that starts at this symbol."""
    return phasors(loops[VALUE, PHASE] + symbol * loops[RATE, PHASE], loops[RATE, PHASE])


@inlined
def _condition(timed: Array, at: int, limit: float, loops: Array, symbol: int, line: Array) -> bool:
    """Fill the delay line with samples free of DC, gain and carrier. True if any are missing.

    The whole line is done afresh for each tile, so a long filter adds no delay to these loops.
    """
    gain, gaps = math.exp(-loops[VALUE, GAIN]), spread(0)
    dc_i, dc_q = spread(loops[VALUE, DC_I]), spread(loops[VALUE, DC_Q])
    turn_real, turn_imag = phasors(-TILE * loops[RATE, PHASE], 0.0)
    for phase in range(line.shape[1]):
        cosine, sine = _carrier(loops, symbol + phase / 2)
        cosine, sine = cosine * gain, sine * -gain
        for lag in range(0, line.shape[2], TILE):
            missing = load(timed, (MISSING, phase, at + lag))
            real = (load(timed, (REAL, phase, at + lag)) - dc_i) * (1 - missing)
            imag = (load(timed, (IMAG, phase, at + lag)) - dc_q) * (1 - missing)
            real, imag = product(real, imag, cosine, sine)
            kept_real, kept_imag = _folded(real, limit), _folded(imag, limit)
            lost = (real - kept_real) * (real - kept_real) + (imag - kept_imag) * (imag - kept_imag)
            missing += lesser(lost, 0.99)
            store(line, (REAL, phase, lag), kept_real)
            store(line, (IMAG, phase, lag), kept_imag)
            store(line, (MISSING, phase, lag), missing)
            gaps += missing
            cosine, sine = product(cosine, sine, turn_real, turn_imag)
    return total_of(gaps) > 0


@inlined
def _folded(values: Any, limit: float) -> Any:
    """A soft blanker: beyond the limit a value folds back, to zero at twice the limit."""
    return 2 * _clipped(values, limit) - _clipped(values, 2 * limit)


@inlined
def _clipped(values: Any, limit: float) -> Any:
    return lesser(where_less(values, -limit, -limit, values), limit)


@inlined
def _record(line: Array, before: int, conditioned: Array, first: int) -> None:
    """Keep this tile's conditioned samples, to which a model can be fitted later."""
    lag = before + LOOP_DELAY
    for phase in range(line.shape[1]):
        real, missing = load(line, (REAL, phase, lag)), load(line, (MISSING, phase, lag))
        store(conditioned, (REAL, phase, first), where_less(missing, 1, real, np.nan))
        store(conditioned, (IMAG, phase, first), load(line, (IMAG, phase, lag)))
        store(conditioned, (MISSING, phase, first), missing)


@inlined
def _filter(
    line: Array, design: Design, taps: Array, has_gaps: bool, outputs: Array, at: int
) -> None:
    """The prefilter's output for one tile, and how far missing samples leave each reliable."""
    real, imag, mirror_real, mirror_imag = _widely(line, LOOP_DELAY, taps, design.mirror, design)
    real, imag = real + design.bias.real, imag + design.bias.imag
    lost = spread(0)
    for phase in range(line.shape[1] if has_gaps else 0):
        for lag in range(taps.shape[2]):
            tap = complex(taps[REAL, phase, lag], taps[IMAG, phase, lag])
            lost += load(line, (MISSING, phase, LOOP_DELAY + lag)) * power_of(tap)
    places = design.places
    for term in range(len(places)):
        value = spread(1)
        for factor in range(3):
            plane, phase = places[term, factor, 0], places[term, factor, 1]
            value *= load(line, (plane, phase, LOOP_DELAY + places[term, factor, 2]))
        real += value * design.products[REAL, term]
        imag += value * design.products[IMAG, term]
    store(outputs, (REAL, at), real)
    store(outputs, (IMAG, at), imag)
    store(outputs, (_RELIABILITY, at), 1 / (1 + lost * (1 / design.variance)))
    store(outputs, (_MIRROR_REAL, at), mirror_real)
    store(outputs, (_MIRROR_IMAG, at), mirror_imag)


@inlined
def _widely(line: Array, at: int, taps: Array, mirror: Array, design: Design) -> Any:
    """A widely linear filter's output for one tile, and the part of it that its `mirror` gives."""
    lags = (design.tap_count + line.shape[1] - 1) >> (line.shape[1] - 1)
    xa, xb, ya, yb = _convolve(line, at, taps, lags, design.axes)
    real, imag = xa - yb, xb + ya
    xa, xb, ya, yb = _convolve(line, at, mirror, min(lags, design.mirror.shape[2]), 2)
    return real + xa + yb, imag + xb - ya, xa + yb, xb - ya


@subkernel
def _convolve(line: Array, at: int, taps: Array, lags: int, axes: int) -> Any:
    """For one tile, each part of the samples, x and y, through each part of the taps, a and b.

    Two lags are taken at a time, so that no sum has to wait for the last.
    """
    xa = xb = ya = yb = spread(0)
    for phase in range(line.shape[1]):
        for lag in range(0, lags, 2):
            x, next_x = load(line, (REAL, phase, at + lag)), load(line, (REAL, phase, at + lag + 1))
            a, next_a = taps[REAL, phase, np.uint64(lag)], taps[REAL, phase, np.uint64(lag + 1)]
            xa += x * a + next_x * next_a
            if axes == 2:
                y = load(line, (IMAG, phase, at + lag))
                next_y = load(line, (IMAG, phase, at + lag + 1))
                b, next_b = taps[IMAG, phase, np.uint64(lag)], taps[IMAG, phase, np.uint64(lag + 1)]
                xb += x * b + next_x * next_b
                ya += y * a + next_y * next_a
                yb += y * b + next_y * next_b
    return xa, xb, ya, yb


@inlined
def _far_echoes(
    first: int, recent: Array, echoes: Array, near: int, count: int, far: Array
) -> None:
    """Decision feedback from the best path, for the lags from `near` to `count`."""
    real = imag = spread(0)
    for lag in range(near, count):
        age = recent.shape[1] - PAST - TILE - first + lag + 1
        along, across = load(recent, (REAL, age)), load(recent, (IMAG, age))
        along, across = product(along, across, echoes[REAL, lag], echoes[IMAG, lag])
        real, imag = real + along, imag + across
    store(far, (REAL, 0), real)
    store(far, (IMAG, 0), imag)


@inlined
def _look_back(
    first: int,
    depth: int,
    path: int,
    count: int,
    search: SurvivorSearch,
    paths: Paths,
    recent: Array,
    errors: Array,
) -> None:
    """Note the best path's values from `depth` steps before the tile, and the loops' errors."""
    for now in range(first + TILE - 1, max(first - depth, 0) - 1, -1):
        path, window, excess, error, is_foreign = per_survivor.step_back(now, path, search, paths)
        label = per_survivor.label_of(window, search.bits, search.lead)
        value = per_survivor.sent_for(search.sent, label) + excess
        age, lane = np.uint64(len(paths.rejoined) - 1 - now), np.uint64(now - first + LOOP_DELAY)
        recent[REAL, age], recent[IMAG, age] = value.real, value.imag
        if lane < np.uint64(TILE):
            errors[REAL, lane], errors[IMAG, lane] = error.real, error.imag
            errors[_COUNTS, lane] = (WARM_UP <= now < WARM_UP + count) and not is_foreign


@inlined
def _weigh(
    first: int, misfit: float, outputs: Array, design: Design, errors: Array
) -> tuple[float, Any, bool]:
    """Clip the tile's errors, and weigh them by their reliability, in place.

    Returns the running misfit; the signal, less its mean; and whether any of it was heard. Unless
    the errors are orthogonal to the samples, those would bias a loop, so the path's means stand in.
    """
    at, real, imag = first + TILE - LOOP_DELAY, load(errors, (REAL, 0)), load(errors, (IMAG, 0))
    along = load(outputs, (REAL, at)) - design.level.real
    across = load(outputs, (IMAG, at)) - design.level.imag
    if not design.is_mmse:
        along, across = along - real, across - imag

    weights = load(outputs, (_RELIABILITY, at)) * load(errors, (_COUNTS, 0))
    misfits, most = (real * real + imag * imag) * (1 / design.variance), _CLIP * max(misfit, 1.0)
    misfit += total_of(weights * (lesser(misfits, most) - misfit)) / _MISFIT_SYMBOLS
    weights *= square_root(lesser(most / misfits, 1))
    store(errors, (REAL, 0), real * weights)
    store(errors, (IMAG, 0), imag * weights)
    return misfit, (along, across), total_of(weights) > 1


@inlined
def _is_run(first: int, recent: Array) -> bool:
    """Whether the last symbols repeat or alternate. Such a run shows only the carrier."""
    changes, newest = spread(0), recent.shape[1] - PAST - 1 - first
    for age in range(newest, newest + 3 * TILE, TILE):
        for plane in (REAL, IMAG):
            change = load(recent, (plane, age)) - load(recent, (plane, age + 2))
            changes += change * change
    return total_of(changes) == 0


@subkernel
def _differentiate(taps: Array, count: int, frequency: float, slopes: Array) -> complex:
    """Make `slopes` give the derivative of a filter's output. Returns its gain at a frequency."""
    rate, gain = taps.shape[1], 0j
    for index in range(min(count, rate * taps.shape[2])):
        lag, phase = divmod(index, rate)
        tap = complex(taps[REAL, phase, lag], taps[IMAG, phase, lag])
        angle = frequency * index / rate
        gain += tap * complex(math.cos(angle), math.sin(angle))
        for other in (index - 1, index + 1):
            if 0 <= other < count:
                slopes[REAL, other % rate, other // rate] += tap.real * (other - index)
                slopes[IMAG, other % rate, other // rate] += tap.imag * (other - index)
    return gain


@inlined
def _steer_carrier(
    first: int, ages: tuple[float, float], signal: Any, work: _Work, design: Design, loops: Array
) -> None:
    """One step of the carrier's loop.

    Each loop's error is Re(e . conj(d)) / |d|^2, for the errors e in `real` and `imag`. The
    derivative d of the prefilter's output y is jy for the phase, y for the gain, and y's slope for
    the timing.
    """
    real, imag = load(work.errors, (REAL, 0)), load(work.errors, (IMAG, 0))
    symbol, at = first - LOOP_DELAY - WARM_UP, first + TILE - LOOP_DELAY
    along = signal[REAL] - 2 * load(work.outputs, (_MIRROR_REAL, at))  # That turns the other way.
    across = signal[IMAG] - 2 * load(work.outputs, (_MIRROR_IMAG, at))
    power = max(total_of(along * along + across * across), TILE * design.power)
    error = total_of(imag * along - real * across) / power
    _correct(loops, PHASE, error, symbol, ages, design.most_step)


@inlined
def _steer(
    first: int,
    ages: tuple[float, float],
    signal: Any,
    dc_gains: tuple[complex, complex],
    work: _Work,
    design: Design,
    loops: Array,
) -> None:
    """One step of the gain, DC and clock loops."""
    line, most, symbol = work.line, design.most_step, first - LOOP_DELAY - WARM_UP
    real, imag = load(work.errors, (REAL, 0)), load(work.errors, (IMAG, 0))
    along, across = signal
    error = total_of(real * along + imag * across) / (TILE * design.power)
    _correct(loops, GAIN, error, symbol, ages, most)

    # The DC is taken out before the carrier, so the errors are turned back to meet it. Where the
    # prefilter hardly passes DC, the samples' own mean says more of it than the errors do.
    (direct, mirrored), (cosine, sine) = dc_gains, _carrier(loops, float(symbol - design.before))
    dc = direct.conjugate() * _sum(product(real, imag, cosine, sine))
    dc += mirrored * _sum(product(real, 0 - imag, cosine, sine))
    own_real, own_imag = load(line, (REAL, 0, design.before)), load(line, (IMAG, 0, design.before))
    cosine, sine = _carrier(loops, float(symbol))
    dc += design.variance * _sum(
        product(_folded(own_real, _DC_LIMIT), _folded(own_imag, _DC_LIMIT), cosine, sine)
    )
    passed = math.sqrt(power_of(direct)) + math.sqrt(power_of(mirrored))
    dc *= math.exp(loops[VALUE, GAIN]) / TILE / (passed * passed + design.variance)
    _correct(loops, DC_I, dc.real, symbol, ages, most)
    if design.axes == 2:
        _correct(loops, DC_Q, dc.imag, symbol, ages, most)

    # At one sample a symbol the signal is aliased, and its timing cannot be moved.
    if line.shape[1] == 2:
        along, across, _, _ = _widely(line, 0, work.slopes[0], work.slopes[1], design)
        power = total_of(along * along + across * across) / 2 + TILE * design.power / 2
        error = -total_of(real * along + imag * across) / power
        # The samples that the prefilter looks ahead to are timed already. That delays this loop,
        # which is stable only with steps in inverse proportion.
        delay = (line.shape[2] - design.before) / TILE
        _correct(loops, TIMING, error, symbol, ages, min(most, _DELAYED_STEP / delay))


@inlined
def _sum(values: tuple[Any, Any]) -> complex:
    return complex(total_of(values[0]), total_of(values[1]))


@subkernel
def _correct(
    loops: Array, loop: int, error: float, symbol: int, ages: tuple[float, float], most_step: float
) -> None:
    """Step one loop, whose value is off by about `error` at this symbol.

    The carrier's and the clock's are second-order loops. While they are young, their gains are
    those of a least-squares line through all that they have seen: 4 / n and 6 / n^2 after n tiles.
    Later the rate's gain is a fifth of the square of the value's, which is about critical damping.
    """
    most = max(most_step, _NARROWEST) if loop >= PHASE else most_step
    most *= 2 if loop == PHASE else 1
    loops[STEP, loop] = max(loops[STEP, loop], _READY[loop] * most_step)
    size = _tuned(loops, loop, error * loops[TREND, loop], most)
    loops[TREND, loop] = loops[TREND, loop] * (1 - max(size, 0.02)) + error
    young, change = TILE / ages[1], 0.0
    move = error * min(max(size, TILE / ages[0], 4 * young * (loop >= PHASE)), most)
    if loop == PHASE:
        change = error * min(max(0.2 * size * size, 6 * young * young), 0.2 * most * most) / TILE
    elif loop == TIMING:
        # It acts before the prefilter, whose delay leaves it stable only at half the steps.
        move /= 2
        change = _follow_clock(loops, move, young)
    loops[RATE, loop] += change
    loops[VALUE, loop] += move - change * symbol


@inlined
def _follow_clock(loops: Array, move: float, young: float) -> float:
    """Add the timing's move to its lag, and draw the line after it. Returns the rate's change.

    The moves are summed over about 30 tiles, and their power is averaged over about 300. The line
    is a critically damped second-order loop, which starts as wide as a least-squares fit would be.
    """
    loops[_MOVES, LAG] = recent = 0.97 * loops[_MOVES, LAG] + move
    loops[_JITTER, LAG] += 0.003 * (recent * recent - loops[_JITTER, LAG])
    shortest, longest = _CLOCK_MEMORIES
    memory = min(shortest * max(loops[_JITTER, LAG] / _STEADY_TIMING**2, 1.0), longest)
    lag, leak = loops[VALUE, LAG] + move, min(max(TILE / memory, 5 * young), 0.15)
    loops[VALUE, LAG] = lag * (1 - leak)
    return lag * leak * leak / 4 / TILE


@inlined
def _tuned(loops: Array, loop: int, agreement: float, most: float) -> float:
    """The loop's next step size, given whether its newest correction agrees with its trend."""
    size = loops[STEP, loop] * (_RAISE if agreement > 0 else _LOWER)
    loops[STEP, loop] = size = min(max(size, MIN_STEP), most)
    return size


@inlined
def _adapt_taps(
    first: int, work: _Work, design: Design, loops: Array, taps: Array, echoes: Array
) -> None:
    """One step of normalised LMS for the prefilter, and one for the echoes."""
    line, recent, (_, _, rate, lags) = work.line, work.recent, taps.shape
    # Taught by many wrong decisions, the taps would learn to predict those from each other.
    most = design.most_step * (design.most_step / MAX_STEP) ** 2
    agreement, size = spread(0), _PREFILTER_PACE * loops[STEP, PREFILTER] / (rate * lags + 2 * TILE)
    for phase in range(rate if design.is_mmse else 0):  # A plain model has no prefilter.
        for lag in range(0, lags, WIDTH):
            pull = _gradient(work.errors, line, phase * line.shape[2] + lag, 1, design.axes)
            for plane in (REAL, IMAG):
                fitted = load(design.taps, (plane, phase, lag))
                now = load(taps, (0, plane, phase, lag))
                store(taps, (0, plane, phase, lag), now + (fitted - now) * _LEAK)
            is_free = where_less((lanes() + lag) * rate + phase, design.tap_count, 1, 0)
            agreement += _descend(taps, phase * lags + lag, pull, is_free, -size)
    _tuned(loops, PREFILTER, total_of(agreement), most)

    newest = recent.shape[1] - PAST - first + LOOP_DELAY  # The symbol before the first error's.
    size = loops[STEP, ECHOES] / ((echoes.shape[2] + TILE) * design.search.point_power)
    agreement = spread(0)
    for lag in range(0, design.free_echoes, WIDTH):
        pull = _gradient(work.errors, recent, newest + lag, -1, design.axes)
        is_free = where_less(lanes() + lag, design.free_echoes, 1, 0)
        agreement += _descend(echoes, lag, pull, is_free, size)
    _tuned(loops, ECHOES, total_of(agreement), most)


@inlined
def _gradient(errors: Array, inputs: Array, at: int, stride: int, axes: int) -> tuple[Any, Any]:
    """For eight neighbouring taps: the sum of each error times the conjugate of their inputs."""
    xa = xb = ya = yb = spread(0)  # The inputs' parts are x and y, and the errors' a and b.
    for lane in range(TILE):
        x = load(inputs, at + stride * lane)
        xa += x * errors[REAL, lane]
        if axes == 2:
            y = load(inputs[IMAG], at + stride * lane)
            xb += x * errors[IMAG, lane]
            ya += y * errors[REAL, lane]
            yb += y * errors[IMAG, lane]
    return xa + yb, xb - ya


@inlined
def _descend(weights: Array, at: int, pull: tuple[Any, Any], is_free: Any, size: float) -> Any:
    """Step eight complex weights and their trend. Returns how the step agrees with that trend."""
    plane, agreement = weights.size // 4, spread(0)
    for axis in range(2):
        place, step = axis * plane + at, pull[axis] * is_free
        trend = load(weights, 2 * plane + place)
        store(weights, place, load(weights, place) + step * size)
        store(weights, 2 * plane + place, trend * 0.95 + step)  # Over about 20 tiles.
        agreement += trend * step
    return agreement


@kernel
def _trace(path: int, outputs: Array, search: SurvivorSearch, paths: Paths, track: Track) -> None:
    """Follow the best path back from the last step."""
    for now in range(len(paths.rejoined) - 1, -1, -1):
        at = np.uint64(now)
        track.states[at] = path
        path, window, excess, error, is_foreign = per_survivor.step_back(now, path, search, paths)
        label = per_survivor.label_of(window, search.bits, search.lead)
        weight = outputs[_RELIABILITY, now + TILE]
        mean, precision = per_survivor.law_of(search.law, window)
        misfit = bounded(power_of(error) * precision * weight * np.float32(2 / search.axes))
        value = search.points[np.uint64(label)] + excess
        if is_foreign:
            value = per_survivor.sent_for(search.sent, label) + np.complex64(search.centre) + excess
            label = per_survivor.nearest_label(search.points, value)
            misfit = _CLIP if power_of(value) > 1e-9 * search.point_power else np.nan
        track.symbols[at], track.is_foreign[at] = search.symbols[np.uint64(label)], is_foreign
        track.values[at], track.errors[at] = value, error
        track.samples[at] = error + mean - search.beyond[np.uint64(window)]
        track.misfits[at] = misfit if weight > 0.5 else np.nan


@inlined
def bounded(misfit: float) -> float:
    """What one symbol's misfit counts for. A sample far outside the signal is only an impulse."""
    return min(misfit, _CLIP) if misfit < 10 * _CLIP else _IMPULSE


@kernel
def _judge(
    misfits: Array, is_foreign: Array, conditioned: Array, count: int, usual: float, forgives: bool
) -> tuple[float, int]:
    """The block's mean misfit, and the symbol from which it is too large, or else the end.

    With `forgives`, a misfit that ends by itself is no loss of lock: it was a foreign stretch.

    A receiver can fit anything by turning its gain down and deciding a pattern that cancels itself.
    So samples far weaker than the model expects add the likelihood's Jacobian to the mean.
    """
    total, heard, excess, onset, locked = 0.0, 0, 0.0, 0, count
    allowance = _ALLOWANCE * min(max(usual, 1.0), 1.4)  # Up to 1.5 dB more noise is no loss.
    mean, power = 0j, 0.0
    for index in range(count):
        now = np.uint64(WARM_UP + index)
        misfit, sample = misfits[now], complex(conditioned[REAL, 0, now], conditioned[IMAG, 0, now])
        missing = conditioned[MISSING, 0, now]
        if 0.5 < missing < 1:  # Blanked samples must count, or a rise in gain would pass unseen.
            misfit = _IMPULSE
        if misfit == misfit and missing < 1:
            total = total + misfit
            heard = heard + 1
            mean = mean + sample
            power = power + power_of(sample)
            excess = min(max(excess + (misfit - allowance), 0.0), 1.5 * _ALARM)
        elif is_foreign[now] or missing >= 1:  # Silence fits any lock.
            excess = max(excess - allowance, 0.0)
        onset = onset if excess else index + 1
        locked = min(locked, onset) if excess > _ALARM else locked
        locked = count if forgives and not excess else locked
    if not heard:
        return np.nan, locked
    variance = power / heard - power_of(mean / heard)
    if variance < FAINT and heard > 8 * TILE:
        return total / heard + 1 + math.log(FAINT / max(variance, 1e-3)), 0
    return total / heard, locked
