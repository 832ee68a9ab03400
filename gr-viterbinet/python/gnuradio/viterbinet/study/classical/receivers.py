"""Every classical detector on one labelled capture."""

from ...base.arrays import Array
from ...base.constellation import Constellation, ConstellationLike
from .conditioning import Timing, condition
from .design import Run
from .selection import Baseline, Selection


class Classical:
    """Trains on a capture's first symbols, and detects all of it.

    Args:
        samples: The whole capture, real or complex: shape (N,).
        pilots: The constellation indices of its first symbols.
        constellation: What they stand for.
        sps: Samples a symbol.
    """

    def __init__(
        self,
        samples: Array,
        pilots: Array,
        constellation: ConstellationLike,
        sps: float = 1,
    ) -> None:
        alphabet = Constellation.of(constellation)
        self.timing = Timing.of(samples, pilots, alphabet, sps)
        self.conditioned = condition(samples, pilots, alphabet, sps, self.timing)
        run = Run(self.conditioned.samples, pilots)
        self._selection = Selection(alphabet, self.conditioned.sps, run)
        self._baselines: dict[str, Baseline] = {}

    def baseline(self, kind: str) -> Baseline:
        """One of `selection.KINDS`, trained."""
        if kind not in self._baselines:
            self._baselines[kind] = self._selection.train(kind)
        return self._baselines[kind]

    def detect(self, kind: str, count: int) -> Array:
        """The capture's first `count` symbols, the pilots among them."""
        return self.baseline(kind).detect(self.conditioned.samples, 0, count)
