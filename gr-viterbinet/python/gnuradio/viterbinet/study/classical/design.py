"""Designing equalizers from pilots, at the sizes that cross-validation finds best."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...dsp.shortening import Moments, Shortener
from .equalizer import MmseEqualizer
from .terms import Sizes, Terms

MEMORIES = (1, 2, 3, 4, 5, 6, 8, 12, 17, 25, 37, 55, 81, 129)  # One more than the feedback taps.

_FOLDS = 4  # Runs of consecutive pilots. More costs time, and fewer favours filters too short.
_LEVEL_PRIOR = 100  # Pilots. Fewer lets a rare point's level wander; more hides uneven levels.
_LEAST_NOISE = 1e-4  # Of the symbols' power. Below it, larger filters would be chosen for nothing.
_MAX_ROUNDS = 3  # Through all the sizes. They have nearly always settled after two.


class Run(NamedTuple):
    """Samples with known symbols. Symbol t's own sample is `samples[(first + t) * sps]`."""

    samples: Array
    symbols: Array
    first: int = 0


class Statistics(NamedTuple):
    """Sums over pilots, from which any smaller filter can be designed, and judged."""

    products: Array  # conj(v) v^T, where v is the terms and then the points, newest first.
    by_symbol: Array  # The sum of v for each newest symbol: shape (order, len(v)).

    @classmethod
    def of(
        cls, terms: Terms, constellation: Constellation, memory: int, run: Run, part: slice
    ) -> "Statistics":
        """Over `part` of the run's symbols. Those before the run count as the points' mean."""
        points = np.pad(
            (constellation.points - constellation.points.mean())[run.symbols], (memory - 1, 0)
        )
        recent = sliding_window_view(points, memory)[:, ::-1].T
        start, end, _ = part.indices(len(run.symbols))
        products = by_symbol = np.zeros(1)
        for piece, values in terms.pieces(run.samples, run.first + start, run.first + end):
            own = slice(piece.start - run.first, piece.stop - run.first)
            values = np.concatenate([values, recent[:, own]])
            products = products + values.conj() @ values.T
            by_symbol = by_symbol + np.eye(constellation.order)[run.symbols[own]].T @ values.T
        return cls(products, by_symbol)

    def plus(self, other: "Statistics", weight: float = 1) -> "Statistics":
        return Statistics(*(own + weight * more for own, more in zip(self, other, strict=True)))


class Designer:
    """Every MMSE equalizer within `terms` and `memory`, from the folds' statistics."""

    def __init__(
        self, terms: Terms, constellation: Constellation, folds: Sequence[Statistics]
    ) -> None:
        self.terms, self._constellation, self._folds = terms, constellation, folds
        self._all = Statistics(*map(sum, zip(*folds, strict=True)))
        self._others = [self._all.plus(fold, -1) for fold in folds]
        self._errors: dict[Sizes, Array] = {}
        self.memory = len(self._all.products) - len(terms.degrees)

    @classmethod
    def of(cls, terms: Terms, constellation: Constellation, memory: int, run: Run) -> "Designer":
        folds = [Statistics.of(terms, constellation, memory, run, part) for part in folds_of(run)]
        return cls(terms, constellation, folds)

    def held_out_errors(self, sizes: Sizes) -> Array:
        """The mean square error on pilots held out, by memory from 1 up: infinite unless tried."""
        if sizes not in self._errors:
            rows, total = self._rows(sizes), np.full(self.memory, np.inf)
            tried = np.array([*(one for one in MEMORIES if one < self.memory), self.memory])
            total[tried - 1] = 0
            for fold, others in zip(self._folds, self._others, strict=True):
                shortener = self._shortener(others, rows, sizes.ridge)
                designs = map(shortener.design, tried)
                vectors = np.array([self._vector(*design) for design in designs])
                scatter = vectors.conj() @ fold.products[np.ix_(rows, rows)]
                total[tried - 1] += (scatter * vectors).sum(axis=1).real
            errors = np.nan_to_num(total, nan=np.inf, posinf=np.inf) / self._all.products[0, 0].real
            self._errors[sizes] = errors.clip(_LEAST_NOISE * self._constellation.power)
        return self._errors[sizes]

    def best_sizes(self, start: Sizes, choices: Mapping[str, Sequence[Any]], memory: int) -> Sizes:
        """Coordinate descent on the held-out error, with the best memory up to this one."""
        best = start
        for _ in range(_MAX_ROUNDS):
            before = best
            for name, values in choices.items():
                tried = [best, *(best._replace(**{name: value}) for value in values)]
                best = min(tried, key=lambda sizes: self.held_out_errors(sizes)[:memory].min())
            if best == before:
                break
        return best

    def equalizer(self, sizes: Sizes, memory: int, searches: bool) -> MmseEqualizer:
        return self._equalizer(self._all, sizes, memory, searches)

    def held_out(self, sizes: Sizes, memory: int, searches: bool) -> Iterator[MmseEqualizer]:
        """For each fold, the equalizer that the other folds give."""
        return (self._equalizer(others, sizes, memory, searches) for others in self._others)

    def _equalizer(
        self, known: Statistics, sizes: Sizes, memory: int, searches: bool
    ) -> MmseEqualizer:
        rows, alphabet = self._rows(sizes), self._constellation
        weights, target = self._shortener(known, rows, sizes.ridge).design(memory)
        vector, counts = self._vector(weights, target), known.by_symbol[:, 0].real
        points, sums = alphabet.points - alphabet.points.mean(), known.by_symbol[:, rows] @ vector
        # Each level is the mean of its pilots, drawn towards one common gain where they are few.
        bias = np.vdot(points, sums).real / (counts @ abs(points) ** 2 + 1e-30) * points
        shifts = bias + (sums - counts * bias) / (counts + _LEVEL_PRIOR)
        squares = np.vdot(vector, known.products[np.ix_(rows, rows)] @ vector).real
        noise = (squares - np.vdot(shifts, 2 * sums - counts * shifts).real) / counts.sum()
        levels, echoes = points + shifts, target[1:]
        if not alphabet.is_complex:
            levels, echoes = levels.real, echoes.real
        terms = self.terms.select(rows[: len(weights)])
        noise = max(noise, _LEAST_NOISE * alphabet.power)
        return MmseEqualizer(
            alphabet, terms, weights, echoes, levels, noise, searches and memory > 1
        )

    def _rows(self, sizes: Sizes) -> Array:
        return np.r_[self.terms.within(sizes), len(self.terms.degrees) + np.arange(self.memory)]

    def _shortener(self, known: Statistics, rows: Array, ridge: float) -> Shortener:
        products, count = known.products[np.ix_(rows, rows)], len(rows) - self.memory
        ridges = np.where(np.arange(len(rows)) < count, ridge, 1e-6)
        products[np.diag_indices_from(products)] += ridges * products.diagonal() + 1e-9
        own, cross = products[:count, :count], products[:count, count:]
        return Shortener(Moments(own, cross, products[count:, count:]))

    def _vector(self, weights: Array, target: Array) -> Array:
        """What multiplies the terms and the points to give the error."""
        return np.concatenate([weights, -target, np.zeros(self.memory - len(target))])


def folds_of(run: Run) -> list[slice]:
    edges = np.linspace(0, len(run.symbols), _FOLDS + 1).astype(int)
    return [slice(start, end) for start, end in pairwise(edges)]
