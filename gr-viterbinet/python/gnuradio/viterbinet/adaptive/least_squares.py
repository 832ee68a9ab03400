"""Fitting the prefilter and the feedback together to many symbols, by least squares.

    prefilter(samples) = symbol + echoes(past symbols) + table(nearby symbols) + error

This is the MMSE decision-feedback equalizer with Volterra terms on both sides: products of samples
in the prefilter, and products of symbols in the table. The sums of products of all the terms are
formed once for each fold of the symbols. Any smaller shape is then judged, on the folds that it
was not fitted to, from those sums alone.
"""

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.linalg import get_lapack_funcs

from ..base.arrays import Array
from ..base.constellation import Constellation
from .stages import Prefilter

FOLDS = 4

_WEIGHT_PRICE = 0.3  # Nats that a weight must save on all held-out symbols, or chance would add it.
_OUTLIER_SIGMAS = 6.0  # Lower would drop the very symbols that show a distortion.
# The most places between a product's factors, by their number. Wider ones are many and weak.
_SPREADS = {2: 6, 3: 3}
# A stretch of `_STRETCH` symbols is spoilt if its mean miss is `_SPOILT` times the usual one.
_STRETCH, _SPOILT = 48, 4.0
_ROWS_AT_A_TIME = 2048
_ONE = 1 << 20  # Stands for a missing factor.


class Shape(NamedTuple):
    """Which terms a fit has. Ridges are fractions of a term's power. A reach of -1 is none."""

    before: int  # Symbols that the prefilter reaches back from a symbol's peak, and ahead.
    after: int
    echoes: int  # Past symbols that are fed back.
    is_wide: bool = False  # Whether it takes the samples' conjugates too.
    ridge: float = 1e-4
    squares: int = -1  # Samples to each side that products of two take in, and products of three.
    cubes: int = -1
    product_ridge: float = 1e-3
    depth: int = 0  # Symbols in the table's window, of which `lead` are later than the sample.
    lead: int = 0
    table_ridge: float = 1e-3


class Fitted(NamedTuple):
    prefilter: Prefilter
    echoes: Array  # From lag 1 on.
    table: Array  # By window, numbered as a trellis's branches are. It may be empty.


def folds_of(values: Array) -> tuple[Array, int]:
    """The fold in which each symbol is held out, and the period of their pattern, or their number.

    A fold is a stretch of the symbols or, if they repeat, of their pattern. Otherwise a model could
    win on the symbols held out by memorising the pattern.
    """
    data, period = np.unique(np.nan_to_num(values), return_inverse=True)[1].astype("B").tobytes(), 0
    for _ in range(64):  # This bounds the search in symbols that nearly repeat.
        period = data.find(data[:64], period + 1)
        if period < 0 or (period >= FOLDS and data[period:] == data[:-period]):
            break
    period = period if period > 0 and data[period:] == data[:-period] else len(data)
    return np.arange(len(data)) % period * FOLDS // period, period


