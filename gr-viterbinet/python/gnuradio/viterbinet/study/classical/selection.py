"""The five classical detectors, each at its best sizes. Only the pilots choose them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...base.errors import one_of
from ...trellis.structure import MAX_FULL_BRANCHES
from .design import MEMORIES, Designer, Run, Statistics, folds_of
from .equalizer import MmseEqualizer
from .terms import NO_KERNEL, Sizes, Terms, kernels

KINDS = ("slicer", "ffe", "dfe", "volterra", "mlse")

_REACHES = (0, 1, 2, 3, 5, 8, 12, 17, 24, 36)  # Symbols on each side: up to 73 in all.
_RIDGES = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_MAX_SEARCH_MEMORY = 8
_WORTH_A_TAP = 0.995  # A longer memory must leave at most this much of the error, or is not tried.
_EDGE = 16  # Symbols at each end of a fold, where a detector lacks context. They are not counted.
# The least sizes for `refit`, in symbols: those that suited earlier frames may be too small now.
# Larger ones learn more of one frame's noise.
_BEFORE, _AFTER, _MEMORY = 3, 8, 5
_MAX_BRANCHES = 256  # That MLSE grows to for this. More is slow, on every frame.
_RIDGE = 1e-3


class Structure(NamedTuple):
    sizes: Sizes
    memory: int
    searches: bool = False


@dataclass(frozen=True)
class Baseline:
    """One classical detector, trained."""

    equalizer: MmseEqualizer
    choice: Structure
    levels_twice: bool  # Whether it detects again, without the drift that its decisions show.

    def filtered(self, samples: Array, start: int, end: int) -> Array:
        """What it decides on: one value for each of symbols `start` to `end - 1`."""
        filtered = self.equalizer.filter(samples, start, end)
        if not self.levels_twice:
            return filtered
        return self.equalizer.levelled(filtered, self.equalizer.decide(filtered))

    def detect(self, samples: Array, start: int, end: int) -> Array:
        return self.equalizer.decide(self.filtered(samples, start, end))

    def describe(self) -> str:
        degrees, memory = self.equalizer.terms.degrees, self.choice.memory
        taps, products = np.count_nonzero(degrees == 1), np.count_nonzero(degrees > 1)
        words = [f"{taps} tap{'s' * (taps > 1)}", *[f"{products} products"] * (products > 0)]
        if self.equalizer.searches:
            words.append(f"MLSE with memory {memory}")
        elif memory > 1:
            words.append(f"{memory - 1} fed back")
        return ", ".join(words)


class Selection:
    """Trains each kind of detector on one run of pilots, at `sps` samples a symbol."""

    def __init__(self, constellation: Constellation, sps: int, run: Run) -> None:
        self._constellation, self._sps, self._run = constellation, sps, run
        self._is_complex = np.iscomplexobj(run.samples)
        # With fewer than about four pilots a tap, a filter learns more noise than channel.
        most = len(run.symbols) / (8 * sps * (1 + self._is_complex))
        self._reaches = [reach for reach in _REACHES if reach <= max(most, 2)]
        self._memory = max(one for one in MEMORIES if one <= max(2 * sps * most, 17))
        fits = (
            n
            for n in range(1, 1 + _MAX_SEARCH_MEMORY)
            if constellation.order**n <= MAX_FULL_BRANCHES
        )
        self._search_memory = max(fits)

    def train(self, kind: str) -> Baseline:
        if one_of("a classical detector", kind, KINDS) == "slicer":
            return self._slicer()
        choices = (
            list(self._choices(kind))
            if kind != "volterra"
            else [
                choice
                for back in ("ffe", "dfe", "mlse")
                for volterra in (True, False)  # On a linear channel, the best kernels are none.
                for choice in self._choices(back, volterra)
            ]
        )
        return self._best(self._designer, choices)

    @cached_property
    def _designer(self) -> Designer:
        terms = Terms.of(self._sps, self._is_complex, self._reaches[-1], volterra=True)
        return Designer.of(terms, self._constellation, self._memory, self._run)

    def _slicer(self) -> Baseline:
        """The best single sample within a symbol of the pulse's peak, with a gain and an offset."""
        terms, sizes = Terms.of(self._sps, self._is_complex, 1), Sizes(1, 1, conjugates=False)
        designers = [
            Designer.of(terms.select(np.array([0, term])), self._constellation, 1, self._run)
            for term in terms.within(sizes)[1:]
        ]
        best = min(designers, key=lambda designer: designer.held_out_errors(sizes)[0])
        return self._best(best, [Structure(sizes, 1)])

    def _choices(self, back: str, volterra: bool = False) -> Iterator[Structure]:
        """The best filter for this back end, with each memory that lessens its error."""
        longest = {"ffe": 1, "dfe": self._memory, "mlse": self._search_memory}[back]
        options: dict[str, Any] = {"after": self._reaches, "before": self._reaches}
        if self._constellation.is_complex:
            options["conjugates"] = (False, True)
        options["ridge"] = _RIDGES
        middle = self._reaches[len(self._reaches) // 2]
        sizes = self._designer.best_sizes(Sizes(middle, middle), options, longest)
        if volterra:
            second, third = ((NO_KERNEL, *sizes) for sizes in kernels(self._is_complex))
            options = {"second": second, "third": third, "ridge": _RIDGES}
            sizes = self._designer.best_sizes(sizes, options, longest)
        errors, least = self._designer.held_out_errors(sizes), np.inf
        for memory in [one for one in MEMORIES[1:] if one <= longest] or [1]:
            if errors[memory - 1] < _WORTH_A_TAP * least:
                least = errors[memory - 1]
                yield Structure(sizes, memory, back == "mlse")

    def _best(self, designer: Designer, choices: Iterable[Structure]) -> Baseline:
        """By errors on held-out pilots, which count error propagation as no mean square does.

        Where they cannot tell two apart, MLSE goes first, and the mean square error picks a memory.
        """
        counts = {choice: self._held_out_errors(designer, choice) for choice in choices}
        fewest = min(map(min, counts.values()))
        close = [one for one, both in counts.items() if min(both) <= _within_chance(fewest)]

        def rank(one: Structure) -> tuple[bool, int, float]:
            mean_square = designer.held_out_errors(one.sizes)[one.memory - 1]
            alike = [other for other in close if other._replace(memory=one.memory) == one]
            return not one.searches, min(min(counts[other]) for other in alike), mean_square

        best = min(close, key=rank)
        once, twice = counts[best]
        return Baseline(designer.equalizer(*best), best, twice <= once)

    def _held_out_errors(self, designer: Designer, choice: Structure) -> tuple[int, int]:
        """After one pass, and after a second without the drift that the first shows."""
        run, once, twice = self._run, 0, 0
        for part, equalizer in zip(folds_of(run), designer.held_out(*choice), strict=True):
            filtered = equalizer.filter(run.samples, run.first + part.start, run.first + part.stop)
            first = equalizer.decide(filtered)
            levelled = equalizer.levelled(filtered, first)
            second = first if levelled is filtered else equalizer.decide(levelled)
            once += np.count_nonzero((first != run.symbols[part])[_EDGE:-_EDGE])
            twice += np.count_nonzero((second != run.symbols[part])[_EDGE:-_EDGE])
        return once, twice


def _within_chance(errors: int) -> float:
    return errors + errors**0.5 + 1


def refit(kind: str, earlier: Baseline, constellation: Constellation, run: Run) -> Baseline:
    """A detector of this kind, no smaller than `earlier`, with its weights from `run` alone.

    It serves a frame whose channel has changed, where there is no time to choose sizes.
    """
    terms, choice = earlier.equalizer.terms, earlier.choice
    if kind != "slicer":
        choice = _widened(kind, choice, constellation)
        sizes, is_complex = choice.sizes, np.iscomplexobj(run.samples)
        has_products = (sizes.second, sizes.third) != (NO_KERNEL, NO_KERNEL)
        terms = Terms.of(terms.sps, is_complex, max(sizes.before, sizes.after), has_products)
        terms = terms.select(terms.within(sizes))
    known = Statistics.of(terms, constellation, choice.memory, run, slice(None))
    return Baseline(Designer(terms, constellation, [known]).equalizer(*choice), choice, True)


def _widened(kind: str, choice: Structure, constellation: Constellation) -> Structure:
    sizes: Sizes = choice.sizes._replace(
        before=max(choice.sizes.before, _BEFORE),
        after=max(choice.sizes.after, _AFTER),
        ridge=_RIDGE,
    )
    if kind in ("ffe", "dfe"):
        return Structure(sizes, 1 if kind == "ffe" else max(choice.memory, _MEMORY))
    memory = max(n for n in range(1, _MEMORY + 1) if constellation.order**n <= _MAX_BRANCHES)
    return Structure(sizes, max(memory, choice.memory * choice.searches), True)
