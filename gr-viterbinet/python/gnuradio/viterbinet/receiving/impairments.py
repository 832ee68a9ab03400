"""What spoilt a frame, measured by least squares on that frame alone, with no learned model."""

import numpy as np

from ..base.arrays import Array
from ..likelihoods.linear import Linear
from .attempt import Outcome

_WORTH_MEASURING_SER = 0.001  # Lower would spend a fit on frames that need no explanation.
_MIN_SAMPLES = 128  # With fewer, one chance outlier would be a high rate.
# An outlier's squared error over the median one, for real and for complex samples. Gaussian noise
# gets there once in a million samples. Lower would count it; higher would miss weak impulses.
_OUTLIER_RATIO = {"f": 52.0, "c": 20.0}
_APART = 8  # Symbols. Outliers closer together are one event, such as a gap or a slip.


def impairments_of(outcome: Outcome) -> dict[str, float]:
    """The status keys `impulse_rate` and `echo_fraction`, for a frame that had errors.

    `impulse_rate` is the number of separate bursts of outliers for each symbol. `echo_fraction`
    is the part of the signal's power, as the trellis gets it, outside the strongest tap.
    """
    frame, model, capture = outcome.frame, outcome.attempt.model, outcome.attempt.capture
    if frame and outcome.ser <= _WORTH_MEASURING_SER:
        return {}
    symbols = frame.symbols if frame else outcome.decisions
    pilots = capture.pilots(model.trellis, symbols, model.delay)
    if len(pilots.samples) < _MIN_SAMPLES:
        return {}
    fit = Linear.fit(model.trellis, pilots)
    powers = abs(fit.coefficients[1:]) ** 2
    return {
        "impulse_rate": _impulse_rate(pilots.samples - fit.means[pilots.branches]),
        "echo_fraction": float(1 - powers.max() / powers.sum()) if powers.any() else 0.0,
    }


def _impulse_rate(errors: Array) -> float:
    squares = abs(errors) ** 2
    outliers = np.flatnonzero(squares > _OUTLIER_RATIO[errors.dtype.kind] * np.median(squares))
    return int((np.diff(outliers, prepend=-2 * _APART) > _APART).sum()) / len(errors)
