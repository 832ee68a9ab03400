"""SAMPLES, SYMBOLS and their flags, which `train` and `compare` share."""

import argparse
from collections.abc import Callable

from ..base.constellation import NAMES
from ..recordings.choice import Choice
from ..recordings.labelled import Labelled, LabelledSource, read_labelled
from .file_options import add_choice_arguments, add_format_argument, choice_flag, samples_choice
from .plain_warnings import plain_warnings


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
    add_choice_arguments(parser)
    parser.add_argument(
        "--symbols-column", "--symbols-variable", metavar="NAME", help="the same for the symbols"
    )


def labelled_of(
    arguments: argparse.Namespace, max_symbols: int, say: Callable[[str], None]
) -> Labelled:
    """The first `max_symbols` symbols that the arguments name, with their samples.

    The command has --baud and --samp-rate, and may have --delay. `say` is told what was read.
    """
    flag = choice_flag(arguments.symbols or arguments.samples, "--symbols-")
    source = LabelledSource(
        arguments.samples,
        arguments.symbols,
        arguments.constellation,
        arguments.sps,
        arguments.baud,
        arguments.samp_rate,
        arguments.format,
        samples_choice(arguments),
        Choice(arguments.symbols_column, symbols=True, flag=flag),
        is_aligned=getattr(arguments, "delay", None) is not None,
    )
    with plain_warnings():
        return read_labelled(source, max_symbols, say)
