"""Python's warnings as lines for the user of a command."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, after work that ends well. A failure stays one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    sys.stdout.flush()
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {' '.join(text.split())}", file=sys.stderr)
