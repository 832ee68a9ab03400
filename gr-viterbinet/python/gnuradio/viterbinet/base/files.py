"""Writing a file, a table or a picture whole or not at all."""

import csv
import io
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from .errors import ViterbiNetError

PathLike = str | os.PathLike[str]


@contextmanager
def failing_to(action: str, name: PathLike) -> Iterator[None]:
    """Turn an OSError into "cannot <action> <name>: <reason>"."""
    try:
        yield
    except OSError as error:
        raise ViterbiNetError(f"cannot {action} {name}: {error.strerror or error}") from error


@contextmanager
def write_whole(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only if the `with` block ends well."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    with failing_to("write", path):
        if Path(path).exists() and not Path(path).is_file():  # A pipe or device is not replaced.
            with open(path, "wb") as stream:
                yield stream
            return
        try:
            with open(draft, "xb") as stream:
                yield stream
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_csv(path: PathLike, rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    with write_whole(path) as stream:
        stream.write(text.getvalue().encode())


@contextmanager
def write_picture(path: PathLike, inches: tuple[float, float], kind: str = "png") -> Iterator[Any]:
    """An empty Matplotlib figure, which is saved once the `with` block has drawn on it."""
    from matplotlib.figure import Figure  # It is slow to import.

    figure = Figure(figsize=inches, layout="constrained")
    yield figure
    with write_whole(path) as stream:
        figure.savefig(stream, format=kind, dpi=100)
