"""The adaptive receiver: samples and known symbols in, decisions and the next state out.

    samples -> conditioning -> prefilter -> search <- likelihood
               clock, carrier,                |
               gain and DC                    v
                    ^---------- loops <--- known symbols, or decisions

`step` takes a block of symbols round this loop, in one kernel and eight symbols at a time. `_loop`
is the loop, and the functions below it are its parts in the order in which a sample meets them.

The search is reduced-state sequence estimation (Eyuboglu and Qureshi, IEEE Trans. Communications
36(1), 1988) with per-survivor processing (Raheli, Polydoros and Tzou, the same journal 43, 1995).
A state is the last few bits of a path. Each survivor cancels the echoes of its own past symbols,
and looks up its branches' means by them.

Each loop is the LMS algorithm on the best survivor's errors. It sets its own step size, raising it
while its corrections keep one direction and lowering it while they alternate (Kesten, Annals of
Mathematical Statistics 29(1), 1958).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inlined, kernel, subkernel
from ..base.simd import FORBIDDEN, WIDTH, lesser, load, spread, store, total_of, where_less
from ..dsp.buffer import SampleBuffer

# The loops. The gain is a natural logarithm, the DC is in the samples' units, the phase is in
# radians, and the timing is the time of the next symbol, in nominal symbols.
# The lag is how far the timing is from the straight line that a symbol clock keeps to. In place of
# a step size and a trend it has the power of the timing's jitter, and the timing's recent moves.
# The order matters: the loops from `PHASE` on have a rate.
GAIN, DC_I, DC_Q, PHASE, TIMING, PREFILTER, ECHOES, LAG = range(8)
# What each has: its value, its change in each symbol, its step size, and its recent corrections.
VALUE, RATE, STEP, TREND = range(4)

TILE = WIDTH  # Symbols that are conditioned and filtered at a time, and between the loops' steps.
LOOP_DELAY = 4  # Symbols that the loops wait for a surer decision. More would make them ring.
WARM_UP = 2 * TILE + LOOP_DELAY  # Symbols searched before a block, where its past is unknown.
LOOK_AHEAD = 20  # Symbols searched after it, by when the survivors have as good as always merged.
PAST = 176  # Symbols that a state remembers: the warm-up, the longest echo, and a table's window.

MIN_STEP, MAX_STEP = 0.0005, 0.4  # The fraction of an error that a loop corrects in one tile.
_NARROWEST = 0.08  # The carrier's and the clock's loops may always be this quick.
# Each loop's least step, as a part of `Design.most_step`. A phase or a timing may jump at any time.
_READY = (0.0, 0.0, 0.0, 0.3, 0.1)
_PREFILTER_PACE = 0.25  # Beside the loops. Faster, it would settle on a jump before they could.
# A step size changes by one of these factors in each tile. It falls faster than it rises, or the
# slight but steady pull of wrong decisions would lead the loops astray.
_RAISE, _LOWER = 1.12, 0.873
_MOST_LAG = 0.68  # Symbols. A timing this far from its line is slipping to the next symbol's.
# The line follows the timing over this many symbols: the first for a timing that moves no more than
# `_STEADY_TIMING` in a few hundred symbols, and up to the second for one that jitters.
_CLOCK_MEMORIES, _STEADY_TIMING = (2000, 30_000), 0.025
# In each tile the prefilter goes back this far towards its fitted taps. That leaves the gain and
# the delay to their own loops, and keeps the taps from wandering where the errors say little.
_LEAK = 0.003
_KNEE, _CEILING = 9.0, 25.0  # Nats. A cost grows slowly past the first, and not past the second.
_SWITCH = 8.0  # Nats for a path to leave the constellation, or to come back to it.
_SILENCE = 0.3  # Nats more for silence, so that a point wins where both fit.
_LOUDEST = 30.0  # RMS values of the signal. A foreign value is limited to this.
_CLIP = 5.0  # An error counts for at most this many noise powers, so an impulse pulls little.
# Page's CUSUM test for a loss of lock: the misfit that it lets pass, and the sum that sets it off.
_ALLOWANCE, _ALARM = 1.7, 30.0
_FAINT = 0.35  # Of the conditioned samples' usual variance. Patterns of symbols stay above it.


class Design(NamedTuple):
    """A model as the kernel takes it. Arrays are float32, with real and imaginary parts apart.

    A label numbers a point so that its lowest bits are the coarsest set partition. A window is the
    labels of a path's last symbols, packed into one number with the newest in the lowest bits.
    """

    axes: int  # 1 for real samples, and 2 for complex ones.
    bank: Array  # The interpolator's filters: shape (phases, taps).
    limit: float  # A conditioned sample beyond this is an impulse.
    before: int  # Symbols that the prefilter reaches back.
    taps: Array  # Its taps as they were fitted, shaped as `State.taps[0]`.
    mirror: Array  # Those on the samples' conjugates, or else empty.
    places: Array  # Each product's three factors: their rows and lags, shape (products, 3, 2).
    products: Array  # Their weights: shape (2, products).
    bias: complex
    has_tap: Array  # One for each of the prefilter's taps, and zero for padding: (rate, lags).
    has_echo: Array  # The same for the echoes that may adapt: shape (echoes,).
    adapts_taps: bool  # Whether those adapt, or only the loops before them.
    states: int  # A power of two.
    bits: int  # In a label.
    lead: int  # Symbols by which a window's newest is ahead of the sample.
    symbols: Array  # Each label's index in the constellation, and each index's label: uint8.
    labels: Array
    points: Array  # Each label's point, and then as it is really sent: complex64, (2, labels).
    centre: complex  # The points' mean, and their variance.
    point_power: float
    priors: Array  # The cost of each label, in a row for each known label and then a free one.
    law: Array  # Shape (windows / labels, 4, labels): the mean's two parts, precision and offset.
    table: Array  # Any other likelihood's costs: shape (cells, cells or 1, windows), or else empty.
    corner: complex  # Where its first cell starts, and its cells' width.
    cell: float
    first_tap: complex  # The linear response that the law includes, and its further taps.
    head: Array
    level: complex  # The mean of the prefilter's output, and its variance.
    power: float
    noise: float  # The errors' variance, and that or a harmless one: where the misfit is one.
    variance: float
    shrinks: bool  # Whether the errors are orthogonal to the samples, as behind an MMSE filter.
    most_step: float  # Of a loop. Where many decisions are wrong, a quick one would follow those.
    foreign: float  # Nats for a symbol that is not of the constellation.


class State(NamedTuple):
    """All that the receiver has adapted. It is a value: a retry is the same step from it again."""

    loops: Array  # Shape (4, 8), float64: see `VALUE` and `GAIN`.
    taps: Array  # The prefilter's, and their trend: shape (2, 2, rate, lags), oldest sample first.
    echoes: Array  # The response to past symbols, and its trend: shape (2, 2, echoes), from lag 1.
    past: Array  # The last `PAST` symbols' values: complex64, with NaN where they are unknown.
    noise: float  # The running mean of the misfit: a ratio to `Design.variance`.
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

    @property
    def time(self) -> float:
        return self.loops.item(VALUE, TIMING)


UNKNOWN_PAST = np.full(PAST, np.nan, np.complex64)
NOTHING_KNOWN = UNKNOWN_PAST[:0]


class Paths(NamedTuple):
    """The search's record. Rows are steps, and the column after the states is the foreign path."""

    metrics: Array  # Before each step, and after the last.
    windows: Array
    residuals: Array  # The prefilter's output less the survivor's echoes: shape (.., .., 2).
    # Branch `parent * labels + label` won each state: this holds that number less the state's.
    # The foreign path's column holds its parent.
    choices: Array
    branches: Array  # Each branch's metric. Without soft output there is one row, used again.
    excess: Array  # How far a known symbol lies from its label's point.
    foreign: Array  # The same for the value that the foreign path took.
    rejoined: Array  # Whether the foreign path took the place of state 0.


