"""Soft decisions on a capture: what was probably sent, how surely, and the pilots that it gives."""

from typing import NamedTuple

import numpy as np

from ..adaptive.model import Model
from ..base.arrays import Array
from ..frontends.protocol import Capture
from ..likelihoods.detection import Detection
from ..likelihoods.protocol import Pilots, costs_of
from ..trellis.bcjr import posteriors, symbol_probabilities

_MAX_SOFT_BRANCHES = 1024  # Beyond this, BCJR takes too long for a retry.
_MIN_WEIGHT = 0.02  # Less likely branches would only slow the update.


class SoftDecisions(NamedTuple):
    symbols: Array
    probabilities: Array | None  # Shape (N, order). None where the trellis is too large for BCJR.
    errors: Array | None  # The probability that each symbol is wrong.
    ser: float  # What the model expects, or what the preamble shows if that is worse.
    mean_cost: float  # Minus the capture's log-likelihood, in nats a sample.
    pilots: Pilots  # The preamble's own branches, then every likely branch with its probability.

    def runners_up(self) -> Array:
        """Each symbol's second likeliest point. It needs `probabilities`."""
        assert self.probabilities is not None
        return np.argsort(self.probabilities, axis=1)[:, -2].astype(np.uint8)


def decide_softly(capture: Capture, model: Model) -> SoftDecisions:
    trellis, samples = model.trellis, capture.samples_for(model)
    known = capture.pilots(trellis, capture.preamble, model.delay)
    probabilities = errors = None
    if trellis.branches <= _MAX_SOFT_BRANCHES:
        branches, cost = posteriors(trellis, costs_of(model.likelihood, samples))
        probabilities = symbol_probabilities(trellis, branches)
        symbols = probabilities.argmax(axis=1).astype(np.uint8)
        errors = 1 - probabilities[np.arange(len(symbols)), symbols]
        branches[: len(capture.preamble)] = 0
        decided = likely_pilots(samples, branches)
    else:
        symbols = Detection(model.likelihood).run(samples)
        decided = Pilots.of(trellis, samples, symbols).select(slice(len(known.samples), None))
        cost = float(model.likelihood.pilot_costs(decided).sum()) / len(samples)
    mistakes = np.count_nonzero(symbols[: len(capture.preamble)] != capture.preamble)
    # A few of the preamble's symbols may be wrong by chance, whatever the error rate.
    ser = max(
        (mistakes - 4) / max(len(capture.preamble), 1), 0 if errors is None else errors.mean()
    )
    pilots = Pilots(*(np.concatenate(both) for both in zip(known, decided, strict=True)))
    return SoftDecisions(symbols, probabilities, errors, float(ser), cost, pilots)


def likely_pilots(samples: Array, branches: Array) -> Pilots:
    """Each sample with each of its likely branches, from probabilities of shape (N, branches)."""
    likely = np.flatnonzero(branches > _MIN_WEIGHT)
    rows, columns = np.divmod(likely, branches.shape[1])
    pilots = Pilots(samples[rows], columns, branches.take(likely).astype(np.float64))
    return pilots.select(np.isfinite(pilots.samples))
