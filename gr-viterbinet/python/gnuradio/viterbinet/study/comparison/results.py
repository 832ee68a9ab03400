"""What a comparison counts, and its table."""

import csv
import io
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.files import PathLike, write_whole
from ..classical.selection import KINDS
from ..scores import Score

DETECTORS = (*KINDS, "viterbinet", "default")

_MAX_STRETCHES = 4096  # Beyond it neighbours are joined, so memory is bounded. Fewer blurs time.


class Tally:
    """Each detector's errors in consecutive stretches of one length, such as frames."""

    def __init__(self) -> None:
        self._errors = np.zeros((len(DETECTORS), _MAX_STRETCHES), np.int64)
        self._trials = np.zeros(_MAX_STRETCHES, np.int64)
        self.added, self.joined = 0, 1  # Stretches in all, and in each column.

    def add(self, errors: Array, trials: int) -> None:
        """One stretch. `errors` has shape (detectors,)."""
        if self.added == _MAX_STRETCHES * self.joined:
            for counts in (self._errors, self._trials):
                counts[..., : _MAX_STRETCHES // 2] = counts[..., ::2] + counts[..., 1::2]
                counts[..., _MAX_STRETCHES // 2 :] = 0
            self.joined *= 2
        self._errors[:, self.added // self.joined] += errors
        self._trials[self.added // self.joined] += trials
        self.added += 1

    @property
    def errors(self) -> Array:
        """Shape (detectors, columns)."""
        return self._errors[:, : -(-self.added // self.joined)]

    @property
    def trials(self) -> Array:
        return self._trials[: -(-self.added // self.joined)]

    def scores(self) -> list[Score]:
        used, total = self.trials > 0, int(self.trials.sum())
        return [
            Score.of(name, 0, counts[None, used], total)
            for name, counts in zip(DETECTORS, self.errors, strict=True)
        ]


class Views(NamedTuple):
    """What the pictures show of the signal."""

    lags: Array  # In symbols.
    pulse: Array  # The response there to one symbol.
    before: Array  # The sample at each symbol's peak.
    after: Array  # The same symbols behind the default's prefilter.
    points: Array  # Those that were sent.


@dataclass
class Comparison:
    tally: Tally = field(default_factory=Tally)
    views: Views | None = None
    details: dict[str, str] = field(default_factory=dict)  # Each detector's sizes, in words.
    notes: list[str] = field(default_factory=list)
    # A recording's alone:
    frames: int = 0
    delivered: Array = field(default_factory=lambda: np.zeros(len(DETECTORS), np.int64))
    missed: tuple[int, int] = (0, 0)  # Each detector's errors, and the trials, in frames not found.
    # A capture's alone, in symbols:
    first_scored: int = 0
    stretch: int = 1

    def table(self) -> list[str]:
        errors, trials = self.missed
        headings = ["detector", "errors", "SER", "95% interval"]
        rows = [[*headings, *["SER if found"] * bool(trials), *["frames"] * bool(self.frames), ""]]
        for score, delivered in zip(self.tally.scores(), self.delivered, strict=True):
            low, high = score.interval()
            row = [score.curve, f"{score.errors:,}", _rate(score.value)]
            row += [f"{_rate(low)} to {_rate(high)}"]
            row += [_rate((score.errors - errors) / (score.trials - trials))] * bool(trials)
            row += [f"{delivered:,} of {self.frames:,}"] * bool(self.frames)
            rows.append([*row, self.details.get(score.curve, "")])
        first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
        return [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths), detail]).rstrip()
            for name, *cells, detail in rows
        ]

    def verdict(self) -> str:
        """`default` against the best classical detector, by a paired test on the stretches."""
        errors, totals = self.tally.errors, self.tally.errors.sum(axis=1)
        best = int(totals[: len(KINDS)].argmin())
        gaps = errors[-1] - errors[best]
        rival = f"the best classical detector, {KINDS[best]}"
        counts = f"{totals[-1]:,} error{'s' * int(totals[-1] != 1)} against {totals[best]:,}"
        if abs(gaps.sum()) <= 1.96 * np.sqrt(np.square(gaps, dtype=float).sum()):
            return f"These samples do not tell default from {rival}: {counts}."
        return f"default is {'ahead of' if gaps.sum() < 0 else 'behind'} {rival}: {counts}."

    def write_csv(self, path: PathLike) -> None:
        text = io.StringIO()
        table, extra = csv.writer(text, lineterminator="\n"), bool(self.frames)
        table.writerow(["detector", "errors", "trials", *["delivered", "frames"] * extra])
        for score, delivered in zip(self.tally.scores(), self.delivered, strict=True):
            frames = [delivered, self.frames] * extra
            table.writerow([score.curve, score.errors, score.trials, *frames])
        with write_whole(path) as stream:
            stream.write(text.getvalue().encode())


def _rate(value: float) -> str:
    return f"{value:.2e}" if value else "0"
