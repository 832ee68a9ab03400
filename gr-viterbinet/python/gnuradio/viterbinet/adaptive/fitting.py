"""From conditioned samples and their symbols to a model."""

import math
from functools import cache

import numpy as np

from ..base.arrays import Array, as_samples
from ..dsp.buffer import SampleBuffer
from ..likelihoods.kinds import Fitter
from ..likelihoods.linear import Linear
from ..likelihoods.parametric import Parametric
from ..likelihoods.protocol import Pilots
from ..trellis.structure import Trellis
from .core import step
from .design import MAX_TABULATED, Loaded, load, loops_of
from .least_squares import Regression, Shape
from .model import Model
from .stages import Feedback, Prefilter, Stages, Synchronization

# A likelihood whose memory is not given leaves this part of the response's energy to the feedback,
# and more if it would otherwise have fewer symbols than this to learn each branch from.
_BEYOND_MEMORY, _SYMBOLS_A_BRANCH = 0.01, 16


def model_of(
    regression: Regression,
    shape: Shape,
    settings: Synchronization,
    survivors: int = 1,
    fit: Fitter = Linear.fit,
    memory: int | None = None,
) -> Model:
    """The model of this shape.

    The likelihood is fitted last, to what the feedback leaves of the prefilter's output.
    """
    (prefilter, echoes, table), errors = regression.fit(shape), regression.errors(shape)
    constellation = regression.constellation
    sample_type, axes = ("complex", 2) if np.iscomplexobj(errors) else ("float", 1)
    most = min(MAX_TABULATED[axes], regression.is_used.sum() / _SYMBOLS_A_BRANCH)
    trellis = Trellis.of(constellation, memory or _memory_for(echoes, constellation.order, most))
    target = np.pad(echoes, (1, trellis.memory), constant_values=(1, 0))[: trellis.memory]
    echoes[: trellis.memory - 1] = 0
    centred = np.nan_to_num(regression.centred)
    samples = errors + np.convolve(centred, target)[: len(errors)]
    samples[~regression.is_known | regression.is_spoilt] = np.nan
    pilots = Pilots.of(trellis, as_samples(samples), regression.symbols)
    likelihood = fit(trellis, pilots)
    if isinstance(likelihood, Parametric):
        errors = pilots.samples - likelihood.means[pilots.branches]
    powers = abs(errors[np.isfinite(errors)] - np.nanmedian(errors.real)) ** 2
    variance = float(powers.clip(max=25 * np.quantile(powers, 0.68)).mean())
    stages = Stages(prefilter, target, variance, Feedback(echoes, survivors, table, shape.lead))
    return Model(likelihood, sample_type, synchronization=settings, stages=stages)


def _memory_for(echoes: Array, order: int, most_branches: float) -> int:
    """The longest that the response calls for, with one more symbol for a nonlinearity."""
    energies = np.cumsum(np.append(1, abs(echoes) ** 2))
    needed = 2 + int(np.argmax(energies >= (1 - _BEYOND_MEMORY) * energies[-1]))
    return min(needed, max(int(math.log(most_branches + 0.5, order)), 1))


def conditioned(samples: SampleBuffer, settings: Synchronization, count: int) -> Array:
    """`count` symbols' samples at these settings, with no loop running: shape (count, rate)."""
    design, state = _pass_through(settings.rate, len(samples.samples))[:2]
    design = design._replace(limit=min(settings.limit, 1e9))
    block = step(samples, count, design, state._replace(loops=loops_of(settings)), adapt=False)
    found = block.conditioned[block.own]
    return found if design.axes == 2 else found.real


@cache
def _pass_through(rate: int, axes: int) -> Loaded:
    """The cheapest model, for when only the core's conditioning is wanted."""
    ones = np.ones(1, complex if axes == 2 else float)
    likelihood = Linear(Trellis.of("bpsk", 1), np.append(0, ones), 1.0)
    stages = Stages(Prefilter(rate, 0, ones), ones, 1.0)
    loaded = load(
        Model(likelihood, ("float", "complex")[axes - 1], 0, None, Synchronization(rate), stages)
    )
    assert loaded
    return loaded