class Track(NamedTuple):
    """The best path, at each step from the warm-up's first to the look-ahead's last."""

    symbols: Array  # Indices: uint8.
    values: Array  # What was taken to be sent: a point, zero for silence, or a foreign value.
    is_foreign: Array
    errors: Array  # The prefilter's output less what the path expects.
    residuals: Array
    windows: Array
    states: Array
    misfits: Array  # The squared error over the design's variance. NaN is silence, or not received.


class Block(NamedTuple):
    """Decisions for `length` symbols. The arrays' first `WARM_UP` rows come before them."""

    length: int
    state: State  # After the last of them.
    track: Track
    paths: Paths
    conditioned: Array  # complex64, of shape (steps, rate). NaN was not received.
    misfit: float  # The mean: near one where the model fits, and NaN if nothing was heard.
    locked: int  # The symbols before the lock was lost, or all of them.

    @property
    def own(self) -> slice:
        return slice(WARM_UP, WARM_UP + self.length)


class _Work(NamedTuple):
    """The samples on their way through the loop.

    The first three arrays have planes for real parts, imaginary parts, and a one where missing.
    """

    scaled: Array  # As they came: shape (3, rate, symbols).
    origin: int  # The time of the first of those.
    timed: Array  # On the sender's clock.
    window: Array  # The prefilter's input for one tile. A fourth plane of ones serves the products.
    conditioned: Array  # For `Block`.
    outputs: Array  # The prefilter's two parts, their reliability, and the conjugates' two parts.
    recent: Array  # The values decided so far, less the points' mean: planar, newest first.
    scratch: Array  # For one tile: the carrier's turn, the errors, and what was expected.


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
    rate, time, margin = state.taps.shape[2], int(state.time), WARM_UP + 2 * reach(state, count)
    near = samples.excerpt((time - margin) * rate, (time + count + margin) * rate)
    held = np.ascontiguousarray(near.samples)
    return Block(count, *_run(held, near.start, count, design, state, known, adapt, soft))


def reach(state: State, count: int) -> int:
    """Symbols to either side of a block of `count` whose samples `step` may read."""
    return LOOK_AHEAD + 4 * TILE + state.taps.shape[3] + count // 64


@kernel
def _run(
    samples: Array,
    start: int,
    count: int,
    design: Design,
    state: State,
    known: Array,
    adapt: bool,
    soft: bool,
) -> Any:
    """`step`'s work: make the arrays, go round `_loop`, and read the best path back."""
    steps = (WARM_UP + count + LOOK_AHEAD + TILE - 1) // TILE * TILE
    loops, taps, echoes = state.loops.copy(), state.taps.copy(), state.echoes.copy()
    rate, width = taps.shape[2], taps.shape[3] + 2 * TILE
    earliest = -WARM_UP - LOOP_DELAY - design.before
    scaled, origin = _load(samples[: design.axes], start, loops, earliest, steps + width, rate)
    work = _Work(
        scaled=scaled,
        origin=origin,
        timed=np.empty((3, rate, steps + width), np.float32),
        window=np.ones((4, rate, width), np.float32),
        conditioned=np.empty((steps + TILE, rate), np.complex64),
        outputs=np.zeros((5, steps + 3 * TILE), np.float32),
        recent=np.zeros((2, steps + PAST), np.float32),
        scratch=np.zeros((6, TILE), np.float32),
    )
    labels, paths, pending = _open_search(design, state, known, steps, soft, work.recent)
    slopes = _slopes(design, taps[0], loops[RATE, PHASE])
    adapting = State(loops, taps, echoes, state.past, state.noise, state.age, state.rate_age)
    best, noise, slipped = _loop(
        count, adapt, design, adapting, work, slopes, labels, paths, pending
    )

    track, conditioned = _trace(best, work.outputs, design, paths), work.conditioned
    own = slice(WARM_UP, WARM_UP + count)
    misfit, locked = _judge(
        track.misfits[own], conditioned[own], state.noise, design.foreign < FORBIDDEN
    )
    _move_on(loops, state.loops, count)
    past = np.empty(PAST, np.complex64)
    for index in range(PAST):
        place = count - PAST + index
        past[index] = track.values[WARM_UP + place] if place >= 0 else state.past[count + index]
    after = State(loops, taps, echoes, past, noise, state.age + count, state.rate_age + count)
    return after, track, paths, conditioned[:steps], misfit, min(locked, slipped)


