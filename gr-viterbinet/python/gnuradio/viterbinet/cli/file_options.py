"""The flags that say how to read a file, for every command that reads one."""

import argparse

from ..recordings.encoding import FORMATS


def add_format_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help="the type of raw samples, where the file's extension does not give it",
    )
