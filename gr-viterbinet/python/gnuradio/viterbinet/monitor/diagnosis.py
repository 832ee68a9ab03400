"""Saying in plain words how a link is doing, and why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..likelihoods.model import Model
from ..likelihoods.parametric import Parametric
from .drawing import noise_costs, taps_of
from .history import Status

_PATIENCE_SECONDS, _PATIENCE_FRAMES = 2.0, 4
_MARGINAL_SER = 0.003
_OVERLOAD_DB = -3.0
_CARRIER_LIMIT, _CLOCK_LIMIT_PPM = 0.027, 250
_FADING_DB = 5.0
_NEEDED_SNR_DB = 6.5  # For BPSK with no echoes, with a little to spare.
_HEAVY_TAIL_NATS = 8.0  # At six spreads, where Gaussian noise costs 18.


class Verdict(NamedTuple):
    grade: str  # "idle", "good", "marginal" or "bad".
    text: str


def diagnose(recent: Sequence[Status], model: Model | None, now: float) -> Verdict:
    """`recent` is `History.recent`."""
    if not recent:
        return Verdict(
            "idle", "No preamble yet: check the frequency, symbol rate and frame format."
        )
    silence = now - recent[-1]["time"]
    spacing = np.median(np.diff(_values(recent, "time"))) if len(recent) > 1 else 0
    if silence > max(_PATIENCE_SECONDS, _PATIENCE_FRAMES * spacing):
        return Verdict(
            "idle",
            f"No frame for {silence:.0f} s: the sender is silent, too weak or off frequency.",
        )
    failed = [status for status in recent if not status["decoded"]]
    is_loud = typical(recent, "level_db") > _OVERLOAD_DB
    warning = " The level is near full scale, so a radio may be clipping." if is_loud else ""
    if failed:
        return Verdict("bad", f"Losing frames. {_cause(recent, failed, model)}{warning}")
    if _values(recent, "missed").any():
        return Verdict(
            "bad", "Frames are missing, but those found are sound: dropped samples or deep fades."
        )
    if _values(recent, "ser").mean() > _MARGINAL_SER:
        return Verdict("marginal", f"Little margin. {_cause(recent, recent, model)}{warning}")
    return Verdict("good", "The link is good.")


def _cause(recent: Sequence[Status], worst: Sequence[Status], model: Model | None) -> str:
    """The likeliest cause of the errors in the `worst` frames."""
    snr_db, snrs = typical(worst, "snr_db"), _values(recent, "snr_db")
    if abs(typical(worst, "carrier_offset")) > _CARRIER_LIMIT:
        return "The carrier offset is at the edge of the search: retune."
    if abs(typical(worst, "clock_offset_ppm")) > _CLOCK_LIMIT_PPM:
        return "The symbol clock is far off: check the sample and symbol rates."
    if typical(recent, "ser") < _MARGINAL_SER and not _values(recent, "decoded").any():
        return "The symbols are clean but fail the code: the two ends' frame formats differ."
    if len(snrs) and snrs.max() - snr_db > _FADING_DB:
        return "The signal comes and goes: fading, interference or dropped samples."
    likelihood = model.likelihood if model else None
    if isinstance(likelihood, Parametric):
        if noise_costs(likelihood, np.array([-6, 6])).min() < _HEAVY_TAIL_NATS:
            return "The noise is impulsive: look for sparks, switching supplies or radar."
        powers = abs(taps_of(likelihood)) ** 2
        if snr_db > _needed_snr_db(model) and powers.max() < 0.75 * powers.sum():
            return f"Strong echoes need more than {snr_db:.0f} dB of SNR: move an antenna."
    if snr_db > _needed_snr_db(model) + 3:
        if typical(worst, "locked") == 0:
            return "The carrier slips within frames: phase noise, fast fading or dropped samples."
        return "The SNR is enough, so parts of frames are disturbed: bursts of noise, or gaps."
    if np.isnan(snr_db):
        return "The samples are too noisy."
    return f"The SNR is only {snr_db:.0f} dB: a weak signal, noise or distortion."


def _needed_snr_db(model: Model | None) -> float:
    if model is None:
        return _NEEDED_SNR_DB
    points = model.trellis.constellation.points
    distances = abs(points[:, None] - points)
    return _NEEDED_SNR_DB + 20 * float(np.log10(2 * points.std() / distances[distances > 0].min()))


def _values(statuses: Sequence[Status], key: str) -> Array:
    return np.array([status[key] for status in statuses if key in status], float)


def typical(statuses: Sequence[Status], key: str) -> float:
    """The median. NaN, which fails every comparison, for what this receiver does not report."""
    values = _values(statuses, key)
    return float(np.median(values)) if len(values) else np.nan