@subkernel
def _loop(
    count: int,
    adapt: bool,
    design: Design,
    state: State,
    work: _Work,
    slopes: tuple[Array, Array, Array],
    labels: Array,
    paths: Paths,
    pending: Array,
) -> tuple[int, float, int]:
    """The receiver, a tile at a time. It changes the state's arrays in place.

    `first` is a tile's first step, and step `WARM_UP` is the block's symbol 0. Row 0 of `timed` is
    symbol `earliest`, and `outputs` has step 0 in row `TILE`. The loops lag by `LOOP_DELAY`.

    Returns the best path's column, the running misfit, and the symbol at which the timing slipped.
    """
    scaled, origin, timed, window, conditioned, outputs, recent, scratch = work
    loops, taps, echoes, noise = state.loops, state.taps, state.echoes, state.noise
    earliest, timed_until, best, slipped = -WARM_UP - LOOP_DELAY - design.before, 0, 0, count
    for first in range(0, len(paths.rejoined), TILE):
        while timed_until < first + window.shape[2]:
            symbol = earliest + timed_until
            _interpolate(scaled, origin, design.bank, loops, symbol, timed, timed_until)
            timed_until += TILE
        has_gaps = _condition(timed, first, design.limit, loops, earliest + first, window, scratch)
        _record(window, design.before, conditioned, first)
        _filter(window, design, taps, has_gaps, outputs, first + TILE)
        trust = np.float32(1 / max(noise, 1.0))
        best = _search(first, outputs, trust, labels, design, echoes, paths, pending)

        symbol = first - LOOP_DELAY - WARM_UP  # The first of the tile that the loops learn from.
        if symbol >= count:
            continue
        noise, heard = _errors(first, count, best, noise, outputs, design, paths, recent, scratch)
        if adapt and heard:
            ages = state.age + symbol + TILE, state.rate_age + symbol + TILE
            _steer(first, symbol, ages, window, outputs, design, slopes, loops, scratch)
            if abs(loops[VALUE, LAG]) > _MOST_LAG:
                slipped = min(slipped, symbol)
            if design.adapts_taps:
                _adapt_taps(first, window, recent, design, loops, taps, echoes, scratch)
    return best, noise, slipped


@kernel
def _load(
    samples: Array, start: int, loops: Array, earliest: int, count: int, rate: int
) -> tuple[Array, int]:
    """The samples for `count` symbols from `earliest` on, by sampling phase; and the first's time.

    They are freed of the gain and DC so far, which keeps single precision enough at any level.
    From here on `loops` holds only the further change of those.
    """
    speed, margin = 1 + loops[RATE, TIMING], TILE + count // 64
    origin = math.floor(loops[VALUE, TIMING] + earliest * speed) - margin
    scaled = np.zeros((3, rate, int(count * speed) + 2 * margin), np.float32)
    gain, last = math.exp(-loops[VALUE, GAIN]), len(samples) - 1
    for phase in range(rate):
        for row in range(scaled.shape[2]):
            place = np.uint64((origin + row) * rate + phase - start)
            real = imag = np.nan
            if place < np.uint64(samples.shape[1]):
                real = (samples[0, place] - loops[VALUE, DC_I]) * gain
                imag = (samples[last, place] - loops[VALUE, DC_Q]) * gain * last
            if abs(real) + abs(imag) < 1e9:
                scaled[0, phase, row], scaled[1, phase, row] = real, imag
            else:
                scaled[2, phase, row] = 1
    loops[VALUE, GAIN] = loops[VALUE, DC_I] = loops[VALUE, DC_Q] = 0
    return scaled, origin


@subkernel
def _move_on(loops: Array, before: Array, count: int) -> None:
    """Move the loops on to the next block, with the gain and DC that `_load` took out."""
    for axis in (DC_I, DC_Q):
        loops[VALUE, axis] = before[VALUE, axis] + loops[VALUE, axis] * math.exp(
            before[VALUE, GAIN]
        )
    loops[VALUE, GAIN] += before[VALUE, GAIN]
    loops[VALUE, PHASE] += count * loops[RATE, PHASE]
    loops[VALUE, TIMING] += count * (1 + loops[RATE, TIMING])


@inlined
def _interpolate(
    scaled: Array, origin: int, bank: Array, loops: Array, symbol: int, timed: Array, at: int
) -> None:
    """One tile of samples on the sender's clock, by a polyphase filter."""
    (phases, taps), (_, rate, rows), shift = bank.shape, scaled.shape, scaled.shape[1] - 1
    time = loops[VALUE, TIMING] + symbol + (symbol + TILE / 2) * loops[RATE, TIMING] - origin
    place = min(max(time * rate, taps / 2), rate * (rows - TILE - 1) - taps / 2)
    nearest, fraction = divmod(int(place * phases + 0.5), phases)
    for phase in range(rate):
        real = imag = spread(0)
        for tap in range(taps):
            index = nearest + phase + tap - (taps - 1) // 2
            offset = (index & shift) * rows + (index >> shift)
            weight = bank[np.uint64(fraction), tap]
            real += load(scaled, offset) * weight
            imag += load(scaled, rate * rows + offset) * weight
        index = nearest + phase
        missing = load(scaled, (2 * rate + (index & shift)) * rows + (index >> shift))
        store(timed, phase * timed.shape[2] + at, real)
        store(timed, (rate + phase) * timed.shape[2] + at, imag)
        store(timed, (2 * rate + phase) * timed.shape[2] + at, missing)


