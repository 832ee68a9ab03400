"""A figure: which points make which curves, and their plot with its confidence intervals."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base.files import write_csv, write_picture
from .runner import Point, Result
from .scores import Score, by_curve

SNR, SER, CODED_BER = "SNR (dB)", "Symbol error rate", "Coded bit error rate"
FRAME_LOSS = "Frame loss"

# A detector looks the same in every figure. Open markers leave coinciding curves visible.
_LOOKS = {
    "viterbi": ("black", "o"),
    "viterbi-full-csi": ("black", "o"),
    "viterbi-traceback": ("tab:gray", "."),
    "viterbinet": ("tab:blue", "s"),
    "viterbinet-online": ("tab:blue", "s"),
    "sbrnn": ("tab:orange", "^"),
    "least-squares": ("tab:green", "x"),
    "default": ("tab:red", "D"),
}
_SPARE_LOOKS = list(zip(["C4", "C9", "C5", "C6", "C8", "C1"], "p<>*hP"))
_DASHED = re.compile(r"-uncertain$|(?<!at)-8dB$")  # Variants, drawn like the curve they vary.


class Labels(NamedTuple):
    title: str
    x: str
    y: str


class Part(NamedTuple):
    """A point's place in a figure. Several figures may share the point."""

    point: Point
    curve: str | None = None  # By default, each detector's name.
    places: tuple[float, ...] = ()  # Its x values. By default, the SNR.


@dataclass(frozen=True)
class Figure:
    labels: Labels
    parts: list[Part] = field(default_factory=list)
    given: list[Score] = field(default_factory=list)  # Values that need no simulation.

    def scores(self, results: Mapping[Point, Result]) -> list[Score]:
        return self.given + [
            score._replace(curve=part.curve or score.curve, x=x)
            for part in self.parts
            for score in results[part.point].scores
            for x in part.places or (score.x,)
        ]

    def write(self, results: Mapping[Point, Result], folder: Path, name: str) -> list[Path]:
        picture, table = folder / f"{name}.png", folder / f"{name}.csv"
        scores = self.scores(results)
        write_csv(table, _rows(scores))
        with write_picture(picture, (9, 5)) as figure:
            draw(figure.subplots(), scores, self.labels)
        return [picture, table]


def _rows(scores: Iterable[Score]) -> Iterator[list[object]]:
    yield ["curve", "x", "value", "errors", "trials"]
    for curve in by_curve(scores).values():
        for name, x, value, errors, trials, _ in curve:
            yield [name, np.format_float_positional(x, trim="-"), value, errors, trials]


def draw(axes: Any, scores: Iterable[Score], labels: Labels) -> None:
    axes.set(title=labels.title, xlabel=labels.x, ylabel=labels.y)
    axes.grid(alpha=0.3)
    looks, spare, curves = dict(_LOOKS), cycle(_SPARE_LOOKS), by_curve(scores)
    places = {score.x for curve in curves.values() for score in curve}
    if len(places) == 1:  # Side by side, or each bar would hide the others.
        (place,), middle = places, (len(curves) - 1) / 2
        for index, curve in enumerate(curves.values()):
            curve[0] = curve[0]._replace(x=place + (index - middle) / len(curves))
        axes.set(xticks=[place], xlim=(place - 1, place + 1))
    for name, curve in curves.items():
        family = _DASHED.sub("", name).removesuffix("-12dB")
        if family not in looks:
            looks[family] = next(spare)
        if curve[0].trials:
            _draw_rates(axes, curve, *looks[family], "--" if _DASHED.search(name) else "-")
        else:
            axes.plot([score.x for score in curve], [score.value for score in curve], label=name)
    if any(score.trials and not score.errors for curve in curves.values() for score in curve):
        axes.plot([], [], "v", color="gray", label="no errors: upper bound")
    has_bars = axes.get_yscale() == "log"
    axes.legend(
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        fontsize=9,
        frameon=False,
        handlelength=3,
        title="Bars: 95% confidence" if has_bars else None,
    )


def _draw_rates(axes: Any, curve: list[Score], colour: str, marker: str, line: str) -> None:
    x, value = np.array([(score.x, score.value) for score in curve]).T
    low, high = np.array([score.interval() for score in curve]).T
    seen = value > 0
    axes.set_yscale("log")
    axes.plot(
        x, np.where(seen, value, np.nan), linestyle=line if len(x) > 1 else "none", marker=marker,
        color=colour, markerfacecolor="none", linewidth=1.2, label=curve[0].curve,
    )  # fmt: skip
    # With one burst or two, the lower end is so far down that it would flatten the whole plot.
    low = np.maximum(low, value / 100)
    axes.vlines(x[seen], low[seen], high[seen], colour, linewidth=0.7)
    # On a logarithmic axis, some versions of Matplotlib leave the bars out of the limits.
    axes.update_datalim(np.c_[np.tile(x[seen], 2), np.r_[low[seen], high[seen]]])
    axes.plot(x[~seen], high[~seen], "v", color=colour, alpha=0.6)
