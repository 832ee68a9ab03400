"""Finding the symbols that were sent in a capture, knowing nothing else of the channel.

They may be a file that was sent once or over and over, or a PRBS of any phase, polarity and
mapping. Correlation places them to a symbol or two, and training finds the exact delay, timing and
carrier.
"""

import math
import re
import warnings
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy import fft

from ..base.arrays import Array
from ..base.constellation import NAMES, Constellation
from ..base.errors import require

# Symbols correlated at once. More find a weaker signal, and fewer bear a larger clock offset.
_WINDOWS = (4096, 768)
# Symbols over which a carrier's phase is taken to be steady. Fewer raise the noise floor.
_COHERENT = 256
_WHITENER_TAPS = 4  # More would only matter for ISI that is both long and strong.
_LOADING = 0.03  # Of the whitener, as a fraction of the power. Less lifts the noise in a null.
_PEAKS = 4  # Of each correlation, that are then measured exactly.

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


class Match(NamedTuple):
    correlation: float  # As from `_correlation`.
    lag: int  # Symbol k of the capture is symbol k + lag of the pattern.


class Window(NamedTuple):
    """A stretch of the capture in two forms, each of shape (phases, size)."""

    start: int  # Its first symbol.
    size: int
    plain: Array  # Without DC, and with impulses blanked.
    whitened: Array  # After a prediction-error filter too, which takes out much of the ISI.


