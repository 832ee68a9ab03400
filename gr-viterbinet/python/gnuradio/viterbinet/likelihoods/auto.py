"""Picking a likelihood from the pilots alone: the simplest that they do not contradict."""

import numpy as np

from ..base.arrays import Array
from ..trellis.structure import Trellis
from . import robust
from .classifier import MAX_CLASSES, Classifier
from .density import formulas
from .density.model import Density
from .linear import Linear
from .parametric import Parametric, sum_by_branch
from .protocol import Likelihood, Pilots
from .warped import Warped

_WORTHWHILE_NATS = 0.004  # A sample. A smaller misfit costs under 3% in SER.
_MAX_JUDGED_COSTS = 1 << 20  # Pilots times branches in a comparison. More only takes longer.
_CLASSIFIER_NATS = 0.05  # A sample. For a smaller misfit the classifier loses, after seconds.
_CLASSIFIER_PILOTS_A_BRANCH = 50  # With fewer it cannot learn a shape for each branch.


def choose(trellis: Trellis, pilots: Pilots) -> Likelihood:
    """Cheap tests come first, so a linear Gaussian channel takes milliseconds and no torch."""
    linear = Linear.fit(trellis, pilots)
    if not _contradicts_linear(linear, pilots):
        return _without_chance_offset(linear, len(pilots.samples))
    dithered = pilots._replace(samples=robust.dither(pilots.samples))
    parametric = _density_if_better(linear, pilots)
    best = _warped_if_better(parametric, pilots)
    enough = len(pilots.samples) >= _CLASSIFIER_PILOTS_A_BRANCH * trellis.branches
    if enough and trellis.branches <= MAX_CLASSES and _branches_differ(parametric, dithered):
        return _classifier_if_better(best, pilots)
    return best


def choose_parametric(trellis: Trellis, pilots: Pilots) -> Parametric:
    """`linear` or `density`: behind a prefilter, the other kinds have nothing to add."""
    linear = Linear.fit(trellis, pilots)
    return _density_if_better(linear, pilots) if _contradicts_linear(linear, pilots) else linear


def _density_if_better(linear: Linear, pilots: Pilots) -> Parametric:
    density = Density.fit(linear.trellis, pilots)
    dithered = pilots._replace(samples=robust.dither(pilots.samples))
    saving = linear.pilot_costs(dithered).sum() - density.pilot_costs(dithered).sum()
    return density if saving > linear.trellis.memory + formulas.NONLINEAR_TERMS else linear


def _without_chance_offset(linear: Linear, count: int) -> Linear:
    """Most channels have no offset, and one estimated from few pilots only adds errors."""
    if count * abs(linear.coefficients[0]) ** 2 > 6 * linear.spread**2:
        return linear
    return linear.rescale(1, -linear.coefficients[0])


def _contradicts_linear(linear: Linear, pilots: Pilots) -> bool:
    """Score tests for non-Gaussian noise, an uneven spread, nonlinearity, and other wrong means."""
    errors, is_complex = linear.errors(pilots), np.iscomplexobj(linear.means)
    count, axes = len(errors), robust.axes(errors)
    powers = abs(errors) ** 2 / axes
    if powers.mean() < 0.5:  # The noise is below the floor: nothing could do better.
        return False
    powers /= powers.mean()
    tails = (np.mean(powers**2) - 2) ** 2 / 4 if is_complex else (np.mean(powers**2) - 3) ** 2 / 24
    skew = 0 if is_complex else np.mean(errors**3) ** 2 / 6

    counts = sum_by_branch(linear.trellis, pilots.branches, pilots.weights)
    error_means, power_means = (
        sum_by_branch(linear.trellis, pilots.branches, values) / (counts + 1e-300)
        for values in (errors, powers - 1)
    )
    levels = formulas.levels(linear.means, is_complex)
    centred = linear.means - linear.means.mean()
    centred /= abs(centred).max() + 1e-300
    ones = np.ones(len(levels))
    curves = np.column_stack(
        [ones, centred, formulas.nonlinear_terms(np, centred, is_complex)[:, :3]]
    )
    spreads = np.column_stack([ones, levels, levels**2])
    tests = [
        (count * (tails + skew), 2),
        (_explained(spreads, power_means, counts) * axes / 2, 2),
        (_explained(curves, error_means, counts), 3 * axes),
        (counts @ abs(error_means) ** 2, axes * (np.count_nonzero(counts) - linear.trellis.memory)),
    ]
    return any(_matters(value, freedom, count, _WORTHWHILE_NATS) for value, freedom in tests)


def _explained(design: Array, means: Array, counts: Array) -> float:
    return float(counts @ abs(design @ robust.solve(design, means, counts)) ** 2)


def _matters(chi_square: float, freedom: int, pilots: int, nats: float) -> bool:
    """Whether a misfit is both beyond chance and large enough to be worth modelling."""
    excess = chi_square - freedom
    return bool(excess > max(3 + 3 * np.sqrt(2 * max(freedom, 1)), 2 * nats * pilots))


def _branches_differ(model: Parametric, pilots: Pilots) -> bool:
    """Whether the errors' distribution depends on the branch, as no shared noise shape allows."""
    errors = model.errors(pilots)
    if np.iscomplexobj(errors):
        bins = (
            4 * (abs(errors) > np.median(abs(errors))) + 2 * (errors.real > 0) + (errors.imag > 0)
        )
    else:
        bins = np.searchsorted(np.quantile(errors, np.arange(1, 8) / 8), errors)
    seen = np.bincount(8 * pilots.branches + bins, minlength=8 * model.trellis.branches)
    seen = seen.reshape(-1, 8)
    expected = np.outer(seen.sum(1), seen.sum(0)) / len(errors)
    chi_square = ((seen - expected) ** 2 / (expected + 1e-9)).sum()
    return _matters(chi_square, 7 * (len(seen) - 1), len(errors), _CLASSIFIER_NATS)


def _warped_if_better(rival: Parametric, pilots: Pilots) -> Likelihood:
    if np.iscomplexobj(pilots.samples) or rival.trellis.branches > MAX_CLASSES:
        return rival
    warped = Warped.fit(rival.trellis, pilots)
    saving = _label_costs(rival, pilots) - _label_costs(warped, pilots)
    return warped if saving.sum() > 2 + _WORTHWHILE_NATS * len(saving) else rival


def _classifier_if_better(rival: Likelihood, pilots: Pilots) -> Likelihood:
    """Judge both by how well they tell the branches apart, on pilots that the classifier lacks."""
    is_held = np.arange(len(pilots.samples)) % 4 == 0
    held = pilots.select(is_held)
    classifier = Classifier.fit(rival.trellis, pilots.select(~is_held))
    saving = _label_costs(rival, held) - _label_costs(classifier, held)
    if saving.mean() > 2 * saving.std() / np.sqrt(len(saving)):
        return Classifier.fit(rival.trellis, pilots)
    return rival


def _label_costs(likelihood: Likelihood, pilots: Pilots) -> Array:
    """-log P(branch | sample) for each pilot, at the costs' best scale: Viterbi is blind to it."""
    pilots = pilots.select(slice(_MAX_JUDGED_COSTS // likelihood.trellis.branches))
    costs, rows = likelihood.costs(pilots.samples), np.arange(len(pilots.samples))
    scaled = (scale * costs for scale in (0.5, 0.7, 1, 1.4))
    each = (one[rows, pilots.branches] + np.logaddexp.reduce(-one, axis=1) for one in scaled)
    return min(each, key=np.sum)
