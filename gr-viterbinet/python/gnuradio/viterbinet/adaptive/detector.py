"""A stream with no known symbols: samples in, symbols out, with the drift followed.

Blocks and probes fall at places that depend on the samples alone, so no result depends on how the
stream is cut into calls.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import SAMPLE_TYPES, Array, missing
from ..base.complex_math import power_of, product
from ..base.jit import kernel
from ..base.simd import WIDTH, load, spread, total_of
from ..dsp.buffer import SampleBuffer
from ..likelihoods.detection import Detection
from ..likelihoods.parametric import Parametric
from ..likelihoods.protocol import Pilots
from ..likelihoods.table import CostTable, tabulate
from ..trellis.per_survivor import law_of
from ..trellis.structure import Trellis
from . import core
from .core import FAINT, GAIN, RATE, TIMING, VALUE, Block, Design, bounded
from .design import Loaded, labels_of
from .design import load as load_design
from .grid import Grid
from .link import LOST, TRIAL, Link
from .misfit import MisfitLog
from .parts import Parts

BLOCK = 2048  # Symbols decided at a time. Fewer are slower, and more add latency.

_PROBE = 96  # A plain model's fit is checked on the last symbols of each block: this many.
_MOST_MEMORY = 16  # Symbols before those, which their branches may span.
# It is left as it is while adapting would take less than this off the errors' power: 0.1 dB.
_WORTH_ADAPTING = 0.025
# The nats that the core has lately saved on a plain model: what it starts with, from how many on it
# is not checked, and how they decay with each block. One sample counts for at most the last.
_FIRST_CREDIT, _AMPLE_CREDIT, _CREDIT_DECAY, _MOST_NATS = 20.0, 100.0, 0.8, 20.0
_SAMPLES_AT_A_TIME = 1 << 18
_RUN_UP = 64  # Symbols that a full search needs to find its state.


class Piece(NamedTuple):
    """The next outputs. Over a stream there are as many of each."""

    samples: Array  # As the likelihood sees them: one a symbol. They hold until the next `push`.
    symbols: Array  # Indices: uint8.


class Detector:
    """`push` samples, then `flush`. The arguments are those of `Model.detect`.

    A plain model starts on the paper's algorithm: a table of costs and the full Viterbi search. The
    core takes over for as long as the channel is not what that model says. Every other model always
    runs in the core.
    """

    def __init__(
        self,
        model: Parts,
        traceback: bool = True,
        survivors: int | None = None,
        adapt: bool = True,
    ) -> None:
        self.model, self.adapt, self._survivors = model, adapt, survivors
        self._type, stages = SAMPLE_TYPES[model.sample_type], model.stages
        rotation = model.synchronization.rotation if model.synchronization else 0.0
        self._grid = Grid(model.sps, model.axes, rotation)
        self._loaded = loaded = load_design(model, survivors)
        self.log = MisfitLog(loaded.state if loaded else None, self._grid, model.sps)
        self._link = loaded and Link(loaded.design, loaded.state, model.trellis.constellation)

        # The full search decides, from the core's samples, wherever the core could not do the same.
        is_in_core = isinstance(model.likelihood, Parametric) or (
            loaded and len(loaded.design.search.table)
        )
        is_exact = not stages.feedback if stages else not adapt and not model.is_plain
        redecides = bool(not traceback or is_exact or not is_in_core)
        self._full = (
            Detection(model.metric, 0, traceback, survivors, self.table) if redecides else None
        )
        self._plain: _PlainSearch | None = None
        self._worth_adapting, self._credit = _WORTH_ADAPTING, 0.0
        if model.is_plain:
            self._plain = self._plain_search(0)
        elif survivors is not None:
            Detection(model.metric, survivors=survivors)  # It refuses what a plain model would.

        # Before symbols that later ones interfere with, the stream is given a silent lead.
        self._lead, self._skip = max(-model.delay, 0), max(model.delay, 0)
        self._grid.push(missing(self._lead, np.empty(0, self._type)))
        self._position = self._decided = 0  # Symbols that have been filtered, and decided.
        self._first_time: float | None = 0.0 if model.is_plain else None
        self._marks: deque[tuple[int, Any]] = deque()
        self.placed: list[tuple[int, Any]] = []

    @cached_property
    def table(self) -> CostTable | None:
        """The costs of any of its samples, if they can be tabulated."""
        return None if self._survivors else tabulate(self.model.metric, self.model.sample_type)

    @property
    def misfit(self) -> str | None:
        return self.log.text

    def mark(self, sample: int, item: Any) -> None:
        """Have `item` added to `placed`, with the number of the symbol that this sample is in."""
        self._marks.append((sample, item))

    def push(self, samples: Array) -> Iterator[Piece]:
        for start in range(0, len(samples), _SAMPLES_AT_A_TIME):
            self._grid.push(samples[start : start + _SAMPLES_AT_A_TIME])
            yield from self._advance(has_ended=False)

    def flush(self) -> Iterator[Piece]:
        self._grid.push(missing(self._skip, np.empty(0, self._type)))
        self._grid.flush()
        yield from self._advance(has_ended=True)
        if self._full:
            yield self._line_up(np.empty(0, self._type), self._full.flush(), has_ended=True)
        self.placed += [(max(self._position - 1, 0), item) for _, item in self._marks]
        self._marks.clear()

    def run(self, samples: Array) -> Piece:
        """A whole stream at once."""
        pieces = [Piece(samples[:0], np.empty(0, np.uint8)), *self.push(samples), *self.flush()]
        return Piece(*map(np.concatenate, zip(*pieces)))

    def _advance(self, has_ended: bool) -> Iterator[Piece]:
        while found := (self._search_plainly if self._plain else self._run_core)(has_ended):
            samples, symbols = found
            yield self._line_up(
                samples, self._full.push(samples) if self._full else symbols, has_ended
            )
        time = self._link.state.time if self._link and not self._plain else self._position
        self._grid.forget(time - BLOCK - 2 * core.PAST)

    def _line_up(self, samples: Array, symbols: Array, has_ended: bool) -> Piece:
        """Take out the lead and the delay: decision t is of the symbol that first touches t."""
        total = round(self._grid.duration) - self._lead - self._skip * has_ended
        first, decided = self._position, self._decided
        self._position, self._decided = first + len(samples), decided + len(symbols)
        samples = samples[max(self._lead - first, 0) :]
        symbols = symbols[max(self._skip - decided, 0) :]
        if has_ended and self.model.delay:
            samples = samples[: max(len(samples) - (self._position - self._lead - total), 0)]
            symbols = symbols[: max(len(symbols) - (self._decided - self._skip - total), 0)]
        return Piece(samples, symbols)

    def _plain_search(self, position: int) -> "_PlainSearch":
        search = Detection(self.model.metric, survivors=self._survivors, table=self.table)
        return _PlainSearch(search, self.model.trellis, max(position - _RUN_UP, 0))

    def _search_plainly(self, has_ended: bool) -> Piece | None:
        """As many blocks as have come and fit the model."""
        assert self._plain
        symbols = self._plain.decided(self._grid, self._position, has_ended)
        symbols = symbols if has_ended else symbols[: len(symbols) // BLOCK * BLOCK]
        if not len(symbols):
            return None
        samples = self._grid.read(self._position, len(symbols))[:, 0]
        if self._link and self._loaded:
            gains = self._plain.savings(samples, symbols, self._loaded)
            if self.adapt and (gains > self._worth_adapting).any():
                count = BLOCK * int((gains > self._worth_adapting).argmax())
                self._start_core(self._link, self._loaded, self._position + count)
                return Piece(samples[:count], symbols[:count])
            self._note_fits(np.isinf(gains), self._loaded)
        return Piece(samples, symbols)

    def _start_core(self, link: Link, loaded: Loaded, position: int) -> None:
        """It runs through the block before, whose probe a turning carrier may pass by chance."""
        behind = min(BLOCK, position)
        link.state = loaded.state.moved(position - behind)._replace(age=64.0)
        while behind:
            behind -= link.advance(self._grid.buffer, behind).length
        self._plain, self._credit = None, _FIRST_CREDIT

    def _note_fits(self, is_lost: Array, loaded: Loaded) -> None:
        """Log the plain search's blocks. Where a misfit starts, the core finds its first symbol."""
        count = len(is_lost) if self.log.is_open or is_lost.any() else min(len(is_lost), 1)
        for number in range(count):
            first, fitting = self._position + number * BLOCK, 0
            if is_lost[number] and not self.log.is_open:
                state = loaded.state.moved(first)
                block = core.step(self._grid.buffer, BLOCK, loaded.design, state, adapt=False)
                fitting = block.locked % BLOCK
            self.log.note(first + fitting, BLOCK - fitting, is_lost[number], first + fitting, False)

    def _run_core(self, has_ended: bool) -> Piece | None:
        """The next block, if its samples have come."""
        link, loaded, grid = self._link, self._loaded, self._grid
        assert link and loaded
        needed = max(BLOCK, 2 * TRIAL) * 1.01 + core.reach(link.state, BLOCK) + self._skip
        if not has_ended and link.state.time + needed > grid.horizon:
            return None
        if self._first_time is None:
            assert self.model.synchronization
            link.begin(grid.buffer, self.model.synchronization, self.model.delay, self.adapt)
            self._first_time = link.state.time
        time, speed = link.state.time, 1 + link.state.loops[RATE, TIMING]
        left = round((grid.duration + self._first_time - time) / speed) if has_ended else BLOCK
        if left <= 0:
            return None
        block = link.advance(grid.buffer, min(left, BLOCK), adapt=self.adapt)
        self.log.note(self._position, block.length, link.lost_for > 0, time, self.adapt)
        self.log.note_jump(self._position, link.jump)
        while self._marks:
            mark = self._marks[0][0] / self.model.sps + self._first_time
            if (place := math.floor((mark - time) / speed + 0.5)) >= block.length:
                break
            self.placed.append((max(self._position + place, 0), self._marks.popleft()[1]))

        piece = Piece(self._filtered(block), block.track.symbols[block.own])
        return self._better_of(piece, link) if self.model.is_plain else piece

    def _better_of(self, adapted: Piece, link: Link) -> Piece:
        """The core's piece or the plain model's own, whichever the likelihood finds likelier.

        The plain search takes over again once the core has stopped saving anything.
        """
        assert self._loaded
        count, metric, trellis = len(adapted.samples), self.model.metric, self.model.trellis
        if self._credit > _AMPLE_CREDIT:  # It is checked again once this has decayed.
            self._credit *= _CREDIT_DECAY
            return adapted
        samples = self._grid.read(self._position - _RUN_UP, count + 2 * _RUN_UP)[:, 0]
        symbols = Detection(metric, survivors=self._survivors, table=self.table).run(samples)
        plain = Piece(samples[_RUN_UP:-_RUN_UP], symbols[_RUN_UP:-_RUN_UP])
        is_heard = np.isfinite(plain.samples + adapted.samples)
        pilots = (
            Pilots.of(trellis, np.where(is_heard, one.samples, np.nan), one.symbols)
            for one in (plain, adapted)
        )
        # A change of gain changes the samples' density too.
        gain = link.state.loops[VALUE, GAIN] - self._loaded.state.loops[VALUE, GAIN]
        savings = np.subtract(*map(metric.pilot_costs, pilots)) - link.design.axes * gain
        saving = float(np.nan_to_num(savings).clip(-_MOST_NATS, _MOST_NATS).sum())
        saving -= _WORTH_ADAPTING / 8 * count  # What chance gives the core's extra freedom.
        self._credit = _CREDIT_DECAY * self._credit + saving
        if self._credit < 0:
            self._plain = self._plain_search(self._position + count)
            self._worth_adapting = min(2 * self._worth_adapting, 1.0)  # It was a false alarm.
        return adapted if saving > 0 else plain

    def _filtered(self, block: Block) -> Array:
        """The prefilter's output, less what the survivors' past explains beyond the likelihood."""
        assert self._loaded
        samples = block.track.samples * np.float32(self._loaded.unit)
        samples += np.complex64(self._loaded.zero)
        samples = samples if self._type is np.complex64 else samples.real.copy()
        samples[np.isnan(block.planar[0, 0])] = np.nan
        if self.model.stages and self.model.stages.network:
            samples = self.model.stages.network.apply(samples)
        return samples[block.own]


