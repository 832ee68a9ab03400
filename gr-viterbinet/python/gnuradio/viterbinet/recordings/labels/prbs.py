"""Finding a pseudo-random bit sequence in a capture: its phase, its polarity and its mapping."""

import re
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...base.errors import require
from .register import Lags, reciprocal, register_bits, solve_states
from .search import SymbolStreams, best_match, correlation, is_significant

# Those of ITU-T O.150 and of pattern generators. PRBS13 has several: IEEE 802.3's comes first.
# Each is tried backward too, since generators read a polynomial either way.
POLYNOMIALS: dict[int, list[Lags]] = {
    7: [(6, 7)],
    9: [(5, 9)],
    11: [(9, 11)],
    13: [(1, 2, 12, 13), (8, 11, 12, 13), (9, 10, 12, 13)],
    15: [(14, 15)],
    20: [(3, 20)],
    23: [(18, 23)],
    31: [(28, 31)],
}
_LONGEST_CORRELATED = 15  # A longer register's period would take seconds to correlate.
_SOLVED_SYMBOLS = 2048  # More give more reliable bits, but need a steadier carrier and clock.
_MARGIN = 0.002  # Of the capture: symbols made beyond its ends, which a clock offset may reach.


class FoundPrbs(NamedTuple):
    correlation: float
    symbols: Array  # Indices: a period, or a stretch that covers the capture.
    lag: int  # Symbol k of the capture is symbol k + lag of these.
    description: str


def prbs_length(name: str) -> int | None:
    """The register's length in a name such as prbs7 or PRBS-31, or None for any other name."""
    found = re.fullmatch(r"prbs[-_ ]?(\d+)q?", name, re.IGNORECASE)
    known = ", ".join(f"prbs{length}" for length in POLYNOMIALS)
    require(
        not found or int(found[1]) in POLYNOMIALS,
        f"{name} has no standard polynomial: use {known}, or give one period as a file",
    )
    return int(found[1]) if found else None


def find_prbs(
    length: int, streams: SymbolStreams, start: int, size: int, constellation: Constellation
) -> FoundPrbs | None:
    """The sequence that fits `size` symbols from `start` on, if any does."""
    window, plain = streams.whitened(start, size), streams.plain(start, size)
    places, period = start + np.arange(size), 2**length - 1
    best = None
    for lags in (way for one in POLYNOMIALS[length] for way in (one, reciprocal(one))):
        for bits, lag in _bit_streams(lags, streams, start, size, constellation):
            words = constellation.symbols_of(bits)
            for table, mapping in _mappings(constellation):
                symbols = table[words]
                points = constellation.points[symbols]
                if lag is None:
                    fit, shift = best_match(window, points, start, range(period))
                else:
                    fit, shift = correlation(window, points[places + lag]), lag
                # Inverted bits may look just like an inverting channel. Then take the gain to be
                # positive, so that a higher index is a higher level.
                if not np.iscomplexobj(plain):
                    gain = (plain @ points[(places + shift) % len(points)]).sum()
                    fit *= 1 if gain > 0 else 0.99
                if best is None or fit > 1.001 * best.correlation:
                    terms = " + ".join(f"x^{lag}" for lag in lags[::-1]).replace("^1 ", " ")
                    described = f"prbs{length} ({terms.removesuffix('^1')} + 1{mapping})"
                    best = FoundPrbs(fit, symbols, shift, described)
    return best if best and is_significant(best.correlation, len(places), period) else None


def _bit_streams(
    lags: Lags, streams: SymbolStreams, start: int, size: int, constellation: Constellation
) -> Iterator[tuple[Array, int | None]]:
    """Bits that may have been sent, with their lag in symbols, or None if it must be searched."""
    length, width = max(lags), constellation.bits.shape[1]
    if length <= _LONGEST_CORRELATED:
        yield register_bits(lags, np.ones(length), 0, width * (2**length - 1)), None
        return
    windows = [
        form(start, min(size, _SOLVED_SYMBOLS)) for form in (streams.plain, streams.whitened)
    ]
    points = constellation.points - constellation.points.mean()
    symmetry = next(power for power in (2, 4, 8) if abs((points**power).mean()) > 1e-6)
    for state in solve_states(lags, width, windows, symmetry):
        margin = int(_MARGIN * streams.count) + 8
        before, after = width * (start + margin), width * (streams.count - start + margin)
        for place in range(width):  # Which of a symbol's bits gave the samples their sign.
            yield register_bits(lags, state, before + place, after - place), margin


def _mappings(constellation: Constellation) -> Iterator[tuple[Array, str]]:
    """Tables from a group of bits, first bit highest, to an index; and their descriptions."""
    order, points = constellation.order, constellation.points
    width, words = constellation.bits.shape[1], np.arange(order)
    backward = constellation.bits @ (1 << np.arange(width))
    codes = {"natural mapping": words, "Gray mapping": _from_gray(order)}
    if constellation.is_complex and np.ptp(abs(points)) < 1e-6:  # PSK: round the circle.
        codes = {
            name: np.argsort(np.angle(points) % (2 * np.pi))[one] for name, one in codes.items()
        }
    elif constellation.is_complex:  # Square QAM: half the bits to each axis.
        side = 1 << width // 2
        grid = np.lexsort((points.imag, points.real)).reshape(side, side)
        gray = np.ix_(_from_gray(side), _from_gray(side))
        codes = {"natural mapping": grid.ravel(), "Gray mapping": grid[gray].ravel()}
    if constellation.is_complex:
        codes = {"bits as indices": words, **codes}
    seen = set()
    for is_backward, inverted, (name, code) in product((0, 1), (0, 1), codes.items()):
        table = code[(backward if is_backward else words) ^ inverted * (order - 1)].astype(np.uint8)
        if table.tobytes() not in seen:
            seen.add(table.tobytes())
            said = [name] * (order > 2) + ["inverted"] * inverted + ["low bit first"] * is_backward
            yield table, "".join(f", {part}" for part in said)


def _from_gray(order: int) -> Array:
    """The position of each word in the reflected binary code."""
    return np.argsort(np.arange(order) ^ np.arange(order) >> 1)
