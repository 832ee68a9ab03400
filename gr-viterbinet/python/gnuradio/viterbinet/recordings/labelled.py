"""A capture together with the symbols that were sent."""

import math
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import require
from .reading import open_recording, read_symbols
from .streams import input_name


@dataclass(frozen=True)
class Labelled:
    samples: Array  # float32 or complex64: shape (N,).
    symbols: Array  # Indices, uint8: shape (M,). Symbol k is near sample k * sps.
    sps: float
    constellation: Constellation
    files: tuple[str, ...]  # Those that were read.
    truncated: bool = False  # The files hold more symbols than were asked for.
    notes: tuple[str, ...] = ()  # What was found out or assumed, as lines for the user.


def read_labelled(
    samples_path: str,
    symbols_path: str,
    max_symbols: int,
    *,
    constellation: str | None = None,
    sps: float | None = None,
    raw_format: str | None = None,
) -> Labelled:
    """The first `max_symbols` symbols and their samples."""
    alphabet, sps = Constellation.of(constellation or "bpsk"), sps or 1.0
    if samples_path.endswith(".npz"):
        with np.load(samples_path) as held:
            samples, symbols = held["samples"], held["symbols"]
        cut = samples[: math.ceil(max_symbols * sps)], symbols[:max_symbols]
        return Labelled(*cut, sps, alphabet, (samples_path,), len(symbols) > max_symbols)
    require(samples_path != symbols_path, "the samples and symbols must be two files")
    recording = open_recording(samples_path, raw_format)
    recording.require_whole()
    symbols, total = read_symbols(symbols_path, max_symbols)
    if recording.count is not None and total is not None:
        require(
            abs(recording.count / sps - total) < 1,
            f"{recording.name} holds {recording.count:,} samples but "
            f"{input_name(symbols_path)} holds {total:,} symbols: each sample needs one",
        )
    samples = recording.head(math.ceil(max_symbols * sps))
    files = (*recording.files, symbols_path)
    return Labelled(samples, symbols, sps, alphabet, files, (total or 0) > max_symbols)
