"""A figure: which points make which curves, and its two files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .plot import Labels, write_plot
from .runner import Point, Result
from .scores import Score, write_csv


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
        table, picture, scores = (
            folder / f"{name}.csv",
            folder / f"{name}.png",
            self.scores(results),
        )
        write_csv(table, scores)
        write_plot(picture, scores, self.labels)
        return [picture, table]
