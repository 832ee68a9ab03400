"""A stream of samples in, and every branch's cost for each symbol out."""

from collections.abc import Callable, Iterable, Iterator

from ..base.arrays import Array
from .model import Model
from .protocol import costs_of
from .tracking.tracker import Piece

_COSTS_AT_A_TIME = 1 << 17  # They stay in the processor's cache.


class CostStream:
    """One stream's costs under one model: `push` samples, then `flush`.

    Args:
        model: The model.
        adapt: Whether to follow drift.
        room: Gives the array, never empty, in which the next costs should be made.
    """

    def __init__(
        self, model: Model, adapt: bool = True, room: Callable[[], Array] | None = None
    ) -> None:
        self._room = room
        self.model, self.tracker = model, model.tracker(adapt)

    @property
    def adapt(self) -> bool:
        return self.tracker.adapt

    @adapt.setter
    def adapt(self, adapt: bool) -> None:
        self.tracker.adapt = adapt

    @property
    def misfit(self) -> str | None:
        return self.tracker.monitor.misfit

    def push(self, samples: Array) -> Iterator[Array]:
        """Float32, each of shape (symbols, branches)."""
        return self._costs(self.tracker.push(samples))

    def flush(self) -> Iterator[Array]:
        """The costs that were held back."""
        return self._costs(self.tracker.flush())

    def _costs(self, pieces: Iterable[Piece]) -> Iterator[Array]:
        for samples, fit in pieces:
            table, size = fit.table, _COSTS_AT_A_TIME // self.model.trellis.branches
            while len(samples):
                room = self._room() if self._room and table else None
                count = size if room is None else len(room)
                count = min(count, table.samples_at_a_time) if table else count
                part, samples = samples[:count], samples[count:]
                yield table.look_up(part, room) if table else costs_of(fit.metric, part)