class Regression:
    """Every shape within the `largest`, on one set of symbols.

    Args:
        samples: Conditioned, of about unit power: shape (N, rate). NaN is missing.
        values: The points that were sent: shape (N,). NaN is unknown.
        constellation: Theirs.
        largest: It holds every shape that will be asked for.
    """

    def __init__(
        self, samples: Array, values: Array, constellation: Constellation, largest: Shape
    ) -> None:
        self.samples, self.largest, self.constellation = samples, largest, constellation
        self.rate, self._axes = samples.shape[1], 1 + np.iscomplexobj(samples)
        self._type = np.complex64 if self._axes == 2 else np.float32
        self.folds, self.period = folds_of(values)
        self.centred = (values - constellation.points.mean()).astype(self._type)
        rate, reach = self.rate, (largest.before, largest.after)
        padded = np.pad(np.nan_to_num(samples), [reach, (0, 0)]).ravel()
        self._windows = sliding_window_view(padded, rate * sum(reach) + 1)[::rate]
        span = max(largest.echoes, largest.depth)
        padded = np.pad(self.centred, (span, largest.lead), constant_values=np.nan)
        # Column k holds the symbol that is k - `lead` old.
        self._symbols = sliding_window_view(padded, span + largest.lead + 1)[:, ::-1]

        # Each product's factors, as places among the real numbers from the peak's first on.
        self._factors = _sample_products(largest, rate, self._axes)
        window = (-largest.lead, largest.depth - 1) if largest.depth else (0, -1)
        self._symbol_axes = 1 + constellation.is_complex
        self._symbol_factors = _symbol_products(*window, self._symbol_axes)

        self._product_spans = _spans(self._factors, self._axes)
        self._term_spans = _spans(self._symbol_factors, self._symbol_axes)

        # A symbol's nearest neighbours should be known too. Any other that is not counts as noise.
        is_known = np.isfinite(values) & np.isfinite(samples[:, 0])
        neighbours = self._symbols[:, : largest.lead + min(span, 4) + 1]
        is_whole = is_known & np.isfinite(neighbours).all(axis=1)
        self.is_known = is_whole if 2 * is_whole.sum() > is_known.sum() else is_known
        self.is_used = self.is_known.copy()  # Those that are no outliers either.
        self.is_spoilt = np.zeros(len(values), bool)  # See `drop_outliers`.
        self.symbols = constellation.nearest(np.nan_to_num(values))
        self._linear_parts = self._find_linear_parts()
        self._sums = self._sum(self.is_used)
        self._errors: dict[Shape, float] = {}

    def best_shape(self, shape: Shape, *options: Mapping[str, Sequence[Any]]) -> Shape:
        """Coordinate descent on the held-out error: each field in turn takes its best value."""

        def cost(trial: Shape) -> float:
            nats = self.is_used.sum() * self._axes / 2 * np.log(self.held_out_error(trial))
            return float(nats + _WEIGHT_PRICE * len(self._columns(trial)[0]))

        for name, values in (item for fields in options for item in fields.items()):
            shape = min((shape._replace(**{name: value}) for value in values), key=cost)
        return shape

    def held_out_error(self, shape: Shape) -> float:
        """The mean square error, with each fold's from the weights of the others."""
        if shape not in self._errors:
            columns, ridges = self._columns(shape)
            sums = self._select(columns)
            total, error = sums.sum(axis=0), 0.0
            for fold in sums:
                both = np.append(self._weights(shape, total - fold, ridges), -1)
                error += np.vdot(both, fold @ both).real
            mean_square = error / max(self.is_used.sum(), 1)
            self._errors[shape] = max(mean_square, 1e-9 * self.constellation.power)
        return self._errors[shape]

    def drop_outliers(self, shape: Shape) -> None:
        """From now on, fit without what a filter of this shape misses by far.

        That is single symbols, as impulses leave, and whole stretches, as a dropout does.
        """
        misses = np.nan_to_num(abs(self.errors(shape)))
        limit = _OUTLIER_SIGMAS * np.quantile(misses[self.is_used], 0.68)
        levels = ndimage.uniform_filter1d(misses.clip(max=limit), _STRETCH)
        self.is_spoilt = levels > _SPOILT * np.median(levels[self.is_used])
        outliers = self.is_used & ((misses > limit) | self.is_spoilt)
        if outliers.any():
            self._sums -= self._sum(outliers)
            self.is_used &= ~outliers
            self._errors.clear()

    def fit(self, shape: Shape, without: int | None = None) -> Fitted:
        """From all the symbols, or without one fold."""
        columns, ridges = self._columns(shape)
        sums = self._select(columns)
        total = sums.sum(axis=0) - (0 if without is None else sums[without])
        weights = self._weights(shape, total, ridges)
        taps = self.rate * (shape.before + shape.after) + 1
        factors, terms = self._factors[self._has_product(shape)], self._has_term(shape)
        ends = np.cumsum([1, taps, taps * shape.is_wide, len(factors), shape.echoes])
        bias, direct, mirror, products, echoes, table = np.split(weights.astype(self._type), ends)
        places = np.where(factors == _ONE, -1, factors + self.rate * shape.before * self._axes)
        prefilter = Prefilter(
            self.rate, shape.before, direct, bias.item(), mirror, places, products
        )
        return Fitted(prefilter, -echoes, -self._tabulate(shape, terms, table))

    def errors(self, shape: Shape) -> Array:
        """The prefilter's output less all that the symbols explain: NaN where they are unknown."""
        columns, ridges = self._columns(shape)
        weights = np.zeros(self._sums.shape[1], self._type)
        weights[columns] = self._weights(shape, self._select(columns).sum(axis=0), ridges)
        weights[-1] = -1
        errors = [weights @ self._rows(part, shape) for part in _parts(len(self.folds))]
        return np.where(np.isnan(self.centred), np.nan, np.concatenate(errors))

    def _weights(self, shape: Shape, sums: Array, ridges: Array) -> Array:
        """Least squares on the sums of a shape's terms.

        Products of samples are fitted first, with no table. Fitted together, the two would lower
        the error by squeezing the levels together, and make more mistakes for it.
        """
        terms = np.count_nonzero(self._has_term(shape))
        if not (terms and self._has_product(shape).any()):
            return _solve(sums, ridges)
        first = np.append(np.arange(len(ridges) - terms), -1)
        weights = np.pad(_solve(sums[np.ix_(first, first)], ridges[:-terms]), (0, terms))
        rest = np.append(0, np.arange(len(ridges) - terms - shape.echoes, len(ridges)))
        left = sums[np.ix_(*[np.append(rest, -1)] * 2)]
        left[:-1, -1] -= sums[rest, :-1] @ weights
        weights[rest] += _solve(left, ridges[rest])
        return weights

    def _rows(self, rows: Array, shape: Shape) -> Array:
        """Every term for these symbols, and last the symbols themselves: shape (terms, rows).

        A kind of product that `shape` lacks is left at zero, which saves time.
        """
        largest, windows = self.largest, self._windows[rows].T
        symbols = np.nan_to_num(self._symbols[rows].T)
        products = np.zeros((len(self._factors), len(rows)), np.float32)
        if max(shape.squares, shape.cubes) >= 0:
            products = _multiply(windows, self._factors, self.rate * largest.before, self._axes)
        terms = np.zeros((len(self._symbol_factors), len(rows)), np.float32)
        if shape.depth:
            terms = self._terms(symbols, slice(None))
        return np.vstack(
            [
                np.ones((1, len(rows)), self._type),
                windows,
                windows[: len(windows) * largest.is_wide].conj(),
                products,
                symbols[largest.lead + 1 :][: largest.echoes],
                terms,
                symbols[largest.lead],
            ]
        )

    def _terms(self, symbols: Array, which: Array | slice) -> Array:
        """The products of symbols, less their linear parts, from rows as `_symbols`'s columns."""
        lead, axes = self.largest.lead, self._symbol_axes
        near = symbols[: lead + self.largest.depth] / np.float32(self.constellation.power**0.5)
        products = _multiply(near, self._symbol_factors[which], lead, axes)
        return products - self._linear_parts[which] @ _real_numbers(near, axes)

    def _find_linear_parts(self) -> Array:
        """What each product of symbols has of its own factors, of the present symbol, and of one.

        With that left in, the table could shrink the error by cancelling the present symbol. Each
        bit of a shift register's pattern, for one, is the product of two earlier bits.
        """
        lead, axes, factors = self.largest.lead, self._symbol_axes, self._symbol_factors
        near = self._symbols[self.is_used][:8192, : lead + self.largest.depth].T
        near = np.nan_to_num(near) / np.float32(self.constellation.power**0.5)
        numbers = _real_numbers(near, axes)
        gram = (numbers @ numbers.T).astype(float) + 1e-6 * np.eye(len(numbers))
        parts = np.linalg.solve(gram, numbers @ _multiply(near, factors, lead, axes).T).T
        ages = np.append(np.arange(len(numbers) - 1) // axes - lead, 0)
        is_own = (factors[:, :, None] // axes == ages).any(axis=1) | (ages == 0)
        return np.float32(parts * is_own)

    def _tabulate(self, shape: Shape, terms: Array, weights: Array) -> Array:
        if not shape.depth:
            return weights
        points, largest = self.constellation.points, self.largest
        digits = np.indices((len(points),) * shape.depth).reshape(shape.depth, -1)
        symbols = np.zeros((largest.lead + largest.depth, digits.shape[1]), self._type)
        symbols[largest.lead - shape.lead :][: shape.depth] = (points - points.mean())[digits]
        pieces = (self._terms(symbols[:, part], terms) for part in _parts(digits.shape[1]))
        return np.concatenate([weights @ one for one in pieces])

    def _sum(self, which: Array) -> Array:
        """Each fold's sums of the products of every two terms, over these symbols."""
        size = len(self._rows(np.arange(1), self.largest))
        sums = np.zeros((FOLDS, size, size), np.result_type(self._type, np.float64))
        for fold, total in enumerate(sums):
            rows = np.flatnonzero(which & (self.folds == fold))
            for part in _parts(len(rows)):
                block = self._rows(rows[part], self.largest)
                total += block.conj() @ block.T
        return sums

    def _select(self, columns: Array) -> Array:
        chosen = np.append(columns, -1)
        return self._sums.take(chosen, axis=1).take(chosen, axis=2)

    def _has_product(self, shape: Shape) -> Array:
        (first, last), is_square = self._product_spans, self._factors[:, 2] == _ONE
        reach = np.where(is_square, shape.squares, shape.cubes)
        is_inside = (first >= -self.rate * shape.before) & (last <= self.rate * shape.after)
        return is_inside & (-first <= reach) & (last <= reach)

    def _has_term(self, shape: Shape) -> Array:
        newest, oldest = self._term_spans
        return (newest >= -shape.lead) & (oldest < shape.depth - shape.lead) & (shape.depth > 0)

    def _columns(self, shape: Shape) -> tuple[Array, Array]:
        """The shape's terms, in `_rows`'s order, and their ridges. Far products should be weak."""
        largest, rate, power = self.largest, self.rate, self.constellation.power
        lags = np.arange(-rate * largest.before, rate * largest.after + 1)
        has_tap = (lags >= -rate * shape.before) & (lags <= rate * shape.after)
        product_ridges = (
            shape.product_ridge * (1 + abs(self._product_spans).max(axis=0) / rate) ** 2
        )
        term_ridges = shape.table_ridge * (1 + abs(self._term_spans).max(axis=0)) ** 2
        groups = [
            ([True], 1e-9),
            (has_tap, shape.ridge),
            (has_tap[: len(lags) * largest.is_wide] & shape.is_wide, shape.ridge),
            (self._has_product(shape), product_ridges),
            (np.arange(largest.echoes) < shape.echoes, 1e-6 * power),
            (self._has_term(shape), term_ridges),
        ]
        is_in = np.concatenate([has for has, _ in groups])
        ridges = np.concatenate([np.broadcast_to(ridge, len(has)) for has, ridge in groups])
        return np.flatnonzero(is_in), ridges[is_in]


def _solve(sums: Array, ridges: Array) -> Array:
    """The weights that give the last term from the others. The first term is the constant."""
    gram = sums[:-1, :-1] + np.diag(ridges * max(sums[0, 0].real, 1))
    # LAPACK is called directly: SciPy's checks cost more than a small problem does.
    by_cholesky, by_elimination = get_lapack_funcs(("posv", "gesv"), (gram,))
    _, weights, has_failed = by_cholesky(gram, sums[:-1, -1])
    return by_elimination(gram, sums[:-1, -1])[2] if has_failed else weights


@cache
def _sample_products(shape: Shape, rate: int, axes: int) -> Array:
    """Shape (products, 3): each one's factors, as places from the peak's first real number."""
    products = []
    for degree, reach in ((2, shape.squares), (3, shape.cubes)):
        first, last = -min(reach, rate * shape.before), min(reach, rate * shape.after)
        choices = combinations_with_replacement(range(first * axes, (last + 1) * axes), degree)
        products += [one for one in choices if one[-1] // axes - one[0] // axes <= _SPREADS[degree]]
    return np.array([(*one, _ONE)[:3] for one in products], np.int64).reshape(-1, 3)


@cache
def _symbol_products(first: int, last: int, axes: int) -> Array:
    """The same, of shape (products, 4), for symbols of these ages.

    A square law behind uneven levels makes terms of the fourth order, but only between two symbols.
    """
    products = []
    for degree in (2, 3, 4)[: 4 - axes]:
        for one in combinations_with_replacement(range(first * axes, (last + 1) * axes), degree):
            ages = {place // axes for place in one}
            is_simple = degree < 4 or len(ages) == 2
            if is_simple and max(ages) - min(ages) <= _SPREADS[max(len(ages), 2)]:
                products.append((*one, _ONE, _ONE)[:4])
    return np.array(products, np.int64).reshape(-1, 4)


def _spans(factors: Array, axes: int) -> Array:
    """The first and the last sample, or symbol, that each product takes in: shape (2, products)."""
    places = np.where(factors == _ONE, factors[:, :1], factors) // axes
    return np.array([places.min(axis=1, initial=_ONE), places.max(axis=1, initial=-_ONE)])


def _real_numbers(values: Array, axes: int) -> Array:
    """Each row's real part and, with two axes, its imaginary part; and last a row of ones."""
    parts = np.stack([values.real, values.imag][:axes], axis=1).reshape(-1, values.shape[1])
    return np.vstack([parts, np.ones((1, values.shape[1]), np.float32)])


def _multiply(values: Array, factors: Array, middle: int, axes: int) -> Array:
    """The products of the `factors`, whose places count from row `middle` of `values`."""
    numbers = _real_numbers(values, axes)
    places = np.where(factors == _ONE, -1, factors + middle * axes).T
    return reduce(np.multiply, (numbers[one] for one in places))


def _parts(count: int) -> list[Array]:
    return [
        np.arange(at, min(at + _ROWS_AT_A_TIME, count)) for at in range(0, count, _ROWS_AT_A_TIME)
    ]
