"""The branch metric behind an MMSE prefilter."""

from functools import cached_property
from typing import NoReturn

import numpy as np

from ..trellis.branch_law import BranchLaw
from .parametric import Parametric
from .robust import axes


class ShortenedMetric(Parametric):
    """-log p(sample | branch) + log p(sample | state), with a Gaussian for the second term.

    An MMSE filter leaves some of the later symbols in its error, so the first term alone counts
    them twice. The difference is the metric of Rusek and Prlja, "Optimal channel shortening for
    MIMO and ISI channels", IEEE Trans. Wireless Communications 11(2), 2012.

    Args:
        likelihood: Of the filtered samples.
        variance: Of its errors.
    """

    def __init__(self, likelihood: Parametric, variance: float) -> None:
        self.trellis, self._likelihood = likelihood.trellis, likelihood
        # The two terms become one by completing the square.
        by_state = likelihood.means.reshape(self.trellis.order, -1)
        offsets = (by_state - by_state.mean(axis=0)).ravel()
        overall = np.mean(abs(offsets) ** 2) + variance
        ratios = variance / overall * likelihood.spreads**2 / np.mean(likelihood.spreads**2)
        stretch = 1 / (1 - ratios.clip(max=0.5))
        self.means = likelihood.means + offsets * (stretch - 1)
        self.spreads = likelihood.spreads * stretch**0.5
        self.bonus = stretch * abs(offsets) ** 2 / overall * axes(offsets) / 2  # Nats.

    @cached_property
    def law(self) -> BranchLaw:
        plain = self._likelihood.law
        parts = self.means.real, self.means.imag, 1 / self.spreads, plain.offsets - self.bonus
        real, imag, inverses, offsets = np.array(parts, np.float32)
        return BranchLaw(real, imag[: len(plain.imag_means)], inverses, offsets, plain.noise_costs)

    def span(self) -> tuple[complex, float]:
        return self._likelihood.span()

    def _derived(self, *_: object) -> NoReturn:
        raise NotImplementedError("it is made from a likelihood, and never fitted or stored")

    fit = load = save = rescale = _derived  # type: ignore[assignment]
