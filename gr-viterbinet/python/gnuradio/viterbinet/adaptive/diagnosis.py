"""Why training failed, or gave a poor model."""

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from .grid import whole_grid
from .pilots import MARGIN, CoarseSync, find_pilots

_USUAL_RATES = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 16, 20, 32, 40, 64)
_SEARCHED_SYMBOLS = 1024
_POOR_FRACTION = 0.2  # Of the errors that guessing would make. No code corrects more.
_FEWEST_ERRORS = 5


def is_poor(errors: Array, order: int) -> bool:
    """Whether held-out pilots, true for an error, call for a warning."""
    return errors.sum() >= _FEWEST_ERRORS and errors.mean() > _POOR_FRACTION * (1 - 1 / order)


def other_rate(
    samples: Array, values: Array, constellation: Constellation, sps: float
) -> str | None:
    """Advice, if the symbols are found far better at another number of samples a symbol."""

    def strength(rate: float) -> float:
        count = min(len(values), int(len(samples) / rate), _SEARCHED_SYMBOLS)
        found = _search(samples, values[:count], constellation, rate)
        return found.strength if found else 0.0

    ratio = len(samples) / len(values)
    rates = [*_USUAL_RATES, *[float(f"{ratio:.5g}")] * (1 < ratio <= 1000)]
    best = max(rates, key=strength)
    if strength(best) <= 2 * strength(sps):
        return None
    kind = "oversampled" if best > sps else "at another rate"
    return f"they seem {kind}, with {best:g} samples a symbol: give that as sps"


def cause_of_errors(samples: Array, values: Array, constellation: Constellation, sps: float) -> str:
    """The likeliest, for a poor model."""
    if advice := other_rate(samples, values, constellation, sps):
        return f"the samples do not suit sps {sps:g}: {advice}"
    if len(values) < 16 * constellation.order:
        return "there are too few pilots"
    quarter = len(values) // 4
    if quarter >= 256 and (first := _search(samples, values[:quarter], constellation, sps)):
        rest = samples[round(3 * quarter * sps) :]
        last = _search(rest, values[3 * quarter :], constellation, sps)
        if not last or abs(last.delay - first.delay) > 1.5:
            return (
                "the samples fall out of step with the symbols: the clock drifts, sps is not "
                "exact, or samples are lost"
            )
    carrier = ", the carrier wanders too fast" if np.iscomplexobj(samples) else ""
    return (
        f"the noise or the interference is too strong{carrier}, or the symbols are not numbered as "
        f"{constellation.name}'s points are"
    )


def _search(
    samples: Array, values: Array, constellation: Constellation, sps: float
) -> CoarseSync | None:
    head = samples[: int((len(values) + MARGIN) * sps)]
    return find_pilots(whole_grid(head, sps), values, constellation)
