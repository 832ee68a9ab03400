"""The FM front end's hot loops. They write into arrays that they are given, to compile quickly."""

import math

from ...base.arrays import Array
from ...base.jit import kernel
from ...likelihoods.autoregressive import OUTLIER_POWER

_RELIABILITY_SYMBOLS = 32  # Fewer would take a click for a burst's end, and more would blur it.
_CLICK_POWER = 40.0  # The most noise powers that one sample counts against its neighbours.
_LEVEL_SYMBOLS = 48  # Noise may change its level this fast. Any faster, and data passes for noise.


@kernel
def write_local_means(values: Array, width: int, means: Array) -> None:
    """The mean of the values within `width / 2` places of each."""
    total, count, half = 0.0, 0, width // 2
    for index in range(-half, len(values)):
        if index + half < len(values):
            total, count = total + values[index + half], count + 1
        if index > half:
            total, count = total - values[index - half - 1], count - 1
        if index >= 0:
            means[index] = total / count


@kernel
def summarise(samples: Array, means: Array, branches: Array, summary: Array) -> None:
    """Write `Expectation`'s odds, errors, weights and reliability, as rows of shape (N,)."""
    half = len(means) // 2
    for step in range(len(samples)):
        zero = one = error = power = 1e-30
        for branch in range(half):
            low, high = branches[step, branch], branches[step, half + branch]
            under, over = samples[step] - means[branch], samples[step] - means[half + branch]
            zero, one, error = zero + low, one + high, error + low * under + high * over
            power += low * under * under + high * over * over
        summary[0, step], summary[1, step] = one / zero, error
        summary[2, step] = power if power < _CLICK_POWER else _CLICK_POWER
    # Where the errors stay large, the burst has ended or not begun.
    write_local_means(summary[2], _RELIABILITY_SYMBOLS, summary[3])
    for step in range(len(samples)):
        fit = 2 / summary[3, step] if summary[3, step] > 2 else 1.0
        excess = summary[2, step] * summary[2, step] / (OUTLIER_POWER * OUTLIER_POWER)
        # At the ceiling, a sample may be any distance out.
        weight = 1 / (1 + excess * excess) if summary[2, step] < _CLICK_POWER else 0.0
        summary[2, step], summary[3, step] = fit * fit * weight, fit * fit


@kernel
def predict(forward: Array, backward: Array, whitener: Array) -> None:
    """Linear prediction by Burg's method, which is sound on short windows and pure tones.

    The first two are copies of the samples, and `forward` becomes the prediction errors.
    `whitener` is a one and then zeros, and becomes the prediction-error filter.
    """
    for order in range(1, len(whitener)):
        cross, power, ahead = 0.0, 1e-60, forward[order:]
        for step in range(len(ahead)):
            cross += ahead[step] * backward[step]
            power += ahead[step] * ahead[step] + backward[step] * backward[step]
        reflection = 2 * cross / power
        for step in range(len(ahead)):
            late, early = ahead[step], backward[step]
            ahead[step], backward[step] = late - reflection * early, early - reflection * late
        for age in range(order // 2 + 1):
            low, high = whitener[age], whitener[order - age]
            whitener[age], whitener[order - age] = low - reflection * high, high - reflection * low


@kernel
def noise_cost(errors: Array) -> float:
    """Minus the log-likelihood in nats a sample, as Gaussian of a changing level or Laplacian."""
    size, gaussian, count = 1e-30, 0.0, 0
    for step in range(len(errors)):
        size += abs(errors[step]) / len(errors)
    for centre in range(8, len(errors), 16):
        total = power = terms = 0.0
        for step in range(centre - _LEVEL_SYMBOLS // 2, centre + _LEVEL_SYMBOLS // 2):
            if 0 <= step < len(errors):
                total, power, terms = total + errors[step], power + errors[step] ** 2.0, terms + 1
        is_flat = power - total * total / terms <= 1e-6 * power
        gaussian += math.log(1e-60 if is_flat else 2 * math.pi * math.e * power / terms) / 2
        count += 1
    laplacian = math.log(2 * math.e * size)
    return laplacian if laplacian < gaussian / count else gaussian / count
