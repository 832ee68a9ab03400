"""How well samples fit a likelihood, judged by tentative decisions."""

import copy
from functools import cached_property

import numpy as np

from ...base.arrays import Array, as_samples
from .. import robust
from ..detection import Detection
from ..parametric import Parametric, linear_design
from ..protocol import Likelihood, Pilots, costs_of
from ..table import tabulate
from .kernels import mean_bounded_errors

PROBE = 128  # Symbols in one look at the fit, with a gap that parts it from the next.

_EDGE = 8  # Symbols at each end of a probe, which are decided without their neighbours.
# A misfit counts errors up to about this many spreads in full. Higher lets impulses sway it.
_SATURATION = 3.0
# Noise below this fraction of the distance between symbols causes no errors (a Q of 5), so a
# cleaner channel is judged as if it had that much.
_HARMLESS_SPREAD = 0.1
_SIMULATED_PROBES = 8


class BranchFit:
    """A likelihood with its table, and a mean and a spread for each branch, whatever its kind.

    A misfit is a bounded square of an error over its spread, scaled so that the likelihood expects
    one on average.
    """

    def __init__(self, metric: Likelihood, is_complex: bool, survivors: int | None) -> None:
        self.metric, self.trellis, self.survivors = metric, metric.trellis, survivors
        self.is_complex = is_complex
        self.table = None if survivors else tabulate(metric, "complex" if is_complex else "float")
        self.is_known = metric.span() is not None  # If not, there is only `metric` and `table`.
        if not self.is_known:
            return
        self.means, self.noise_spreads, self._expected = _moments(metric, is_complex)
        self.centre, self.power = self.means.mean(), float(self.means.var())
        design = linear_design(self.trellis)
        taps = robust.solve(design, self.means, np.ones(len(design)))[1:]
        floor = _HARMLESS_SPREAD * robust.spacing(self.trellis.constellation) * abs(taps).max()
        self._spreads = np.maximum(self.noise_spreads, floor + 1e-30)
        self._scales = as_samples(1 / (_SATURATION * self._spreads))
        self.outlier_level = 0.6 / self._expected  # The misfit of an error of 3.7 spreads.
        self.edge = _EDGE + self.trellis.memory

    def with_taps(self, metric: Parametric) -> "BranchFit":
        """For the same likelihood with its means moved. The spreads stay, and it has no table."""
        assert isinstance(self.metric, Parametric)
        moved = copy.copy(self)
        moved.metric, moved.table, moved.means = (
            metric,
            None,
            self.means + metric.means - self.metric.means,
        )
        moved.power = float(moved.means.var())
        return moved

    def with_table(self) -> "BranchFit":
        tabulated = copy.copy(self)
        tabulated.table = tabulate(self.metric, "complex" if self.is_complex else "float")
        return tabulated if tabulated.table else self

    def decide(self, samples: Array) -> tuple[Array, Array]:
        """The symbol and the branch at each sample. The first `memory` - 1 branches are unsure."""
        symbols = Detection(self.metric, survivors=self.survivors, table=self.table).run(samples)
        return symbols, self.trellis.windows(
            np.concatenate([symbols[: self.trellis.memory - 1], symbols])
        )

    def misfits(self, samples: Array, branches: Array) -> Array:
        """Shape (N,). NaN where the sample is."""
        with np.errstate(over="ignore", invalid="ignore"):
            return (
                _bounded(abs(samples - self.means[branches]) / self._spreads[branches])
                / self._expected
            )

    def has_usual_size(self, errors: Array) -> bool:
        """For errors in units of `noise_spreads`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return bool(np.fmax(_bounded(abs(errors)), 0).mean() < 1.3 * self._expected)

    def probe(self, windows: Array) -> Array:
        """The mean misfit of each row, or NaN if most of it is missing. Rows are whole probes."""
        return self.row_misfits(windows, self.decide_rows(windows))

    def decide_rows(self, windows: Array) -> Array:
        """Each sample's branch. Those within `edge` of a row's ends are unsure.

        All rows are searched in one pass. A gap resets the search, so each row's result is its own.
        """
        parted = windows.copy()
        parted[:, -self.trellis.memory :] = np.nan
        return self.decide(parted.ravel())[1].reshape(windows.shape)

    def row_misfits(self, windows: Array, branches: Array) -> Array:
        columns = np.ascontiguousarray(windows).view(np.float32).reshape(*windows.shape, -1)
        means = as_samples(self.means).view(np.float32).reshape(len(self.means), -1)
        return (
            mean_bounded_errors(columns, branches, means, self._scales, self.edge) / self._expected
        )

    @cached_property
    def typical(self) -> Array:
        """Simulated samples of random symbols, with Gaussian noise: shape (probes, `PROBE`)."""
        random, count = np.random.default_rng(0), _SIMULATED_PROBES * PROBE
        branches = self.trellis.windows(
            random.integers(self.trellis.order, size=count + self.trellis.memory - 1)
        )
        noise = random.normal(size=(count, 1 + self.is_complex)) @ [1, 1j][: 1 + self.is_complex]
        return as_samples(self.means[branches] + self.noise_spreads[branches] * noise).reshape(
            -1, PROBE
        )

    @cached_property
    def lost_level(self) -> float:
        """A misfit above this is nearer to that of unrelated samples than to one."""
        random = np.random.default_rng(1)
        shuffled = random.permutation(self.typical.ravel()) - self.centre
        mixed = as_samples(self.centre + (shuffled + np.roll(shuffled, PROBE)) / 2**0.5)
        return float(np.clip((1 + self.probe(mixed.reshape(-1, PROBE)).mean()) / 2, 1.25, 2.5))


def _bounded(sizes: Array) -> Array:
    return 1 - 1 / (1 + (sizes / _SATURATION) ** 2)


def _moments(likelihood: Likelihood, is_complex: bool) -> tuple[Array, Array, float]:
    """Each branch's robust mean and spread, and the expected bounded error, by integration."""
    if isinstance(likelihood, Parametric):  # The branches share one noise shape.
        steps = np.linspace(-11, 11, 75 if is_complex else 331)
        places, widths = _grid(np.sinh(steps) / 2, np.cosh(steps), is_complex)
        samples = as_samples(likelihood.means[0] + likelihood.spreads[0] * places)
        pilots = Pilots(samples, np.zeros(len(samples), np.int64), np.ones(len(samples)))
        costs = getattr(likelihood, "plain", likelihood).pilot_costs(pilots)[:, None]
        shift, scale, expected = _robust_moments(places, widths, costs)
        return likelihood.means + shift * likelihood.spreads, scale * likelihood.spreads, expected
    centre, reach = likelihood.span() or (0, 1)
    steps = np.linspace(-1.5, 1.5, 64 if is_complex else 1024)
    places, widths = _grid(reach * steps, np.ones(len(steps)), is_complex)
    places = places + (centre if is_complex else centre.real)
    means, spreads, expected = _robust_moments(
        places, widths, costs_of(likelihood, as_samples(places))
    )
    return means, spreads.clip(reach * (steps[1] - steps[0])), expected


