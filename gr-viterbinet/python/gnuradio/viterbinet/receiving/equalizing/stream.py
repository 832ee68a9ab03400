"""A stream of samples as one soft symbol each symbol period, whatever bursts it holds."""

import copy
from collections.abc import Iterable, Iterator

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .alphabet import Alphabet
from .blind import WINDOW, find_signal, fit_blindly
from .block import LOOKAHEAD, Block, Stretch
from .bursts import Start
from .kernels import SILENT, TAPS
from .link import MAX_DELAY, Link
from .starts import StartFinder
from .training import REACH
from .verified import RecentBlocks

_BLOCK = WINDOW  # Symbols decided at a time. Fewer are slower, and more add latency.
_KEPT_ROWS = MAX_DELAY + 4 * TAPS + 2 * REACH  # Before the next output.
_NEAR = 3 * REACH  # A burst that starts this soon after a block's end makes the block longer.
# The design's margin in nats under which a blind link may have settled on nonsense, and from which
# a symbol is safe to give out before its echoes have come.
_POOR_MARGIN, _AMPLE_MARGIN = 3.5, 9.0
_UNSAFE_SYMBOLS = 6  # Else so many wait.
# After a link has failed to run on into the next burst, so many steps pass at most before it is
# tried again. Each failure costs a block's tracking.
_MAX_BACKOFF = 127
_NONE = np.empty(0, np.complex64)


