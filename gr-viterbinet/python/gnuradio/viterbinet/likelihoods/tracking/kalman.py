"""Smoothing the measured drift with a bank of Kalman filters, each for another rate of change.

For each parameter, the filter that has lately predicted best is used, so a still channel is
averaged for ever and a moving one is followed, with no loop gain to set. See Magill, "Optimal
adaptive estimation of sampled stochastic processes", IEEE Trans. Automatic Control 10(4), 1965.
"""

import numpy as np

from ...base.arrays import Array
from ..stages.drift import PARAMETERS, PHASE, TIMING, Drift
from ..stages.synchronization import MAX_CLOCK_OFFSET

# Each filter's variances a symbol: of the value's random walk, and of its slope's. The first filter
# takes the channel to be still.
_STEADY = [(0.0, 0.0)] + [(10.0**power, 0.0) for power in range(-11, -2)]
_SLOPING = [
    (walk, 10.0**power) for walk in (0, 1e-8, 1e-6, 1e-4) for power in (-20, -16, -13, -11, -9)
]
_WALKS, _SLOPE_WALKS = np.array(_STEADY + _SLOPING).T[..., None]
_HAS_SLOPE = (_SLOPE_WALKS > 0) * np.ones(PARAMETERS)
# Nats by which a filter must beat the first. Lower lets chance pick a noisy one.
_HANDICAPS = np.where(_SLOPE_WALKS > 0, 4.0, 3.0 * (_WALKS > 0))
_FIRST_VARIANCE = 0.03**2
_FIRST_SLOPE_VARIANCES = _HAS_SLOPE * np.array([1e-4, 1e-4, 1e-4, 3e-4, 1e-4]) ** 2
_FORGETTING = (
    0.97  # Of the scores, at each measurement. Lower changes filter sooner, and by chance.
)
_FAR_BEHIND = 15.0  # Nats. A filter this far behind starts again from the leader's estimate.
_COLUMNS = np.arange(PARAMETERS)


class DriftFilter:
    def __init__(self, drift: Drift) -> None:
        self._costs = np.zeros(_HAS_SLOPE.shape)
        self.restart(drift)

    def restart(self, drift: Drift) -> None:
        """Start from a new estimate, but keep what is known of how fast things change."""
        self.drift, ones = drift, np.ones(_HAS_SLOPE.shape)
        self.variances = np.full(PARAMETERS, _FIRST_VARIANCE)
        # The values and slopes, then their variances and covariance.
        self._states = np.array(
            [
                drift.values * ones,
                drift.rates * ones,
                _FIRST_VARIANCE * ones,
                _FIRST_SLOPE_VARIANCES,
                0 * ones,
            ]
        )

    def level(self) -> None:
        """Stop carrying the gain and the DC forward."""
        self.drift, self._states[1, :, :PHASE] = self.drift.level(), 0

    def update(self, symbol: int, measured: Array, noise: Array) -> Drift:
        """Take each parameter's measurement at a symbol, with its variance: shapes (5,)."""
        values, rates, own, slope, cross = self._states
        gap, slope_walks = symbol - self.drift.symbol, _SLOPE_WALKS * _HAS_SLOPE
        values += gap * rates
        own += gap * (2 * cross + gap * slope) + abs(gap) * (_WALKS + gap**2 / 3 * slope_walks)
        cross += gap * (slope + abs(gap) / 2 * slope_walks)
        slope += abs(gap) * slope_walks
        surprises, totals = measured - values, own + noise
        self._costs = _FORGETTING * self._costs + (surprises**2 / totals + np.log(totals)) / 2
        values += own / totals * surprises
        rates += cross / totals * surprises
        slope -= cross**2 / totals
        cross *= noise / totals
        own *= noise / totals
        rates[:, TIMING] = rates[:, TIMING].clip(-MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET)

        best = (self._costs + _HANDICAPS).argmin(axis=0)
        self._costs -= self._costs[best, _COLUMNS]
        leaders, behind = self._states[:3, best, _COLUMNS], self._costs > _FAR_BEHIND
        self._states[:3] = np.where(behind, leaders[:, None], self._states[:3])
        cross[behind], self._costs[behind] = 0, _FAR_BEHIND
        self.drift, self.variances = Drift(leaders[0], leaders[1], symbol), leaders[2]
        return self.drift
