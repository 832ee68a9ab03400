"""Learning from each frame's outcome: the paper's Algorithm 2, and the softer default."""

from collections import deque
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import number
from ..likelihoods.kinds import LikelihoodChoice, fitter
from ..likelihoods.linear import Linear
from ..likelihoods.model import Model
from ..likelihoods.protocol import Pilots
from .acquisition import find_trellis, line_up, mean_cost
from .capture import MARGIN, Attempt, Capture, Outcome

_THRESHOLDS = {"soft": 0.08, "paper": 0.02, "off": 0.02}
_HISTORY_SYMBOLS = 8000
_SAME_CHANNEL_NATS = 0.05  # A sample. An older frame that fits worse than this is left out.
_TIE_NATS = 0.01
_MIN_PILOTS = 32


class Trainer:
    """Keeps the current model. `learn` replaces it and never changes it, so threads may read it.

    Args:
        model: The model to start from, or None to fit one to the first verified frame.
        likelihood: What to fit, as for `train`.
        threshold: A frame teaches only if its estimated SER is below this. None is 0.02 for the
            paper's tracking, and 0.08 for soft tracking.
        learning_rate: The classifier's, for retraining.
    """

    def __init__(
        self,
        model: Model | None = None,
        likelihood: LikelihoodChoice = "auto",
        threshold: float | None = None,
        learning_rate: float = 0.002,
    ) -> None:
        self.model = self._initial = model
        self._fit = fitter(likelihood)
        self._threshold = None if threshold is None else number("threshold", threshold, 0, 1)
        self._learning_rate = number("learning_rate", learning_rate, 1e-9, 1)
        self._verified: Model | None = None  # Kept while `model` rests on unverified frames.
        self._unverified_run = 0
        self._is_sketch = False
        self._history: deque[tuple[Capture, Array]] = deque()
        self._schedule = _Schedule()

    @property
    def stored_model(self) -> Model | None:
        """`model` for use outside the loop: its delay lines symbols up with the strongest tap."""
        if self.model is None or self.model is self._initial:
            return self.model
        return replace(self.model, delay=self.model.delay - MARGIN)

    def learn(self, outcome: Outcome) -> bool:
        """Whether the model changed."""
        attempt, before = outcome.attempt, self.model
        threshold = _THRESHOLDS[attempt.tracking] if self._threshold is None else self._threshold
        labels = outcome.labels if outcome.ser < threshold else None
        if self.model is None and not attempt.is_sketch:  # The loop started from a stored model.
            before = self.model = attempt.model
        if attempt.tracking != "soft":
            self._learn_as_published(attempt, labels)
        elif labels is not None and outcome.frame:
            self._learn_verified(outcome, labels)
        elif labels is not None:
            self._learn_unverified(attempt, labels)
        return self.model is not before

    def _learn_as_published(self, attempt: Attempt, labels: Array | None) -> None:
        capture = attempt.capture
        if self.model is None:
            if labels is not None:
                self.model = self._fit_afresh(attempt, attempt.model, labels)
        elif attempt.tracking == "paper":
            labels = capture.preamble if labels is None else labels
            self.model = self._update(capture, line_up(capture, self.model), labels) or self.model

    def _learn_verified(self, outcome: Outcome, labels: Array) -> None:
        attempt, capture = outcome.attempt, outcome.attempt.capture
        # Oldest first: a newer model has to be better, or what it learned is undone.
        known = [line_up(capture, model) for model in (self._verified, self.model) if model]
        starts = [*known, attempt.model] if outcome.retried or not known else known
        updated = [self._update(capture, start, labels) or start for start in starts]
        choice = 0
        if len(updated) > 1:
            costs = np.array([mean_cost(capture, model, labels) for model in updated])
            choice = int(np.argmax(costs <= costs.min() + _TIE_NATS))
        if choice == len(known) and attempt.is_sketch:
            self._note_sketch()
        self._verified, self._unverified_run = None, 0
        self.model = updated[choice]
        if self._schedule.is_due():
            self._choose_again(attempt, self.model, labels)
        self._remember(capture, labels)

    def _learn_unverified(self, attempt: Attempt, decisions: Array) -> None:
        """The retry has already adapted the model to this frame. Take that, on trial."""
        if not self._unverified_run:
            self._verified = self.model
        if attempt.is_sketch:
            self._note_sketch()
        self.model = attempt.model
        self._unverified_run += 1
        # Where no frame verifies, the model's kind may be why. Good guesses then have to do.
        if self._unverified_run in (4, 32) or self._unverified_run % 1024 == 0:
            self._choose_again(attempt, self.model, decisions)

    def _note_sketch(self) -> None:
        self._is_sketch = True
        self._schedule.hurry()

    def _update(self, capture: Capture, model: Model, labels: Array) -> Model | None:
        pilots = capture.pilots(model.trellis, labels, model.delay)
        if len(pilots.samples) < _MIN_PILOTS:
            return None
        return replace(model, likelihood=model.likelihood.update(pilots, self._learning_rate))

    def _choose_again(self, attempt: Attempt, current: Model, labels: Array) -> None:
        fresh = self._fit_afresh(attempt, current, labels)
        costs = [mean_cost(attempt.capture, model, labels) for model in (fresh, current)]
        if self._is_sketch or costs[0] < costs[1] + _TIE_NATS:
            self.model, self._is_sketch = fresh, False
        self._schedule.restart(cheap=isinstance(fresh.likelihood, Linear))

    def _fit_afresh(self, attempt: Attempt, current: Model, labels: Array) -> Model:
        """Fit to this frame, and to the recent ones that came through the same channel."""
        capture, found = attempt.capture, None
        if len(capture.preamble):
            found = find_trellis(capture, current.trellis.constellation, attempt.memory, labels)
        trellis, delay = found or (current.trellis, current.delay)
        limit = mean_cost(capture, current, labels) + _SAME_CHANNEL_NATS
        parts = []
        for older, symbols in self._history:
            model = line_up(older, current)
            if mean_cost(older, model, symbols) < limit:
                parts.append(older.pilots(trellis, symbols, model.delay + delay - current.delay))
        parts.append(capture.pilots(trellis, labels, delay))
        pilots = Pilots(*(np.concatenate(same) for same in zip(*parts, strict=True)))
        return Model(self._fit(trellis, pilots), current.sample_type, delay)

    def _remember(self, capture: Capture, labels: Array) -> None:
        self._history.append((capture, labels))
        if len(self._history) * len(labels) > _HISTORY_SYMBOLS:
            self._history.popleft()


class _Schedule:
    """When to fit afresh: often at first, and rarely enough later that it costs little."""

    def __init__(self) -> None:
        self._wait = self._interval = 3  # In verified frames.
        self._wait_after_change = 0

    def is_due(self) -> bool:
        self._wait -= 1
        return self._wait < 0

    def restart(self, cheap: bool) -> None:
        self._wait = self._interval
        self._interval = min(4 * self._interval, 128 if cheap else 2048)
        if cheap:
            self._wait_after_change = 0

    def hurry(self) -> None:
        """The channel has changed. If it keeps changing, costly fits are spaced out all the same."""
        self._wait = min(self._wait, self._wait_after_change)
        self._wait_after_change = min(2 * self._wait_after_change + 1, 64)
