"""Model initialisation: the current model, with the channel that a front end has estimated."""

from dataclasses import replace

import numpy as np

from ..adaptive.model import Model
from ..base.constellation import Constellation
from ..frontends.protocol import MARGIN, Capture, ChannelEstimate
from ..likelihoods.density.model import Density
from ..likelihoods.linear import Linear
from ..likelihoods.parametric import linear_design
from ..trellis.structure import Trellis
from .acquisition import line_up

_SAME_CHANNEL = 0.05  # Taps that differ by less than this share of the noise's power: 0.2 dB.


def initialise(
    capture: Capture, channel: ChannelEstimate, model: Model | None, constellation: Constellation
) -> tuple[Model, bool]:
    """A model for this capture, and whether the channel has changed since `model` was learned.

    The taps are the capture's. What the model knows of distortion and noise is kept.
    """
    likelihood = model.likelihood if model else None
    if model and not isinstance(likelihood, Linear | Density):
        return line_up(capture, model), False
    trellis = Trellis(constellation, len(channel.taps))
    sample_type = "complex" if np.iscomplexobj(capture.samples) else "float"
    coefficients = np.append(0, channel.taps)
    is_same = False
    if isinstance(likelihood, Linear | Density) and likelihood.trellis == trellis:
        design = linear_design(trellis)
        moved = design.conj().T @ (likelihood.means - design @ coefficients) / trellis.branches
        is_same = np.vdot(moved, moved).real < _SAME_CHANNEL * channel.noise
    if not isinstance(likelihood, Density):
        return Model(_linear(trellis, channel), sample_type, MARGIN), not is_same
    if is_same:
        return Model(likelihood, sample_type, MARGIN), False
    response = likelihood.channel._replace(
        coefficients=coefficients, corrections=np.zeros(trellis.branches, coefficients.dtype)
    )
    symbols = capture.preamble if capture.tentative is None else capture.tentative
    refitted = Density(trellis, response, likelihood.noise, likelihood.is_axial)
    pilots = capture.pilots(trellis, symbols, MARGIN)
    return Model(refitted.update(pilots, learning_rate=0), sample_type, MARGIN), True


def with_full_first_tap(model: Model, capture: Capture) -> Model:
    """The model to decide with: its first tap at one, where learning finds it a little weaker.

    An MMSE filter leaves a trace of later symbols in each sample. For points of equal power, the
    full tap makes up for that exactly. In a spectral null it is worth most of a decibel.
    """
    likelihood = model.likelihood
    if capture.channel and isinstance(likelihood, Density):  # A linear one has it already.
        coefficients = likelihood.channel.coefficients.copy()
        coefficients[1] += 1 - capture.channel.taps[0]
        likelihood = likelihood.changed(likelihood.channel._replace(coefficients=coefficients))
    return replace(model, likelihood=likelihood)


def _linear(trellis: Trellis, channel: ChannelEstimate) -> Linear:
    """With the full first tap."""
    noise = channel.noise + abs(1 - channel.taps[0]) ** 2 * trellis.constellation.power
    axes = 1 + np.iscomplexobj(channel.taps)
    return Linear(trellis, np.concatenate([[0, 1], channel.taps[1:]]), np.sqrt(noise / axes))
