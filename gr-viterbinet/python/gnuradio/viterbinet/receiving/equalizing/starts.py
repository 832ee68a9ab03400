"""Where bursts start: at tags that the samples bear out, and at training sequences with no tag."""

import math
from bisect import bisect_left

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .alphabet import Alphabet
from .bursts import Start
from .kernels import CENTRE
from .training import REACH, Fit, Training

# The distances between starts that are remembered. No search is made within this part of the least
# of them from a start, so evenly spaced bursts cost none until a tag is missed.
_SPACINGS, _QUIET = 8, 0.6


class StartFinder:
    """For the sequence `values`, which may be empty, in samples with so many `phases` a symbol."""

    def __init__(self, alphabet: Alphabet, values: Array, phases: int) -> None:
        self._training = Training(values, phases) if len(values) else None
        self._length = self._training.length if self._training else 0
        self._reach = self._training.reach + CENTRE if self._training else 0
        # The sequence as decisions would show it. They cannot if it has other values than points.
        indices = alphabet.nearest(values[: self._length])
        is_plain = np.array_equal(alphabet.points[indices], values)
        self._sequence = indices.astype(np.uint8).tobytes() if is_plain else b""
        # Rows that must have come beyond the place where a start is looked for.
        self.horizon = self._length + 5 * REACH if self._training else 0
        self.found = self.rejected = 0  # Starts, and tags that were no start.
        self.untagged = 0  # Starts with no tag in reach.
        self._tags: list[int] = []  # Outputs with a tag. Those before `_judged` are done with.
        self._judged = 0
        self._searched = -REACH  # No start lies before this row, but for `_pending`.
        self._tagged: Fit | None = None  # At the first tag that is not done with.
        self._pending: Start | None = None
        self._arrival = self._lag = 0  # Of the last start: its row, and that less its output.
        self._is_weak = False  # Whether the last burst's SNR was under 4 dB.
        self._spacings: tuple[int, ...] = (0,)

    def add_tags(self, outputs: list[int]) -> None:
        self._tags, self._judged = self._tags[self._judged :] + outputs, 0

    def next(self, buffer: SampleBuffer, end: int, frequency: float) -> Start | None:
        """The next start, if it is before output `end`. It is given again until it has `passed`."""
        training, tags = self._training, self._tags
        if training and self._pending is None:
            fit = self._tagged
            while not fit and self._judged < len(tags) and tags[self._judged] < end + 2 * REACH:
                fit = self._tagged = training.fit(
                    buffer, tags[self._judged], frequency, True, self._is_weak
                )
                self._judged, self.rejected = self._judged + (not fit), self.rejected + (not fit)
            last = fit.arrival - self._quiet() if fit else end + REACH
            untagged = self._search(buffer, last, frequency)
            if start := untagged or fit:
                output = self._nearest_tag(start.arrival)
                self.untagged += output is None
                output = start.arrival - self._lag if output is None else output
                self._pending, self._tagged = Start(output, start, training.values), None
                self._is_weak = start.signal < 2.5 * start.noise
                self._note(start.arrival, output)
        return self._pending if self._pending and self._pending.output < end else None

    def last_end(self, end: int) -> int | None:
        """The output just after the last tagged sequence before `end`, if none has been fitted."""
        index = bisect_left(self._tags, end - self._length - CENTRE, self._judged) - 1
        if self._pending or self._tagged or index < self._judged or not self._sequence:
            return None
        return self._tags[index] + self._length + CENTRE

    def pass_over(
        self, buffer: SampleBuffer, frequency: float, first: int, decisions: bytes
    ) -> float:
        """Be done with the next tags, for as long as the decisions there are the whole sequence.

        The link has then run on into those bursts, and a fit would change nothing. The `decisions`
        start at output `first`. Returns the first tag that is left, or infinity. A burst with no
        tag stops it too.
        """
        tags, sequence = self._tags, self._sequence
        while self._judged < len(tags):
            tag = tags[self._judged] - first
            place = decisions.find(sequence, max(tag, 0), max(tag + REACH + len(sequence), 0))
            arrival = first + place + self._lag
            if place < 0 or self._nearest_tag(arrival) != first + place:
                return first + tag
            if self._search(buffer, arrival - self._quiet(), frequency):
                return first + tag
            self._note(arrival, first + place)
        return math.inf

    def passed(self, start: Start) -> None:
        if start is self._pending:
            self._pending = None

    def settled(self, rows: int) -> int:
        """The output up to which no tag waits for samples, if so many `rows` have come."""
        waiting = (tag for tag in self._tags[self._judged :] if tag + self._length > rows)
        return min([rows, *waiting])

    def _quiet(self) -> int:
        """The rows before a start in which no other is looked for."""
        return max(int(_QUIET * min(self._spacings)), self._length - CENTRE)

    def _search(self, buffer: SampleBuffer, last: int, frequency: float) -> Fit | None:
        """The first sequence before row `last` that has not been searched past."""
        training, first = self._training, self._searched
        if training and training.is_searchable and first < last:
            for row in training.search(buffer, first, last):
                if row >= first:
                    if fit := training.fit(buffer, row, frequency, False):
                        return fit
                    first = row + training.reach // 2
        self._searched = max(self._searched, last)
        return None

    def _nearest_tag(self, arrival: int) -> int | None:
        """A correlator tags echoes too. Of several tags, the one nearest the first path counts."""
        tags, nearest, least = self._tags, None, self._reach + 1
        for tag in tags[self._judged : bisect_left(tags, arrival + least, self._judged)]:
            if abs(tag - arrival) < least:
                nearest, least = tag, abs(tag - arrival)
        return nearest

    def _note(self, arrival: int, output: int) -> None:
        """A burst's first path is at row `arrival`. No other starts within its sequence."""
        if self.found:
            self._spacings = (*self._spacings[1 - _SPACINGS :], arrival - self._arrival)
        self._arrival, self._lag, self.found = arrival, arrival - output, self.found + 1
        after = max(arrival, output) + max(self._length - CENTRE, self._reach)
        self._judged = bisect_left(self._tags, after, self._judged)
        self._searched = max(after, arrival + int(_QUIET * min(self._spacings)))
