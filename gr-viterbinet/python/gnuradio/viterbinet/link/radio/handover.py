"""Giving the current model the channel that a frame's prefilter leaves."""

from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...likelihoods.density.model import Density
from ...likelihoods.linear import Linear
from ...likelihoods.model import Model
from ...likelihoods.parametric import linear_design
from ...trellis.structure import Trellis
from ..acquisition import line_up
from ..capture import MARGIN, Capture
from .prefilter import Filtered

_SAME_CHANNEL = 0.05  # Taps that differ by less than this share of the noise's power.


def fit_model(
    model: Model | None,
    constellation: Constellation,
    filtered: Filtered,
    capture: Capture,
    symbols: Array,
) -> tuple[Model, bool]:
    """A model for this capture, and whether the channel has changed since `model` was learned.

    The taps are the frame's. What the model knows of distortion and noise is kept.
    """
    likelihood = model.likelihood if model else None
    if model and not isinstance(likelihood, Linear | Density):
        return line_up(capture, model), False
    trellis = Trellis(constellation, len(filtered.taps))
    coefficients = np.append(0, filtered.taps)
    linear = Linear(trellis, coefficients, np.sqrt(filtered.noise / 2))
    fresh = Model(linear, "complex", MARGIN)
    if not isinstance(likelihood, Linear | Density):
        return fresh, True
    is_same = likelihood.trellis == trellis
    if is_same:
        moved = linear_design(trellis).conj().T @ (likelihood.means - linear.means)
        is_same = np.vdot(moved, moved).real < _SAME_CHANNEL * filtered.noise * trellis.branches**2
    if isinstance(likelihood, Linear):
        return fresh, not is_same
    if is_same:
        return replace(fresh, likelihood=likelihood), False
    channel = likelihood.channel._replace(
        coefficients=coefficients, corrections=np.zeros(trellis.branches, complex)
    )
    pilots = capture.pilots(trellis, symbols, MARGIN)
    refitted = Density(trellis, channel, likelihood.noise).update(pilots, learning_rate=0)
    return replace(fresh, likelihood=refitted), True
