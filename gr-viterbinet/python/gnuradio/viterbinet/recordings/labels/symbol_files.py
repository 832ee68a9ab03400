"""Reading a file of symbols, and turning its values into constellation indices."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, as_samples
from ...base.constellation import NAMES, Constellation
from ...base.errors import ViterbiNetError, require
from ..choice import Choice
from ..encoding import Encoding, raw_format_of
from ..reading import open_recording, reader_of, split_name
from ..recording import Recording, raw_channels
from ..streams import input_size
from ..text.cells import text_blocks
from ..text.table import table_signals

# How far a level may lie from its point, as a fraction of the points' least distance. Lower would
# refuse levels rounded to two digits, and higher would take one constellation for another.
_TOLERANCE = 0.1
_MOST_VALUES = 1024  # Rounding errors make several values of one level, but not this many.
# Digits with nothing between them are symbols if there are this many, and otherwise one number.
_DIGIT_STRING = re.compile(r"\s*[0-9]{7,}[0-9\s]*")


class Indexed(NamedTuple):
    symbols: Array  # uint8, or floats with NaN where a symbol is not known.
    constellation: Constellation
    note: str | None = None  # How the values were read, where that is not plain.


def read_symbols(source: str, limit: int, choice: Choice) -> tuple[Recording, Array]:
    """The signal in a file, `FILE:NAME` or stdin, and its first `limit` values as they are stored.

    A file with no header and no known extension holds one index a byte.
    """
    path, name = split_name(source)
    size = input_size(path)
    reader = reader_of(path) if size else None
    if is_bytes := not reader and not raw_format_of(path):
        require(not (name or choice.name), f"{path} holds bytes, and no columns")
        (sent,) = raw_channels(path, Encoding(np.dtype("u1"), False), size, files=(path,))
    elif reader is table_signals and _DIGIT_STRING.fullmatch(next(text_blocks(path))):
        digits = "".join(word for block in text_blocks(path) for word in block.split())
        require(digits.isascii() and digits.isdigit(), f"{path} has other signs among its digits")
        values = np.frombuffer(digits.encode(), np.uint8) - float(ord("0"))
        sent = Recording.of_array("", values, files=(path,))
    else:
        sent = open_recording(source, None, choice)
    values = sent.head(limit + 1)
    if sent.count is None and len(values) <= limit:
        if sent.others:  # A column of symbols ends sooner than a column of samples beside it.
            values = values[: np.flatnonzero(~np.isnan(values)).max(initial=-1) + 1]
        sent = replace(sent, count=len(values))
    return sent, values[:limit] if is_bytes else as_samples(values[:limit])


def to_indices(name: str, values: Array, given: Constellation | None) -> Indexed:
    """Whole numbers from 0 to M - 1 are indices. Other values are levels, on any scale.

    Args:
        name: The file's, for messages.
        values: Real or complex, of shape (N,). Bytes are always indices.
        given: None takes BPSK for indices, and for levels the constellation that they form.
    """
    known = np.isfinite(values)
    require(known.any(), f"{name} holds no symbols")
    if not known.all():
        found, symbols = to_indices(name, values[known], given), np.full(len(values), np.nan)
        symbols[known] = found.symbols
        return found._replace(symbols=symbols)
    if np.iscomplexobj(values) and abs(values.imag).max() <= 1e-6 * abs(values.real).max():
        values = values.real
    levels = np.unique(values)
    require(len(levels) > 1, f"the symbols in {name} are all the same: they teach nothing")
    alphabet = given or Constellation.of("bpsk")
    order, label = alphabet.order, alphabet.name
    are_counts = not np.iscomplexobj(levels) and levels[0] >= 0 and not (levels % 1).any()
    require(
        order == 2 or not (are_counts and levels[-1] == 1),
        f"{name} holds bits, and not symbols of {label}: programs map bits to points in "
        "different ways, so save the levels that were sent",
    )
    if are_counts and levels[-1] < order:
        note = (
            f"{name} is read as indices, though it holds only {len(levels)} of the {order} that "
            f"{label} has: if they are levels, save indices or check --constellation"
        )
        return Indexed(values.astype(np.uint8), alphabet, note if len(levels) < order else None)
    not_indices = (
        f"the symbols in {name} must be indices from 0 to {order - 1} for {label}, or its "
        f"{order} levels, but it has {len(levels):,} values"
    )
    require(values.dtype != np.uint8, f"{not_indices} up to {levels[-1]}: give --constellation")
    if are_counts and len(levels) == order == levels[-1]:
        note = f"{name} is read as indices that count from 1"
        return Indexed((values - 1).astype(np.uint8), alphabet, note)
    # Without a name, 0 to 3 could be indices of 4-PAM or of QPSK.
    for one in [alphabet] if given or are_counts else map(Constellation.of, NAMES):
        if (indices := _nearest(levels, one)) is not None:
            note = f"{name} holds the levels of {one.name}"
            symbols = indices.astype(np.uint8)[np.searchsorted(levels, values)]
            return Indexed(symbols, one, None if one == alphabet else note)
    require(
        len(levels) <= 256,
        f"{name} holds samples, where symbols belong: it has {len(levels):,} different values",
    )
    shown = ", ".join(f"{level:.3g}" for level in levels[:5]) + ", ..." * (len(levels) > 5)
    raise ViterbiNetError(f"{not_indices} ({shown}): check --constellation")


def _nearest(levels: Array, constellation: Constellation) -> Array | None:
    """Each level's index, if after scaling they lie on more than half of the points."""
    points = constellation.points
    if np.iscomplexobj(levels) != constellation.is_complex or len(levels) > _MOST_VALUES:
        return None
    if constellation.is_complex:
        # The outermost level is one of the outermost points. The least turn is tried first.
        outer = points[np.isclose(abs(points), abs(points).max())]
        gains = outer / levels[abs(levels).argmax()]
        trials = [levels * gain for gain in sorted(gains, key=lambda g: abs(np.angle(g) - 0.01))]
    elif len(levels) == len(points):
        return np.argsort(points)  # A transmitter may space its levels unevenly.
    else:
        trials = [np.interp(levels, levels[[0, -1]], [points.min(), points.max()])]
    for scaled in trials:
        distances = abs(scaled[:, None] - points)
        indices = distances.argmin(axis=1)
        is_close = distances.min(axis=1).max() < _TOLERANCE * constellation.spacing
        if is_close and len(set(indices)) > len(points) / 2:
            return indices
    return None
