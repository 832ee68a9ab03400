"""Finding a pseudo-random bit sequence in a capture: its phase, its polarity and its mapping."""

import re
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.signal import max_len_seq

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...base.errors import require
from .search import SymbolStreams, best_match, correlation, is_significant

Lags = tuple[int, ...]  # Each bit is the XOR of those this far back. The largest is the length.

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
# Each trial draws its equations from this many of the largest samples. A small pool is the most
# reliable in Gaussian noise, and a large one gets past impulses.
_POOLS = (60, 60, 60, 100, 100, 100, 200, 200, 400, 400, 800, 1600)
_STATES = 4  # Each axis and each strong tap gives one, and not all of them lead to the symbols.
_ANGLES = 8  # Directions, over half a turn, in which complex samples are sliced.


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
    for lags in (way for one in POLYNOMIALS[length] for way in (one, _reciprocal(one))):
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
        yield _register_bits(lags, np.ones(length), 0, width * (2**length - 1)), None
        return
    windows = [
        form(start, min(size, _SOLVED_SYMBOLS)) for form in (streams.plain, streams.whitened)
    ]
    points = constellation.points - constellation.points.mean()
    symmetry = next(power for power in (2, 4, 8) if abs((points**power).mean()) > 1e-6)
    for state in _solve_states(lags, width, windows, symmetry):
        margin = int(_MARGIN * streams.count) + 8
        before, after = width * (start + margin), width * (streams.count - start + margin)
        for place in range(width):  # Which of a symbol's bits gave the samples their sign.
            yield _register_bits(lags, state, before + place, after - place), margin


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


def _reciprocal(lags: Lags) -> Lags:
    """Those of the same sequence played backward."""
    length = max(lags)
    return (*sorted(length - lag for lag in lags if lag < length), length)


def _register_bits(lags: Lags, state: Array, before: int, count: int) -> Array:
    """`before` bits that lead up to `state`, then `count` bits that start with it: uint8."""

    def run(lags: Lags, state: Array, count: int) -> Array:
        taps = _reciprocal(lags)[:-1]
        return max_len_seq(len(state), state, count, taps)[0].astype(np.uint8)

    earlier = run(_reciprocal(lags), state[::-1], len(state) + before)[len(state) :]
    return np.concatenate([earlier[::-1], run(lags, state, count)])


def _solve_states(lags: Lags, step: int, windows: list[Array], symmetry: int) -> list[Array]:
    """The states whose every `step`-th bit, from the first, best match the samples' signs.

    This is information-set decoding (Prange, IRE Trans. Information Theory 8(5), 1962): each bit
    is linear in the state, so the signs of the largest samples give it by Gaussian elimination.
    ISI does little harm, since the largest samples are those in which it adds to the main tap.

    Args:
        lags: The register.
        step: Bits a symbol.
        windows: Forms of the same samples, each of shape (phases, N), without DC.
        symmetry: The power of a complex signal that has a spectral line: 2, 4 or 8.
    """
    length, count = max(lags), windows[0].shape[1]
    # Row k holds the bits that state bit k alone would give. The last row inverts them all.
    basis = [_register_bits(lags, unit, 0, step * count)[::step] for unit in np.eye(length)]
    basis = np.array([*basis, np.ones(count, np.uint8)])
    masks = ((1 << np.arange(length + 1)) @ basis).tolist()
    rng, fits = np.random.default_rng(0), dict[bytes, float]()
    for soft in (one for rows in windows for row in rows for one in _real_forms(row, symmetry)):
        order, signs = np.argsort(-abs(soft)), (soft > 0).tolist()
        for trial, pool in enumerate(_POOLS):
            places = np.r_[rng.permutation(order[:pool]), order[pool:]] if trial else order
            state = _eliminate(((masks[at], signs[at]) for at in places), length + 1)
            if state is not None and state[:length].any():
                bits = np.bitwise_xor.reduce(basis[state], axis=0)
                fit = soft @ (bits - bits.mean()) / (np.linalg.norm(soft) * bits.std() + 1e-300)
                key = state[:length].tobytes()
                fits[key] = max(fit, fits.get(key, 0.0))
    best = sorted(fits, key=fits.__getitem__, reverse=True)[:_STATES]
    return [np.frombuffer(key, bool) for key in best if fits[key] > fits[best[0]] / 2]


def _real_forms(row: Array, symmetry: int) -> Iterator[Array]:
    """Complex samples without their carrier offset, along several directions.

    The offset is the strongest line in a power of the samples (Viterbi and Viterbi, IEEE Trans.
    Information Theory 29(4), 1983). ISI can hide that line, so no offset is tried too.
    """
    if not np.iscomplexobj(row):
        yield row
        return
    size = 16 * len(row)
    line = abs(fft.fft((row / (abs(row).max() + 1e-300)) ** symmetry, size)).argmax()
    for offset in {fft.fftfreq(size)[line] / symmetry, 0.0}:
        still = row * np.exp(-2j * np.pi * offset * np.arange(len(row)))
        for angle in np.arange(_ANGLES) * np.pi / _ANGLES:
            yield ((still - still.mean()) * np.exp(1j * angle)).real


def _eliminate(equations: Iterator[tuple[int, bool]], unknowns: int) -> Array | None:
    """Solve over GF(2) from the first independent equations, each a mask of unknowns and a sum."""
    pivots: dict[int, int] = {}  # By their highest bit. The lowest bit is the sum.
    for mask, total in equations:
        row = mask << 1 | total
        while row.bit_length() in pivots:
            row ^= pivots[row.bit_length()]
        if row > 1:
            pivots[row.bit_length()] = row
        if len(pivots) == unknowns:
            solution = 1
            for top in sorted(pivots):
                solution |= ((pivots[top] & solution).bit_count() & 1) << (top - 1)
            return (solution >> np.arange(1, unknowns + 1) & 1).astype(bool)
    return None
