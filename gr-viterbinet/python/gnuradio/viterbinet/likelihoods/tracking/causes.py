"""The likely cause of a misfit."""

import numpy as np

from ...base.arrays import Array, as_samples
from .. import robust
from .fit import PROBE, BranchFit

_GAIN_RATIO = 1.15  # A level further off than this is named as the cause.
_GONE_RATIO = 0.3
_OFFSET = 0.2  # The same for the mean, in RMS values of the pilots' samples.
_EXTRA_CORRELATION = 0.4  # Between neighbours, as a fraction of what the model leaves below one.
_WILD, _WILD_FRACTION = 1e6, 0.05  # No noise has so many samples so far above the median.
_TURNS = 24  # Carrier phases tried, over half a cycle.


def cause_of_misfit(fit: BranchFit, outputs: Array, inputs: Array, sps: float, adapt: bool) -> str:
    """For probes that do not fit.

    Args:
        fit: The model.
        outputs: What its likelihood saw: shape (probes, `PROBE`).
        inputs: The samples behind them, scaled so that the pilots' have zero mean and unit power.
        sps: The model's.
        adapt: Whether drift was being followed.
    """
    advice, inputs = "" if adapt else ", and the model is frozen", inputs[np.isfinite(inputs)]
    fenced = robust.fence(inputs) if len(inputs) else np.zeros(1)
    ratio, sizes = fenced.std(), abs(fenced - np.median(fenced.real))
    if ratio < 1e-9 * abs(fenced.mean()) + 1e-30:
        return "they are constant: the signal has gone"
    if np.mean(abs(inputs) > _WILD * np.median(sizes)) > _WILD_FRACTION:
        return "many are wildly large: check their type"
    usual = _correlation(fit.typical)
    if ratio < 3 and _correlation(outputs) - usual > _EXTRA_CORRELATION * (1 - usual):
        return f"they change so slowly that they may be oversampled for sps {sps:g}"
    if not 1 / _GAIN_RATIO < ratio < _GAIN_RATIO:
        gone = ", or the signal has gone" if ratio < _GONE_RATIO else ""
        return f"their gain is about {ratio:.2g} times the pilots'{gone}{advice}"
    if abs(fenced.mean()) > _OFFSET:
        return f"their DC level has moved{advice}"
    if fit.is_complex and _fits_when_turned(fit, outputs):
        return f"the carrier's phase or frequency has moved{advice}"
    carrier = ", the carrier is far off" if fit.is_complex else ""
    clock = f", the clock is not at sps {sps:g}" if sps > 1 else ""
    return f"the channel has drifted{carrier}{clock}, or the noise has grown{advice}"


def _correlation(rows: Array) -> float:
    """Of neighbouring samples, with outliers clipped."""
    fenced = robust.fence(rows[np.isfinite(rows)])
    centred = fenced - fenced.mean()
    return float(
        abs(np.vdot(centred[1:], centred[:-1])) / (np.vdot(centred, centred).real + 1e-300)
    )


def _fits_when_turned(fit: BranchFit, outputs: Array) -> bool:
    turns = np.exp(1j * np.pi * np.arange(_TURNS) / _TURNS)[:, None, None]
    turned = as_samples(fit.centre + (outputs - fit.centre) * turns).reshape(-1, PROBE)
    misfits = fit.probe(turned).reshape(_TURNS, -1)
    return bool(np.median(np.fmin.reduce(misfits)) < max(0.7 * np.median(misfits[0]), 1.2))
