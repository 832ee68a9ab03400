"""Starting on a capture: line a model up with its preamble, or make one from the preamble."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..adaptive.model import Model
from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.jit import kernel
from ..frontends.protocol import MARGIN, Capture
from ..likelihoods import robust
from ..likelihoods.alignment import estimate_alignment
from ..likelihoods.density.model import Density
from ..likelihoods.parametric import Parametric
from ..likelihoods.protocol import Pilots
from ..trellis.structure import Trellis

MAX_CHOSEN_BRANCHES = 256  # A receiver goes beyond this only if it is given the memory.

_MIN_PILOTS = 24


def line_up(capture: Capture, model: Model) -> Model:
    """The model with the delay at which it best explains the preamble."""
    if not len(capture.preamble):
        return replace(model, delay=MARGIN)
    delays, branches = _delays(model), _known_branches(model.trellis, capture.preamble.tobytes())
    first = model.trellis.memory - 1
    samples, branches = _shifted(capture.samples, branches, delays[0] + first, len(delays))
    if not len(samples):
        return replace(model, delay=MARGIN)
    costs = model.likelihood.pilot_costs(Pilots(samples, branches, np.ones(len(samples))))
    costs = costs.astype(np.float32)  # Its logarithm is several times as fast.
    # On a log scale, one impulse cannot outvote the rest.
    scores = np.log1p(costs - costs.min()).reshape(len(delays), -1).sum(axis=1)
    delay = delays[scores.argmin()]
    return model if delay == model.delay else replace(model, delay=delay)


def rescale(capture: Capture, model: Model) -> Model | None:
    """The model under the gain, phase and offset that the preamble shows. Its shape is kept."""
    likelihood = model.likelihood
    if not isinstance(likelihood, Parametric):
        return None
    centred = likelihood.means - likelihood.means.mean()

    def match(delay: int) -> float:
        pilots = capture.pilots(model.trellis, capture.preamble, delay)
        if len(pilots.samples) < _MIN_PILOTS:
            return 0.0
        fenced = robust.fence(pilots.samples)
        return abs(np.vdot(centred[pilots.branches], fenced - fenced.mean()))

    best_match, delay = max((match(delay), delay) for delay in _delays(model))
    if best_match == 0:
        return None
    pilots = capture.pilots(model.trellis, capture.preamble, delay)
    design = np.column_stack(
        [np.ones(len(pilots.samples)), centred[pilots.branches] / centred.std()]
    )
    (middle, size), _ = robust.regress(design, pilots.samples)
    gain = size / centred.std()
    if gain == 0:
        return None
    rescaled = likelihood.rescale(gain, middle - gain * likelihood.means.mean())
    return replace(model, likelihood=rescaled, delay=delay)


def initial_model(
    capture: Capture, constellation: Constellation, memory: int | None, symbols: Array | None = None
) -> Model | None:
    """An initial channel estimate from this capture alone: from `symbols`, or the preamble."""
    symbols = capture.preamble if symbols is None else symbols
    found = find_trellis(capture, constellation, memory, symbols)
    if found is None:
        return None
    trellis, delay = found
    pilots = capture.pilots(trellis, symbols, delay)
    if len(pilots.samples) < _MIN_PILOTS:
        return None
    sample_type = "complex" if np.iscomplexobj(capture.samples) else "float"
    return Model(Density.fit_roughly(trellis, pilots), sample_type, delay)


def find_trellis(
    capture: Capture, constellation: Constellation, memory: int | None, symbols: Array
) -> tuple[Trellis, int] | None:
    """The trellis and the delay that the frame's first symbols show."""
    lags = range(MARGIN - 1, MARGIN + 2)
    found = estimate_alignment(
        constellation, capture.samples, symbols, memory, None, MAX_CHOSEN_BRANCHES, lags
    )
    return (Trellis(constellation, found[0]), found[1]) if found else None


def mean_cost(capture: Capture, model: Model, symbols: Array) -> float:
    """How badly a model explains the frame's first symbols, in nats a sample."""
    pilots = capture.pilots(model.trellis, symbols, model.delay)
    return float(model.likelihood.pilot_costs(pilots).mean()) if len(pilots.samples) else np.inf


@lru_cache(maxsize=16)
def _known_branches(trellis: Trellis, preamble: bytes) -> Array:
    return trellis.windows(np.frombuffer(preamble, np.uint8))


def _delays(model: Model) -> range:
    """The strongest tap may be any of the model's, or just outside them."""
    return range(max(MARGIN - model.trellis.memory - 1, 0), MARGIN + 2)


@kernel
def _shifted(samples: Array, branches: Array, first: int, shifts: int) -> tuple[Array, Array]:
    """Samples and labels for each shift in turn, less the labels that meet a NaN at some shift."""
    kept, count = np.empty(len(branches), np.int64), 0
    for label in range(len(branches)):
        valid = True
        for shift in range(shifts):
            valid &= np.isfinite(samples[first + label + shift])
        kept[count] = label
        count += valid
    picked, labels = np.empty(shifts * count, samples.dtype), np.empty(shifts * count, np.int64)
    for shift in range(shifts):
        for index in range(count):
            picked[shift * count + index] = samples[first + kept[index] + shift]
            labels[shift * count + index] = branches[kept[index]]
    return picked, labels
