"""`viterbinet reproduce`: redraw the paper's figures. `sweep` runs its points the same way."""

import argparse
from collections.abc import Mapping

from ..base.errors import one_of, whole_number
from ..study.figure import Figure
from ..study.paper import FIGURES, Study
from ..study.runner import Point, Result, run_points
from .options import add_folder_option


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "figures", nargs="*", metavar="FIGURE", help=f"{', '.join(FIGURES)} (default: all)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="use fewer samples: about a third of the time"
    )
    add_study_options(parser)


def run(arguments: argparse.Namespace) -> int:
    study = Study(arguments.quick, arguments.seed)
    names = [one_of("a figure", name, FIGURES) for name in arguments.figures or FIGURES]
    make_figures({name: FIGURES[name](study) for name in names}, arguments)
    return 0


def add_study_options(parser: argparse.ArgumentParser) -> None:
    add_folder_option(parser, "plots, tables and finished points")
    parser.add_argument("--seed", type=int, default=0, help="decides every result (default: 0)")
    place = parser.add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=int, metavar="N", help="processes to use (default: one for each core)"
    )
    place.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def make_figures(
    figures: Mapping[str, Figure], arguments: argparse.Namespace
) -> dict[Point, Result]:
    """Run the figures' points, write their files, and say so."""
    whole_number("--seed", arguments.seed, 0, 2**32 - 1)
    if arguments.workers is not None:
        whole_number("--workers", arguments.workers, 1, 1024)
    points = [part.point for figure in figures.values() for part in figure.parts]
    results = run_points(points, arguments.out / "points", arguments.workers, arguments.scheduler)
    for name, figure in figures.items():
        print("Wrote {} and {}".format(*figure.write(results, arguments.out, name)))
    minutes = sum(result.cpu_seconds for result in results.values()) / 60
    if minutes >= 0.1:
        print(f"The simulations took {minutes:.1f} minutes of CPU time")
    return results