@inlined
def _condition(
    timed: Array, at: int, limit: float, loops: Array, symbol: int, window: Array, scratch: Array
) -> bool:
    """Fill the prefilter's window, free of DC, gain and carrier. True if any of it is missing.

    The whole window is done afresh for each tile, so a long filter adds no delay to these loops.
    Rows 0 and 1 of `scratch` get the carrier's turn within a tile.
    """
    (_, rate, width), length = window.shape, timed.shape[2]
    gain, frequency = math.exp(-loops[VALUE, GAIN]), loops[RATE, PHASE]
    angle = loops[VALUE, PHASE] + symbol * frequency
    start = complex(gain * math.cos(angle), -gain * math.sin(angle))
    half, turn = complex(math.cos(frequency / 2), -math.sin(frequency / 2)), 1 + 0j
    for lane in range(TILE):
        scratch[0, lane], scratch[1, lane] = turn.real, turn.imag
        turn *= half * half
    gaps = spread(0)
    for phase in range(rate):
        cosine, sine = _product(load(scratch, 0), load(scratch, TILE), start.real, start.imag)
        for lag in range(0, width, TILE):
            missing = load(timed, (2 * rate + phase) * length + at + lag)
            real = load(timed, phase * length + at + lag) - loops[VALUE, DC_I]
            imag = load(timed, (rate + phase) * length + at + lag) - loops[VALUE, DC_Q]
            real, imag = _product(real * (1 - missing), imag * (1 - missing), cosine, sine)
            kept_real, kept_imag = _folded(real, limit), _folded(imag, limit)
            lost = (real - kept_real) * (real - kept_real) + (imag - kept_imag) * (imag - kept_imag)
            missing += lesser(lost, 0.99)
            store(window, phase * width + lag, kept_real)
            store(window, (rate + phase) * width + lag, kept_imag)
            store(window, (2 * rate + phase) * width + lag, missing)
            gaps += missing
            cosine, sine = _product(cosine, sine, turn.real, turn.imag)
        start *= half
    return total_of(gaps) > 0


@inlined
def _product(real: Any, imag: Any, other_real: Any, other_imag: Any) -> tuple[Any, Any]:
    return real * other_real - imag * other_imag, real * other_imag + imag * other_real


@inlined
def _folded(values: Any, limit: float) -> Any:
    """A soft blanker: beyond the limit a value folds back, to zero at twice the limit."""
    sizes = 0 - lesser(values, 0 - values)
    kept = lesser(sizes, 0 - lesser(sizes - 2 * limit, 0))
    return where_less(values, 0, 0 - kept, kept)


@inlined
def _record(window: Array, before: int, conditioned: Array, first: int) -> None:
    """Keep this tile's conditioned samples, to which a model can be fitted later."""
    for lane in range(TILE):
        lag, row = np.uint64(before + LOOP_DELAY + lane), np.uint64(first + lane)
        for phase in range(window.shape[1]):
            real = window[0, phase, lag] if window[2, phase, lag] < 1 else np.float32(np.nan)
            conditioned[row, phase] = complex(real, window[1, phase, lag])


@inlined
def _filter(
    window: Array, design: Design, taps: Array, has_gaps: bool, outputs: Array, at: int
) -> None:
    """The prefilter's output for one tile, and how far missing samples leave each reliable."""
    (_, rate, width), length = window.shape, outputs.shape[1]
    real, imag = _convolve(window, LOOP_DELAY, taps[0], design.axes, 1)
    mirror_real, mirror_imag = _convolve(window, LOOP_DELAY, design.mirror, 2, -1)
    real, imag = real + mirror_real + design.bias.real, imag + mirror_imag + design.bias.imag
    lost = spread(0)
    for phase in range(rate * has_gaps):
        for lag in range(taps.shape[3]):
            a, b = taps[0, 0, phase, lag], taps[0, 1, phase, lag]
            lost += load(window, (2 * rate + phase) * width + LOOP_DELAY + lag) * (a * a + b * b)
    for term in range(len(design.places)):
        product = spread(1)
        for factor in range(3):
            row, lag = design.places[term, factor, 0], design.places[term, factor, 1]
            product *= load(window, row * width + LOOP_DELAY + lag)
        real += product * design.products[0, term]
        imag += product * design.products[1, term]
    store(outputs, at, real)
    store(outputs, length + at, imag)
    store(outputs, 2 * length + at, 1 / (1 + lost * (1 / design.variance)))
    store(outputs, 3 * length + at, mirror_real)
    store(outputs, 4 * length + at, mirror_imag)


@inlined
def _convolve(window: Array, at: int, taps: Array, axes: int, sign: int) -> tuple[Any, Any]:
    """A tile of a filter's output. With a `sign` of -1 it works on the samples' conjugates."""
    (_, rate, width), lags = window.shape, taps.shape[2]
    xa = xb = ya = yb = spread(0)  # Each part of the samples, x and y, times each of the taps.
    for phase in range(rate):
        row = phase * width + at
        for lag in range(0, lags * (axes == 1), 2):
            xa += load(window, row + lag) * taps[0, phase, np.uint64(lag)]
            yb -= load(window, row + lag + 1) * taps[0, phase, np.uint64(lag + 1)]
        for lag in range(lags * (axes == 2)):
            x, y = load(window, row + lag), load(window, row + rate * width + lag)
            a, b = taps[0, phase, lag], taps[1, phase, lag]
            xa, xb, ya, yb = xa + x * a, xb + x * b, ya + y * a, yb + y * b
    return xa - yb * sign, xb + ya * sign


