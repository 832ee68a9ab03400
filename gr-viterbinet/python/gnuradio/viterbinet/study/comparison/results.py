"""What a comparison counts, and its table and pictures."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...likelihoods import robust
from ..classical.receivers import KINDS
from ..figure import SER
from ..scores import Score

DETECTORS = (*KINDS, "viterbinet", "default")

_MAX_STRETCHES = 4096  # Beyond it neighbours are joined, so memory is bounded. Fewer blurs time.

_COLOURS = ("tab:gray", "tab:olive", "tab:orange", "tab:purple", "black", "tab:blue", "tab:red")
_TIME_POINTS = 40  # More leaves too few errors in each to see a trend.
_ECHOES = 12  # Symbols: as many as any trellis here spans.
_VISIBLE_PULSE = 0.02  # Of the peak. The plot ends a little beyond the last value this large.


class Tally:
    """Each detector's errors in consecutive stretches of one length, such as frames."""

    def __init__(self) -> None:
        self.errors: Array = np.zeros((len(DETECTORS), 0), np.int64)  # Shape (detectors, columns).
        self.trials: Array = np.zeros(0, np.int64)
        self.added, self.joined = 0, 1  # Stretches in all, and in each column.

    def add(self, errors: Array, trials: int) -> None:
        """One stretch. `errors` has shape (detectors,)."""
        if self.added == _MAX_STRETCHES * self.joined:
            self.errors = self.errors[:, ::2] + self.errors[:, 1::2]
            self.trials = self.trials[::2] + self.trials[1::2]
            self.joined *= 2
        if self.added % self.joined == 0:
            self.errors = np.pad(self.errors, [(0, 0), (0, 1)])
            self.trials = np.append(self.trials, 0)
        self.errors[:, -1] += errors
        self.trials[-1] += trials
        self.added += 1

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
        if not (totals[-1] or totals[best]):
            return f"Neither default nor {rival}, made an error."
        if abs(gaps.sum()) <= 1.96 * np.sqrt(np.square(gaps, dtype=float).sum()):
            return f"These samples do not tell default from {rival}: {counts}."
        return f"default is {'ahead of' if gaps.sum() < 0 else 'behind'} {rival}: {counts}."

    def csv_rows(self) -> Iterator[list[object]]:
        extra = bool(self.frames)
        yield ["detector", "errors", "trials", *["delivered", "frames"] * extra]
        for score, delivered in zip(self.tally.scores(), self.delivered, strict=True):
            yield [score.curve, score.errors, score.trials, *[delivered, self.frames] * extra]


def _rate(value: float) -> str:
    return f"{value:.2e}" if value else "0"


def _errors(figure: Any, comparison: Comparison) -> None:
    scores = comparison.tally.scores()
    panels = np.atleast_1d(figure.subplots(1, 1 + bool(comparison.frames), sharey=True))
    axes = panels[0]
    for row, (score, colour) in enumerate(zip(scores, _COLOURS, strict=True)):
        low, high = score.interval()
        if score.errors:
            axes.plot([max(low, score.value / 100), high], [row, row], color=colour)
        axes.plot(score.value or high, row, "o" if score.errors else "<", color=colour)
        axes.annotate(
            f"{score.errors:,}", (high, row), (8, 0), textcoords="offset points", va="center"
        )
    axes.set(xscale="log", xlabel=f"{SER} (bars: 95% confidence; ◀ no errors: upper bound)")
    axes.set_title(f"Errors in {scores[0].trials:,} symbols")
    axes.set_yticks(range(len(DETECTORS)), DETECTORS)
    left, right = axes.get_xlim()
    axes.set(
        xlim=(left / 1.5, right * 1.5 * (right / left) ** 0.15), ylim=(len(scores) - 0.5, -0.5)
    )
    axes.grid(axis="x", alpha=0.3)
    if comparison.frames:
        bars = panels[1].barh(range(len(DETECTORS)), comparison.delivered, 0.6, color=_COLOURS)
        panels[1].bar_label(bars, padding=3)
        panels[1].set(xlim=(0, 1.15 * comparison.frames), xlabel="Frames")
        panels[1].set_title(f"Delivered, of {comparison.frames:,}")
        axes.set_xlabel(f"{SER} (95% confidence; ◀ upper bound)")


