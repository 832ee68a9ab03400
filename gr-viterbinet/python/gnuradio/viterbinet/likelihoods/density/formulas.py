"""The density model's equations, written once for both NumPy and torch.

Each function takes the library as `xp`, and uses only what the two have in common.
"""

import math
from typing import Any, NamedTuple

Tensor = Any  # A NumPy array or a torch tensor.

BEND_TERMS = 6
# A faint, wide Cauchy under every noise shape: no sample is impossible, whatever the pilots showed.
_FLOOR_WEIGHT, _FLOOR_SCALE = 1e-4, 4.0


class Channel(NamedTuple):
    """The means and spreads. Only `coefficients` and `log_variances` depend on the gain."""

    coefficients: Tensor  # Shape (1 + memory,): the offset, then the taps.
    points: Tensor  # Shape (order,): the constellation as the transmitter really sends it.
    bend: Tensor  # Shape (BEND_TERMS,): what happens to the sum of the taps, as in an amplifier.
    corrections: Tensor  # Shape (branches,): what is left, as a share of the strongest tap.
    log_variances: Tensor  # Shape (2,): at the lowest level and at the highest.
    bulge: Tensor  # Shape (): how far the log variance at mid level is from that straight line.


class Noise(NamedTuple):
    """A mixture of Student's t for the error over the spread. All have shape (components,)."""

    log_weights: Tensor
    centres: Tensor  # Zero for circular noise, which is the same in all directions.
    log_scales: Tensor
    log_degrees: Tensor


def bend_terms(xp: Any, level: Tensor, is_complex: bool) -> Tensor:
    """Shape (N, BEND_TERMS), for levels whose peak is one.

    Real: Chebyshev polynomials from the second. Complex: gains that follow the amplitude, and the
    mirror image that IQ imbalance makes.
    """
    argument = 2 * (level * level.conj()).real - 1 if is_complex else level
    terms = [argument, 2 * argument * argument - 1]
    while len(terms) <= BEND_TERMS:
        terms.append(2 * argument * terms[-1] - terms[-2])
    if is_complex:
        return xp.stack([level.conj(), *(level * term for term in terms[: BEND_TERMS - 1])], 1)
    return xp.stack(terms[1:], 1)


def means(xp: Any, channel: Channel, branch_symbols: Tensor, is_complex: bool) -> Tensor:
    taps = channel.coefficients[1:]
    linear = (channel.points - channel.points.mean())[branch_symbols] @ taps
    peak = abs(linear).max() + 1e-30
    bent = linear + peak * (bend_terms(xp, linear / peak, is_complex) @ channel.bend)
    return channel.coefficients[0] + bent + taps[abs(taps).argmax()] * channel.corrections


def levels(branch_means: Tensor, is_complex: bool) -> Tensor:
    """From 0 to 1: a real mean's place between the extremes, or a complex mean's power."""
    if is_complex:
        centred = branch_means - branch_means.mean()
        heights = (centred * centred.conj()).real
    else:
        heights = branch_means - branch_means.min()
    return heights / (heights.max() + 1e-60)


def variances(xp: Any, channel: Channel, level: Tensor) -> Tensor:
    """Affine in the level, as shot noise is, times a bulge."""
    low, high = xp.exp(channel.log_variances)
    bulge = 1 + 4 * level * (1 - level) * xp.expm1(channel.bulge)
    return (low * (1 - level) + high * level) * bulge


def noise_errors(xp: Any, errors: Tensor, is_complex: bool, is_circular: bool) -> Tensor:
    """What the noise shape sees of errors of shape (N,): each axis, or else the squared size."""
    if is_circular:
        return (errors.real**2 + errors.imag**2)[None]
    return xp.stack([errors.real, errors.imag]) if is_complex else errors[None]


def log_components(xp: Any, noise: Noise, errors: Tensor, is_circular: bool) -> Tensor:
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


def noise_costs(xp: Any, noise: Noise, errors: Tensor, is_circular: bool) -> Tensor:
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
