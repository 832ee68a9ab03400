"""SAMPLES, SYMBOLS and their flags, which `train` and `compare` share."""

import argparse

from ..base.constellation import NAMES
from ..recordings.labelled import Labelled, read_labelled
from .file_options import add_format_argument


def add_labelled_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SAMPLES, SYMBOLS, --constellation, --sps and the file flags. Each defaults to None."""
    parser.add_argument(
        "samples", metavar="SAMPLES", help="the capture: .csv, .mat, .npz, .f32, .sigmf, ..."
    )
    symbols = parser.add_argument(
        "symbols",
        metavar="[SYMBOLS]",
        help="what was sent: a file of indices or levels, or prbs7 to prbs31",
    )
    symbols.required = False  # With nargs="?", no flag could stand between the two files.
    parser.add_argument(
        "--constellation", metavar="NAME", help=f"one of {', '.join(NAMES)} (default: bpsk)"
    )
    parser.add_argument(
        "--sps", type=float, metavar="N", help="samples a symbol, whole or not (default: 1)"
    )
    add_format_argument(parser)


def labelled_of(arguments: argparse.Namespace, max_symbols: int) -> Labelled:
    """The first `max_symbols` symbols that the arguments name, with their samples."""
    return read_labelled(
        arguments.samples,
        arguments.symbols or arguments.samples,
        max_symbols,
        constellation=arguments.constellation,
        sps=arguments.sps,
        raw_format=arguments.format,
    )
