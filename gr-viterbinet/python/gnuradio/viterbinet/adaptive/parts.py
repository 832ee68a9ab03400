"""What a trained model is made of. `model` adds what it can do."""

from dataclasses import dataclass
from functools import cached_property

from ..likelihoods.parametric import Parametric
from ..likelihoods.protocol import Likelihood
from ..likelihoods.shortened import ShortenedMetric
from ..trellis.structure import Trellis
from .stages import Stages, Synchronization


@dataclass(frozen=True)
class Parts:
    likelihood: Likelihood
    sample_type: str  # "float" or "complex".
    delay: int = 0  # Symbol t first touches sample t + delay: negative for ISI from later symbols.
    held_out_ser: float | None = None  # On pilots that no stage was fitted to, if it is known.
    synchronization: Synchronization | None = None  # None is one sample a symbol, and no carrier.
    stages: Stages | None = None  # The prefilter and the feedback.

    @property
    def sps(self) -> float:
        return self.synchronization.sps if self.synchronization else 1.0

    @property
    def axes(self) -> int:
        return 1 + (self.sample_type == "complex")

    @property
    def is_plain(self) -> bool:
        """Whether the likelihood takes the samples as they come."""
        return not (self.synchronization or self.stages)

    @property
    def trellis(self) -> Trellis:
        return self.likelihood.trellis

    @cached_property
    def metric(self) -> Likelihood:
        """What the trellis is searched with: the likelihood, corrected for a prefilter."""
        likelihood, stages = self.likelihood, self.stages
        has_past = stages and (stages.feedback or self.trellis.memory > 1)
        if stages and has_past and stages.variance and isinstance(likelihood, Parametric):
            return ShortenedMetric(likelihood, stages.variance)
        return likelihood
