"""The flags that say how to read a file, for every command that reads one."""

import argparse

from ..recordings.choice import Choice
from ..recordings.encoding import FORMATS


def add_format_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help="the type of raw samples, whatever the file's extension",
    )


def add_choice_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--column",
        "--variable",
        metavar="NAME",
        help="the samples' column, variable or channel, by name or number, where a file holds "
        "several; two, as in CH1,CH2, are I and Q",
    )
    parser.add_argument("--iq", action="store_true", help="real samples are I and Q in turn")


def samples_choice(arguments: argparse.Namespace, is_complex: bool = False) -> Choice:
    return Choice(
        arguments.column, is_complex, flag=choice_flag(arguments.samples), iq=arguments.iq
    )


def choice_flag(path: str, prefix: str = "--") -> str:
    """Of the flag's two names, the one that suits the file."""
    has_variables = path.lower().endswith((".mat", ".npz", ".h5", ".hdf5", ".sigmf"))
    return prefix + ("variable" if has_variables else "column")
