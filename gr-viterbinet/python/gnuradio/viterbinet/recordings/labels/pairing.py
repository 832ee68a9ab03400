"""Lining symbols up with a capture, whether they were sent once or over and over."""

import warnings
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.constellation import NAMES, Constellation
from .prbs import find_prbs
from .search import SymbolStreams, best_match, fitting_blocks, is_significant

# Symbols of delay that training finds by itself. Within it, both files stay as they are, so that
# detected symbols line up with the file of symbols.
_NEAR = 1000
# The fraction of a capture's energy that the symbols must explain. Lower would accept a file that
# was cut short, and higher would refuse a capture that fades.
_LEAST_COVER = 0.75
_CLEAR = 0.1  # A correlation so high that no other lag need be tried.
_LONG = 1 << 17  # Symbols.
_FAR_BETTER = 1.2  # By this factor a far lag must beat a near one, so that noise breaks no tie.
# Of another constellation's correlation over the one in use. 4-PAM has 1.25 times its high bit's.
_CLEARLY_BETTER = 1.1


class Pairing(NamedTuple):
    first: int  # The capture's first symbol that has a label.
    symbols: Array  # The labels from there on.
    note: str | None = None


def pair_prbs(length: int, streams: SymbolStreams, constellation: Constellation) -> Pairing | None:
    for start, size in streams.windows():
        if found := find_prbs(length, streams, start, size, constellation):
            points = constellation.points[found.symbols]
            if span := _fitting_span(streams, points, start, found.lag):
                _warn_of_more_bits(length, streams, start, size, constellation, points, found.lag)
                return _repeated(
                    streams, found.symbols, found.lag, span, f"found {found.description}"
                )
    return None


def pair_pattern(
    name: str, symbols: Array, streams: SymbolStreams, constellation: Constellation, agree: bool
) -> Pairing | None:
    """Where a file's symbols lie in the capture, or None if they do not explain enough of it.

    `agree` says that the two are equally long.
    """
    symbols = symbols if agree else _one_period(symbols)
    period = len(symbols)
    points = constellation.points.astype("F" if constellation.is_complex else "f")[symbols]
    near = min(_NEAR, min(period, streams.count) // 4)
    searched = set()
    for start, size in streams.windows():
        window = streams.whitened(start, size)
        match = best_match(window, points, start, range(-near, near + 1))
        # A long pattern takes seconds to search, so it gets one try with each size of window.
        is_new = size not in searched or period < _LONG
        if is_new and (match.correlation < _CLEAR or not agree):
            searched.add(size)
            anywhere = best_match(window, points, start, range(period))
            match = anywhere if anywhere.correlation > _FAR_BETTER * match.correlation else match
        if not is_significant(match.correlation, size, period):
            continue
        if agree and abs(match.lag) <= near:
            return Pairing(0, symbols[: streams.count])
        if not (span := _fitting_span(streams, points, start, match.lag)):
            continue
        middle = (span.start + span.stop) // 2
        begin = middle - (middle + match.lag) % period  # Of the pass that holds the span's middle.
        slack = min(streams.block, period // 4)
        if span.start < begin - slack or span.stop > begin + period + slack:
            phase = match.lag % period
            note = f"{name} repeats, and the samples start {phase:,} symbols into it"
            return _repeated(streams, symbols, match.lag, span, note)
        if abs(begin) <= near:
            return Pairing(0, symbols[: streams.count])
        if begin < 0:
            note = f"the samples start {-begin:,} symbols into {name}"
            return Pairing(0, symbols[-begin:][: streams.count], note)
        note = f"{name} starts {begin:,} symbols into the samples"
        return Pairing(begin, symbols[: streams.count - begin], note)
    return None


def _warn_of_more_bits(
    length: int,
    streams: SymbolStreams,
    start: int,
    size: int,
    used: Constellation,
    points: Array,
    lag: int,
) -> None:
    """Every other bit of a PRBS is the same PRBS, so one bit of each symbol passes for BPSK."""
    window = streams.whitened(start, size)

    def fit(points: Array, lag: int) -> float:
        return best_match(window, points, start, range(lag - 2, lag + 3)).correlation

    best, least = used, _CLEARLY_BETTER * fit(points, lag)
    for other in map(Constellation.of, NAMES):
        may_fit = other.order > used.order and (np.iscomplexobj(window) or not other.is_complex)
        if may_fit and (found := find_prbs(length, streams, start, size, other)):
            explained = fit(other.points[found.symbols], found.lag)
            if explained > least:
                best, least = other, explained
    if best is not used:
        warnings.warn(
            f"prbs{length} explains the samples better as {best.name} than as {used.name}, which "
            f"gives only some of each symbol's bits: give --constellation {best.name}",
            stacklevel=2,
        )


def _one_period(symbols: Array) -> Array:
    """A file may hold several periods and a part of one, which would not join up with its start."""
    data = symbols.tobytes()
    period = data.find(data[: len(data) // 2], 1)
    return symbols[:period] if period > 0 and data[period:] == data[:-period] else symbols


def _fitting_span(streams: SymbolStreams, points: Array, start: int, lag: int) -> range | None:
    """The symbols that the pattern fits, less a block at either end, which it may fit in part."""
    fits = fitting_blocks(streams, points, start, lag)
    if not fits.any() or streams.powers @ fits < _LEAST_COVER * streams.powers.sum():
        return None
    first, last = np.flatnonzero(fits)[[0, -1]].tolist()
    edge = streams.block if last - first > 2 else 0
    end = streams.count if last == len(fits) - 1 else (last + 1) * streams.block - edge
    return range(first * streams.block + edge if first else 0, end)


def _repeated(streams: SymbolStreams, symbols: Array, lag: int, span: range, note: str) -> Pairing:
    if len(span) < streams.count:
        note += f"; it fits only their symbols {span.start:,} to {span.stop:,}"
    places = (np.arange(span.start, span.stop) + lag) % len(symbols)
    return Pairing(span.start, symbols[places], note)
