"""Fitting the model afresh as verified frames add data: when to, and from which frames."""

from collections import deque

import numpy as np

from ..adaptive.model import Model
from ..base.arrays import Array, variance_of
from ..frontends.protocol import Capture
from ..likelihoods import robust
from ..likelihoods.kinds import Fitter
from ..likelihoods.parametric import linear_design
from ..likelihoods.protocol import Pilots
from .acquisition import find_trellis, line_up, mean_cost
from .attempt import Attempt

_HISTORY_SYMBOLS = 8000  # More gain under 1% in SER, and slow each fit.
_SAME_CHANNEL_NATS = 0.05  # A sample. An older frame that fits worse than this is left out.
# The longest waits between fits, which then take under a tenth of a receiver's time.
_CHEAP_FRAMES, _RARE_FRAMES = 128, 4096


class RecentFrames:
    """The last few verified frames."""

    def __init__(self) -> None:
        self._frames: deque[tuple[Capture, Array]] = deque()

    def add(self, capture: Capture, labels: Array) -> None:
        self._frames.append((capture, labels))
        if len(self._frames) * len(labels) > _HISTORY_SYMBOLS:
            self._frames.popleft()

    def fit(self, fit: Fitter, attempt: Attempt, current: Model, labels: Array) -> Model:
        """Fit to this frame, and to the recent ones that came through the same channel."""
        capture, found = attempt.capture, None
        if len(capture.preamble):
            found = find_trellis(capture, current.trellis.constellation, attempt.memory, labels)
        trellis, delay = found or (current.trellis, current.delay)
        limit = mean_cost(capture, current, labels) + _SAME_CHANNEL_NATS
        parts = []
        for older, symbols in self._frames:
            model = line_up(older, current)
            if mean_cost(older, model, symbols) < limit:
                parts.append(older.pilots(trellis, symbols, model.delay + delay - current.delay))
        parts.append(capture.pilots(trellis, labels, delay))
        pilots = Pilots(*(np.concatenate(same) for same in zip(*parts, strict=True)))
        return Model(fit(trellis, pilots), current.sample_type, delay)


class Schedule:
    """Often at first, and later so rarely that it costs little. It counts verified frames."""

    def __init__(self) -> None:
        self._wait = self._interval = 3
        self._wait_after_change = 0

    def is_due(self) -> bool:
        self._wait -= 1
        return self._wait < 0

    def restart(self, cheap: bool, gained: bool) -> None:
        """After a fit. A costly one that has gained nothing is not soon repeated."""
        self._wait = self._interval if cheap or gained else max(self._interval, _RARE_FRAMES)
        self._interval = min(8 * self._interval, _CHEAP_FRAMES if cheap else _RARE_FRAMES)
        if cheap:
            self._wait_after_change = 0

    def postpone(self) -> None:
        """This frame would not do. Try the next, unless none has done for a while."""
        if self._wait < -3:
            self._wait = 16

    def hurry(self) -> None:
        """The channel has changed. If it keeps changing, costly fits are still spaced out."""
        self._wait = min(self._wait, self._wait_after_change)
        self._wait_after_change = min(2 * self._wait_after_change + 1, 64)


def is_steady(capture: Capture, model: Model, labels: Array) -> bool:
    """Whether the frame's two ends show one channel. A fit would take a change for odd noise."""
    pilots = capture.pilots(model.trellis, labels, model.delay)
    design = linear_design(model.trellis)
    count = len(pilots.samples) // 6
    if count < 8 * design.shape[1]:
        return True
    ends = (pilots.select(slice(count)), pilots.select(slice(-count, None)))
    (first, first_noise), (last, last_noise) = (
        robust.regress(design[end.branches], end.samples) for end in ends
    )
    quieter, louder = sorted([first_noise, last_noise])
    change = variance_of(design @ (first - last))
    return louder < 3 * quieter and change < (0.3 + 8 * design.shape[1] / count) * louder
