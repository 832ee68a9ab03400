"""A capture together with the symbols that were sent, as constellation indices."""

import math
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..adaptive.grid import check_sps
from ..base.arrays import Array, as_samples
from ..base.constellation import NAMES, Constellation
from ..base.errors import ViterbiNetError, require
from .cells import text_blocks
from .choice import Choice
from .pairing import Pairing, SymbolStreams, pair_pattern, pair_prbs, prbs_length
from .reading import open_recording, reader_of, split_name
from .recording import Encoding, Recording, raw_channels, raw_format_of
from .streams import input_size
from .tables import table_signals
from .writing import CONSTELLATION, SPS, SYMBOLS

MAX_PATTERN = 1 << 22  # Symbols of a file in which the capture's start is looked for.
MAX_SAMPLES = 1 << 25

_FEWEST = 32  # Symbols in which anything can be found.
_MEASURED = 1 << 18  # Samples from which the symbol rate is measured, for advice.

# How far a level may lie from its point, as a fraction of the points' least distance. Lower would
# refuse levels rounded to two digits, and higher would take one constellation for another.
_TOLERANCE = 0.1
_MOST_VALUES = 1024  # Rounding errors make several values of one level, but not this many.
# Digits with nothing between them are symbols if there are this many, and otherwise one number.
_DIGIT_STRING = re.compile(r"\s*[0-9]{7,}[0-9\s]*")


@dataclass(frozen=True)
class Labelled:
    samples: Array  # float32 or complex64: shape (N,).
    symbols: Array  # Indices, or NaN if unknown: shape (M,). Symbol k is near sample k * sps.
    sps: float
    constellation: Constellation
    files: tuple[str, ...]  # Those that were read.
    truncated: bool = False  # The capture holds more symbols than were asked for.


@dataclass(frozen=True)
class LabelledSource:
    """What the user said of a capture. Whatever is None is taken from the files."""

    samples: str  # As for `open_recording`.
    symbols: str | None = None  # A file, or a name such as "prbs7".
    constellation: str | None = None
    sps: float | None = None
    baud: float | None = None  # With a sample rate, it gives `sps`.
    samp_rate: float | None = None
    raw_format: str | None = None
    samples_choice: Choice = Choice()  # noqa: RUF009
    symbols_choice: Choice = Choice(symbols=True)  # noqa: RUF009
    is_aligned: bool = False  # The delay is known, so files of equal length stay as they are.


