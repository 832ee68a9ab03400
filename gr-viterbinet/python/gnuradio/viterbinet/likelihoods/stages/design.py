"""Designing the prefilter from pilots, with its shape chosen by cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...dsp.shortening import Moments, Shortener
from ..robust import axes
from .folds import FOLDS, Folds
from .prefilter import Prefilter
from .shapes import FilterShape

# Nats that a weight must save on all the held-out pilots. At zero, chance would add weights.
_WEIGHT_PRICE = 0.1
_OUTLIER_SIGMAS = 6.0  # Lower would drop the very pilots that show a distortion.
_ROWS_AT_A_TIME = 2048


def recent_points(points: Array, memory: int) -> Array:
    """Shape (N, memory): each symbol's point and those before it, newest first."""
    return sliding_window_view(np.pad(points, (memory - 1, 0)), memory)[:, ::-1]


class FilterDesigner:
    """MMSE channel shortening for any shape within the largest, from moments summed once.

    Args:
        samples: Of unit power, `rate` a symbol, with symbol t's peak at `rate * t`. NaN is missing.
        rate: 1 or 2.
        points: The pilots' points, less the constellation's mean: shape (N,).
        folds: The pilots' folds.
        largest: It holds every shape that will be asked for.
    """

    def __init__(
        self, samples: Array, rate: int, points: Array, folds: Folds, largest: FilterShape
    ) -> None:
        self.samples, self.rate, self.points = samples[: rate * len(points)], rate, points
        self.folds, self.largest, self._axes = folds, largest, axes(samples)
        self._inputs = largest.inputs(rate, self._axes)
        self._windows = self._inputs.windows(self._padded(self.samples, largest))
        self._columns = {
            tuple(one): index
            for index, one in enumerate(largest.factors(rate, self._axes).tolist())
        }
        self.is_used = np.isfinite(self.samples[::rate])
        self.is_used[: largest.memory - 1] = False
        self._grams = self._sum(self.is_used)
        self._errors: dict[FilterShape, Array] = {}

    def filtered(self, prefilter: Prefilter, samples: Array | None = None) -> Array:
        """One output a pilot, from the pilots' samples or others in their place."""
        samples = self.samples if samples is None else samples
        return prefilter.apply(self._padded(samples, prefilter.inputs))

    def targets(self, prefilter: Prefilter) -> Array:
        """What the prefilter should give for each pilot."""
        return recent_points(self.points, len(prefilter.target)) @ prefilter.target

    def drop_outliers(self, shape: FilterShape) -> None:
        """From now on, fit without the pilots that a filter of this shape misses by far."""
        prefilter = self.design(shape)
        misses = abs(self.filtered(prefilter) - self.targets(prefilter))
        limit = _OUTLIER_SIGMAS * np.quantile(misses[self.is_used], 0.68)
        outliers = self.is_used & (misses > limit)
        if outliers.any():
            self._grams -= self._sum(outliers)
            self.is_used &= ~outliers
            self._errors.clear()

    def design(self, shape: FilterShape, without: int | None = None) -> Prefilter:
        """The filter from all the pilots, or without one fold."""
        grams, ridge = self._select(shape), shape.ridges(self.rate, self._axes)
        total = grams.sum(axis=0) - (0 if without is None else grams[without])
        shortener, count = (
            _shortener(total, ridge),
            max(round(total[len(ridge) - 1, len(ridge) - 1].real), 1),
        )
        weights, target = shortener.design(shape.memory)
        precision = shortener.solve(np.eye(len(ridge), dtype=total.dtype))
        weights, target, precision = (
            one.astype(self.samples.dtype) for one in (weights, target, precision)
        )
        return Prefilter(
            shape.inputs(self.rate, self._axes), weights, target, precision, ridge, count
        )

    def held_out_errors(self, shape: FilterShape) -> Array:
        """The mean square error on held-out pilots, for each memory up to the shape's."""
        if shape not in self._errors:
            grams, ridge = self._select(shape), shape.ridges(self.rate, self._axes)
            total, errors = grams.sum(axis=0), np.zeros(shape.memory)
            for gram in grams:
                shortener = _shortener(total - gram, ridge)
                forward = np.transpose([shortener.design(m + 1)[0] for m in range(shape.memory)])
                both = np.vstack([forward, -shortener.targets])
                errors += np.sum(both.conj() * (gram @ both), axis=0).real
            self._errors[shape] = (errors / max(self.is_used.sum(), 1)).clip(1e-9)
        return self._errors[shape]

    def best_shape(self, shape: FilterShape, *options: Mapping[str, Sequence[Any]]) -> FilterShape:
        """Coordinate descent on the held-out error: each field in turn takes its best value."""

        def cost(trial: FilterShape) -> float:
            nats = self.is_used.sum() / 2 * np.log(self.held_out_errors(trial)[-1])
            return float(nats + _WEIGHT_PRICE * trial.inputs(self.rate, self._axes).size)

        for name, values in (item for fields in options for item in fields.items()):
            shape = min((replace(shape, **{name: value}) for value in values), key=cost)
        return shape

    def _padded(self, samples: Array, reach: Any) -> Array:
        return np.pad(samples, (self.rate * reach.before, self.rate * reach.after))

    def _sum(self, which: Array) -> Array:
        """Each fold's sums of products of the largest shape's inputs and the recent points."""
        recent = recent_points(self.points, self.largest.memory)
        size = self._inputs.size + self.largest.memory
        grams = np.zeros((FOLDS, size, size), np.result_type(self.samples, np.float64))
        for fold, gram in enumerate(grams):
            rows = np.flatnonzero(which & (self.folds.numbers == fold))
            for start in range(0, len(rows), _ROWS_AT_A_TIME):
                part = rows[start : start + _ROWS_AT_A_TIME]
                block = np.vstack([self._inputs.of(self._windows[part]), recent[part].T])
                gram += block.conj() @ block.T
        return grams

    def _select(self, shape: FilterShape) -> Array:
        rate, all_taps, size = self.rate, self._inputs.taps, self._inputs.size
        taps = rate * self.largest.before + np.arange(-rate * shape.before, rate * shape.after + 1)
        products = [self._columns[tuple(one)] for one in shape.factors(rate, self._axes).tolist()]
        chosen = np.concatenate(
            [
                taps,
                (all_taps + taps)[: len(taps) * shape.is_wide],
                size - 1 - len(self._columns) + np.array(products, np.int64),
                size - 1 + np.arange(1 + shape.memory),
            ]
        )
        return self._grams.take(chosen, axis=1).take(chosen, axis=2)


def _shortener(gram: Array, ridge: Array) -> Shortener:
    size = len(ridge)
    gram = gram / max(gram[size - 1, size - 1].real, 1)
    # Pilots with a pattern can predict themselves exactly.
    among = gram[size:, size:] + (1e-8 * gram[size, size].real + 1e-30) * np.eye(len(gram) - size)
    return Shortener(Moments(gram[:size, :size] + np.diag(ridge), gram[:size, size:], among))