class SymbolStreams:
    """A capture averaged over each symbol, at two timing phases if it is oversampled.

    `rows` has shape (phases, count). `powers` holds the power in each `block` of symbols.
    """

    def __init__(self, samples: Array, sps: float) -> None:
        finite = np.isfinite(samples)
        samples = np.where(finite, samples, np.median(samples[finite][: _WINDOWS[0]]))
        self.count = int(len(samples) / sps)
        phases = [0.0] if sps == 1 else [0.0, 0.5]
        self.rows = np.array([_averaged(samples, sps, phase, self.count) for phase in phases])
        self.block = min(max(self.count // 8, 128), 1024, self.count)
        blocks = self.rows[0, : self.count - self.count % self.block].reshape(-1, self.block)
        deviations = abs(blocks - np.median(blocks, axis=1, keepdims=True))
        self.powers: Array = np.quantile(deviations, 0.8, axis=1) ** 2

    def windows(self) -> Iterator[Window]:
        """Those to try, of each size: early, midway and late, where it is not quiet."""
        loud = np.flatnonzero(self.powers >= 0.25 * self.powers.max())
        starts = (loud[[0, len(loud) // 2, -1]] * self.block).tolist()
        for size in dict.fromkeys(min(size, self.count) for size in _WINDOWS):
            for start in dict.fromkeys(min(at, self.count - size) for at in starts):
                yield self.window(start, size)

    def window(self, start: int, size: int) -> Window:
        rows = self.rows[:, start : start + size]
        rows = rows - np.median(rows, axis=1, keepdims=True)
        kept = abs(rows) <= 3 * np.quantile(abs(rows), 0.9)
        plain = kept * (rows - (kept * rows).mean(axis=1, keepdims=True))
        return Window(start, size, plain, np.array([_prediction_error(row) for row in plain]))


def _correlation(window: Array, points: Array) -> float:
    """The fraction of a window's power that one tap on the points explains, from 0 to 1.

    It is the best over timing phases and, for complex samples, over carrier offsets and an
    inverted spectrum.

    Args:
        window: Shape (phases, N).
        points: Shape (N,).
    """
    points = points - points.mean()
    scale = (abs(window) ** 2).sum(axis=1) * np.vdot(points, points).real + 1e-300
    if not np.iscomplexobj(window):
        return float((abs(window @ points) ** 2 / scale).max())
    pieces = max(len(points) // _COHERENT, 1)
    length, best = len(points) // pieces, 0.0
    # An inverted spectrum must not win a tie.
    for turned, weight in ((points.conj(), 1), (points, 0.95))[: 1 + np.iscomplexobj(points)]:
        products = (window * turned)[:, : pieces * length].reshape(len(window), pieces, length)
        powers = (abs(fft.fft(products, 4 * _COHERENT)) ** 2).sum(axis=1).max(axis=1)
        best = max(best, weight * pieces * float((powers / scale).max()))
    return best


def _is_significant(found: float, count: int, period: int | None = None) -> bool:
    """Whether a `_correlation` over `count` symbols is more than chance gives.

    With `period`, it was the best of that many lags of a pattern that long. A short pattern
    resembles any other signal of its period, however often both repeat.
    """
    least = (16 + 2 * math.log(period or 1) + 3 * count / _COHERENT) / count
    if period:
        least = max(least, min((4 * math.log(period) + 6) / period, 0.25))
    return found > least


def _best_match(window: Window, points: Array, lags: range) -> Match:
    """Of these lags, the one at which a repeating pattern, one period of `points`, fits best.

    Products of neighbouring samples are correlated too, since no carrier offset can turn them.
    """
    from scipy import signal  # It is slow to import.

    rows, count = window.whitened / (abs(window.whitened).max() + 1e-300), window.size
    places = window.start + np.arange(lags.start, lags.stop + count - 1)
    stretch = (points - points.mean()).take(places % len(points))
    features = [(rows, stretch)]
    if np.iscomplexobj(rows):
        features.append((rows[:, 1:] * rows[:, :-1].conj(), stretch[1:] * stretch[:-1].conj()))
    if np.iscomplexobj(stretch):
        features += [(received, sent.conj()) for received, sent in features]
    peaks: set[int] = set()
    for received, sent in features:
        kernels = (received - received.mean(axis=1, keepdims=True))[:, ::-1].conj()
        kernels = kernels.astype(np.complex64 if np.iscomplexobj(kernels) else np.float32)
        heights = sum(abs(signal.oaconvolve(sent, kernel, "valid")) ** 2 for kernel in kernels)
        peaks.update(np.argpartition(heights, -min(_PEAKS, len(lags)))[-_PEAKS:].tolist())
    return max(Match(_correlation(rows, stretch[at : at + count]), lags[at]) for at in peaks)


def _fitting_blocks(streams: SymbolStreams, points: Array, start: int, lag: int) -> Array:
    """Which blocks the pattern fits, following a clock offset outward from symbol `start`."""
    size, fits = streams.block, np.zeros(len(streams.powers), bool)
    middle = min(start // size, len(fits) - 1)
    for blocks in (range(middle, len(fits)), range(middle - 1, -1, -1)):
        here = lag
        for block in blocks:
            rows = streams.window(block * size, size).whitened
            places = block * size + np.arange(size)
            found = max(
                Match(_correlation(rows, points[(places + near) % len(points)]), near)
                for near in (here - 1, here, here + 1)
            )
            fits[block] = _is_significant(found.correlation, size)
            here = found.lag if fits[block] else here
    return fits


def _averaged(samples: Array, sps: float, phase: float, count: int) -> Array:
    times = (np.arange(count + 1) + phase) * sps
    if sps < 2:
        return np.interp(times[:-1], np.arange(len(samples)), samples)
    edges = np.minimum(np.rint(times).astype(int), len(samples) - 1)
    sums = np.add.reduceat(samples, edges)[:-1].astype(np.result_type(samples, float))
    return sums / np.maximum(np.diff(edges), 1)


def _prediction_error(row: Array) -> Array:
    """By the autocorrelation method (Makhoul, Proc. IEEE 63(4), 1975)."""
    from scipy import linalg  # It is slow to import.

    moments = np.array([np.vdot(row[: len(row) - k], row[k:]) for k in range(_WHITENER_TAPS + 1)])
    moments[0] = moments[0] * (1 + _LOADING) + 1e-300
    predictor = linalg.solve_toeplitz(moments[:-1], moments[1:], check_finite=False)
    return np.convolve(row, [1, *-predictor])[: len(row)]


class Pairing(NamedTuple):
    first: int  # The capture's first symbol that has a label.
    symbols: Array  # The labels from there on. They may outlast the capture.
    note: str | None = None


def pair_prbs(length: int, streams: SymbolStreams, constellation: Constellation) -> Pairing | None:
    """The symbols of the PRBS with a register of this length, or None if the capture has none."""
    for window in streams.windows():
        if found := _find_prbs(length, streams, window, constellation):
            points = constellation.points[found.symbols]
            if span := _fitting_span(streams, points, window.start, found.lag):
                _warn_of_more_bits(length, streams, window, found)
                return _repeated(streams, found.symbols, found.lag, span, f"found {found.name}")
    return None


def pair_pattern(
    name: str, symbols: Array, streams: SymbolStreams, constellation: Constellation, agree: bool
) -> Pairing | None:
    """Where a file's symbols lie in the capture, or None if they do not explain enough of it.

    `agree` says that the two are equally long.
    """
    if not agree:  # Several periods and a part of one would not join up with their start.
        symbols = symbols[: period_of(symbols, len(symbols) // 2) or None]
    period = len(symbols)
    points = constellation.points.astype("F" if constellation.is_complex else "f")[symbols]
    near = min(_NEAR, min(period, streams.count) // 4)
    searched = set()
    for window in streams.windows():
        match = _best_match(window, points, range(-near, near + 1))
        # A long pattern takes seconds to search, so it gets one try with each size of window.
        is_new = window.size not in searched or period < _LONG
        if is_new and (match.correlation < _CLEAR or not agree):
            searched.add(window.size)
            anywhere = _best_match(window, points, range(period))
            match = anywhere if anywhere.correlation > _FAR_BETTER * match.correlation else match
        if not _is_significant(match.correlation, window.size, period):
            continue
        if agree and abs(match.lag) <= near:
            return Pairing(0, symbols)
        if not (span := _fitting_span(streams, points, window.start, match.lag)):
            continue
        middle = (span.start + span.stop) // 2
        begin = middle - (middle + match.lag) % period  # Of the pass that holds the span's middle.
        slack = min(streams.block, period // 4)
        if span.start < begin - slack or span.stop > begin + period + slack:
            phase = match.lag % period
            note = f"{name} repeats, and the samples start {phase:,} symbols into it"
            return _repeated(streams, symbols, match.lag, span, note)
        if abs(begin) <= near:
            return Pairing(0, symbols)
        if begin < 0:
            return Pairing(0, symbols[-begin:], f"the samples start {-begin:,} symbols into {name}")
        return Pairing(begin, symbols, f"{name} starts {begin:,} symbols into the samples")
    return None


def period_of(symbols: Array, overlap: int) -> int:
    """The shift at which their first `overlap` come again, if all repeat at it. Otherwise zero."""
    data = symbols.astype(np.uint8).tobytes()
    period = data.find(data[:overlap], 1)
    return period if period > 0 and data[period:] == data[:-period] else 0


def _fitting_span(streams: SymbolStreams, points: Array, start: int, lag: int) -> range | None:
    """The symbols that the pattern fits, less a block at either end, which it may fit in part."""
    fits = _fitting_blocks(streams, points, start, lag)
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


class FoundPrbs(NamedTuple):
    correlation: float
    constellation: Constellation
    symbols: Array  # Indices: a period, or a stretch that covers the capture.
    lag: int  # Symbol k of the capture is symbol k + lag of these.
    name: str  # With its polynomial and its mapping.


def prbs_length(name: str) -> int | None:
    """The register's length in a name such as prbs7 or PRBS-31, or None for any other name."""
    found = re.fullmatch(r"prbs[-_ ]?(\d+)q?", name, re.IGNORECASE)
    known = ", ".join(f"prbs{length}" for length in POLYNOMIALS)
    require(
        not found or int(found[1]) in POLYNOMIALS,
        f"{name} has no standard polynomial: use {known}, or give one period as a file",
    )
    return int(found[1]) if found else None


def _warn_of_more_bits(length: int, streams: SymbolStreams, window: Window, own: FoundPrbs) -> None:
    """Every other bit of a PRBS is the same PRBS, so one bit of each symbol passes for BPSK."""

    def fit(found: FoundPrbs) -> float:
        points = found.constellation.points[found.symbols]
        return _best_match(window, points, range(found.lag - 2, found.lag + 3)).correlation

    used, is_complex = own.constellation, np.iscomplexobj(window.plain)
    larger = [one for one in map(Constellation.of, NAMES) if one.order > used.order]
    possible = [one for one in larger if is_complex or not one.is_complex]
    rivals = filter(None, (_find_prbs(length, streams, window, one) for one in possible))
    if (best := max(rivals, key=fit, default=None)) and fit(best) > _CLEARLY_BETTER * fit(own):
        name = best.constellation.name
        warnings.warn(
            f"prbs{length} explains the samples better as {name} than as {used.name}, which "
            f"gives only some of each symbol's bits: give --constellation {name}",
            stacklevel=2,
        )


def _find_prbs(
    length: int, streams: SymbolStreams, window: Window, constellation: Constellation
) -> FoundPrbs | None:
    """The sequence that fits the window, if any does."""
    places, period = window.start + np.arange(window.size), 2**length - 1
    best = None
    for lags in (way for one in POLYNOMIALS[length] for way in (one, _reciprocal(one))):
        for bits, lag in _bit_streams(lags, streams, window, constellation):
            words = constellation.symbols_of(bits)
            for table, mapping in _mappings(constellation):
                symbols = table[words]
                points = constellation.points[symbols]
                if lag is None:
                    fit, shift = _best_match(window, points, range(period))
                else:
                    fit, shift = _correlation(window.whitened, points[places + lag]), lag
                # Inverted bits may look just like an inverting channel. Then take the gain to be
                # positive, so that a higher index is a higher level.
                if not np.iscomplexobj(window.plain):
                    gain = (window.plain @ points[(places + shift) % len(points)]).sum()
                    fit *= 1 if gain > 0 else 0.99
                if best is None or fit > 1.001 * best.correlation:
                    terms = " + ".join(f"x^{lag}" for lag in lags[::-1]).replace("^1 ", " ")
                    described = f"prbs{length} ({terms.removesuffix('^1')} + 1{mapping})"
                    best = FoundPrbs(fit, constellation, symbols, shift, described)
    return best if best and _is_significant(best.correlation, len(places), period) else None


def _bit_streams(
    lags: Lags, streams: SymbolStreams, window: Window, constellation: Constellation
) -> Iterator[tuple[Array, int | None]]:
    """Bits that may have been sent, with their lag in symbols, or None if it must be searched."""
    length, width = max(lags), constellation.bits.shape[1]
    if length <= _LONGEST_CORRELATED:
        yield _register_bits(lags, np.ones(length), 0, width * (2**length - 1)), None
        return
    start = window.start
    solved = streams.window(start, min(window.size, _SOLVED_SYMBOLS))
    points = constellation.points - constellation.points.mean()
    symmetry = next(power for power in (2, 4, 8) if abs((points**power).mean()) > 1e-6)
    for state in _solve_states(lags, width, solved, symmetry):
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
    from scipy import signal  # It is slow to import.

    def run(lags: Lags, state: Array, count: int) -> Array:
        taps = _reciprocal(lags)[:-1]
        return signal.max_len_seq(len(state), state, count, taps)[0].astype(np.uint8)

    earlier = run(_reciprocal(lags), state[::-1], len(state) + before)[len(state) :]
    return np.concatenate([earlier[::-1], run(lags, state, count)])


def _solve_states(lags: Lags, step: int, window: Window, symmetry: int) -> list[Array]:
    """The states whose every `step`-th bit, from the first, best match the samples' signs.

    This is information-set decoding (Prange, IRE Trans. Information Theory 8(5), 1962): each bit
    is linear in the state, so the signs of the largest samples give it by Gaussian elimination.
    ISI does little harm, since the largest samples are those in which it adds to the main tap.

    Args:
        lags: The register.
        step: Bits a symbol.
        window: The samples. Both of its forms are tried.
        symmetry: The power of a complex signal that has a spectral line: 2, 4 or 8.
    """
    length, count = max(lags), window.size
    # Row k holds the bits that state bit k alone would give. The last row inverts them all.
    basis = [_register_bits(lags, unit, 0, step * count)[::step] for unit in np.eye(length)]
    basis = np.array([*basis, np.ones(count, np.uint8)])
    masks = ((1 << np.arange(length + 1)) @ basis).tolist()
    rng, fits = np.random.default_rng(0), dict[bytes, float]()
    rows = [*window.plain, *window.whitened]
    for soft in (one for row in rows for one in _real_forms(row, symmetry)):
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