def read_labelled(source: LabelledSource, max_symbols: int, say: Callable[[str], None]) -> Labelled:
    """The capture's first `max_symbols` symbols at most, and their samples.

    `say` gets a line for each thing that is read or found, at once, so that a failure shows it too.
    """
    stated = Constellation.of(source.constellation) if source.constellation else None
    choice = replace(source.samples_choice, is_complex=bool(stated and stated.is_complex))
    recording = open_recording(source.samples, source.raw_format, choice)
    recording.require_whole()
    if stated is None and CONSTELLATION in recording.fields:
        stated = Constellation.of(str(recording.fields[CONSTELLATION]))
    sps, samp_rate = source.sps, source.samp_rate or recording.samp_rate
    if sps is None and source.baud and samp_rate:
        sps = float(f"{samp_rate / source.baud:.7g}")
    has_rate = sps is not None or not source.baud
    sps = recording.fields.get(SPS, 1) if sps is None else sps

    # Read the samples, and say so before anything is refused. `count` is that of the whole file.
    limit = min(math.ceil(max_symbols * sps), MAX_SAMPLES) if 1 <= sps < math.inf else MAX_SAMPLES
    samples = recording.head(limit + 1)
    count = len(samples) if len(samples) <= limit else recording.count
    samples, truncated = samples[:limit], len(samples) > limit
    kind = "complex" if np.iscomplexobj(samples) else "real"
    size = f"{count:,}" if count else f"over {limit:,}"
    rate = f"at {samp_rate:,.13g} Hz" if samp_rate else "with no sample rate"
    say(f"{recording.origin}: {size} {kind} samples {rate}")
    require(has_rate, f"{recording.name} states no sample rate: give --samp-rate or --sps")
    sps = check_sps(sps)
    require(
        np.isfinite(samples).sum() >= _FEWEST * sps,
        f"{recording.origin} holds under {_FEWEST} symbols of finite samples",
    )
    _warn_if_interleaved(recording.origin, samples)

    # Get the symbols from a PRBS or from a file, and find where they lie in the samples.
    files, streams = recording.files, SymbolStreams(samples, sps)
    length = None if os.path.lexists(source.symbols or "") else prbs_length(source.symbols or "")
    if length:
        constellation = stated or Constellation.of("bpsk")
        _check_type(recording, constellation)
        if (pairing := pair_prbs(length, streams, constellation)) is None:
            raise ViterbiNetError(
                f"prbs{length} is not in {recording.origin} as {constellation.name} "
                f"at --sps {sps:g}: check the sequence, --sps and --constellation"
                + _advice(recording, samples, sps)
            )
    else:
        sent, values = _sent(source, recording, choice.is_complex, max_symbols)
        symbols, constellation, note = _to_indices(sent.origin, values, stated)
        require(not sent.cut_off, f"{sent.name} is cut off")
        files, total, unknown = (*files, *sent.files), sent.count, np.isnan(symbols).sum()
        holes = f", {unknown:,} of them unknown" if unknown else ""
        say(f"{sent.origin}: {total or len(symbols):,} symbols of {constellation.name}{holes}")
        if note:
            say(note)
        _check_type(recording, constellation)
        if not unknown and (held := _once_a_symbol(symbols, sps)) is not None:
            symbols, total = held, total and round(total / sps)
            say(f"{sent.origin} has a value for every sample: one of each symbol is used")
        if constellation.order == 2 and count and total:
            _warn_if_bits(sent.origin, total * sps / count)
        agree = _lengths_agree(count, total, sps, streams.count, len(symbols))
        pairing = None
        if not unknown and not (agree and source.is_aligned):
            pairing = pair_pattern(sent.origin, symbols, streams, constellation, agree)
        if pairing is None and not agree:
            total = total or len(symbols)
            raise ViterbiNetError(
                f"{recording.origin} holds {size} samples but {sent.origin} holds {total:,} "
                f"symbols, which neither cover them nor repeat in them at --sps {sps:g}"
                + _advice(recording, samples, sps, (count or 0) / total)
            )
        pairing = pairing or Pairing(0, symbols)  # Training says what is wrong.
    if pairing.note:
        say(pairing.note)

    # Cut both to where they overlap. A cut between two samples would move the model's timing.
    skipped = min(range(16), key=lambda more: abs(math.remainder((pairing.first + more) * sps, 1)))
    symbols = pairing.symbols[skipped : streams.count - pairing.first][:max_symbols]
    samples = samples[round((pairing.first + skipped) * sps) :][: math.ceil(len(symbols) * sps)]
    return Labelled(samples, symbols, sps, constellation, files, truncated)


def _check_type(recording: Recording, constellation: Constellation) -> None:
    require(
        recording.sample_type == "complex" or not constellation.is_complex,
        f"{constellation.name} needs complex samples, but {recording.origin} holds real ones: "
        "give --iq if they are I and Q in turn",
    )


def _warn_if_interleaved(name: str, samples: Array) -> None:
    """In a real baseband signal, a sample is more like its neighbour than like the one beyond."""
    if not np.iscomplexobj(samples):
        values = np.nan_to_num(samples[:_MEASURED] - np.nanmean(samples[:_MEASURED], dtype=float))
        power, near, far = (values[lag:].astype(float) @ values[: -lag or None] for lag in range(3))
        if far > max(0.55 * power, abs(near) + 0.1 * power):
            warnings.warn(f"{name} looks like I and Q in turn: if so, give --iq", stacklevel=2)


