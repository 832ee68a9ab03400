"""Python's warnings as lines for the user of a command."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, when the work ends. One that fails may be explained by them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            sys.stdout.flush()
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                print(f"warning: {' '.join(text.split())}", file=sys.stderr)
