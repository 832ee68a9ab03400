"""The density model's equations, written once for both NumPy and torch.

Each function takes the library as `xp`, and uses only what the two have in common.
"""

import math
from typing import Any, NamedTuple

import numpy as np

Tensor = Any  # A NumPy array or a torch tensor.

NONLINEAR_TERMS = 6
_POWERS = np.arange(NONLINEAR_TERMS + 2)
# Column k: the coefficients of the k-th Chebyshev polynomial.
_CHEBYSHEV = np.array(
    [
        np.pad(np.polynomial.chebyshev.cheb2poly([0] * k + [1]), (0, _POWERS[-1] - k))
        for k in _POWERS
    ]
).T
# A faint, wide Cauchy under every noise shape: no sample is impossible, whatever the pilots showed.
_FLOOR_WEIGHT, _FLOOR_SCALE = 1e-4, 4.0


class Channel(NamedTuple):
    """The means and spreads. Only `coefficients` and `log_variances` depend on the gain."""

    coefficients: Tensor  # Shape (1 + memory,): the offset, then the taps.
    points: Tensor  # Shape (order,): the constellation as the transmitter really sends it.
    nonlinearity: Tensor  # Shape (NONLINEAR_TERMS,): an amplifier's, on the sum of the taps.
    corrections: Tensor  # Shape (branches,): what is left, as a share of the strongest tap.
    log_variances: Tensor  # Shape (2,): at the lowest level and at the highest.
    curvature: Tensor  # Shape (): how far the log variance at mid level is from that straight line.


class NoiseShape(NamedTuple):
    """A mixture of Student's t for the error over the spread. All have shape (components,)."""

    log_weights: Tensor
    centres: Tensor  # Zero for circular noise, which is the same in all directions.
    log_scales: Tensor
    log_degrees: Tensor


def nonlinear_terms(xp: Any, level: Tensor, is_complex: bool) -> Tensor:
    """The nonlinearity's basis: shape (N, NONLINEAR_TERMS), for levels whose peak is one.

    Real: Chebyshev polynomials from the second. Complex: the mirror image that I/Q imbalance
    makes, and gains that follow the amplitude.
    """
    argument = 2 * (level * level.conj()).real - 1 if is_complex else level
    terms = argument[:, None] ** xp.asarray(_POWERS) @ xp.asarray(_CHEBYSHEV)
    if is_complex:
        return xp.hstack([level.conj()[:, None], level[:, None] * terms[:, 1:NONLINEAR_TERMS]])
    return terms[:, 2:]


def means(xp: Any, channel: Channel, branch_symbols: Tensor, is_complex: bool) -> Tensor:
    taps = channel.coefficients[1:]
    linear = (channel.points - channel.points.sum() / len(channel.points))[branch_symbols] @ taps
    peak = abs(linear).max() + 1e-30
    distorted = linear + peak * (
        nonlinear_terms(xp, linear / peak, is_complex) @ channel.nonlinearity
    )
    return channel.coefficients[0] + distorted + taps[abs(taps).argmax()] * channel.corrections


def levels(branch_means: Tensor, is_complex: bool) -> Tensor:
    """From 0 to 1: a real mean's place between the extremes, or a complex mean's power."""
    if is_complex:
        centred = branch_means - branch_means.mean()
        heights = (centred * centred.conj()).real
    else:
        heights = branch_means - branch_means.min()
    return heights / (heights.max() + 1e-60)


def variances(xp: Any, channel: Channel, level: Tensor) -> Tensor:
    """Affine in the level, as shot noise is, with some curvature."""
    low, high = xp.exp(channel.log_variances)
    arch = 1 + 4 * level * (1 - level) * xp.expm1(channel.curvature)
    return (low * (1 - level) + high * level) * arch


def noise_errors(xp: Any, errors: Tensor, is_complex: bool, is_circular: bool) -> Tensor:
    """What the noise shape sees of errors of shape (N,): each axis, or else the squared size."""
    if is_circular:
        return (errors.real**2 + errors.imag**2)[None]
    return xp.stack([errors.real, errors.imag]) if is_complex else errors[None]


def log_components(xp: Any, noise: NoiseShape, errors: Tensor, is_circular: bool) -> Tensor:
    """Each component's weighted log density: shape (components, N).

    `errors` are as on `ERROR_GRID`: signed, or squared where the noise is circular.
    """
    log_weights, centres, log_scales, log_degrees = (values[:, None] for values in noise)
    degrees = xp.exp(log_degrees)
    log_weights = log_weights - xp.log(xp.exp(log_weights).sum())
    if is_circular:
        squares, power = errors, degrees / 2 + 1
        constant = -2 * log_scales - math.log(2 * math.pi)
    else:
        squares, power = (errors - centres) ** 2, degrees / 2 + 0.5
        constant = _log_gamma_step(xp, degrees / 2) - log_scales - xp.log(math.pi * degrees) / 2
    stretch = xp.exp(-2 * log_scales) / degrees
    return log_weights + constant - power * xp.log1p(squares * stretch)


def noise_costs(xp: Any, noise: NoiseShape, errors: Tensor, is_circular: bool) -> Tensor:
    """-log density of each error: shape (N,)."""
    if is_circular:
        floor = (1 + errors / _FLOOR_SCALE**2) ** -1.5 / (2 * math.pi * _FLOOR_SCALE**2)
    else:
        floor = 1 / (math.pi * _FLOOR_SCALE * (1 + (errors / _FLOOR_SCALE) ** 2))
    density = xp.exp(log_components(xp, noise, errors, is_circular)).sum(0)
    return -xp.log((1 - _FLOOR_WEIGHT) * density + _FLOOR_WEIGHT * floor)


def _log_gamma_step(xp: Any, value: Tensor) -> Tensor:
    """log Gamma(value + 1/2) - log Gamma(value), for a column of values."""
    if hasattr(xp, "lgamma"):
        return xp.lgamma(value + 0.5) - xp.lgamma(value)
    return xp.array([[math.lgamma(one + 0.5) - math.lgamma(one)] for one in value[:, 0]])
