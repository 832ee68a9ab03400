"""A stream of samples as one soft symbol for each symbol period, whatever bursts it holds.

Between the starts of bursts, the core runs on block after block. At each start:

1. The lock runs on into the training sequence. If it decides that rightly, nothing has changed.
2. Otherwise the sequence is fitted. That gives the burst's timing, phase and gain under the model
   learned so far.
3. If that model does not fit the burst, a new one is designed from the sequence's own response.

With no training sequence, `blind` stands in for the fit. The output never depends on how the input
is cut into calls, since each step sees only the samples that it has waited for: `_run` narrows the
grid's buffer to those for the step's length.

Places are counted in two ways. A time is on the grid, in nominal symbols: a tag, `Burst.time`, and
`State.time`, which follows the sender's clock. An output is a place in the output stream:
`_position`, `_given` and every `end`. Output n lies near time n - `_slip`.
"""

import copy
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, missing
from ..base.constellation import Constellation
from ..dsp.buffer import SampleBuffer
from ..dsp.snr import snr_db
from ..likelihoods.kinds import LikelihoodChoice
from . import blind, core
from .acquisition import POOR, SHORT, Acquisition
from .core import MAX_STEP, NOTHING_KNOWN, PHASE, RATE, TIMING, Block, State, step
from .design import adapted, loops_of
from .grid import Grid
from .learning import Channel, Decided, Distortion, RecentOutputs
from .link import LOST, TRIAL, settle
from .model import Model
from .pilots import MARGIN
from .sequence import REACH, Burst, Sequence, Starts, scales_of
from .soft import soft_symbols
from .training import MAX_FILTER_PILOTS, fit_model

LATENCY, LEAST_LATENCY = 1200, 200  # Symbols.

_LOOK_AHEAD = 128  # Symbols that the core and the fit of a sequence need beyond their own.
_KEPT = blind.WINDOW + 2 * core.PAST  # Symbols of samples, before the next output.
_LONG = 1024  # Known symbols from which a sequence is trained on as `train` would.
_COMPARED = 512  # Symbols after a sequence, over which rival models are compared.
_BLIND_MARGIN = 0.7  # Of the last lock's error. A blind start may turn the symbols, so it must pay.
_MOST_WRONG = 1 / 16  # Of a sequence that the lock has run on into. Noise may cause as many.
_MAX_DRIFT = 64  # Symbols by which a clock offset may move the output from the input's count.
# The noise's power over the squared distance between points, under which a symbol is safe to give
# out before its echoes have come. In more noise, the last `_AWAITED` are held back.
_AMPLE, _AWAITED = 1 / 36, 6
_WELL_FITTED = 1.2  # The misfit under which a block's decisions are nearly all right.


class Status(NamedTuple):
    """What was measured on the last block. All but `locked` are None if it was not."""

    locked: bool
    snr_db: float | None = None  # As `dsp.snr` defines it.
    carrier_offset: float | None = None  # Over the symbol rate.
    clock_offset_ppm: float | None = None  # Positive if the sender's symbols are fast.
    response: Array | None = None  # To one symbol, at each of `dsp.response.LAGS`: complex64.
    symbols: Array | None = None  # The block's soft symbols.


