"""What the streaming searches share: N inputs give N decisions, lined up with the symbols."""

from abc import ABC, abstractmethod

import numpy as np

from ..base.arrays import Array
from .structure import Trellis


def decision_depth(trellis: Trellis) -> int:
    """Symbols after which the survivors have as good as always merged.

    Less costs errors on channels with spectral nulls, and more only adds latency.
    """
    return max(64, 12 * trellis.memory)


class Search(ABC):
    """A streaming search. Its output never depends on how the input is cut into calls.

    Args:
        trellis: The trellis to search.
        delay: Symbol t first touches input t + `delay`. It is negative where later symbols
            interfere.
    """

    def __init__(self, trellis: Trellis, delay: int = 0) -> None:
        self.trellis = trellis
        self._delay = delay
        self._to_skip = max(delay, 0)
        self._to_lead = max(-delay, 0)
        self._owed = 0
        self._early: Array | None = None  # Decisions made before their own input has come.

    def push(self, inputs: Array) -> Array:
        """Take the next inputs, and return the decisions that have become final."""
        self._owed += len(inputs)
        if self._to_lead:
            inputs = np.concatenate([self._blank(self._to_lead), inputs])
            self._to_lead = 0
        return self._line_up(self._advance(inputs))

    def flush(self) -> Array:
        """End the stream, and return the remaining decisions."""
        beyond = self._advance(self._blank(max(self._delay, 0)))
        return self._line_up(np.concatenate([beyond, self._finish()]))

    def run(self, inputs: Array) -> Array:
        """Search a whole stream at once."""
        return np.concatenate([self.push(inputs), self.flush()])

    def _line_up(self, decisions: Array) -> Array:
        skipped = min(self._to_skip, len(decisions))
        self._to_skip -= skipped
        decisions = decisions[skipped:]
        if self._early is not None:
            decisions = np.concatenate([self._early, decisions])
        self._early = decisions[self._owed :] if len(decisions) > self._owed else None
        decisions = decisions[: self._owed]
        self._owed -= len(decisions)
        return decisions

    def _blank(self, count: int) -> Array:
        """Inputs that favour no branch."""
        return np.zeros((count, self.trellis.branches), np.float32)

    @abstractmethod
    def _advance(self, inputs: Array) -> Array:
        """Step through the inputs. Decision t is the newest symbol of the branch at input t."""

    @abstractmethod
    def _finish(self) -> Array:
        """The decisions that `_advance` still holds back."""