def _grid(places: Array, widths: Array, is_complex: bool) -> tuple[Array, Array]:
    if not is_complex:
        return places, widths
    return (places[:, None] + 1j * places).ravel(), np.outer(widths, widths).ravel()


def _robust_moments(places: Array, widths: Array, costs: Array) -> tuple[Array, Array, float]:
    """Cauchy M-estimates for each column of costs. They are exact for a Gaussian."""
    masses = np.exp(costs.min(axis=0) - costs) * widths[:, None]
    masses /= masses.sum(axis=0)
    means, is_complex = places[costs.argmin(axis=0)], np.iscomplexobj(places)
    spreads = np.full(len(means), np.ptp(places.real) / 100)
    # For Gaussian noise: the mean of `_bounded`, and what is left of it when clipped at twice that.
    gaussian, kept = (0.160, 0.939) if is_complex else (0.0862, 0.808)
    for _ in range(12):
        bounded = _bounded(abs(places[:, None] - means) / spreads)
        weights = masses * (1 - bounded)
        means = places @ weights / weights.sum(axis=0)
        # Only the smaller errors set the scale, so heavy tails do not widen it.
        near = np.minimum(bounded, 2 * gaussian)
        ratio = (masses * near).sum(axis=0) / (kept * gaussian)
        spreads = spreads * ratio.clip(0.05, 20) ** 0.8 + 1e-30
    bounded = _bounded(abs(places[:, None] - means) / spreads)
    return means, spreads, max(float((masses * bounded).sum(axis=0).mean()), gaussian)
