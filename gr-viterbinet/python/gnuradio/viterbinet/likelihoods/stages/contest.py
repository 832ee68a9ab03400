"""Comparing detectors by their errors on held-out pilots, even where errors are rare."""

from collections.abc import Callable, Sequence

import numpy as np

from ...base.arrays import Array

# Symbols for the pilots' samples, or for others in their place.
Detector = Callable[[Array], Array]

_ENOUGH_ERRORS, _ENOUGH_SER = 60, 0.03  # With fewer errors, chance would pick the winner.
_NOISE_STEP, _MAX_STEPS = 1.2, 40
_DRAWS = 6  # Of the added noise. More lessen only the chance in the noise, not that in the pilots.
# The credit is the ratio of variances to this power, down to this. Errors go by a higher power
# still, but a variance does not show the tails that cause them.
_CREDIT_POWER, _MAX_CREDIT = 2.0, 0.85
_EDGE = 8  # Symbols at each end, which lack their neighbours.


def errors_of(detected: Array, symbols: Array, is_valid: Array) -> Array:
    """For each symbol that can be scored, whether it is wrong."""
    scored = is_valid.copy()
    scored[:_EDGE] = scored[-_EDGE:] = False
    return (detected != symbols)[scored]


def scores(
    detectors: Sequence[Detector],
    samples: Array,
    symbols: Array,
    is_valid: Array,
    noise: float,
    variances: Sequence[float] = (),
) -> Array:
    """Each detector's errors on the samples, plus those with noise added until errors are common.

    A mean square error would not do: a nonlinear stage lowers that by deciding early, and can make
    more errors for it. But added noise hides some of what it gains on the samples as they are, so
    as far as the errors come from that noise, lower `variances` earn a bounded credit. `noise` is
    the RMS value to start from.
    """

    def errors(detector: Detector, added: Array | float = 0.0) -> int:
        detected = detector((samples + added).astype(samples.dtype))
        return int(errors_of(detected, symbols, is_valid).sum())

    size = samples.nbytes // 4
    draws = np.random.default_rng(0).standard_normal((_DRAWS, size), np.float32).view(samples.dtype)
    plain = np.array([errors(one) for one in detectors])
    enough = min(_ENOUGH_ERRORS, _ENOUGH_SER * len(symbols))
    if plain.min() > 6 * enough:
        return plain * 2.0 * _DRAWS
    leader = detectors[len(plain) - 1 - plain[::-1].argmin()]
    for _ in range(_MAX_STEPS):
        if errors(leader, noise * draws[0]) >= max(enough, 1.3 * plain.min()):
            break
        noise *= _NOISE_STEP
    noisy = np.array([sum(errors(one, noise * draw) for draw in draws) for one in detectors], float)
    if len(variances):
        ratios = (np.array(variances) + 1e-30) ** _CREDIT_POWER
        added = max(1 - _DRAWS * plain.min() / (noisy.min() + 1), 0)
        noisy *= (ratios / ratios[0]).clip(_MAX_CREDIT, 1 / _MAX_CREDIT) ** added
    return _DRAWS * plain + noisy