@kernel
def _open_search(
    design: Design, state: State, known: Array, steps: int, soft: bool, recent: Array
) -> tuple[Array, Paths, Array]:
    """Each step's known label, or the number of labels if it is free; the record; and the echoes.

    The echoes are those still to come from each survivor's past: shape (2, paths, 2, lags), where
    the steps take turns at the first axis.
    """
    columns, order, lags = design.states + 1, 1 << design.bits, state.echoes.shape[2]
    paths = Paths(
        np.zeros((steps + 1, columns + WIDTH), np.float32),
        np.zeros((steps + 1, columns), np.int32),
        np.empty((steps, columns, 2), np.float32),
        np.empty((steps, columns + WIDTH), np.float32),
        np.empty((steps if soft else 1, design.states * order + 2 * WIDTH), np.float32),
        np.zeros(steps + design.lead, np.complex64),
        np.empty(steps, np.complex64),
        np.zeros(steps, np.bool_),
    )
    labels = np.full(steps + design.lead, order, np.int64)
    pending, window = np.zeros((2, columns, 2, lags + WIDTH), np.float32), 0
    for index in range(-max(lags, 16), steps + design.lead):
        place, label = index - WARM_UP, 0
        value = state.past[PAST + place] if place < 0 else np.complex64(np.nan)
        value = known[place] if 0 <= place < len(known) else value
        if value.real == value.real:
            label = _nearest(design, value)
            excess = value - design.points[0, label]
            excess *= _power(excess) > 1e-6 * design.point_power  # Less is rounding.
            if index >= 0:
                labels[index], paths.excess[index] = label, excess
            else:
                sent = design.points[1, label] + excess - design.centre
                recent[0, steps - 1 - index], recent[1, steps - 1 - index] = sent.real, sent.imag
        if index < design.lead:
            window = (window << design.bits | label) & (len(design.law) - 1)
    for lag in range(lags):
        echo = 0j
        for age in range(lags - lag):
            tap = complex(state.echoes[0, 0, lag + age], state.echoes[0, 1, lag + age])
            echo += tap * complex(recent[0, steps + age], recent[1, steps + age])
        for path in range(columns):
            pending[0, path, 0, lag], pending[0, path, 1, lag] = echo.real, echo.imag
    for path in range(columns):
        paths.windows[0, path] = window
    return labels, paths, pending


@subkernel
def _nearest(design: Design, value: complex) -> int:
    label, least = 0, np.inf
    for other in design.labels:
        if _power(value - design.points[0, other]) < least:
            label, least = other, _power(value - design.points[0, other])
    return label


@inlined
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _search(
    first: int,
    outputs: Array,
    trust: float,
    labels: Array,
    design: Design,
    echoes: Array,
    paths: Paths,
    pending: Array,
) -> int:
    """Add, compare and select for one tile. Returns the best path's column."""
    states, bits, order = design.states, design.bits, 1 << design.bits
    # Metrics are kept small, or single precision would lose their differences.
    least = np.float32(FORBIDDEN)
    for path in range(states + 1):
        least = min(least, paths.metrics[np.uint64(first), path])
    for path in range(states + 1):
        paths.metrics[np.uint64(first), path] -= least
    for index in range(first, first + TILE):
        now, then, turn = np.uint64(index), np.uint64(index + 1), np.uint64(index & 1)
        row = index * paths.branches.shape[1] if len(paths.branches) > 1 else 0
        weight = outputs[2, now + TILE] * trust
        is_known = labels[now] < order or labels[now + np.uint64(design.lead)] < order
        known_excess = paths.excess[now] * design.first_tap
        real = outputs[0, now + TILE] - np.float32(known_excess.real)
        imag = outputs[1, now + TILE] - np.float32(known_excess.imag)
        for path in range(states + 1):
            paths.residuals[now, path, 0] = real - pending[turn, path, 0, 0]
            paths.residuals[now, path, 1] = imag - pending[turn, path, 1, 0]
        prior = labels[now + np.uint64(design.lead)] * design.priors.shape[1]
        for path in range(states):
            _cost_branches(now, path, weight, prior, design, paths, row + path * order)

        # Branch `parent * order + label` enters the state that its lowest bits give.
        for state in range(0, states, WIDTH):
            lowest, winner = load(paths.branches, row + state), spread(0)
            for rival in range(states, states * order, states):
                metrics = load(paths.branches, row + state + rival)
                lowest, winner = lesser(metrics, lowest), where_less(metrics, lowest, rival, winner)
            store(paths.metrics, (index + 1) * paths.metrics.shape[1] + state, lowest)
            store(paths.choices, index * paths.choices.shape[1] + state, winner)
        for state in range(states):
            branch = int(paths.choices[now, state]) + state
            parent = np.uint64(branch >> bits)
            window = (paths.windows[now, parent] & (len(design.law) - 1)) << bits
            paths.windows[then, state] = window | (branch & (order - 1))
            _add_echoes(now, parent, state, paths.excess[now], design, echoes, paths, pending)

        paths.metrics[then, states] = FORBIDDEN
        if design.foreign < FORBIDDEN and not is_known:
            is_next_known = labels[np.uint64(min(index + 1, len(labels) - 1))] < order
            _extend_foreign(now, weight, is_next_known, design, echoes, paths, pending)

    last, best = np.uint64(first + TILE), 0
    for path in range(states + 1):
        best = path if paths.metrics[last, path] < paths.metrics[last, np.uint64(best)] else best
    return best


@inlined
def _cost_branches(
    now: Any, path: int, weight: float, prior: int, design: Design, paths: Paths, at: int
) -> None:
    """The metrics of the branches that leave one survivor, with a label in each vector lane."""
    order, group = 1 << design.bits, paths.windows[now, path] & (len(design.law) - 1)
    real, imag = paths.residuals[now, path, 0], paths.residuals[now, path, 1]
    metric = paths.metrics[now, path]
    if len(design.table):
        across, up, windows = design.table.shape
        x = min(max((real - design.corner.real) / design.cell, 0.0), across - 1.0)
        y = min(max((imag - design.corner.imag) / design.cell, 0.0), up - 1.0)
        row = (int(x) * up + int(y)) * windows + group * order
        for label in range(0, order, WIDTH):
            costs = load(design.table, row + label) * weight + load(design.priors, prior + label)
            store(paths.branches, at + label, costs + metric)
        return
    for label in range(0, order, WIDTH):
        row = 4 * group * order + label
        along, across = load(design.law, row) - real, load(design.law, row + order) - imag
        costs = (along * along + across * across) * load(design.law, row + 2 * order)
        costs = lesser(lesser(costs, 0.1 * costs + 0.9 * _KNEE), _CEILING)
        costs = (costs + load(design.law, row + 3 * order)) * weight
        store(paths.branches, at + label, costs + load(design.priors, prior + label) + metric)


