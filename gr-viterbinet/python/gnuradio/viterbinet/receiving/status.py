"""What the loop says about each frame, whichever front end found it."""

from typing import Any

from ..dsp.snr import snr_db
from ..frontends.protocol import Readings
from ..likelihoods import robust
from ..likelihoods.linear import Linear
from ..likelihoods.parametric import variation
from .attempt import Outcome
from .impairments import impairments_of

_TRUSTED_SER = 0.1  # With more errors, decisions fit the noise, and only the preamble is used.


def status_of(
    outcome: Outcome, count: int, updated: bool, readings: Readings | None = None
) -> dict[str, Any]:
    """Plain values, with None for what a frame does not have. docs/blocks.md lists them."""
    frame, model = outcome.frame, outcome.attempt.model
    readings = readings or outcome.attempt.capture.readings
    if readings.snr_db is None:
        readings = readings._replace(snr_db=_measure_snr_db(outcome))
    if frame and readings.locked is not None:
        readings = readings._replace(locked=True)
    return {
        "frame": count,
        "offset": outcome.attempt.capture.offset,
        "decoded": frame is not None,
        "sequence": frame.sequence if frame else None,
        "corrected_bytes": frame.corrected_bytes if frame else None,
        "ser": outcome.ser,
        "rounds": outcome.rounds,
        "updated": updated,
        "likelihood": model.likelihood.kind,
        "memory": model.trellis.memory,
        **readings._asdict(),
        **({} if outcome.attempt.capture.model else impairments_of(outcome)),
    }


def _measure_snr_db(outcome: Outcome) -> float | None:
    """By least squares on this frame alone, for a front end that does not measure it."""
    capture, model = outcome.attempt.capture, outcome.attempt.model
    symbols = outcome.decisions if outcome.ser < _TRUSTED_SER else capture.preamble
    pilots = capture.pilots(
        model.trellis, outcome.frame.symbols if outcome.frame else symbols, model.delay
    )
    if len(pilots.samples) < 4 * model.trellis.memory:
        return None
    fit = Linear.fit(model.trellis, pilots)
    return snr_db(variation(fit.means) / len(fit.means), robust.axes(fit.means) * fit.spread**2)
