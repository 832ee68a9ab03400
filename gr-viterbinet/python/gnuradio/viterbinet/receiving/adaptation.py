"""Adapting a model to a capture that failed, by EM on the capture's own soft decisions.

This is the Baum-Welch algorithm, as in Kaleh and Vallet, IEEE Trans. Communications 42(7), 1994.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..likelihoods.linear import Linear
from ..likelihoods.protocol import Pilots
from . import acquisition
from .attempt import Attempt
from .soft import SoftDecisions, decide_softly

Tried = tuple[Attempt, SoftDecisions]

_ROUNDS = 6  # From each starting model. EM has as good as always settled by then.
_SETTLED_NATS = 2e-3  # A sample. A round that gains less is the last.
_HOPELESS_SER = 0.25  # Beyond this, decisions teach more wrong than right.
_LEARNING_RATE = 0.002  # The classifier's, as in the paper.
# A model fitted to the preamble flatters itself on it by about this much, in nats.
_RESCALED_HANDICAP, _INITIAL_HANDICAP = 4, 12
# Nats a sample. An initial estimate must be this much better, as it knows little of the noise.
_INITIAL_MARGIN = 0.02


class Adaptation:
    def __init__(self, first: Attempt) -> None:
        self._first = replace(first, is_adapted=True)
        self._tried: list[Tried] = []

    def attempts(self) -> Iterator[Tried]:
        """Each model in turn with its decisions, the likeliest first."""
        for start in self._starts():
            for tried in _rounds(start):
                self._tried.append(tried)
                yield tried

    def best(self) -> Tried:
        """Of those so far, the one that explains the capture best."""
        return min(self._tried, key=_misfit)

    def _starts(self) -> Iterator[Attempt]:
        first = self._first
        capture, constellation = first.capture, first.model.trellis.constellation
        preamble = capture.preamble
        yield from starting_points(first)

        # The whole frame shows what a preamble is too short for: weak taps and rare impulses.
        best, soft = self.best()
        may_lack_something = best.is_initial or isinstance(best.model.likelihood, Linear)
        if len(preamble) and may_lack_something and soft.ser < _HOPELESS_SER:
            symbols = np.concatenate([preamble, soft.symbols[len(preamble) :]])
            if initial := acquisition.initial_model(capture, constellation, first.memory, symbols):
                yield replace(first, model=initial, is_initial=True)


def starting_points(first: Attempt) -> list[Attempt]:
    """The model that explains the preamble best, and then `first` if that is another.

    The rivals are the current model under a new gain, and an estimate from the preamble alone.
    """
    capture, preamble = first.capture, first.capture.preamble
    if first.is_initial or not len(preamble):
        return [first]
    rescaled = acquisition.rescale(capture, first.model)
    initial = acquisition.initial_model(capture, first.model.trellis.constellation, first.memory)
    rivals = ((first.model, 0), (rescaled, _RESCALED_HANDICAP), (initial, _INITIAL_HANDICAP))
    best, _ = min(
        ((model, handicap) for model, handicap in rivals if model),
        key=lambda one: acquisition.mean_cost(capture, one[0], preamble) * len(preamble) + one[1],
    )
    if best is first.model:
        return [first]
    # The preamble may have been the odd part of the frame, so the current model gets its turn.
    return [replace(first, model=best, is_initial=best is initial, is_adapted=True), first]


def adapted(attempt: Attempt, pilots: Pilots) -> Attempt:
    """One step of EM."""
    model = replace(
        attempt.model, likelihood=attempt.model.likelihood.update(pilots, _LEARNING_RATE)
    )
    return replace(attempt, model=model, is_adapted=True)


def _rounds(attempt: Attempt) -> Iterator[Tried]:
    """Decide, learn and decide again, until the fit stops improving."""
    cost = np.inf
    for _ in range(_ROUNDS):
        soft = decide_softly(attempt.capture, attempt.model)
        yield attempt, soft
        settled = not soft.mean_cost < cost - _SETTLED_NATS
        if settled or soft.ser > _HOPELESS_SER or len(soft.pilots.samples) < len(soft.symbols) // 2:
            return
        cost = soft.mean_cost
        attempt = adapted(attempt, soft.pilots)


def _misfit(tried: Tried) -> tuple[bool, float]:
    attempt, soft = tried
    return soft.ser > _HOPELESS_SER, soft.mean_cost + _INITIAL_MARGIN * attempt.is_initial
