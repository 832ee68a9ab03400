"""What a band holds when our signal is not there: a shaped floor, spurs, other people's signals.

Searching all of that for preambles all the time would take longer than the samples last.
"""

import math

import numpy as np

from ...base.arrays import Array

# Standard deviations by which a level rises if a signal has begun. Lower wastes searches on noise;
# higher loses coded frames at -2 dB.
_RISE = 4.0
_FALL = 4.0  # Standard deviations. A level that falls by more is followed at once.
_DUTY = 16  # All of it is searched in one hop of so many, in case it was ours after all.


class Background:
    """The running mean of each frequency's level, as a logarithm.

    Args:
        deviation: That of a level from hop to hop, in noise.
        patience: The hops that a signal may last with no frame, and still be searched in each.
    """

    def __init__(self, deviation: float, patience: int) -> None:
        self._deviation, self._patience = deviation, patience
        self._levels: Array | float = 0.0
        self._hops = 0

    def forget(self) -> None:
        self._hops = 0

    def news(self, levels: Array, hop: int, learns: bool) -> Array:
        """Which of a hop's levels are worth a search. With `learns`, they join the mean."""
        rises = levels - self._levels
        rises -= np.sort(rises)[len(rises) // 2]  # The gain may have changed.
        # An irrational step cannot fall in with the frames' period.
        is_due = self._hops < self._patience or hop * (math.sqrt(5) - 1) / 2 % 1 < 1 / _DUTY
        if learns:
            self._hops += 1
            step = 1 / min(self._hops, self._patience)
            self._levels += rises * np.where(rises < -_FALL * self._deviation, 1, step)
        return np.asarray(rises > (-np.inf if is_due else _RISE * self._deviation))
