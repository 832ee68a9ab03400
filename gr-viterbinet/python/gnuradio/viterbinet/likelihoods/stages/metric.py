"""The branch metric behind an MMSE prefilter."""

from functools import cached_property
from typing import NoReturn

import numpy as np

from ...trellis.branch_law import BranchLaw
from ..parametric import Parametric
from ..protocol import Likelihood
from ..robust import axes


def shortened_metric(likelihood: Likelihood, variance: float) -> Likelihood:
    """The costs to search with, for filtered samples whose errors have this variance."""
    applies = variance and isinstance(likelihood, Parametric) and likelihood.trellis.memory > 1
    return _ShortenedMetric(likelihood, variance) if applies else likelihood  # type: ignore[arg-type]


class _ShortenedMetric(Parametric):
    """-log p(sample | branch) + log p(sample | state), with a Gaussian for the second term.

    An MMSE filter leaves some of the later symbols in its error, so the first term alone counts
    them twice. The difference is the metric of Rusek and Prlja, "Optimal channel shortening for
    MIMO and ISI channels", IEEE Trans. Wireless Communications 11(2), 2012.
    """

    def __init__(self, likelihood: Parametric, variance: float) -> None:
        self.trellis, self.means, self.spreads = (
            likelihood.trellis,
            likelihood.means,
            likelihood.spreads,
        )
        self.plain, self._variance = likelihood, variance

    @cached_property
    def law(self) -> BranchLaw:
        """The two terms as one, by completing the square."""
        law, by_state = self.plain.law, self.means.reshape(self.trellis.order, -1)
        offsets = (by_state - by_state.mean(axis=0)).ravel()
        overall = np.mean(abs(offsets) ** 2) + self._variance
        ratios = self._variance / overall * self.spreads**2 / np.mean(self.spreads**2)
        stretch = 1 / (1 - ratios.clip(max=0.5))
        means = self.means + offsets * (stretch - 1)
        bonus = stretch * abs(offsets) ** 2 / overall * axes(means) / 2
        real, imag = (one.astype(np.float32) for one in (means.real, means.imag))
        inverses = (law.inverse_spreads / stretch**0.5).astype(np.float32)
        constants = (law.offsets - bonus).astype(np.float32)
        return BranchLaw(real, imag[: len(law.imag_means)], inverses, constants, law.noise_costs)

    def _derived(self, *_: object) -> NoReturn:
        raise NotImplementedError(
            "it is made from a model's likelihood, and never fitted or stored"
        )

    fit = load = save = rescale = _derived  # type: ignore[assignment]