class _PlainSearch:
    """A full search ahead of the output, from sample `first` on."""

    def __init__(self, search: Detection, trellis: Trellis, first: int) -> None:
        self._search, self._read, self._has_ended = search, first, False
        self._symbols = SampleBuffer(np.empty(0, np.uint8), first)
        self._labels = labels_of(trellis.constellation)
        self._sums = np.zeros(trellis.memory + 2, np.complex128)  # For `_probe`.

    def decided(self, grid: Grid, position: int, has_ended: bool) -> Array:
        """All that is decided from `position` on."""
        self._symbols.forget(position)
        if count := grid.buffer.end - self._read:
            self._symbols.append(self._search.push(grid.read(self._read, count)[:, 0]))
            self._read += count
        if has_ended and not self._has_ended:
            self._symbols.append(self._search.flush())
            self._has_ended = True
        return self._symbols.excerpt(position, self._symbols.end).samples

    def savings(self, samples: Array, symbols: Array, loaded: Loaded) -> Array:
        """For each whole block: the part of the errors that adapting would save, or infinity."""
        design, savings = loaded.design, np.empty(len(symbols) // BLOCK)
        axes = samples.view(np.float32).reshape(len(samples), -1)
        levels = np.complex64(loaded.zero), np.float32(1 / loaded.unit)
        _probe(axes, levels, symbols, self._labels, design, self._sums, savings)
        return savings


@kernel
def _probe(
    samples: Array,
    levels: tuple[complex, float],
    symbols: Array,
    labels: Array,
    design: Design,
    sums: Array,
    savings: Array,
) -> None:
    """A score test on the last symbols of each block.

    Args:
        samples: Shape (N, axes).
        levels: What the design takes from them, and then multiplies them by.
        symbols: Their decisions.
        labels: Each symbol's in the search.
        design: The plain model's.
        sums: The running correlations of the errors with a one and with each symbol of their
            branch, and last their weight.
        savings: Gets a value for each block.
    """
    search, terms, length = design.search, len(sums) - 1, _MOST_MEMORY + _PROBE
    errors, points = np.zeros((2, length), np.float32), np.zeros((2, length), np.float32)
    for block in range(len(savings)):
        window, misfit, level, heard = 0, 0.0, 0.0, 1e-9
        for index in range(length):
            at = np.uint64((block + 1) * BLOCK - length + index)
            label = np.uint64(labels[symbols[at]])
            window = (window << search.bits | np.int64(label)) & (len(search.beyond) - 1)
            mean, precision = law_of(search.law, window)
            sample = complex(samples[at, 0], samples[at, 1] if search.axes == 2 else np.float32(0))
            sample = (sample - levels[0]) * levels[1]
            error = sample + search.beyond[np.uint64(window)] - mean
            power = power_of(error) * precision * np.float32(2 / search.axes)
            if power < np.inf and index >= _MOST_MEMORY:
                error *= np.float32(math.sqrt(5 / power) if power > 5 else 1)
                misfit, level, heard = misfit + bounded(power), level + power_of(sample), heard + 1
            else:
                error = np.complex64(0)
            point = search.points[label] - np.complex64(search.centre)
            errors[0, index], errors[1, index] = error.real, error.imag
            points[0, index], points[1, index] = point.real, -point.imag
        sums[terms] = 0.9 * sums[terms] + heard
        saving = own = 0.0
        for term in range(terms):
            real = imag = spread(0)
            for index in range(_MOST_MEMORY, length, WIDTH):
                along, across, past = (
                    load(errors, (0, index)),
                    load(errors, (1, index)),
                    index + 1 - term,
                )
                if term:
                    along, across = product(
                        along, across, load(points, (0, past)), load(points, (1, past))
                    )
                real, imag = real + along, imag + across
            total = complex(total_of(real), total_of(imag))
            sums[term] = 0.9 * sums[term] + total
            scale = 1 / (design.variance * (search.point_power if term else 1.0))
            saving += power_of(sums[term]) / sums[terms].real ** 2 * scale
            own += power_of(total) / heard**2 * scale
        chance = (terms + 5 * math.sqrt(terms) + 5) / sums[terms].real
        # Through a spectral null, a signal that has faded looks like a pattern that cancels itself.
        is_lost = misfit > LOST * heard or own > 0.7 or level < FAINT * design.power * (heard - 1)
        savings[block] = np.inf if is_lost else saving - chance / 2
