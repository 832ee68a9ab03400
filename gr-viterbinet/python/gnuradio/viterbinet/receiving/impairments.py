"""What spoilt a frame, measured by least squares on that frame alone, with no learned model."""

import numpy as np

from ..base.arrays import Array
from ..dsp.snr import snr_db
from ..likelihoods import robust
from ..likelihoods.linear import Linear
from .attempt import Outcome

_WORTH_MEASURING_SER = 0.001  # Lower would spend a fit on frames that need no explanation.
_TRUSTED_SER = 0.1  # With more errors, decisions fit the noise, and the preamble gives the SNR.
_MEDIAN_SAMPLES = 600  # They give the median to within a tenth.
_MIN_SAMPLES = 128  # With fewer, one chance outlier would be a high rate.
# An outlier's squared error over the median one, for real and for complex samples. Gaussian noise
# gets there once in a million samples. Lower would count it; higher would miss weak impulses.
_OUTLIER_RATIO = {"f": 52.0, "c": 20.0}
_NEAR = 16  # Symbols whose median is the errors' level at one place.
_APART = 8  # Symbols. Outliers closer together are one event, such as a gap or a slip.


def impairments_of(outcome: Outcome, with_snr: bool = False) -> dict[str, float]:
    """The status keys `impulse_rate` and `echo_fraction`, for a frame that had errors.

    `impulse_rate` is the number of separate bursts of outliers for each symbol. `echo_fraction`
    is the part of the signal's power, as the trellis gets it, outside the strongest tap. `snr_db`
    is added for a front end that does not measure it.
    """
    model, capture = outcome.attempt.model, outcome.attempt.capture
    had_errors = not outcome.frame or outcome.ser > _WORTH_MEASURING_SER
    if capture.model or capture.is_rough or not (had_errors or with_snr):
        return {}
    if len(outcome.pilots.samples) < _MIN_SAMPLES:
        return {}
    pilots, found = outcome.pilots, {}
    if capture.channel and outcome.attempt.is_estimate_only and not with_snr:
        fit = Linear(model.trellis, np.append(0, capture.channel.taps), 0)  # Fitted to this frame.
    else:
        fit = Linear.fit(model.trellis, pilots)
    if had_errors:
        powers = (abs(fit.coefficients[1:]) ** 2).tolist()
        found["impulse_rate"] = _impulse_rate(pilots.samples - fit.means.take(pilots.branches))
        found["echo_fraction"] = 1 - max(powers) / sum(powers) if any(powers) else 0.0
    if with_snr and not outcome.frame and outcome.ser > _TRUSTED_SER:
        known = capture.pilots(model.trellis, capture.preamble, model.delay)
        if len(known.samples) < 4 * model.trellis.memory:
            return found
        fit = Linear.fit(model.trellis, known)
    if with_snr:
        found["snr_db"] = snr_db(fit.signal_power, robust.axes(fit.means) * fit.spread**2)
    return found


def _impulse_rate(errors: Array) -> float:
    squares = abs(errors) ** 2
    few = squares[:: len(squares) // _MEDIAN_SAMPLES + 1].copy()
    few.partition(len(few) // 2)
    # An impulse stands out from its neighbours too. The errors of a slipping lock do not.
    blocks = squares[: len(squares) // _NEAR * _NEAR].reshape(-1, _NEAR)
    levels = np.maximum(np.sort(blocks)[:, _NEAR // 2, None], few[len(few) // 2])
    outliers = np.flatnonzero(blocks > _OUTLIER_RATIO[errors.dtype.kind] * levels)
    events = 1 + np.count_nonzero(np.diff(outliers) > _APART) if len(outliers) else 0
    return int(events) / len(errors)
