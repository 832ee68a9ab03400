"""Learning from each frame's outcome: the paper's Algorithm 2, and the softer default."""

from dataclasses import replace

import numpy as np

from ..adaptive.model import Model
from ..base.arrays import Array
from ..base.errors import number
from ..frontends.protocol import MARGIN, Capture
from ..likelihoods.kinds import LikelihoodChoice, fitter
from ..likelihoods.linear import Linear
from ..likelihoods.protocol import Pilots
from .acquisition import line_up, mean_cost
from .attempt import Attempt, Outcome
from .refitting import RecentFrames, Schedule, is_steady

_THRESHOLDS = {"soft": 0.08, "paper": 0.02, "off": 0.02}
_SIMPLIFY_FRAMES = 16
_TIE_NATS = 0.01  # A sample. Two fits of one kind differ by about this much by chance.
_WORTHWHILE_NATS = 0.004  # A sample: about 3% in SER.
_NEGLIGIBLE_SER = 1e-3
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
        self._fit, self._is_auto = fitter(likelihood), likelihood == "auto"
        self.set_threshold(threshold)
        self.set_learning_rate(learning_rate)
        self._verified: Model | None = None  # Kept while `model` rests on unverified frames.
        self._unverified_run = self._since_simplified = 0
        self._is_initial = False
        self._history = RecentFrames()
        self._schedule = Schedule()

    def set_threshold(self, threshold: float | None) -> None:
        self._threshold = None if threshold is None else number("threshold", threshold, 0, 1)

    def set_learning_rate(self, learning_rate: float) -> None:
        self._learning_rate = number("learning_rate", learning_rate, 1e-9, 1)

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
        if outcome.rounds and self._threshold is None:  # An inner code corrects far more.
            threshold = 1
        labels = outcome.labels if outcome.ser < threshold else None
        if self.model is None and not (attempt.is_initial or attempt.capture.model):
            before = self.model = attempt.model  # The loop started from a stored model.
        if attempt.capture.model:  # A blind front end lines its model up, and follows the channel.
            updated = None if labels is None else self._update(attempt.model, outcome.pilots)
            self.model = updated or self.model
        elif attempt.tracking != "soft":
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
                self.model = self._history.fit(self._fit, attempt, attempt.model, labels)
        elif attempt.tracking == "paper":
            labels = capture.preamble if labels is None else labels
            start = _lined_up(attempt, self.model)
            self.model = self._update(start, _pilots(capture, start, labels)) or self.model

    def _learn_verified(self, outcome: Outcome, labels: Array) -> None:
        attempt, capture = outcome.attempt, outcome.attempt.capture
        self.model = (
            attempt.model if attempt.is_estimate_only else self._best_update(outcome, labels)
        )
        if attempt.is_initial and attempt.is_estimate_only:
            self._note_initial_estimate()
        self._verified, self._unverified_run = None, 0
        is_linear = isinstance(self.model.likelihood, Linear)
        if self._schedule.is_due():
            # Trying a density takes seconds, and could gain nothing on frames like this one.
            if self._is_auto and is_linear and outcome.ser < _NEGLIGIBLE_SER:
                self._schedule.postpone()
            else:
                self._choose_again(attempt, self.model, labels)
        elif self._is_auto and not is_linear:
            self._since_simplified = (self._since_simplified + 1) % _SIMPLIFY_FRAMES
            if not self._since_simplified:
                self._simplify(capture, self.model, labels)
        self._history.add(capture, labels)

    def _best_update(self, outcome: Outcome, labels: Array) -> Model:
        """Oldest first: a newer model has to be better, or what it learned is undone."""
        attempt, capture = outcome.attempt, outcome.attempt.capture
        known = [_lined_up(attempt, model) for model in (self._verified, self.model) if model]
        updated = []
        for start in [*known, attempt.model] if attempt.is_adapted or not known else known:
            pilots = outcome.pilots if start is attempt.model else _pilots(capture, start, labels)
            updated.append(self._update(start, pilots) or start)
        choice = 0
        if len(updated) > 1:
            costs = np.array([mean_cost(capture, model, labels) for model in updated])
            choice = int(np.argmax(costs <= costs.min() + _TIE_NATS))
        if choice == len(known) and attempt.is_initial:
            self._note_initial_estimate()
        return updated[choice]

    def _learn_unverified(self, attempt: Attempt, decisions: Array) -> None:
        """The retry has already adapted the model to this frame. Take that, on trial."""
        if not self._unverified_run:
            self._verified = self.model
        if attempt.is_initial:
            self._note_initial_estimate()
        self.model = attempt.model
        self._unverified_run += 1
        # Where no frame verifies, the model's kind may be why. Good decisions then have to do.
        if self._unverified_run in (4, 32) or self._unverified_run % 1024 == 0:
            self._choose_again(attempt, self.model, decisions)

    def _note_initial_estimate(self) -> None:
        self._is_initial = True
        self._schedule.hurry()

    def _update(self, model: Model, pilots: Pilots) -> Model | None:
        if len(pilots.samples) < _MIN_PILOTS:
            return None
        return replace(model, likelihood=model.likelihood.update(pilots, self._learning_rate))

    def _choose_again(self, attempt: Attempt, current: Model, labels: Array) -> None:
        # An initial estimate gives way to the kind that was asked for, however the channel moves.
        may_wait = self._is_auto or not self._is_initial
        if may_wait and not is_steady(attempt.capture, current, labels):
            self._schedule.postpone()
            return
        fresh = self._history.fit(self._fit, attempt, current, labels)
        costs = [mean_cost(attempt.capture, model, labels) for model in (fresh, current)]
        gained = self._is_initial or costs[0] < costs[1] - _WORTHWHILE_NATS
        if self._is_initial or costs[0] < costs[1] + _TIE_NATS:
            self.model, self._is_initial = fresh, False
        self._schedule.restart(isinstance(fresh.likelihood, Linear), gained)

    def _simplify(self, capture: Capture, current: Model, labels: Array) -> None:
        """Go back to the linear model, which is the fastest, once it is as good."""
        pilots = capture.pilots(current.trellis, labels, current.delay)
        linear = replace(current, likelihood=Linear.fit(current.trellis, pilots))
        if mean_cost(capture, linear, labels) < mean_cost(capture, current, labels):
            self.model, self._is_initial = linear, False


def _pilots(capture: Capture, model: Model, labels: Array) -> Pilots:
    return capture.pilots(model.trellis, labels, model.delay)


def _lined_up(attempt: Attempt, model: Model) -> Model:
    already = model.likelihood is attempt.model.likelihood
    return attempt.model if already else line_up(attempt.capture, model)
