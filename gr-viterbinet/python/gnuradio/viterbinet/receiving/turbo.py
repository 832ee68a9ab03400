"""Turbo equalization: the detector and the inner code's decoder trade extrinsic information.

See Douillard and others, European Trans. Telecommunications 6(5), 1995. Between rounds the
likelihood learns from the soft decisions, or the front end estimates its channel again.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..framing.convolutional import InnerCode, InnerDecoding
from ..frontends.protocol import Decisions
from ..likelihoods.protocol import costs_of
from ..trellis.bcjr import MIN_PRIOR, posteriors, symbol_probabilities
from .adaptation import adapted
from .attempt import Attempt
from .initialisation import with_full_first_tap
from .soft import likely_pilots

# A better attempt at the same frame, from the decisions of one that failed.
Refine = Callable[[Attempt, Decisions], Attempt | None]

MAX_ROUNDS = 16  # Twice as many gain under 0.05 dB.

# Two rounds that take less than this share off the decoder's expected errors have stalled. Less
# spends more rounds on lost frames, and more gives up on frames that are slow to take off.
_STALLED = 0.03


class Round(NamedTuple):
    attempt: Attempt  # With the model and the capture that it used.
    probabilities: Array  # The detector's, with the decoder's help: shape (symbols, order).
    decoding: InnerDecoding


def turbo_rounds(code: InnerCode, attempt: Attempt, refine: Refine | None) -> Iterator[Round]:
    """Each round in turn, until they stall. The next is only begun when it is asked for."""
    decoding: InnerDecoding | None = None
    errors: list[float] = []
    costs = _costs(attempt)
    for number in range(1, MAX_ROUNDS + 1):
        capture, trellis = attempt.capture, attempt.model.trellis
        priors = np.full((len(costs), trellis.order), 1 / trellis.order, np.float32)
        np.maximum((decoding or code).priors, MIN_PRIOR, out=priors[: code.length])
        branches = posteriors(trellis, costs, priors).branches
        probabilities = symbol_probabilities(trellis, branches)
        decoding = code.decode(probabilities / priors, decoding)
        yield Round(attempt, probabilities[: code.length], decoding)

        errors.append(1 - float(np.mean(decoding.priors**2)) * trellis.order)
        if number > 3 and errors[-1] > (1 - _STALLED) * errors[-3]:
            return
        better = None
        if capture.channel and refine and number % 2 == 0:  # It costs as much as a round.
            symbols = decoding.priors.argmax(axis=1).astype(np.uint8)
            better = refine(attempt, Decisions(symbols, errors[-1] / 2, decoding.priors))
        elif attempt.tracking == "soft" and not attempt.is_estimate_only:
            better = adapted(attempt, likely_pilots(capture.samples_for(attempt.model), branches))
        if better:
            attempt, costs = better, _costs(better)


def _costs(attempt: Attempt) -> Array:
    capture, trellis = attempt.capture, attempt.model.trellis
    model = with_full_first_tap(attempt.model, capture)
    costs = costs_of(model.likelihood, capture.samples_for(model))
    powers = abs(trellis.constellation.points) ** 2
    if capture.channel and np.ptp(powers) > 1e-6:
        # Behind an MMSE filter the costs hold a Gaussian prior on the symbols. Take it out.
        axes = 1 + np.iscomplexobj(capture.samples)
        prior = axes / 2 * powers / trellis.constellation.power
        costs -= prior.repeat(trellis.states).astype(np.float32)
    return costs