@inlined
def _add_echoes(
    now: Any,
    parent: Any,
    path: int,
    excess: complex,
    design: Design,
    echoes: Array,
    paths: Paths,
    pending: Array,
) -> None:
    """A path's echoes to come: its parent's, one symbol on, and those of its own symbol."""
    (_, columns, _, width), lags, turn = pending.shape, echoes.shape[2], np.int64(now) & 1
    label = _label(design, paths.windows[now + np.uint64(1), path])
    sent = design.points[1, label] - np.complex64(design.centre) + excess
    old = 2 * width * (turn * columns + np.int64(parent)) + 1
    new = 2 * width * ((1 - turn) * columns + path)
    for lag in range(0, lags, WIDTH):
        if design.axes == 1:
            echo = load(echoes, lag) * sent.real + load(design.head, lag) * excess.real
            store(pending, new + lag, load(pending, old + lag) + echo)
            continue
        real, imag = _product(load(echoes, lag), load(echoes, lags + lag), sent.real, sent.imag)
        if excess:  # The law allows only for the label's point.
            head = load(design.head, lag), load(design.head, lags + lag)
            more_real, more_imag = _product(head[0], head[1], excess.real, excess.imag)
            real, imag = real + more_real, imag + more_imag
        store(pending, new + lag, load(pending, old + lag) + real)
        store(pending, new + width + lag, load(pending, old + width + lag) + imag)


@inlined
def _label(design: Design, window: int) -> Any:
    """That of the symbol which the sample belongs to."""
    return np.uint64(window >> design.bits * design.lead & (1 << design.bits) - 1)


@inlined
def _law(design: Design, window: int) -> tuple[complex, float]:
    """A window's mean and precision."""
    group, label = np.uint64(window >> design.bits), np.uint64(window & (1 << design.bits) - 1)
    law = design.law
    return complex(law[group, 0, label], law[group, 1, label]), law[group, 2, label]


@inlined
def _extend_foreign(
    now: Any,
    weight: float,
    is_next_known: bool,
    design: Design,
    echoes: Array,
    paths: Paths,
    pending: Array,
) -> None:
    """One more path takes any value as sent, or silence, so a burst may end or hold other symbols.

    With the value that explains the sample, decision feedback becomes a linear equalizer. The path
    always has label 0, and an excess beyond that point. So it can rejoin the others at state 0.
    """
    states, then = design.states, now + np.uint64(1)
    parent, metric = np.uint64(states), paths.metrics[now, states]
    for path in range(states):
        if paths.metrics[now, path] + np.float32(_SWITCH) < metric:
            parent, metric = np.uint64(path), paths.metrics[now, path] + np.float32(_SWITCH)
    window = (paths.windows[now, parent] & (len(design.law) - 1)) << design.bits
    mean, precision = _law(design, window)
    miss = complex(paths.residuals[now, parent, 0], paths.residuals[now, parent, 1]) - mean
    silence = -design.points[1, _label(design, window)]
    cost = _power(miss - design.first_tap * silence) * precision + _SILENCE
    excess = silence
    if cost > design.foreign:
        inverse = design.first_tap.conjugate() * (1 / _power(design.first_tap))
        size = math.sqrt(_power(miss) / design.power)
        cost, excess = design.foreign, np.complex64(miss * inverse * min(_LOUDEST / size, 1.0))
    metric += np.float32(weight * cost + (1 - weight) * 0.1)  # A gap slightly favours the points.
    paths.metrics[then, states], paths.choices[now, states] = metric, parent
    paths.windows[then, states] = window
    _add_echoes(now, parent, states, excess, design, echoes, paths, pending)
    paths.foreign[now] = excess

    metric += np.float32(0 if is_next_known else _SWITCH)
    if metric < paths.metrics[then, 0]:
        paths.metrics[then, 0], paths.windows[then, 0], paths.rejoined[now] = metric, window, True
        _add_echoes(now, parent, 0, excess, design, echoes, paths, pending)


@inlined
def _step_back(index: int, path: int, design: Design, paths: Paths) -> Any:
    """What the path in this column after a step did in it.

    Returns its column before the step, the value sent, the error, and whether it was foreign.
    """
    now, states = np.uint64(index), design.states
    window, excess = paths.windows[now + np.uint64(1), np.uint64(path)], paths.excess[now]
    is_foreign = path == states or (path == 0 and paths.rejoined[now])
    if is_foreign:
        parent = int(paths.choices[now, states])
        excess = paths.foreign[now]
    else:
        parent = (int(paths.choices[now, np.uint64(path)]) + path) >> design.bits
    column = np.uint64(parent)
    residual = complex(paths.residuals[now, column, 0], paths.residuals[now, column, 1])
    error = residual - _law(design, window)[0]
    if is_foreign:
        error -= excess * design.first_tap
    return parent, design.points[1, _label(design, window)] + excess, error, is_foreign


@inlined
def _errors(
    first: int,
    count: int,
    path: int,
    noise: float,
    outputs: Array,
    design: Design,
    paths: Paths,
    recent: Array,
    scratch: Array,
) -> tuple[float, bool]:
    """Put the best path's errors, clipped and `LOOP_DELAY` symbols back, in rows 2 and 3.

    Rows 4 and 5 get what that path expected, less the mean.

    Returns the running misfit, and whether the errors can teach anything. They cannot in a run of
    one or two symbols, which would only let the taps decay.
    """
    steps, total, changes = len(paths.rejoined), 0.0, 0
    for lane in range(TILE + LOOP_DELAY - 1, -1, -1):
        index = first - LOOP_DELAY + lane
        if index < 0:
            break
        path, value, error, is_foreign = _step_back(index, path, design, paths)
        place = np.uint64(steps - 1 - index)
        recent[0, place] = value.real - design.centre.real
        recent[1, place] = value.imag - design.centre.imag
        if lane < TILE:
            is_counted = WARM_UP <= index < WARM_UP + count and not is_foreign
            now = np.uint64(index + TILE)
            weight = outputs[2, now] * is_counted
            misfit, most = _power(error) / design.variance, _CLIP * max(noise, 1.0)
            noise += weight * (min(misfit, most) - noise) / 128
            weight *= math.sqrt(most / misfit) if misfit > most else 1.0
            scratch[2, lane], scratch[3, lane] = weight * error.real, weight * error.imag
            expected = complex(outputs[0, now], outputs[1, now]) - error - design.level
            expected *= _power(expected) < 25 * design.power  # An impulse leaves only rounding.
            scratch[4, lane], scratch[5, lane], total = expected.real, expected.imag, total + weight
    for age in range(steps - 1 - first, steps - 1 - first + 3 * TILE):
        now, before = np.uint64(age), np.uint64(age + 2)
        changes += (recent[0, now] != recent[0, before]) | (recent[1, now] != recent[1, before])
    return noise, total > 1 and changes > 0


