"""SAMPLES, SYMBOLS and their flags, which `train` and `compare` share."""

import argparse

from ..base.constellation import NAMES
from ..recordings.labelled import Labelled, LabelledSource, read_labelled
from ..recordings.signals import Choice
from .file_options import add_column_argument, add_format_argument, choice_flag, samples_choice


def add_labelled_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SAMPLES, SYMBOLS, --constellation, --sps and the file flags. Each defaults to None."""
    parser.add_argument(
        "samples", metavar="SAMPLES", help="the capture: .csv, .mat, .npz, .f32, .sigmf, ..."
    )
    symbols = parser.add_argument(
        "symbols",
        metavar="[SYMBOLS]",
        help="what was sent: a file of indices or levels, or prbs7 to prbs31 "
        "(default: those that SAMPLES holds)",
    )
    symbols.required = False  # With nargs="?", no flag could stand between the two files.
    parser.add_argument(
        "--constellation",
        metavar="NAME",
        help=f"one of {', '.join(NAMES)} (default: that of the levels, or bpsk)",
    )
    parser.add_argument(
        "--sps", type=float, metavar="N", help="samples a symbol, whole or not (default: 1)"
    )
    add_format_argument(parser)
    add_column_argument(parser)
    parser.add_argument(
        "--symbols-column", "--symbols-variable", metavar="NAME", help="the same for the symbols"
    )


def labelled_of(arguments: argparse.Namespace, max_symbols: int) -> Labelled:
    """The first `max_symbols` symbols that the arguments name, with their samples.

    A command's own --baud and --delay are heeded, where it has them.
    """
    flag = choice_flag(arguments.symbols or arguments.samples, "--symbols-")
    source = LabelledSource(
        arguments.samples,
        arguments.symbols,
        arguments.constellation,
        arguments.sps,
        getattr(arguments, "baud", None),
        arguments.format,
        samples_choice(arguments),
        Choice(arguments.symbols_column, symbols=True, flag=flag),
        is_aligned=getattr(arguments, "delay", None) is not None,
    )
    return read_labelled(source, max_symbols)
