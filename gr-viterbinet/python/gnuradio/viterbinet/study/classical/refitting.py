"""Fitting a detector to one frame, where the channel has changed and there is no time to choose."""

import numpy as np

from ...base.constellation import Constellation
from .design import Designer, Run, Statistics
from .selection import Baseline, Structure
from .terms import NO_KERNEL, Sizes, Terms

# The least sizes, in symbols: those that suited earlier frames may be too small now. Larger ones
# learn more of one frame's noise.
_BEFORE, _AFTER, _MEMORY = 3, 8, 5
_MAX_BRANCHES = 256  # That MLSE grows to for this. More is slow, on every frame.
_RIDGE = 1e-3


def refit(kind: str, earlier: Baseline, constellation: Constellation, run: Run) -> Baseline:
    """A detector of this kind, no smaller than `earlier`, with its weights from `run` alone."""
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
