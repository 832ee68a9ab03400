"""What drifts in a capture, and how the errors behind a filter measure it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

# The gain is a natural logarithm. The DC offsets are in RMS values of the pilots' samples, the
# carrier's phase is in radians, and the timing is in symbols.
GAIN, DC_I, DC_Q, PHASE, TIMING = range(5)
PARAMETERS = 5

_NUDGE = 0.02  # For finite differences. Far less would be lost in the interpolator's steps.
_OUTLIER_SPREADS = 3.0  # An error this large has half the weight. Lower wastes good symbols.


class Drift(NamedTuple):
    """The five parameters as straight lines in time."""

    values: Array  # Shape (5,).
    rates: Array  # Shape (5,): the change in each symbol.
    symbol: int = 0  # Where `values` hold.

    @classmethod
    def none(cls) -> "Drift":
        return cls(np.zeros(PARAMETERS), np.zeros(PARAMETERS))

    def at(self, symbol: int) -> "Drift":
        return Drift(self.values + self.rates * (symbol - self.symbol), self.rates, symbol)

    def level(self) -> "Drift":
        """With the gain and the DC held where they are."""
        return Drift(self.values, self.rates * (np.arange(PARAMETERS) >= PHASE), self.symbol)

    def plus(self, steps: Array) -> "Drift":
        return Drift(self.values + steps, self.rates, self.symbol)


def free_parameters(is_complex: bool, rate: int) -> list[int]:
    """At one sample a symbol the signal is aliased, and its timing cannot be moved."""
    return [GAIN, DC_I, *[DC_Q, PHASE] * is_complex, *[TIMING] * (rate > 1)]


def unit_step(parameter: int, size: float) -> Array:
    return size * (np.arange(PARAMETERS) == parameter)


def slopes_of(
    output: Callable[[Array], Array], here: Array, free: list[int], gain: float = 0.0
) -> Array:
    """The derivatives of `output(steps)`, which is `here` for no step: shape (len(free), N)."""
    sizes = [_NUDGE * (np.exp(gain) if one in (DC_I, DC_Q) else 1) for one in free]
    return np.array([(output(unit_step(*step)) - here) / step[1] for step in zip(free, sizes)])


def outlier_weights(powers: Array, is_complex: bool, variance: float | None = None) -> Array:
    """Cauchy's weights for squared errors. A missing error has none."""
    if variance is None:
        valid = np.append(powers[powers == powers], 0)
        median = np.partition(valid, len(valid) // 2)[len(valid) // 2]
        variance = median / (0.69 if is_complex else 0.45)  # As for Gaussian errors.
    return np.fmax(1 / (1 + powers / (_OUTLIER_SPREADS**2 * variance + 1e-20)), 0)


class Measurement(NamedTuple):
    """A Gauss-Newton step for each block of symbols. All have shape (blocks, parameters)."""

    steps: Array
    variances: Array  # Of the steps.


def measure(
    errors: Array, slopes: Array, blocks: int = 1, variance: float | None = None
) -> Measurement:
    """The steps that best cancel the errors, by least squares with outliers weighted down.

    Args:
        errors: Real or complex: shape (N,). NaN is skipped.
        slopes: Their derivatives: shape (parameters, N).
        blocks: N must be a multiple of it.
        variance: Against which outliers are judged. None takes it from the errors.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        weights = outlier_weights(abs(errors) ** 2, np.iscomplexobj(errors), variance)
    is_valid = (weights > 1e-6) & np.isfinite(slopes).all(axis=0)
    rows = np.where(is_valid, np.concatenate([slopes, errors[None]]), 0) * np.sqrt(weights)
    rows = rows.astype(np.result_type(rows, np.float64)).view(np.float64)
    rows = rows.reshape(len(rows), blocks, -1).transpose(1, 0, 2)
    sums = rows @ rows.transpose(0, 2, 1)
    gram, pulls, powers = sums[:, :-1, :-1], sums[:, :-1, -1], sums[:, -1, -1]
    inverse = np.linalg.inv(gram * (1 + 1e-6 * np.eye(len(slopes))) + 1e-20 * np.eye(len(slopes)))
    steps = -(inverse @ pulls[..., None])[..., 0]
    freedom = is_valid.reshape(blocks, -1).sum(axis=1) * (1 + np.iscomplexobj(errors)) - len(slopes)
    noise = np.where(freedom > 8, (powers + (steps * pulls).sum(axis=1)) / freedom.clip(1), 1e9)
    return Measurement(steps, (noise[:, None] + 1e-12) * inverse.diagonal(axis1=1, axis2=2))