class SoftEqualizer:
    """`push` samples, then `flush`. The output never depends on how the input is cut into calls.

    Args:
        alphabet: The constellation.
        phases: Samples a symbol: 1 or 2.
        training: The symbols that open each burst, on the alphabet's scale. Empty starts blind.
        waits: Whether the samples pass through unchanged until the first training sequence.
    """

    def __init__(self, alphabet: Alphabet, phases: int, training: Array, waits: bool) -> None:
        self._alphabet, self._phases, self._waits = alphabet, phases, waits
        self._buffer = SampleBuffer(np.empty(0, np.complex64))
        self.starts, self._history = StartFinder(alphabet, training, phases), RecentBlocks()
        self._link: Link | None = None
        self._position = self._given = 0  # The next output to work on, and the next to give out.
        self._last: Block | None = None
        self._had_gap = False  # Before the last start.
        # Whether to try a blind start, and the noise over the signal that it would have to beat.
        self._is_lost, self._fit_before = not waits, np.inf
        self._backoff = self._delayed = 0

    def push(self, samples: Array, tags: Iterable[int] = ()) -> Array:
        """The soft symbols now final. `tags` are the outputs where training sequences start."""
        self._buffer.append(samples)
        self.starts.add_tags(list(tags))
        horizon = _NEAR + max(self.starts.horizon, MAX_DELAY + LOOKAHEAD + 2 * TAPS)
        return self._run(self._buffer.end // self._phases - horizon, is_last=False)

    def flush(self, end: int) -> Array:
        """The stream has ended: the rest, up to output `end`."""
        return self._run(end, is_last=True)

    def peek(self) -> Array:
        """The stream has paused: what can be said already. Later output goes on after it."""
        trial = copy.copy(self)
        trial.starts = copy.copy(self.starts)
        trial._buffer, trial._link = copy.copy(self._buffer), copy.copy(self._link)
        soft = trial.flush(self.starts.settled(self._buffer.end // self._phases))
        if trial._link and trial._last:
            design = trial._link.design
            is_safe = design.trellis.memory == 1 or design.margin > _AMPLE_MARGIN * design.power
            held = trial._last.incomplete() + (0 if is_safe else _UNSAFE_SYMBOLS)
            soft = soft[: max(len(soft) - held, 0)]
        elif not self._waits:  # Too little to start blind on.
            soft = soft[:0]
        self._given += len(soft)
        return soft

    def learn(self, symbols: Array, offset: int | None) -> bool:
        """Learn from verified indices that start at output `offset`. False if none are there."""
        return self._link is not None and self._history.teach(self._link, symbols, offset)

    def _run(self, end: int, is_last: bool) -> Array:
        outputs = [_NONE]
        while self._position < end:
            if self._position + _BLOCK > end and not is_last:
                break
            for first, soft in self._step(min(self._position + _BLOCK, end)):
                outputs.append(soft[self._given - first : max(end - first, 0) if is_last else None])
                self._given += len(outputs[-1])
        self._buffer.forget((self._position - _KEPT_ROWS) * self._phases)
        return np.concatenate(outputs) * np.float32(self._alphabet.size)

    def _step(self, end: int) -> Iterator[tuple[int, Array]]:
        """Work towards output `end`. Gives (first output, soft symbols), which may overlap."""
        link = self._link
        if link and (block := self._run_on(link, end)):
            yield self._advance(link, block)
            return
        frequency = link.carrier.frequency if link else 0.0
        start = self.starts.next(self._buffer, end + _NEAR, frequency)
        if self._is_lost and not (start and start.output - self._position < 4 * _NEAR):
            self._is_lost = False
            start, end = self._start_blind(end, start)
        if link is None:
            yield self._pass_through(start.output if start else end)
            self._is_lost = not self._waits
        elif start is None:
            yield self._decode(link, end - link.position)
        else:
            first, soft, is_reached = self._decode_until(link, start)
            yield first, soft
            start = start if is_reached or not len(start.training) else None
        if start and self._position >= start.output:
            self._link = start.begin(self._alphabet, self._link)
            self._position, self._is_lost = start.output, False
            self.starts.passed(start)

    def _run_on(self, link: Link, end: int) -> Block | None:
        """A block through the next bursts, if the channel, carrier and delay run on into them."""
        first, self._delayed = link.position, self._delayed - 1
        if self._delayed >= 0 or self._is_lost or (last := self.starts.last_end(end)) is None:
            return None
        block = link.track(Stretch(self._buffer, last - first))
        decisions, frequency = block.decisions[: block.locked - TAPS], link.carrier.frequency
        is_clear = (
            self.starts.pass_over(self._buffer, frequency, first, decisions) > last + LOOKAHEAD
        )
        self._backoff = self._delayed = 0 if is_clear else min(2 * self._backoff + 1, _MAX_BACKOFF)
        return block if is_clear else None

    def _start_blind(self, end: int, start: Start | None) -> tuple[Start | None, int]:
        """A blind start if there is one, or else `start`; and the output to work towards."""
        end, link = min(end, start.output) if start else end, self._link
        row, samples = find_signal(self._buffer, self._phases, self._position, end)
        if row > self._position + WINDOW // 4:  # Look again from where the signal starts.
            self._is_lost = True
            return None, row
        if samples is None:
            return start, end
        anchor = link.anchor if link else None
        fit = fit_blindly(self._buffer, self._phases, row, samples, self._alphabet, anchor)
        if fit is None or self._fit_before < 1.5 * fit.noise / fit.signal:
            return start, end
        output = Start(fit.arrival, fit, _NONE).boundary(link)[0] if link else fit.arrival
        output = output if abs(output - fit.arrival) <= REACH else fit.arrival
        early = min(2 * REACH, output - self._position)  # The first symbols may have been missed.
        return Start(output - early, fit.earlier(early), _NONE), end

    def _pass_through(self, end: int) -> tuple[int, Array]:
        first, phases = self._position, self._phases
        samples = self._buffer.copy_of(first * phases, max(end - first, 0) * phases)[::phases]
        self._position = max(end, first)
        return first, np.where(np.isfinite(samples), samples, 0) / np.float32(self._alphabet.size)

    def _decode_until(self, link: Link, start: Start) -> tuple[int, Array, bool]:
        """The last block before a burst. Its payload outranks training symbols that overlap it."""
        (end, is_alike), first = start.boundary(link), link.position
        wanted, soft = start.output - first, _NONE
        count = end - first if is_alike else max(end - first, wanted)
        if count > _BLOCK + _NEAR:
            return *self._decode(link, _BLOCK), False
        if count > 0:
            endings = start.endings(self._buffer, link, count, is_alike)
            # After a gap there is probably another, and then the next burst does not matter.
            block = link.track(start.cut_off(self._buffer, count)) if self._had_gap else None
            block = block if block and block.ends_in_gap else link.track(next(endings))
            soft, self._had_gap = self._advance(link, block, endings)[1], block.ends_in_gap
            if len(soft) < count:
                return first, soft, False
            assert self._last
            while count > max(wanted, 0) and self._last.symbols[TAPS + count - 1] == SILENT:
                count -= 1
        self._position = max(self._position, start.output)
        if wanted > len(soft):
            return first, np.concatenate([soft, np.zeros(wanted - len(soft), np.complex64)]), True
        return first, soft[: max(count, wanted, 0)], True

    def _decode(self, link: Link, count: int) -> tuple[int, Array]:
        return self._advance(link, link.track(Stretch(self._buffer, count)))

    def _advance(
        self, link: Link, block: Block, endings: Iterable[Stretch] = ()
    ) -> tuple[int, Array]:
        """Also judges whether to try a blind start next, and the noise that it must beat."""
        first = link.position
        block, soft = link.advance(block, iter(endings))
        self._position, self._last = link.position, block
        self._history.add(first, block)
        is_silent = block.error == 0 and block.symbols.item(TAPS) == SILENT
        is_poor = not self._waits and link.design.margin < _POOR_MARGIN
        self._is_lost |= is_silent or is_poor or link.is_lost
        self._fit_before = np.inf if is_silent else link.response.noise / link.design.input_power
        return first, soft
