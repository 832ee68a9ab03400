"""`viterbinet reproduce`: redraw the paper's figures."""

import argparse

from ..base.errors import one_of
from ..study.paper import FIGURES, Study
from .study_options import add_study_options, make_figures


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
