"""A mean and a spread for each branch of any likelihood, by which its errors can be measured."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, as_samples
from .linear import Linear
from .parametric import Parametric
from .protocol import Likelihood, Pilots, costs_of

# Variances beyond which an error counts no more. With fewer, the spread would leave impulses
# out, and the core would take them for a loss of lock.
_CLIP = 8.0


class BranchMoments(NamedTuple):
    """With outliers clipped, the errors over the spreads have zero mean and unit variance."""

    means: Array  # Shape (branches,), real or complex like the samples.
    spreads: Array  # Shape (branches,): on one axis.


def branch_moments(likelihood: Likelihood, is_complex: bool) -> BranchMoments | None:
    """By numerical integration. None for a likelihood that does not say where its samples lie."""
    if isinstance(likelihood, Linear):
        return BranchMoments(likelihood.means, likelihood.spreads)
    if isinstance(likelihood, Parametric):  # The branches share one noise shape.
        steps = np.linspace(-8, 8, 49 if is_complex else 241)
        places, widths = _grid(np.sinh(steps) / 2, np.cosh(steps), is_complex)
        samples = as_samples(likelihood.means[0] + likelihood.spreads[0] * places)
        pilots = Pilots(samples, np.zeros(len(samples), np.int64), np.ones(len(samples)))
        shift, scale = _huber(places, widths, likelihood.pilot_costs(pilots)[:, None])
        spreads = likelihood.spreads
        return BranchMoments(likelihood.means + shift * spreads, scale * spreads)
    if (span := likelihood.span()) is None:
        return None
    steps = np.linspace(-1.5, 1.5, 64 if is_complex else 1024)
    places, widths = _grid(span[1] * steps, np.ones(len(steps)), is_complex)
    places = places + (span[0] if is_complex else span[0].real)
    means, spreads = _huber(places, widths, costs_of(likelihood, as_samples(places)))
    return BranchMoments(means, spreads.clip(span[1] * (steps[1] - steps[0])))


def _grid(places: Array, widths: Array, is_complex: bool) -> tuple[Array, Array]:
    if not is_complex:
        return places, widths
    return (places[:, None] + 1j * places).ravel(), np.outer(widths, widths).ravel()


def _huber(places: Array, widths: Array, costs: Array) -> tuple[Array, Array]:
    """Huber's joint estimate of location and scale, for the density in each column of costs."""
    masses = np.exp(costs.min(axis=0) - costs) * widths[:, None]
    masses /= masses.sum(axis=0)
    means, axes = places[costs.argmin(axis=0)], 1 + np.iscomplexobj(places)
    variances = np.full(len(means), np.median(abs(places - np.median(places.real))) ** 2 / 100)
    for _ in range(24):
        powers = abs(places[:, None] - means) ** 2 + 1e-300
        clipped = np.minimum(powers, _CLIP * variances)
        weights = masses * np.sqrt(clipped / powers)
        means, variances = places @ weights / weights.sum(axis=0), (masses * clipped).sum(axis=0)
    return means, np.sqrt(variances / axes) + 1e-30
