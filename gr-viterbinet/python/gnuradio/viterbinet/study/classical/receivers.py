"""The five classical detectors, each at its best sizes. Only the pilots choose them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ...adaptive.least_squares import FOLDS, Regression, Shape
from ...base.arrays import Array
from ...base.constellation import Constellation, ConstellationLike
from ...base.errors import one_of
from ...trellis.structure import MAX_FULL_BRANCHES
from .conditioning import Timing, condition
from .equalizer import MmseEqualizer, Run

KINDS = ("slicer", "ffe", "dfe", "volterra", "mlse")

# The sizes that are tried. `Shape` gives their units.
_REACHES = (0, 1, 2, 3, 5, 8, 12, 17, 24, 36)
_ECHOES = (1, 2, 3, 4, 5, 7, 11, 16, 24, 36, 54, 80, 128)
_RIDGES = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_REAL_PRODUCTS = {"squares": (-1, 0, 1, 2, 4, 8, 20), "cubes": (-1, 0, 1, 2, 4, 8)}
_COMPLEX_PRODUCTS = {"squares": (-1, 0, 1, 2), "cubes": (-1, 0, 1, 2)}
_MAX_SEARCH_MEMORY = 8
_WORTH_A_TAP = 0.995  # A longer memory must leave at most this much of the error, or is not tried.
_EDGE = 16  # Symbols at each end of a fold, where a detector lacks context. They are not counted.
# The least sizes for `refit`, in symbols: those that suited earlier frames may be too small now.
# Larger ones learn more of one frame's noise.
_BEFORE, _AFTER, _MEMORY = 3, 8, 5
_MAX_BRANCHES = 256  # That MLSE grows to for this. More is slow, on every frame.
_RIDGE = 1e-3


@dataclass(frozen=True)
class Baseline:
    """One classical detector, trained."""

    equalizer: MmseEqualizer
    shape: Shape
    levels_twice: bool  # Whether it detects again, without the drift that its decisions show.

    def filtered(self, samples: Array, start: int, end: int) -> Array:
        """What it decides on: one value for each of symbols `start` to `end - 1`."""
        filtered = self.equalizer.filter(samples, start, end)
        if not self.levels_twice:
            return filtered
        return self.equalizer.levelled(filtered, self.equalizer.decide(filtered))

    def describe(self) -> str:
        forward, echoes = self.equalizer.forward, self.shape.echoes
        taps, products = np.count_nonzero(forward.taps) + len(forward.mirror), len(forward.products)
        words = [f"{taps} tap{'s' * (taps > 1)}", *[f"{products} products"] * (products > 0)]
        if self.equalizer.searches:
            words.append(f"MLSE with memory {1 + echoes}")
        elif echoes:
            words.append(f"{echoes} fed back")
        return ", ".join(words)


class _Candidate(NamedTuple):
    shape: Shape
    searches: bool


class Selection:
    """Trains each kind of detector on one run of pilots, at `sps` samples a symbol."""

    def __init__(self, constellation: Constellation, sps: int, run: Run) -> None:
        self._constellation, self._sps, self._run = constellation, sps, run
        self._is_complex = np.iscomplexobj(run.samples)
        # With fewer than about four pilots a tap, a filter learns more noise than channel.
        most = len(run.symbols) / (8 * sps * (1 + self._is_complex))
        self._reaches = [reach for reach in _REACHES if reach <= max(most, 2)]
        self._products = _COMPLEX_PRODUCTS if self._is_complex else _REAL_PRODUCTS
        memory = _longest_memory(constellation, _MAX_SEARCH_MEMORY, MAX_FULL_BRANCHES)
        self._echoes = {
            "ffe": [0],
            "dfe": [one for one in _ECHOES if one < max(2 * sps * most, 17)],
            "mlse": [one for one in _ECHOES if one < memory] or [0],
        }

    def train(self, kind: str) -> Baseline:
        if one_of("a classical detector", kind, KINDS) == "slicer":
            return self._slicer()
        if kind != "volterra":
            return self._best(self._candidates(kind, has_products=False))
        return self._best(
            candidate
            for back in self._echoes
            for has_products in (True, False)  # On a linear channel, the best are none.
            for candidate in self._candidates(back, has_products)
        )

    @cached_property
    def _regression(self) -> Regression:
        reach, products = self._reaches[-1], self._products
        largest = Shape(reach, reach, self._echoes["dfe"][-1], self._is_complex)
        largest = largest._replace(squares=products["squares"][-1], cubes=products["cubes"][-1])
        return self._run.regression(self._constellation, self._sps, largest)

    def _slicer(self) -> Baseline:
        """The best single sample within a symbol of the pulse's peak, with a gain and an offset."""
        sps, shape, regressions = self._sps, Shape(0, 0, 0), {}
        for shift in range(-sps, sps + 1):
            run = self._run._replace(samples=np.roll(self._run.samples, -shift))
            regressions[shift] = run.regression(self._constellation, sps, shape)
        shift = min(regressions, key=lambda one: regressions[one].held_out_error(shape))
        equalizer = MmseEqualizer.fit(regressions[shift], shape, searches=False)
        taps = np.pad(equalizer.forward.taps, (sps + shift, sps - shift))
        equalizer = replace(equalizer, forward=replace(equalizer.forward, before=1, taps=taps))
        once, twice = self._errors(equalizer, np.arange(len(self._run.symbols)))
        return Baseline(equalizer, shape, twice <= once)

    def _candidates(self, back: str, has_products: bool) -> Iterator[_Candidate]:
        """The best filter for this back end, with each memory that lessens its error."""
        regression, echoes = self._regression, self._echoes[back]
        options: dict[str, Any] = {
            "echoes": echoes,
            "after": self._reaches,
            "before": self._reaches,
        }
        if self._constellation.is_complex:
            options["is_wide"] = (False, True)
        options["ridge"] = _RIDGES
        middle = self._reaches[len(self._reaches) // 2]
        shape = regression.best_shape(Shape(middle, middle, 0, self._is_complex), options, options)
        if has_products:
            products = {**self._products, "product_ridge": _RIDGES}
            shape = regression.best_shape(shape, products, options, products)
        least = np.inf
        for trial in (shape._replace(echoes=count) for count in echoes):
            if (error := regression.held_out_error(trial)) < _WORTH_A_TAP * least:
                least = error
                yield _Candidate(trial, back == "mlse" and trial.echoes > 0)

    def _best(self, candidates: Iterable[_Candidate]) -> Baseline:
        """By errors on held-out pilots, which count error propagation as no mean square does.

        Of those that the counts cannot tell apart, MLSE goes first, and then the least mean square.
        """
        regression = self._regression
        counts = {one: self._held_out_errors(one) for one in dict.fromkeys(candidates)}
        fewest = min(map(min, counts.values()))
        close = [one for one, both in counts.items() if min(both) <= fewest + fewest**0.5 + 1]
        best = min(close, key=lambda one: (not one.searches, regression.held_out_error(one.shape)))
        once, twice = counts[best]
        return Baseline(MmseEqualizer.fit(regression, *best), best.shape, twice <= once)

    def _held_out_errors(self, candidate: _Candidate) -> Array:
        """`_errors` on each fold, with the weights that the other folds give."""
        regression, total = self._regression, np.zeros(2, int)
        folds = regression.folds[np.isfinite(regression.centred)]
        for fold in range(FOLDS):
            equalizer = MmseEqualizer.fit(regression, *candidate, without=fold)
            total += self._errors(equalizer, np.flatnonzero(folds == fold))
        return total

    def _errors(self, equalizer: MmseEqualizer, places: Array) -> tuple[int, int]:
        """At these pilots: after one pass, and after a second without the first's drift."""
        run, counted = self._run, places[_EDGE:-_EDGE]
        start = max(places[0] - len(equalizer.echoes), 0)  # The feedback fills before they begin.
        filtered = equalizer.filter(run.samples, run.first + start, run.first + places[-1] + 1)
        first = equalizer.decide(filtered)
        levelled = equalizer.levelled(filtered, first)
        second = first if levelled is filtered else equalizer.decide(levelled)
        once, twice = (one[counted - start] != run.symbols[counted] for one in (first, second))
        return int(once.sum()), int(twice.sum())

    def refit(self, kind: str, earlier: Baseline) -> Baseline:
        """A detector of this kind, no smaller than `earlier`, with its weights from this run alone.

        It serves a frame whose channel has changed, where there is no time to choose sizes.
        """
        if kind == "slicer":
            return replace(self._slicer(), levels_twice=True)
        shape, searches = earlier.shape, kind not in ("ffe", "dfe")
        if searches:
            memory = _longest_memory(self._constellation, _MEMORY, _MAX_BRANCHES)
            echoes = max(memory - 1, shape.echoes * earlier.equalizer.searches)
        else:
            echoes = 0 if kind == "ffe" else max(shape.echoes, _MEMORY - 1)
        before, after = max(shape.before, _BEFORE), max(shape.after, _AFTER)
        shape = shape._replace(before=before, after=after, echoes=echoes, ridge=_RIDGE)
        regression = self._run.regression(self._constellation, self._sps, shape)
        return Baseline(MmseEqualizer.fit(regression, shape, searches and echoes > 0), shape, True)


class Classical:
    """Trains on a capture's first symbols, and detects all of it.

    Args:
        samples: The whole capture, real or complex: shape (N,).
        pilots: The constellation indices of its first symbols.
        constellation: What they stand for.
        sps: Samples a symbol.
    """

    def __init__(
        self,
        samples: Array,
        pilots: Array,
        constellation: ConstellationLike,
        sps: float = 1,
    ) -> None:
        alphabet = Constellation.of(constellation)
        self.timing = Timing.of(samples, pilots, alphabet, sps)
        self.conditioned = condition(samples, pilots, alphabet, sps, self.timing)
        run = Run(self.conditioned.samples, pilots)
        # Gives the `Baseline` of one of `KINDS`, which is trained when it is first asked for.
        self.baseline = cache(Selection(alphabet, self.conditioned.sps, run).train)

    def detect(self, kind: str, count: int) -> Array:
        """The capture's first `count` symbols, the pilots among them."""
        baseline = self.baseline(kind)
        return baseline.equalizer.decide(baseline.filtered(self.conditioned.samples, 0, count))


def _longest_memory(constellation: Constellation, most: int, branches: int) -> int:
    return max(memory for memory in range(1, most + 1) if constellation.order**memory <= branches)
