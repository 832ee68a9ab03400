"""A stream of samples as one soft symbol each symbol period, whatever bursts it holds."""

import copy
from collections.abc import Iterable, Iterator

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .alphabet import Alphabet
from .blind import WINDOW, find_signal, fit_blindly
from .block import LOOKAHEAD, Block, Ending
from .bursts import Start
from .kernels import TAPS
from .kernels.tracking import SILENT
from .link import LONGEST, MAX_DELAY, Link
from .starts import StartFinder
from .training import REACH
from .verified import History

_KEPT_ROWS = MAX_DELAY + 4 * TAPS + 2 * REACH  # Before the next output.
_NEAR = 3 * REACH  # A burst that starts this soon after a block's end makes the block longer.
# The design's margin in nats under which a blind link may have settled on nonsense, and from which
# a symbol is safe to give out before its echoes have come.
_POOR_MARGIN, _AMPLE_MARGIN = 3.5, 9.0
_UNSAFE_SYMBOLS = 6  # Else so many wait.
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
        self.starts, self._history = StartFinder(training, phases), History()
        self._link: Link | None = None
        self._position = self._given = 0  # The next output to work on, and the next to give out.
        self._last: Block | None = None
        # Whether to try a blind start, and the noise over the signal that it would have to beat.
        self._is_lost, self._fit_before = not waits, np.inf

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
        trial.starts, trial._history = copy.copy(self.starts), History()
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
        self._history.preview(trial._history)
        return soft

    def learn(self, symbols: Array, offset: int | None) -> bool:
        """Learn from verified indices that start at output `offset`. False if none are there."""
        return self._link is not None and self._history.teach(self._link, symbols, offset)

    def _run(self, end: int, is_last: bool) -> Array:
        outputs = [np.empty(0, np.complex64)]
        while self._position < end:
            length = self._link.length if self._link and not self._is_lost else max(LONGEST, WINDOW)
            if self._position + length > end and not is_last:
                break
            for first, soft in self._step(min(self._position + length, end)):
                outputs.append(soft[self._given - first : max(end - first, 0) if is_last else None])
                self._given += len(outputs[-1])
        self._buffer.forget((self._position - _KEPT_ROWS) * self._phases)
        return np.concatenate(outputs) * np.float32(self._alphabet.size)

    def _step(self, end: int) -> Iterator[tuple[int, Array]]:
        """Work towards output `end`. Gives (first output, soft symbols), which may overlap."""
        link = self._link
        frequency = link.carrier.frequency if link else 0.0
        start = self.starts.next(self._buffer, end + _NEAR, frequency)
        if self._is_lost and not (start and start.output - self._position < 4 * _NEAR):
            self._is_lost = False
            start, end = self._start_blind(end, start)
        if link is None:
            yield self._pass_through(start.output if start else end)
            self._is_lost = not self._waits
        elif start is None:
            yield self._decode(link, min(end - link.position, link.length))
        else:
            first, soft, is_reached = self._decode_until(link, start)
            yield first, soft
            start = start if is_reached or not len(start.training) else None
        if start and self._position >= start.output:
            self._link = start.begin(self._alphabet, self._link)
            self._position, self._is_lost = start.output, False
            self.starts.passed(start)

    def _start_blind(self, end: int, start: Start | None) -> tuple[Start | None, int]:
        """A blind start if there is one, or else `start`; and the output to work towards."""
        end, link = min(end, start.output) if start else end, self._link
        row, samples = find_signal(self._buffer, self._phases, self._position, end)
        if row > self._position + WINDOW // 4:  # Look again from where the signal starts.
            self._is_lost = True
            return None, row
        if samples is None:
            return start, end
        fit = fit_blindly(self._buffer, self._phases, row, samples, self._alphabet)
        if fit is None:
            return start, end
        output = fit.arrival
        if link:
            if self._fit_before < 1.5 * fit.noise / fit.signal:
                return start, end
            output = Start(output, fit, _NONE).boundary(link)[0]
        if abs(output - fit.arrival) > REACH or link is None:
            output = fit.arrival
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
        if count > link.length + _NEAR:
            return *self._decode(link, link.length), False
        if count > 0:
            soft = self._decode(link, count, start.endings(self._buffer, link, is_alike))[1]
            if len(soft) < count:
                return first, soft, False
            assert self._last
            while count > max(wanted, 0) and self._last.symbols[TAPS + count - 1] == SILENT:
                count -= 1
        self._position = max(self._position, start.output)
        if wanted > len(soft):
            return first, np.concatenate([soft, np.zeros(wanted - len(soft), np.complex64)]), True
        return first, soft[: max(count, wanted, 0)], True

    def _decode(
        self, link: Link, count: int, endings: Iterator[Ending] | None = None
    ) -> tuple[int, Array]:
        first = link.position
        block, soft = link.decode(self._buffer, count, endings)
        self._position, self._last = link.position, block
        self._history.add(first, block, link)
        self._judge(link, block)
        return first, soft

    def _judge(self, link: Link, block: Block) -> None:
        """Whether the next block should try a blind start, and the noise that it must beat."""
        is_silent = block.error == 0 and block.symbols.item(TAPS) == SILENT
        is_poor = not self._waits and link.design.margin < _POOR_MARGIN
        self._is_lost |= is_silent or is_poor or not block.is_locked
        self._fit_before = np.inf if is_silent else link.response.noise / link.design.input_power
