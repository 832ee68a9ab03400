"""One choice of stages, fitted once without each fold of the pilots."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...base.arrays import Array
from ...trellis.structure import Trellis
from ..detection import Detection
from ..kinds import Fitter
from ..linear import Linear
from ..parametric import Parametric
from ..protocol import Likelihood, Pilots
from ..table import CostTable, tabulate
from .contest import errors_of
from .design import FilterDesigner
from .folds import FOLDS
from .metric import shortened_metric
from .network import Network
from .prefilter import Prefilter
from .shapes import FilterShape
from .stages import Stages

_NUDGE = 0.03  # Of the signal: small beside the gaps between levels.


@dataclass(frozen=True)
class Candidate:
    designer: FilterDesigner
    shape: FilterShape
    trellis: Trellis
    symbols: Array
    fit: Fitter
    networks: tuple[Network, ...] = ()

    @cached_property
    def prefilters(self) -> list[Prefilter]:
        return [self.designer.design(self.shape, fold) for fold in range(FOLDS)]

    def held_out(self, samples: Array | None = None) -> Array:
        outputs = [self.designer.filtered(one, samples) for one in self.prefilters]
        outputs = [one.correct(z) for one, z in zip(self.networks, outputs)] or outputs
        return self.designer.folds.held_out(outputs)

    @cached_property
    def pilots(self) -> Pilots:
        return Pilots.of(self.trellis, self.held_out(), self.symbols)

    @cached_property
    def likelihood(self) -> Likelihood:
        """Fitted to held-out outputs, so that it expects the errors that new samples will have."""
        return self.fit(self.trellis, self.pilots)

    @cached_property
    def variance(self) -> float:
        likelihood = self.likelihood
        return _variance(likelihood, self.pilots) if isinstance(likelihood, Parametric) else 0.0

    @cached_property
    def _metric(self) -> tuple[Likelihood, CostTable | None]:
        metric = shortened_metric(self.likelihood, self.variance)
        is_real = not np.iscomplexobj(self.pilots.samples)
        return metric, tabulate(metric, "float") if is_real else None

    def detect(self, samples: Array) -> Array:
        return Detection(self._metric[0], table=self._metric[1]).run(self.held_out(samples))

    def with_networks(self) -> "Candidate":
        from .network_training import NetworkRecipe, fit_networks

        designer, folds = self.designer, self.designer.folds
        # A shift register's pattern can be predicted from as many neighbours as it has stages.
        reach = int(np.clip(np.log2(folds.period) - 3, 1, NetworkRecipe().reach))
        networks = fit_networks(
            [designer.filtered(one) for one in self.prefilters],
            [designer.targets(one) for one in self.prefilters],
            [np.flatnonzero(designer.is_used & (folds.numbers != fold)) for fold in range(FOLDS)],
            NetworkRecipe()._replace(reach=reach),
        )
        return replace(self, networks=tuple(networks))

    def stages(self) -> Stages:
        """The prefilter is fitted again to all the pilots, and the folds' networks are averaged."""
        network = Network.mean_of(self.networks) if self.networks else None
        return Stages(self.designer.design(self.shape), network, self.variance)

    def noise(self) -> float:
        """About a third of the noise on the samples, as an RMS value."""
        error = self.designer.held_out_errors(self.shape)[-1]
        return float(0.3 * error**0.5 / (np.linalg.norm(self.prefilters[0].weights[:-1]) + 1e-9))

    def held_out_errors(self) -> Array:
        """For each pilot that can be scored, whether stages not fitted to it get it wrong."""
        # A density takes seconds to fit, and cannot do better than no errors.
        errors = self._errors_with(Linear.fit)
        return self._errors_with(self.fit) if errors.any() else errors

    def _errors_with(self, fit: Fitter) -> Array:
        halves, outputs, decisions = self.designer.folds.numbers % 2, self.held_out(), []
        for half in range(2):
            others = np.where(halves == half, np.nan, outputs)
            likelihood = fit(self.trellis, Pilots.of(self.trellis, others, self.symbols))
            decisions.append(Detection(shortened_metric(likelihood, self.variance)).run(outputs))
        return errors_of(np.choose(halves, decisions), self.symbols, np.isfinite(outputs))

    def effective_variance(self) -> float:
        """The errors' variance over the square of the gain for a small, signal-like change.

        A stage that decides early shrinks the errors and that gain alike, and so earns nothing.
        """
        samples, shift = self.designer.samples, len(self.symbols) // 2 + 17
        nudge = _NUDGE * np.nan_to_num(np.roll(samples, shift * self.designer.rate))
        change = np.nan_to_num(self.held_out(samples + nudge) - self.held_out(samples - nudge))
        expected = np.nan_to_num(np.roll(self.held_out(), shift))
        expected -= expected.mean()
        gain = np.vdot(expected, change).real / (
            2 * _NUDGE * np.vdot(expected, expected).real + 1e-30
        )
        return self.variance / float(np.clip(gain, 0.1, 1)) ** 2

    def rough_variance(self) -> float:
        """The held-out errors' variance, without the cost of fitting its likelihood."""
        return _variance(Linear.fit(self.trellis, self.pilots), self.pilots)


def _variance(likelihood: Parametric, pilots: Pilots) -> float:
    """With outliers clipped. A density's noise need not be centred on its means."""
    errors = likelihood.errors(pilots)
    centre = np.median(errors.real) + 1j * np.median(errors.imag)
    powers = abs((errors - centre) * likelihood.spreads[pilots.branches]) ** 2
    return float(powers.clip(max=25 * np.quantile(powers, 0.68)).mean())
