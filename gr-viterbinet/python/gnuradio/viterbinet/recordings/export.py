"""Samples with their symbols as two SigMF recordings, which `train` reads with no flag."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..base.arrays import Array, as_samples
from ..base.constellation import Constellation
from .streams import check_output
from .writing import write_recording

SPS, CONSTELLATION, SYMBOLS = "viterbinet:sps", "viterbinet:constellation", "viterbinet:symbols"


def export_paths(name: str) -> tuple[str, str]:
    """The metadata files of the samples and of the symbols."""
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", name, flags=re.IGNORECASE)
    return f"{stem}.sigmf-meta", f"{stem}-symbols.sigmf-meta"


def check_export(name: str, inputs: tuple[str, ...]) -> None:
    """Refuse, before any work is done, a name whose four files cannot all be written."""
    for path in export_paths(name):
        check_output(path, inputs)
        check_output(path.removesuffix("meta") + "data", inputs)


@contextmanager
def write_export(
    name: str,
    sample_type: str,
    sps: float,
    constellation: Constellation,
    inputs: tuple[str, ...],
    samp_rate: float | None = None,
) -> Iterator[Callable[[Array, Array], None]]:
    """A function that appends `sps` samples for each symbol, and those symbols' indices.

    The symbols are stored as their points, so that any SigMF tool can plot them.

    Args:
        name: As for `export_paths`.
        sample_type: "float" or "complex".
        sps: Samples a symbol.
        constellation: One that has a name.
        inputs: Files that must not be overwritten.
        samp_rate: Of the samples written, in Hz.
    """
    samples_path, symbols_path = export_paths(name)
    named = {CONSTELLATION: constellation.name}
    fields = {**named, SPS: sps, SYMBOLS: Path(symbols_path).name}
    point_type = "complex" if constellation.is_complex else "float"
    baud = samp_rate and samp_rate / sps
    with (
        write_recording(
            samples_path, None, sample_type, samp_rate, "received samples", inputs, fields=fields
        ) as write_samples,
        write_recording(
            symbols_path, None, point_type, baud, "sent symbols", inputs, fields=named
        ) as write_points,
    ):

        def write(samples: Array, symbols: Array) -> None:
            write_samples(as_samples(samples))
            write_points(as_samples(constellation.points[np.asarray(symbols)]))

        yield write
