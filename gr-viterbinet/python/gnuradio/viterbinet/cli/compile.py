"""`viterbinet compile`: compile every inner loop now, so that no later run has to wait."""

import argparse
import sys
import time

from ..base import jit
from .rehearsal import REHEARSALS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The code is for this processor, and is kept on disk. Run this again after an upgrade: "
        "it compiles only what has changed."
    )


def run(arguments: argparse.Namespace) -> int:
    jit.expect_all()
    for rehearse, purpose in REHEARSALS.values():
        print(f"compiling for {purpose} ...", end="", file=sys.stderr, flush=True)
        started = time.monotonic()
        try:
            rehearse()
        finally:
            print(f" {time.monotonic() - started:.0f} s", file=sys.stderr)
    return 0