def _warn_if_bits(name: str, values_a_symbol: float) -> None:
    """Every other bit of a PRBS is the same PRBS, so such bits would pass for BPSK."""
    width = round(values_a_symbol)
    if 2 <= width <= 6 and math.isclose(values_a_symbol, width, rel_tol=0.002):
        warnings.warn(
            f"{name} has {width} values for each symbol of the capture: if they are the bits of "
            f"{1 << width} levels, save the levels that were sent",
            stacklevel=2,
        )


def _sent(
    source: LabelledSource, recording: Recording, is_complex: bool, max_symbols: int
) -> tuple[Recording, Array]:
    own = recording.files[0]
    path = source.symbols or own
    if path in recording.files and SYMBOLS in recording.fields:
        path = str(Path(own).with_name(Path(str(recording.fields[SYMBOLS])).name))
    alone = f"{recording.name} holds only samples: give SYMBOLS, as a file or a name such as prbs7"
    is_shared = split_name(path)[0] == own
    require(recording.others or not is_shared, alone)
    # A pipe may never end, so no more is read from it than is used.
    is_pipe = input_size(split_name(path)[0]) is None
    limit = max_symbols if is_pipe else max(max_symbols, MAX_PATTERN)
    sent, values = read_symbols(path, limit, replace(source.symbols_choice, is_complex=is_complex))
    require(not is_shared or sent.label != recording.label, alone)
    return sent, values


def _once_a_symbol(symbols: Array, sps: float) -> Array | None:
    """The middle of each symbol, if every one is held for `sps` values."""
    changes = np.flatnonzero(np.diff(symbols[: round(1000 * sps)])) + 1
    if sps < 2 or len(changes) < _FEWEST:
        return None
    rhythm = np.exp(2j * np.pi * changes / sps).mean()
    if abs(rhythm) < 0.6 or np.diff(changes).min() < int(sps):
        return None
    first = (np.angle(rhythm) / (2 * np.pi) + 0.5) * sps - 0.25
    return symbols[np.arange(max(first, 0), len(symbols), sps).astype(int)]


def _lengths_agree(count: int | None, total: int | None, sps: float, used: int, read: int) -> bool:
    """Whether there is a symbol for every `sps` samples, as far as both were read."""
    if count is None or total is None:
        return read >= used and count is None
    return abs(count / sps - total) <= (0 if sps == 1 else 2 + 1e-3 * total)


def _advice(recording: Recording, samples: Array, sps: float, ratio: float = 0.0) -> str:
    """Another signal, or an --sps that the samples' spectrum or their number points to."""
    from ..dsp.baud import measure_baud  # SciPy is slow to import, and only a failure needs it.

    other = f"; or try --column {recording.others[0]}" if recording.others else ""
    baud = measure_baud(samples[:_MEASURED])
    # The line that was measured may be a harmonic of the symbol rate.
    is_likely = not baud or any(math.isclose(ratio * baud, k, rel_tol=0.01) for k in (1, 2, 3))
    if recording.sample_type == "float" and math.isclose(ratio, 2 * sps, rel_tol=0.01):
        other = f"; or give --iq, if they are I and Q in turn{other}"
    if is_likely and 1.2 < ratio / sps < 100:
        return f" (their lengths suggest --sps {ratio:.4g}){other}"
    if baud and not math.isclose(baud * sps, 1, rel_tol=5e-4):
        return f" (the samples suggest --sps {1 / baud:.4g}){other}"
    return other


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


def _to_indices(name: str, values: Array, given: Constellation | None) -> Indexed:
    """Whole numbers from 0 to M - 1 are indices. Other values are levels, on any scale.

    Args:
        name: The file's, for messages.
        values: Real or complex, of shape (N,). Bytes are always indices.
        given: None takes BPSK for indices, and for levels the constellation that they form.
    """
    known = np.isfinite(values)
    require(known.any(), f"{name} holds no symbols")
    if not known.all():
        found, symbols = _to_indices(name, values[known], given), np.full(len(values), np.nan)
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
        indices = constellation.nearest(scaled)
        is_close = abs(scaled - points[indices]).max() < _TOLERANCE * constellation.spacing
        if is_close and len(set(indices)) > len(points) / 2:
            return indices
    return None
