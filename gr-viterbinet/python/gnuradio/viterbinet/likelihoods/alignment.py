"""Estimating a channel's memory and delay from pilots."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..dsp.buffer import SampleBuffer
from ..trellis.structure import MAX_FULL_BRANCHES
from . import robust

MAX_DELAY = 1024  # Symbols, either way.

_MAX_PILOTS = 20_000  # More would only show taps that are too weak to repay their branches.
_MAX_REACH = 15  # Taps looked at on each side of the strongest.
_SIGNIFICANT = 25.0  # The strongest tap's power over its estimate's variance.


def estimate_alignment(
    constellation: Constellation,
    samples: Array,
    symbols: Array,
    memory: int | None = None,
    delay: int | None = None,
    max_branches: int = MAX_FULL_BRANCHES,
    lags: range | None = None,
) -> tuple[int, int] | None:
    """The (memory, delay) that best repays its branches, or None if the symbols explain nothing.

    Args:
        constellation: What the symbol indices stand for.
        samples: Shape (N,).
        symbols: Shape (M,). Symbol t first touches sample t + delay.
        memory: Taken as given, unless None.
        delay: Likewise.
        max_branches: The largest trellis to propose.
        lags: Where the strongest tap may be.
    """
    points = constellation.points[symbols[:_MAX_PILOTS]] - constellation.points.mean()
    if lags is None:
        furthest = min(len(points) // 4, MAX_DELAY - _MAX_REACH)
        lags = range(-furthest, furthest + 1) if delay is None else range(delay, delay + _MAX_REACH)
    peak = _strongest_lag(samples[: len(points) + max(lags.stop, 0)], points, lags)
    reach = max(min(len(points) // 12, _MAX_REACH), (memory or 1) - 1)
    reach = max(reach, 0 if delay is None else peak - delay)
    evidence, count = _tap_evidence(samples, points, peak, reach)
    if evidence.max() < _SIGNIFICANT:
        return None

    # A tap must stand out from the noise of its estimate, and be worth the larger trellis.
    lengths = np.arange(1, 17)
    branches = float(constellation.order) ** lengths
    price = np.cumsum(4 + count * (2e-3 + 3e-5 * branches))
    total = np.concatenate([[0], np.cumsum(evidence)])
    starts = range(reach + 1) if delay is None else [delay - peak + reach]
    _, best_memory, best_start = max(
        # The last term settles near-ties in favour of a causal channel.
        (total[min(start + n, len(evidence))] - total[start] - price[n - 1] + start, n, start)
        for start in starts
        for n in ([memory] if memory else lengths[branches <= max(max_branches, branches[0])])
    )
    return int(best_memory), best_start - reach + peak


def _strongest_lag(samples: Array, points: Array, lags: range) -> int:
    finite = np.isfinite(samples)
    centred = np.zeros(len(samples), np.result_type(samples, np.float64))
    if finite.any():
        fenced = robust.fence(samples[finite])
        centred[finite] = fenced - fenced.mean()
    around = SampleBuffer(centred).copy_of(lags.start, len(points) + len(lags) - 1, 0)
    return lags[abs(np.correlate(around, points)).argmax()]


def _tap_evidence(samples: Array, points: Array, peak: int, reach: int) -> tuple[Array, int]:
    """Each tap's power over its estimate's variance, from lag `peak - reach` on; and the pilots."""
    targets = SampleBuffer(samples).copy_of(peak, len(points))
    is_valid = np.isfinite(targets)
    count = int(is_valid.sum())
    if count < 2 * reach + 8:
        return np.zeros(1), count
    design = np.ones((count, 2 * reach + 2), points.dtype)
    design[:, 1:] = sliding_window_view(np.pad(points, reach), 2 * reach + 1)[is_valid, ::-1]
    coefficients, variance = robust.regress(design, targets[is_valid])
    powers = abs(coefficients[1:]) ** 2 * points.var()
    # Interference 30 dB below the signal causes no errors, however clean the pilots.
    noise = max(variance, 1e-3 * powers.sum())
    return powers * (count - design.shape[1]) / noise, count
