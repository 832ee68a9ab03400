"""The flags that several commands share, and the progress bar of a recording that is read."""

import argparse
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..base.arrays import Array
from ..recordings import FORMATS, Choice, Recording

_EXPONENTS = {"k": "e3", "M": "e6", "G": "e9"}


def add_format_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help="the type of raw samples, whatever the file's extension",
    )


def add_capture_arguments(parser: argparse.ArgumentParser) -> None:
    """How the file SAMPLES is read."""
    add_format_argument(parser)
    parser.add_argument(
        "--column",
        "--variable",
        metavar="NAME",
        help="the samples' column, variable or channel, by name or number, where a file holds "
        "several; two, as in CH1,CH2, are I and Q",
    )
    parser.add_argument("--iq", action="store_true", help="real samples are I and Q in turn")


def add_samp_rate_argument(parser_or_group: Any) -> None:
    parser_or_group.add_argument(
        "--samp-rate",
        type=positive_number,
        metavar="HZ",
        help="samples a second (default: the file's own)",
    )


def add_folder_option(parser: argparse.ArgumentParser, contents: str) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help=f"where {contents} go (default: results)",
    )


def samples_choice(arguments: argparse.Namespace, is_complex: bool = False) -> Choice:
    return Choice(
        arguments.column, is_complex, flag=choice_flag(arguments.samples), iq=arguments.iq
    )


def choice_flag(path: str, prefix: str = "--") -> str:
    """Of the flag's two names, the one that suits the file."""
    has_variables = path.lower().endswith((".mat", ".npz", ".h5", ".hdf5", ".sigmf"))
    return prefix + ("variable" if has_variables else "column")


def positive_number(text: str) -> float:
    """It may end in k, M or G, as in GNU Radio."""
    with suppress(argparse.ArgumentTypeError):
        if (value := signed_number(text)) > 0:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0, such as 4, 2.4e6 or 2.4M")


def signed_number(text: str) -> float:
    """As `positive_number`, with either sign."""
    with suppress(ValueError):
        value = float(text[:-1] + _EXPONENTS[text[-1]] if text[-1:] in _EXPONENTS else text)
        if math.isfinite(value):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as -20000, 2.4e6 or 100k")


def chunks_with_progress(recording: Recording) -> Iterator[Array]:
    """The bar shows only on a terminal, on stderr."""
    total = recording.count
    with tqdm(total=total, unit="sample", unit_scale=True, leave=False, disable=None) as bar:
        for chunk in recording.chunks():
            yield chunk
            bar.update(len(chunk))
