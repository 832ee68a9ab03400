"""A signal's sample rate, from a time axis or a setting beside it, in any kind of file."""

import math
import re
import warnings

import numpy as np

from .choice import is_axis
from .recording import PREVIEW, Recording

# A setting's name and unit, as lower-case letters alone, from the least trusted to the most. Ts may
# be a symbol's duration, and a rate may be that of the converter and not of what was saved.
_IN_SECONDS = r"(?:in)?(?:(?P<small>[munp]?)(?:s|secs?|seconds?))?"
_SETTINGS = (
    rf"ts{_IN_SECONDS}",
    r"(?:fs|sr|srate|fsamp(?:le)?|.*samp(?:le|ling)?(?:rate|freq|frequency))"
    r"(?:in)?(?P<large>[kmg]?)(?:hz|sa?s|sps|sampless)?",
    r"(?:dt|tsamp(?:le)?|delta[tx]|interval|increment|(?:.*sampl(?:e|ing)|time|horizontal|wf|[htx])"
    rf"(?:interval|incr?|increment|period|step|delta|resolution)|sampl(?:e|ing)time){_IN_SECONDS}",
)
_SMALL = {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_LARGE = {"k": 1e3, "m": 1e6, "g": 1e9}
_UNEVEN_SAMPLES = 3  # How far a time may lie from an even grid. Rounding moves it by under one.
_MOST_TIMES = 1 << 21  # Times that are read, if they are rounded so coarsely that few differ.


def samp_rate_of(path: str, signal: Recording, signals: list[Recording]) -> float | None:
    """In Hz. Where a setting disagrees with times that have a unit, the times are right."""
    stated = _stated_rate(path, signal, [one for one in signals if one.count == 1])
    axes = [one for one in signals if one.count == signal.count != 1 and one.label != signal.label]
    # Where each channel has its own times, they stand just before it.
    for axis in sorted(axes, key=lambda one: ((signal.number or 0) - (one.number or 0)) % 1000):
        if is_axis(axis) and (rate := _axis_rate(path, axis)):
            is_stated = stated and (not axis.seconds or math.isclose(rate, stated, rel_tol=2e-4))
            return stated if is_stated else rate
    return stated


def _stated_rate(path: str, signal: Recording, settings: list[Recording]) -> float | None:
    """From the most trusted setting of those nearest to the signal: `ch1.XInc` for `ch1.Data`."""
    rates: dict[tuple[int, int], set[float]] = {}
    for setting in settings:
        *parents, name = setting.stem.split(".")
        letters = re.sub("[^a-z]", "", (name + setting.unit).casefold().replace("μ", "u"))
        for trust, pattern in enumerate(_SETTINGS):
            found = re.fullmatch(pattern, letters)
            if found and 1e-30 < (value := float(setting.preview.real.sum())) < 1e30:
                if "large" in found.groupdict():
                    rate = value * _LARGE.get(found["large"], 1)
                else:
                    rate = 1 / (value * _SMALL.get(found["small"], 1))
                shared = sum(map(str.__eq__, parents, signal.stem.split(".")))
                rates.setdefault((shared, trust), set()).add(float(f"{rate:.7g}"))
    best = rates[max(rates)] if rates else set()
    if len(best) > 1:
        warnings.warn(f"{path} states several sample rates, so none is used", stacklevel=2)
    return best.pop() if len(best) == 1 else None


def _axis_rate(path: str, axis: Recording) -> float | None:
    """A line is fitted to the places where the time changes, which rounding does not move."""
    for limit in (PREVIEW, _MOST_TIMES >> 5, _MOST_TIMES):
        times = axis.head(limit).astype(float)
        times[np.isinf(times)] = np.nan
        times = times[: 1 + np.r_[np.diff(times) < 0, True].argmax()]  # The first segment.
        places = np.flatnonzero(np.diff(times) > 0)
        if len(times) < limit or len(places) > 0.9 * PREVIEW:
            break
    if len(places) < 2:
        return None
    middles = times[places] - times[places[0]] + np.diff(times)[places] / 2
    step, start = np.polyfit(places, middles, 1)
    errors = (middles - start) / step - places
    if abs(errors).max() > _UNEVEN_SAMPLES:
        warnings.warn(
            f"the times in {path} are not evenly spaced, but its samples are read as if they "
            "were: resample them",
            stacklevel=2,
        )
        return None
    are_counts = not (times[places] % 1).any() and axis.stem != "time"
    if not axis.seconds and (axis.unit.strip("-") or are_counts):
        return None
    # The roundest rate is taken that the rounding of the times leaves possible.
    rate = 1 / (step * (axis.seconds or 1))
    tolerance = max(errors.std() / places.std() / 3, 1e-9)
    rounded = (float(f"{rate:.{digits}e}") for digits in range(12))
    return next(one for one in rounded if math.isclose(one, rate, rel_tol=tolerance))