def _over_time(figure: Any, comparison: Comparison) -> None:
    tally, axes = comparison.tally, figure.subplots()
    starts = np.arange(0, len(tally.trials), -(-len(tally.trials) // _TIME_POINTS))
    trials = np.add.reduceat(tally.trials, starts)
    rates = np.add.reduceat(tally.errors, starts, axis=1) / np.where(trials, trials, np.nan)
    times = comparison.first_scored + comparison.stretch * tally.joined * starts
    for name, rate, colour in zip(DETECTORS, rates, _COLOURS, strict=True):
        width = 2 if name == "default" else 1
        axes.plot(times, rate, ".-", color=colour, linewidth=width, markersize=4, label=name)
    least = 10 ** np.floor(-np.log10(trials.max()))
    axes.set_yscale("symlog", linthresh=least, linscale=0.5)  # So that zero has a place.
    lowest = np.nanmin(rates) and 10 ** np.floor(np.log10(np.nanmin(rates) / 1.2))
    axes.set(xlabel="Frame" if comparison.frames else "Symbol", ylabel=SER)
    axes.set_ylim(lowest or -least / 5, 1)
    axes.set_title("Errors over time")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _pulse(figure: Any, comparison: Comparison) -> None:
    assert comparison.views
    lags, pulse, axes = comparison.views.lags, comparison.views.pulse, figure.subplots()
    pulse = pulse / (pulse[abs(pulse).argmax()] or 1)
    axes.plot(lags, pulse.real, ".-", label="Real")
    if np.iscomplexobj(pulse):
        axes.plot(lags, pulse.imag, ".-", label="Imaginary")
        axes.legend(frameon=False)
    visible = np.r_[0, lags[abs(pulse) > max(_VISIBLE_PULSE, 5 * np.median(abs(pulse)))]]
    axes.set_xlim(max(visible.min() - 4, lags[0]), min(visible.max() + 4, lags[-1]))
    axes.set(xlabel="Delay (symbols)", ylabel="Over the peak")
    axes.set_title("The pulse response, by least squares")
    axes.grid(alpha=0.3)


def _prefilter(figure: Any, comparison: Comparison) -> None:
    assert comparison.views
    views = comparison.views
    panels = {
        "Before the prefilter": views.before,
        "After it": views.after,
        "With the echoes out": _without_echoes(views.after, views.points),
    }
    sent = np.unique(views.points, return_inverse=True)[1]
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        samples, symbols = values[np.isfinite(values)], sent[np.isfinite(values)]
        axes.set_title(title)
        if not len(samples):
            continue
        # Impulses would leave no room for the signal.
        low, high = np.quantile(
            np.r_[samples.real, samples.imag[samples.imag != 0]], [0.002, 0.998]
        )
        span = (low - 0.15 * (high - low) - 1e-9, high + 0.15 * (high - low) + 1e-9)
        if np.iscomplexobj(samples):
            colours = [f"C{symbol % 10}" for symbol in symbols]
            axes.scatter(samples.real, samples.imag, 3, colours, linewidths=0)
            axes.set(xlabel="In phase", ylabel="Quadrature", xlim=span, ylim=span, aspect="equal")
        else:
            for symbol in np.unique(symbols):
                axes.hist(
                    samples[symbols == symbol], 120, range=span, color=f"C{symbol % 10}", alpha=0.6
                )
            axes.set(xlabel="Sample", ylabel="Count")
    figure.suptitle("Samples, coloured by the symbol sent")


def _without_echoes(samples: Array, points: Array) -> Array:
    """What the trellis has left to decide, once the earlier symbols are right."""
    design = sliding_window_view(np.pad(points, (_ECHOES, 0)), _ECHOES + 1)
    design, valid = np.column_stack([design, np.ones(len(points))]), np.isfinite(samples)
    if np.count_nonzero(valid) < 4 * _ECHOES:
        return samples
    echoes = robust.regress(design[valid], samples[valid])[0][:_ECHOES]
    return samples - design[:, :_ECHOES] @ echoes


PICTURES: dict[str, Callable[[Any, Comparison], None]] = {
    "errors.png": _errors,
    "errors-over-time.png": _over_time,
    "pulse.png": _pulse,
    "prefilter.png": _prefilter,
}
