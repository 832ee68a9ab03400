"""Judging versions of a capture by the equalizer that each allows, and the limiter's level."""

from collections.abc import Callable

import numpy as np

from ...adaptive.least_squares import Shape
from ...base.arrays import Array
from ...base.constellation import Constellation
from .equalizer import MmseEqualizer, Run

WILD = 20.0  # Over a limiter's level: what is left of an impulse still stands out at this size.

# The limiter's levels, over the magnitude that nine samples in ten keep within. The first, which
# is always there, leaves all but wild samples alone.
_LIMITS = (5.0, 1.6, 1.1, 0.7, 0.4)
_MOST_PILOTS = 20_000  # More would not change a choice.
_REACHES, _ECHOES = (2, 5, 12, 24), 3  # Of the equalizer that judges, in symbols.


class Judge:
    """For samples with no DC, at `sps` a symbol, whose first symbols are `pilots`."""

    def __init__(self, constellation: Constellation, sps: int, pilots: Array) -> None:
        self._constellation, self._sps, self.pilots = constellation, sps, pilots[:_MOST_PILOTS]
        self._reaches = [one for one in _REACHES if one <= max(len(pilots) / (32 * sps), 2)]

    def fit(self, samples: Array) -> tuple[MmseEqualizer, float]:
        """An equalizer of middling size, and its mean square error on held-out pilots."""
        shapes = [Shape(one, one, _ECHOES, np.iscomplexobj(samples)) for one in self._reaches]
        run = Run(samples, self.pilots)
        regression = run.regression(self._constellation, self._sps, shapes[-1])
        shape = min(shapes, key=regression.held_out_error)
        searches = self._constellation.order <= 4  # MLSE, where it costs little.
        return MmseEqualizer.fit(regression, shape, searches), regression.held_out_error(shape)

    def misfit(self, samples: Array) -> float:
        """That error, plus the one against its own decisions over all the samples."""
        equalizer, held_out = self.fit(samples)
        filtered = equalizer.filter(samples, 0, len(samples) // self._sps)
        errors = filtered - equalizer.expected(equalizer.decide(filtered))
        return held_out + np.mean(abs(errors) ** 2)

    def best_limit(
        self, samples: Array, then: Callable[[Array], Array] = np.asarray
    ) -> tuple[float, bool]:
        """The limiter's level, and whether it clips the signal too. `then` follows the limiter.

        Errors decide: a limiter can lessen the mean square error, and add to them.
        """
        scale, counts = np.quantile(abs(samples[samples != 0]), 0.9), []
        for limit in _LIMITS:
            clipped = then(limited(samples, scale * limit))
            equalizer = self.fit(clipped)[0]
            symbols = equalizer.decide(equalizer.filter(clipped, 0, len(self.pilots)))
            counts.append(np.count_nonzero(symbols != self.pilots))
        needed = bool(min(counts) < counts[0] - 2 * counts[0] ** 0.5)
        return scale * _LIMITS[np.argmin(counts) if needed else 0], needed


def limited(samples: Array, limit: float) -> Array:
    """With no magnitude over `limit`, and the same phases."""
    return samples / np.maximum(abs(samples) / limit, 1)
