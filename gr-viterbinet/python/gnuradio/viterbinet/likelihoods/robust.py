"""Estimates that gain, offset and wild outliers do not upset."""

import numpy as np
from scipy.linalg import lapack

from ..base.arrays import Array

# Noise is never taken to be below this share of the signal's RMS, so clean pilots make sane costs.
SPREAD_FLOOR = 3e-3

_DEGREES = 4.0  # Of the Student's t that weighs residuals. Fewer waste Gaussian samples.


def axes(values: Array) -> int:
    """The real dimensions of one value."""
    return 2 if values.dtype.kind == "c" else 1


def widen(samples: Array) -> Array:
    return samples.astype(np.result_type(samples, np.float64))


def fence(samples: Array) -> Array:
    """Clip each axis a little beyond the bulk of its values."""
    if np.iscomplexobj(samples):
        return fence(samples.real) + 1j * fence(samples.imag)
    ordered = np.sort(samples).astype(np.float64)
    low, high = ordered[len(ordered) // 6], ordered[-1 - len(ordered) // 6]
    return np.clip(widen(samples), low - (high - low) / 2, high + (high - low) / 2)


def solve(design: Array, targets: Array, weights: Array, ridge: Array | float = 0.0) -> Array:
    """Weighted least squares, with `ridge` added to the normal equations' diagonal."""
    weighted = design.conj().T * weights
    gram = weighted @ design
    diagonal = gram.reshape(-1)[:: len(gram) + 1]
    diagonal += ridge + (1e-10 * max(diagonal.real.tolist()) + 1e-300)
    pulls = weighted @ targets
    # LAPACK is called directly: NumPy's checks cost more than these small problems do.
    solver = lapack.zgesv if axes(pulls) == 2 else lapack.dgesv
    return solver(gram, pulls)[2]


def regress(design: Array, samples: Array, rounds: int = 4) -> tuple[Array, float]:
    """Outlier-proof coefficients, and the noise variance that would make least squares as good."""
    samples, fenced, dimensions = widen(samples), fence(samples), axes(samples)
    coefficients = solve(design, fenced, np.ones(len(samples)))
    floor = SPREAD_FLOOR**2 * fenced.var() + 1e-60
    for _ in range(rounds):
        squares = abs(samples - design @ coefficients) ** 2
        scale = max(np.partition(squares, len(squares) // 2)[len(squares) // 2], floor)
        weights = 1 / (1 + squares / (_DEGREES * scale))
        coefficients = solve(design, samples, weights)
    slopes = weights * (1 - 2 * (1 - weights) / dimensions)
    variance = np.mean(weights**2 * squares) / max(slopes.mean(), 0.05) ** 2
    return coefficients, max(
        variance * len(samples) / max(len(samples) - design.shape[1], 1), floor
    )


def dither(samples: Array) -> Array:
    """Spread counts and coarse ADC levels over their step, so that a density can describe them."""
    if np.iscomplexobj(samples):
        return dither(samples.view(np.float32)).view(np.complex64)
    levels = np.unique(samples)
    if not 2 < len(levels) < len(samples) // 2:
        return samples
    step = np.median(np.diff(levels)) if len(levels) > 16 else np.diff(levels).min()
    noise = np.random.default_rng(0).uniform(-step / 2, step / 2, len(samples))
    return (samples + noise).astype(np.float32)
