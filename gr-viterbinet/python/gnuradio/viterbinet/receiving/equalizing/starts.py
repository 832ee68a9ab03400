"""Where bursts start: at tags that the samples bear out, and at training sequences with no tag."""

from bisect import bisect_left

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .bursts import Start
from .kernels import CENTRE
from .training import REACH, Fit, Training

# The distances between starts that are remembered. No search is made within this part of the least
# of them from a start, so evenly spaced bursts cost none until a tag is missed.
_SPACINGS, _QUIET = 8, 0.6


class StartFinder:
    """For the sequence `values`, which may be empty, in samples with so many `phases` a symbol."""

    def __init__(self, values: Array, phases: int) -> None:
        self._training = Training(values, phases) if len(values) else None
        # Rows that must have come beyond the place where a start is looked for.
        self.horizon = self._training.length + 5 * REACH if self._training else 0
        self.found = self.rejected = 0  # Starts, and tags that were no start.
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
            quiet = max(int(_QUIET * min(self._spacings)), training.length - CENTRE)
            last = fit.arrival - quiet if fit else end + REACH
            untagged = self._search(training, buffer, last, frequency)
            if start := untagged or fit:
                self._accept(training, start)
        return self._pending if self._pending and self._pending.output < end else None

    def passed(self, start: Start) -> None:
        if start is self._pending:
            self._pending = None

    def settled(self, rows: int) -> int:
        """The output up to which no tag waits for samples, if so many `rows` have come."""
        length = self._training.length if self._training else 0
        return min([rows, *(tag for tag in self._tags[self._judged :] if tag + length > rows)])

    def _search(
        self, training: Training, buffer: SampleBuffer, last: int, frequency: float
    ) -> Fit | None:
        first, self._searched = self._searched, max(self._searched, last)
        if not training.is_searchable or last <= first:
            return None
        for row in training.search(buffer, first, last):
            if row >= first:
                if fit := training.fit(buffer, row, frequency, False):
                    return fit
                first = row + training.reach // 2
        return None

    def _accept(self, training: Training, fit: Fit) -> None:
        """A correlator tags echoes too. Of several tags, the one nearest the first path counts."""
        arrival, tags, reach = fit.arrival, self._tags, training.reach + CENTRE
        output, least = arrival - self._lag, reach + 1
        for tag in tags[self._judged : bisect_left(tags, arrival + reach + 1, self._judged)]:
            output, least = (
                (tag, abs(tag - arrival)) if abs(tag - arrival) < least else (output, least)
            )
        self._pending, self._tagged = Start(output, fit, training.values), None
        self._is_weak = fit.signal < 2.5 * fit.noise
        if self.found:
            self._spacings = (*self._spacings[1 - _SPACINGS :], arrival - self._arrival)
        self._arrival, self._lag, self.found = arrival, arrival - output, self.found + 1
        after = max(arrival, output) + max(training.length - CENTRE, reach)
        self._judged = bisect_left(tags, after, self._judged)
        self._searched = max(after, arrival + int(_QUIET * min(self._spacings)))
