"""Error counts, and their confidence intervals."""

from collections.abc import Iterable
from typing import NamedTuple

from scipy import stats

from ..base.arrays import Array

_TAIL = 0.025  # On each side of a 95% interval.


class Score(NamedTuple):
    """One point of one curve."""

    curve: str
    x: float
    value: float
    errors: int = 0
    trials: int = 0  # Zero for a value that is no error rate.
    burst: float = 1.0  # How many errors count as one independent event.

    @classmethod
    def of(cls, curve: str, x: float, counts: Array, trials: int, burst: float = 1.0) -> "Score":
        """From the errors in each stretch of the test.

        Args:
            curve: The curve's name.
            x: The place on it.
            counts: Shape (channels, stretches). Their scatter shows how errors cluster.
            trials: In all the stretches together.
            burst: The least clustering to assume.
        """
        errors = int(counts.sum())
        scatter = float(counts.var(axis=1).sum()) * counts.shape[1]
        return cls(curve, x, errors / trials, errors, trials, max(scatter / max(errors, 1), burst))

    def interval(self) -> tuple[float, float]:
        """Clopper and Pearson's 95% interval, on bursts: a trellis errs several symbols at once."""
        events, others = self.errors / self.burst, (self.trials - self.errors) / self.burst
        low = stats.beta.ppf(_TAIL, events, others + 1) if events else 0.0
        high = stats.beta.ppf(1 - _TAIL, events + 1, others) if others else 1.0
        return float(low), float(high)


def by_curve(scores: Iterable[Score]) -> dict[str, list[Score]]:
    """Curves in the order of their first scores, each sorted by x."""
    curves: dict[str, list[Score]] = {}
    for score in scores:
        curves.setdefault(score.curve, []).append(score)
    return {name: sorted(curve) for name, curve in curves.items()}