@kernel
def _slopes(design: Design, taps: Array, frequency: float) -> tuple[Array, Array, Array]:
    """How the prefilter's output changes with the samples' DC, and with their timing.

    Returns its response to DC and its mirror's, and for each a filter that gives the derivative.
    """
    gains, derivatives = (
        np.zeros(2, np.complex128),
        (np.zeros_like(taps), np.zeros_like(design.mirror)),
    )
    for side in range(2):
        weights, derivative = design.mirror if side else taps, derivatives[side]
        rate, count = weights.shape[1], weights.shape[1] * weights.shape[2]
        for index in range(count):
            lag, phase = divmod(index, rate)
            angle = frequency * index / rate * (1 if side else -1)
            tap = complex(weights[0, phase, lag], weights[1, phase, lag])
            gains[side] += tap * complex(math.cos(angle), math.sin(angle))
            for other in (index - 1, index + 1):
                if 0 <= other < count:
                    free = design.has_tap[other % rate, other // rate] * (other - index)
                    derivative[0, other % rate, other // rate] += tap.real * free
                    derivative[1, other % rate, other // rate] += tap.imag * free
    return gains, derivatives[0], derivatives[1]


@inlined
def _steer(
    first: int,
    symbol: int,
    ages: tuple[float, float],
    window: Array,
    outputs: Array,
    design: Design,
    slopes: tuple[Array, Array, Array],
    loops: Array,
    scratch: Array,
) -> None:
    """One step of the gain, DC, carrier and clock loops, each along its own gradient.

    Each loop's error is Re(e . conj(d)) / |d|^2, for the errors e in `real` and `imag`. The
    derivative d of the prefilter's output y is in `along` and `across`: y for the gain, jy for
    the phase, and y's slope for the timing.
    """
    length, at = outputs.shape[1], first + TILE - LOOP_DELAY
    real, imag = load(scratch, 2 * TILE), load(scratch, 3 * TILE)
    along = load(outputs, at) - design.level.real
    across = load(outputs, length + at) - design.level.imag
    if not design.shrinks:  # The samples' own noise would bias the gain, so the means stand in.
        along, across = load(scratch, 4 * TILE), load(scratch, 5 * TILE)
    scale = 1 / (TILE * design.power)
    _correct(loops, GAIN, total_of(real * along + imag * across) * scale, symbol, ages, design)

    # The DC is taken out before the carrier, so the errors are turned back to meet it. Where the
    # prefilter hardly passes DC, the samples' own mean says more of it than the errors do.
    direct, mirrored, cosine, sine = (
        slopes[0][0],
        slopes[0][1],
        load(scratch, 0),
        load(scratch, TILE),
    )
    rate, width = window.shape[1:]
    dc = direct.conjugate() * _sum(_product(real, imag, cosine, 0 - sine))
    dc += mirrored * _sum(_product(real, imag, cosine, sine)).conjugate()
    own = load(window, design.before), load(window, rate * width + design.before)
    mean = _sum(_product(_folded(own[0], 3), _folded(own[1], 3), cosine, 0 - sine))
    angle = loops[VALUE, PHASE] + symbol * loops[RATE, PHASE]
    earlier = angle - design.before * loops[RATE, PHASE]
    dc *= complex(math.cos(earlier), math.sin(earlier))
    dc += design.variance * mean * complex(math.cos(angle), math.sin(angle))
    dc *= (
        math.exp(loops[VALUE, GAIN]) / TILE / ((abs(direct) + abs(mirrored)) ** 2 + design.variance)
    )
    _correct(loops, DC_I, dc.real, symbol, ages, design)
    if design.axes == 2:
        _correct(loops, DC_Q, dc.imag, symbol, ages, design)
        along -= 2 * load(outputs, 3 * length + at)  # A mirror image turns the other way.
        across -= 2 * load(outputs, 4 * length + at)
        power = max(total_of(along * along + across * across), TILE * design.power)
        _correct(loops, PHASE, total_of(imag * along - real * across) / power, symbol, ages, design)
    if rate == 2:  # At one sample a symbol the signal is aliased, and its timing cannot be moved.
        along, across = _convolve(window, 0, slopes[1], design.axes, 1)
        mirror_along, mirror_across = _convolve(window, 0, slopes[2], 2, -1)
        along, across = along + mirror_along, across + mirror_across
        power = total_of(along * along + across * across) / 2 + TILE * design.power / 2
        _correct(
            loops, TIMING, -total_of(real * along + imag * across) / power, symbol, ages, design
        )


@inlined
def _sum(values: tuple[Any, Any]) -> complex:
    return complex(total_of(values[0]), total_of(values[1]))


@inlined
def _correct(
    loops: Array, loop: int, error: float, symbol: int, ages: tuple[float, float], design: Design
) -> None:
    """Step one loop, whose value is off by about `error` at this symbol.

    The carrier's and the clock's are second-order loops. While they are young, their gains are
    those of a least-squares line through all that they have seen: 4 / n and 6 / n^2 after n tiles.
    Later the rate's gain is a fifth of the square of the value's, which is about critical damping.
    """
    most = max(design.most_step, _NARROWEST) if loop >= PHASE else design.most_step
    most *= 2 if loop == PHASE else 1
    loops[STEP, loop] = max(loops[STEP, loop], _READY[loop] * design.most_step)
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
    """Add the timing's move to its lag, and draw the line after it. Returns the rate's change."""
    loops[TREND, LAG] = recent = 0.97 * loops[TREND, LAG] + move
    loops[STEP, LAG] += 0.003 * (recent * recent - loops[STEP, LAG])
    shortest, longest = _CLOCK_MEMORIES
    memory = min(shortest * max(loops[STEP, LAG] / _STEADY_TIMING**2, 1.0), longest)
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
    first: int,
    window: Array,
    recent: Array,
    design: Design,
    loops: Array,
    taps: Array,
    echoes: Array,
    scratch: Array,
) -> None:
    """One step of normalised LMS for the prefilter, and one for the echoes."""
    (_, rate, width), lags = window.shape, taps.shape[3]
    # Taught by many wrong decisions, the taps would learn to predict those from each other.
    most = design.most_step * (design.most_step / MAX_STEP) ** 2
    agreement, count = spread(0), rate * lags
    size = _PREFILTER_PACE * loops[STEP, PREFILTER] / (count + 2 * TILE)
    for phase in range(rate * design.shrinks):
        for lag in range(0, lags, WIDTH):
            pull = _gradient(scratch, window, phase * width + lag, 1, rate * width, design.axes)
            place = phase * lags + lag
            for at in (place, count + place):
                store(taps, at, load(taps, at) * (1 - _LEAK) + load(design.taps, at) * _LEAK)
            agreement += _descend(taps, place, pull, load(design.has_tap, place), -size)
    _tuned(loops, PREFILTER, total_of(agreement), most)

    agreement, count = spread(0), echoes.shape[2]
    newest = recent.shape[1] - PAST - first + LOOP_DELAY  # The symbol before the first error's.
    size = loops[STEP, ECHOES] / ((count + TILE) * design.point_power)
    for lag in range(0, count, WIDTH):
        pull = _gradient(scratch, recent, newest + lag, -1, recent.shape[1], design.axes)
        agreement += _descend(echoes, lag, pull, load(design.has_echo, lag), size)
    _tuned(loops, ECHOES, total_of(agreement), most)


@inlined
def _gradient(
    scratch: Array, inputs: Array, at: int, stride: int, plane: int, axes: int
) -> tuple[Any, Any]:
    """For eight neighbouring taps: the sum of each error times the conjugate of their inputs."""
    real = imag = spread(0)
    for lane in range(TILE):
        x = load(inputs, at + stride * lane)
        real += x * scratch[2, lane]
        if axes == 2:
            y = load(inputs, plane + at + stride * lane)
            real += y * scratch[3, lane]
            imag += x * scratch[3, lane] - y * scratch[2, lane]
    return real, imag


@inlined
def _descend(weights: Array, at: int, pull: tuple[Any, Any], is_free: Any, size: float) -> Any:
    """Step eight complex weights and their trend. Returns how the step agrees with that trend."""
    plane, agreement = weights.size // 4, spread(0)
    for axis in range(2):
        place, step = axis * plane + at, pull[axis] * is_free
        trend = load(weights, 2 * plane + place)
        store(weights, place, load(weights, place) + step * size)
        store(weights, 2 * plane + place, trend * 0.95 + step)
        agreement += trend * step
    return agreement


@kernel
def _trace(path: int, outputs: Array, design: Design, paths: Paths) -> Track:
    """Follow the best path back from the last step."""
    steps = len(paths.rejoined)
    track = Track(
        np.empty(steps, np.uint8),
        np.empty(steps, np.complex64),
        np.empty(steps, np.bool_),
        np.empty(steps, np.complex64),
        np.empty(steps, np.complex64),
        np.empty(steps, np.int32),
        np.empty(steps, np.int32),
        np.empty(steps, np.float32),
    )
    for index in range(steps - 1, -1, -1):
        now, window = np.uint64(index), paths.windows[index + 1, path]
        track.states[now], track.windows[now] = path, window
        path, value, error, is_foreign = _step_back(index, path, design, paths)
        label, (mean, precision) = _label(design, window), _law(design, window)
        weight = outputs[2, now + TILE]
        misfit = bounded(_power(error) * precision * (2 / design.axes) * weight)
        if is_foreign:
            label = np.uint64(_nearest(design, value))
            misfit = _CLIP if _power(value) > 1e-9 * design.point_power else np.nan
        else:
            value = design.points[0, label] + paths.excess[now]
        track.symbols[now], track.is_foreign[now] = design.symbols[label], is_foreign
        track.values[now], track.errors[now], track.residuals[now] = value, error, error + mean
        track.misfits[now] = misfit if weight > 0.5 else np.nan
    return track


@inlined
def bounded(misfit: float) -> float:
    """What one symbol's misfit counts for. A sample far outside the signal is only an impulse."""
    return min(misfit, _CLIP) if misfit < 10 * _CLIP else 0.6 * _CLIP


@kernel
def _judge(misfits: Array, conditioned: Array, noise: float, forgives: bool) -> tuple[float, int]:
    """Their mean, and the place from which they are too large for the model, or else the end.

    With `forgives`, a misfit that ends by itself is no loss of lock: it was a foreign stretch.

    A receiver can fit anything by turning its gain down and deciding a pattern that cancels itself.
    So samples far weaker than the model expects add the likelihood's Jacobian to the mean.
    """
    total, heard, excess, onset, locked = 0.0, 0, 0.0, 0, len(misfits)
    allowance = _ALLOWANCE * min(max(noise, 1.0), 1.4)  # A noisier link is still a link.
    mean, power = 0j, 0.0
    for index in range(len(misfits)):
        if misfits[index] == misfits[index] and np.isfinite(conditioned[index, 0]):
            total, heard = total + misfits[index], heard + 1
            excess = min(max(excess + misfits[index] - allowance, 0.0), 1.5 * _ALARM)
            mean, power = mean + conditioned[index, 0], power + _power(conditioned[index, 0])
        else:  # Silence fits any lock.
            excess = max(excess - allowance, 0.0)
        onset = onset if excess else index + 1
        locked = min(locked, onset) if excess > _ALARM else locked
        locked = len(misfits) if forgives and not excess else locked
    if not heard:
        return np.nan, locked
    variance = power / heard - _power(mean / heard)
    if variance < _FAINT and heard > 8 * TILE:
        return total / heard + 1 + math.log(_FAINT / max(variance, 1e-3)), 0
    return total / heard, locked