class Equalizer:
    """`push` samples, then `flush`.

    Args:
        constellation: The sender's.
        grid: Takes the input's samples.
        training: The symbols that open each burst, with NaN for data. Empty starts blind.
        waits: Whether the samples pass through unchanged until the first training sequence.
        latency: The symbols after which an output leaves.
        model: One to start from, or None.
        likelihood: The kind that is fitted once enough symbols have come.
    """

    def __init__(
        self,
        constellation: Constellation,
        grid: Grid,
        training: Array,
        waits: bool,
        latency: int = LATENCY,
        model: Model | None = None,
        likelihood: LikelihoodChoice = "auto",
    ) -> None:
        self._constellation, self._grid, self._likelihood = constellation, grid, likelihood
        self._waits, self._latency = waits, latency
        self._scales = scales_of(training, constellation) if len(training) else []
        self.starts = (
            Starts(Sequence(training * self._scales[0], constellation)) if len(training) else None
        )
        self._distortion, self._recent = Distortion(constellation), RecentOutputs(constellation)
        self._acquisition = Acquisition(constellation, grid, self._distortion, len(training) > 0)
        # The channel now, and the one that has been learned for longest.
        self._channel: Channel | None = None
        self._best_known = Channel(model, False, len(training) > 0) if model else None
        self._known = NOTHING_KNOWN  # The values from the next output on.
        self._position = self._given = 0  # The next output to work on, and the next to give out.
        self._slip = 0  # How much later an output is than its time on the grid, in whole symbols.
        self._is_peeking = False  # Whether this is a copy that looks ahead, and so learns nothing.
        self._last: tuple[Block, Array] | None = None  # With its soft symbols.
        self._blind_due = 0  # The output before which no blind start is tried.
        # Long pilots are trained on once they have all come. They lie near this time, if any does.
        self._is_long = np.count_nonzero(np.isfinite(training)) >= _LONG
        self._wants_pilots = self._is_long and not model
        self._pilots_at: int | None = 0 if self._wants_pilots and not waits else None
        self._marks: deque[tuple[int, Any]] = deque()
        self.placed: list[tuple[int, Any]] = []
        self._locked = self._heard = 0  # Symbols that were decided well, and that were not silence.
        self._blind_failure = ""  # Why the last blind start failed.
        self.on_block: Callable[[int], None] | None = None  # Told the next output after each block.

    @property
    def has_output(self) -> bool:
        return self._given > 0

    def mark(self, time: int, item: Any) -> None:
        """Have `item` added to `placed`, with the output that belongs to this time on the grid."""
        self._marks.append((time, item))

    def push(self, samples: Array, tags: Iterable[int] = ()) -> Array:
        """The soft symbols now final. `tags` are the times at which training sequences start."""
        self._grid.push(samples)
        if self.starts:
            self.starts.add_tags(list(tags))
        return self._run(None)

    def flush(self) -> Array:
        """The stream has ended: the rest."""
        self._grid.flush()
        soft = self._run(math.floor(self._grid.duration + 1e-9))
        self.placed += [
            (min(time + self._slip, self._given - 1), item) for time, item in self._marks
        ]
        self._marks.clear()
        return soft

    def peek(self) -> Array:
        """The stream has paused: what can be said already. Later output goes on after it."""
        twin, end = copy.copy(self), math.floor(self._grid.horizon)
        twin._is_peeking, twin.on_block, twin._marks = True, None, deque()
        twin.starts, twin._acquisition = copy.copy(self.starts), copy.copy(self._acquisition)
        twin._grid = twin._acquisition.grid = self._grid.snapshot()
        twin._channel, twin._best_known = _copy(self._channel), _copy(self._best_known)
        if self.starts:  # It stops at a tag whose sequence has not all come.
            tag = self.starts.first_tag_after(end - self.starts.sequence.length)
            end = end if tag is None else min(end, tag)
        soft = twin._run(end)
        if twin._channel and twin._last:
            block, design = twin._last[0], twin._channel.link.design
            is_heard = np.isfinite(block.track.misfits) | block.track.is_foreign
            unheard = np.append(is_heard[block.own][::-1], True).argmax()
            is_safe = design.noise < _AMPLE * self._constellation.spacing**2
            soft = soft[: max(len(soft) - unheard - (0 if is_safe else _AWAITED), 0)]
        elif not self._waits:  # Too little to start blind on.
            soft = soft[:0]
        self._given += len(soft)
        self._place_marks()
        return soft

    def learn(self, symbols: Array, offset: int | None) -> bool:
        """Learn from verified indices that start at output `offset`. False if none are there."""
        return self._recent.correct(symbols, offset, self._distortion)

    def model(self) -> Model | None:
        """What has been learned so far, for samples on the grid, of the channel known best."""
        channel = self._best_known or self._channel
        return adapted(channel.model, channel.link.state) if channel else None

    def trouble(self) -> str:
        """Why most of the stream so far had no lock, or else nothing."""
        if not self._heard:
            return f"there is no lock: {self._blind_failure}" if self._blind_failure else ""
        if self._locked > min(0.25 * self._heard, blind.WINDOW):  # The rest may be noise.
            return ""
        sequence = "the training sequence is not one point a symbol, " * bool(self.starts)
        return (
            f"the lock does not hold: the symbols are not those of {self._constellation.name}, "
            f"{sequence}or the noise is too strong"
        )

    def status(self) -> Status:
        if not (self._last and self._channel) or self._channel.link.lost_for:
            return Status(False, symbols=self._last[1] if self._last else None)
        (block, soft), rates = self._last, self._channel.link.state.loops[RATE]
        response = self._acquisition.response_of(block)
        if not response or not block.misfit < LOST:
            return Status(False, symbols=soft)
        offsets = rates[PHASE] / math.tau, -1e6 * rates[TIMING] if self._grid.rate == 2 else None
        return Status(
            True,
            snr_db(response.snr, 1),
            *offsets,
            response.taps[:, 0].astype(np.complex64),
            soft,
        )

    def _run(self, last: int | None) -> Array:
        """Work up to time `last`, or with None for as long as the samples allow."""
        grid, outputs, whole = self._grid, [NOTHING_KNOWN], self._grid.buffer
        sequence = self.starts.sequence.length + 2 * REACH if self.starts else 0
        # A block is as long as the latency allows. A sequence of up to 64 symbols is within that.
        count = max(self._latency - _LOOK_AHEAD - min(sequence, 64 + 2 * REACH), 32)
        while self._position < (stop := sys.maxsize if last is None else last + self._slip):
            time, beyond = self._position - self._slip, _LOOK_AHEAD + sequence
            if self._channel:
                state = self._channel.link.state
                time = max(time, math.ceil(state.time))
                beyond = max(beyond, core.reach(state, count) + sequence)
            horizon = (time + count + beyond) * grid.rate
            if last is None and horizon > whole.end:
                break
            grid.buffer = whole.excerpt(self._oldest * grid.rate, horizon)
            for first, soft in self._step(min(self._position + count, stop)):
                outputs.append(soft[self._given - first : max(stop - first, 0)])
                self._given += len(outputs[-1])
            self._place_marks()
        grid.buffer = whole
        grid.forget(self._oldest)
        return np.concatenate(outputs)

    @property
    def _oldest(self) -> int:
        """The time from which samples are still needed."""
        time = self._position - self._slip - _KEPT
        return time if self._pilots_at is None else min(time, self._pilots_at - MARGIN)

    def _place_marks(self) -> None:
        while self._marks and self._marks[0][0] + self._slip < self._given:
            time, item = self._marks.popleft()
            self.placed.append((time + self._slip, item))

    def _step(self, end: int) -> Iterator[tuple[int, Array]]:
        """Work towards output `end`. Gives (first output, soft symbols), which may overlap."""
        starts = self.starts
        if starts and self._pilots_at is not None:
            length = min(len(starts.sequence.values), MAX_FILTER_PILOTS)
            due = self._pilots_at + length + self._slip - 2 * REACH
            if self._position >= due:
                self._train_on_pilots(starts)
                return
            end = min(end, due)
        if self._best_known and not self._channel and not self._waits:
            self._begin_with_model(self._best_known)

        if starts and (outputs := self._to_next_burst(starts, end)) is not None:
            yield from outputs
            return
        if not self._waits:
            end = self._start_blindly(end - self._slip) + self._slip
        if end == self._position:
            return
        if self._channel:
            block = self._advance(end)
            yield self._deliver(block, block.length)
        else:
            yield self._pass_through(end)

    def _to_next_burst(self, starts: Starts, end: int) -> list[tuple[int, Array]] | None:
        """The outputs up to the next burst, which it then locks on.

        None if no burst starts before output `end`. It is empty if only the state has changed.
        """
        channel, grid, limit = self._channel, self._grid, end - self._slip + REACH
        frequency = channel.link.state.loops.item(RATE, PHASE) if channel else 0.0
        # Long pilots' first symbols may well come again in the data, while the lock holds.
        is_sought = not (self._is_long and channel and channel.link.lost_for < blind.WINDOW)
        burst, block = starts.search(grid, limit, frequency, is_sought), None
        if not burst:
            if (tag := starts.next_tag(limit)) is None:
                return None
            if self._wants_pilots and self._pilots_at is None:
                self._pilots_at = tag
            block, is_kept = self._run_on(starts, tag)  # Step 1.
            if block and is_kept:
                return [self._deliver(block, block.length)]
            if not (burst := starts.sequence.fit(grid, tag, frequency, True)):  # Step 2.
                starts.reject_tag()
                return []
        if not (channel or self._waits):  # What came before the first burst may be a signal too.
            self._start_blindly(burst.time - REACH)
            if self._channel:
                return []
        first_output = starts.place_of(burst.time) + self._slip
        outputs = [self._end_burst(first_output, burst, block)]
        if self._position >= first_output:
            self._begin_burst(starts, burst)  # Steps 2 and 3.
        return outputs

    def _run_on(self, starts: Starts, tag: int) -> tuple[Block | None, bool]:
        """Let the lock run through the sequence at a tag. Returns the block, and whether it stands.

        It does if it decides the sequence rightly, or was cut short before it. Otherwise the lock
        is put back as it was.
        """
        channel, start, length = self._channel, tag + self._slip, starts.sequence.length
        if not channel or start <= self._position:
            return None, False
        before, block = copy.copy(channel.link), self._advance(start + length, start - REACH)
        reached = self._position + block.length
        if reached < start or (reached == start + length and self._has_run_on(block, starts, tag)):
            return block, True
        channel.link = before
        return block, False

    def _advance(self, end: int, expected: int | None = None) -> Block:
        """The next block, up to output `end`. The lock need hold only up to output `expected`."""
        assert self._channel
        count, held = end - self._position, max((expected or end) - self._position, 0)
        return self._channel.link.advance(
            self._grid.buffer, count, self._known, soft=True, expected=held
        )

    def _deliver(self, block: Block, count: int) -> tuple[int, Array]:
        """Move on by a block's first `count` symbols, and learn from them."""
        channel, first, known = self._channel, self._position, self._known[:count]
        assert channel
        soft, matched = (one[:count] for one in soft_symbols(block, channel.link.design))
        self._position, self._known, self._last = first + count, self._known[count:], (block, soft)
        drift = first + block.length - self._slip - block.state.time
        self._slip += round(drift) if abs(drift) > _MAX_DRIFT else 0
        if self._is_peeking:
            return first, soft
        if self.on_block:
            self.on_block(self._position)
        symbols, design = block.track.symbols[block.own][:count], channel.link.design
        fits = block.misfit < _WELL_FITTED and design.most_step == MAX_STEP
        self._recent.add(Decided(first, symbols, matched, channel.note(block, count), fits))
        self._heard += count * (not math.isnan(block.misfit))
        if not channel.link.lost_for:
            is_open = block.misfit * design.variance < 2 * POOR * self._constellation.spacing**2
            self._locked += count * (is_open and block.misfit < LOST)
            self._distortion.add_block(block, matched, known, design)
        if self._distortion.update(design.noise * design.search.point_power / design.power):
            channel.shift_points(self._distortion.shifts)
        if self._pilots_at is None:
            channel.refit(self._likelihood)
        if not self._best_known or channel.symbols > self._best_known.symbols:
            self._best_known = channel
        return first, soft

    def _pass_through(self, end: int) -> tuple[int, Array]:
        first, self._last = self._position, None
        samples = self._grid.read(first - self._slip, max(end - first, 0))[:, 0]
        self._position = max(end, first)
        if self.on_block:
            self.on_block(self._position)
        return first, np.where(np.isfinite(samples), samples, 0).astype(np.complex64)

    def _has_run_on(self, block: Block, starts: Starts, tag: int) -> bool:
        """Whether a block that ends with the sequence at this tag has decided it rightly."""
        sent, known = starts.sequence.values[: starts.sequence.length], starts.sequence.known
        if block.locked < block.length or known < SHORT:
            return False
        track, own = block.track, slice(block.own.stop - len(sent), block.own.stop)
        is_wrong = abs(track.values[own] - sent) > 0.3 * self._constellation.spacing
        if np.count_nonzero(is_wrong) > _MOST_WRONG * known:
            return False
        assert self._channel
        arrival = round(self._channel.link.state.time) - len(sent)
        if starts.place_of(arrival) != tag or track.is_foreign[own.start - 2]:
            return False
        starts.note(arrival)
        rest = starts.sequence.values[len(sent) :]
        self._known = np.append(missing(block.length, rest), rest) if len(rest) else rest
        return True

    def _end_burst(self, output: int, burst: Burst, block: Block | None) -> tuple[int, Array]:
        """The outputs before a burst, whose first symbol is to be output `output`.

        The last burst may run on beyond that, if its echoes came later, and then its symbols win.
        `block` is one that the last lock has already run up to here, if any has.
        """
        channel, first = self._channel, self._position
        if not channel:
            return self._pass_through(output)
        link, wanted = channel.link, output - first  # Both `wanted` and `count` are in symbols.
        count = max(round(burst.time - link.state.time), wanted)
        if count <= 0:
            return first, NOTHING_KNOWN
        if not (block and block.length >= count and _is_silent(block, count - REACH, count - 2)):
            # The last echoes of one burst lie under the next, whose sequence can be taken out.
            whole, self._grid.buffer = self._grid.buffer, self._without(burst)
            block = self._advance(first + count, first + count - REACH)
            self._grid.buffer = whole
        else:
            link.state = block.state.moved(count - block.length)
        count = min(count, block.length)
        while count > max(wanted, 0) and block.track.is_foreign[block.own][count - 1]:
            count -= 1
        return self._deliver(block, count)

    def _without(self, burst: Burst) -> SampleBuffer:
        """The samples up to a burst's first hole or its sequence's end, less what that explains."""
        assert self.starts
        response, rate, held = burst.response, self._grid.rate, self._grid.buffer
        sent = self.starts.sequence.values[: 4 * REACH]  # No echo of the last burst lasts longer.
        sent = sent[: np.append(np.isnan(sent), True).argmax()]
        sent = sent if self._grid.is_complex else sent - self._constellation.points.mean()
        start = (burst.time + response.first) * rate
        by_phase = [np.convolve(np.append(sent, 0), taps)[: len(sent)] for taps in response.taps.T]
        times = np.arange(rate * len(sent)) / rate + response.first - burst.middle
        wave = np.ravel(by_phase, "F") * np.exp(1j * burst.frequency * times)
        end = max(start + len(wave), (burst.time - 1) * rate + 1)
        first = held.start - 4 * REACH * rate
        samples = held.copy_of(first, end - first)
        if len(wave) and start + len(wave) == end:
            samples[:, -len(wave) :] -= np.array([wave.real, wave.imag])[: len(samples)]
        return SampleBuffer(samples, first)

    def _begin_burst(self, starts: Starts, burst: Burst) -> None:
        self._position = starts.place_of(burst.time) + self._slip
        starts.note(burst.time)
        sequence = starts.sequence
        channels = [*dict.fromkeys(filter(None, (self._channel, self._best_known)))]
        end = burst.time + sequence.length + _COMPARED
        end = starts.next_tag(min(end, self._grid.horizon)) or end
        count = max(end - burst.time, sequence.length)
        scales = np.divide(self._scales, self._scales[0])
        lock = self._acquisition.for_burst(burst, sequence, channels, scales, count)
        if len(scales) > 1:
            starts.sequence = Sequence(sequence.values * lock.scale, self._constellation)
            self._scales = [1.0]
        self._take(lock.channel, lock.state, starts.sequence.values)

    def _take(self, channel: Channel, state: State, known: Array = NOTHING_KNOWN) -> None:
        channel.link.state, channel.link.lost_for = state, 0
        self._channel, self._known = channel, known

    def _start_blindly(self, end: int) -> int:
        """If the lock is lost or poor, try for a better on the samples up to time `end`.

        Returns the time up to which the last lock is to serve: the present, if there is a new one.
        """
        channel, now, error = self._channel, self._position - self._slip, math.inf
        time = channel.link.state.time if channel else now  # A new lock must skip no symbol.
        if channel and not channel.link.lost_for and not self._is_in_silence:
            error = channel.link.design.variance * channel.link.state.misfit
        if error < POOR * self._constellation.spacing**2 or self._position < self._blind_due:
            return end
        self._blind_due = self._position + 1
        first, last = blind.find_signal(self._grid, max(min(now, end - blind.WINDOW), 0), end)
        if now + 3 * REACH < first < last:
            return first - 2 * REACH
        found = self._acquisition.blindly(first, last)
        if isinstance(found, str):
            self._blind_failure = found
            return end
        (lock, steadied), held = found, self._grid.buffer
        if lock.error > _BLIND_MARGIN * error:
            return end
        # The new lock starts at the next output. That may be a little before its signal.
        link, behind = lock.channel.link, round(time - lock.state.time)
        state = step(steadied, behind, link.design, lock.state).state if behind > 0 else lock.state
        link.state = state.moved(min(behind, 0))
        if channel and error < math.inf:
            link.turn_like(channel.link, steadied, held)
        held.samples[:] = steadied.samples  # The next blocks must see what the lock was found on.
        self._take(lock.channel, link.state)
        return now

    @property
    def _is_in_silence(self) -> bool:
        return self._last is not None and _is_silent(
            self._last[0], self._last[0].length - REACH, self._last[0].length
        )

    def _begin_with_model(self, channel: Channel) -> None:
        model, link = channel.model, channel.link
        if model.synchronization:
            link.begin(self._grid.buffer, model.synchronization, model.delay, True)
        self._take(channel, link.state.moved(model.delay), NOTHING_KNOWN)

    def _train_on_pilots(self, starts: Starts) -> None:
        """Long pilots have come. Go on from the next output with the model that they give.

        `near`, `arrival` and `first` are times of their start: as tagged, as found, and as the
        output has it. `done` counts those that have been given out.
        """
        near = self._pilots_at
        values = starts.sequence.values[:MAX_FILTER_PILOTS]
        self._pilots_at = None
        assert near is not None
        if self._is_peeking:
            return
        grid = self._grid if np.nan_to_num(values).imag.any() else self._grid.without_empty_axis()
        real = values if grid.is_complex else values.real
        trained = fit_model(grid, real, self._constellation, self._likelihood, near=near)
        if not trained:
            return
        model, self._wants_pilots = trained.model, False
        channel = self._best_known = Channel(model, refits=False, has_bursts=False)
        state, settings = channel.link.state, model.synchronization
        if settings:
            loops = loops_of(
                replace(settings, start=settings.next_start, phase=settings.next_phase)
            )
            state = state._replace(loops=loops)
        state = state.shifted(TIMING, len(values)).moved(0 if model.stages else near + model.delay)
        arrival = round(state.time - len(values))
        first = near if abs(arrival - near) <= REACH else arrival
        done = self._position - self._slip - first
        # The loops settle on the last pilots that have been given out.
        state, last = state.moved(done - len(values) - TRIAL), values[max(done - TRIAL, 0) :]
        state = settle(self._grid.buffer, channel.link.design, state, last)[1]
        starts.found += not starts.found
        self._take(channel, state.moved(TRIAL), starts.sequence.values[max(done, 0) :])


def _copy(channel: Channel | None) -> Channel | None:
    twin = copy.copy(channel)
    if twin:
        twin.link = copy.copy(twin.link)
    return twin


def _is_silent(block: Block, first: int, last: int) -> bool:
    """Whether none of these symbols is a point, and most are silence, not noise or other values."""
    own = slice(block.own.start + first, block.own.start + last)
    return bool(
        block.track.is_foreign[own].all() and np.isnan(block.track.misfits[own]).mean() > 0.7
    )
