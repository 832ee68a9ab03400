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
    is_same = False
    if isinstance(likelihood, Linear | Density) and likelihood.trellis == trellis:
        design = linear_design(trellis)
        moved = design.conj().T @ (likelihood.means - design @ coefficients) / trellis.branches
        is_same = np.vdot(moved, moved).real < _SAME_CHANNEL * filtered.noise
    if not isinstance(likelihood, Density):
        return Model(_linear(trellis, filtered), "complex", MARGIN), not is_same
    if is_same:
        return Model(likelihood, "complex", MARGIN), False
    channel = likelihood.channel._replace(
        coefficients=coefficients, corrections=np.zeros(trellis.branches, complex)
    )
    pilots = capture.pilots(trellis, symbols, MARGIN)
    refitted = Density(trellis, channel, likelihood.noise, likelihood.is_axial)
    return Model(refitted.update(pilots, learning_rate=0), "complex", MARGIN), True


def restore_first_tap(model: Model, filtered: Filtered) -> Model:
    """The model to decide with: its first tap at one, where learning finds it a little weaker.

    The prefilter leaves a trace of later symbols in each sample. For points of equal power, the
    full tap makes up for that exactly. In a spectral null it is worth most of a decibel.
    """
    likelihood = model.likelihood
    if isinstance(likelihood, Density):  # `fit_model` has seen to a linear one.
        coefficients = likelihood.channel.coefficients.copy()
        coefficients[1] += 1 - filtered.taps[0]
        channel = likelihood.channel._replace(coefficients=coefficients)
        likelihood = likelihood.changed(channel)
    return replace(model, likelihood=likelihood)


def _linear(trellis: Trellis, filtered: Filtered) -> Linear:
    """With the first tap restored."""
    noise = filtered.noise + abs(1 - filtered.taps[0]) ** 2 * trellis.constellation.power
    return Linear(trellis, np.concatenate([[0, 1], filtered.taps[1:]]), np.sqrt(noise / 2))
