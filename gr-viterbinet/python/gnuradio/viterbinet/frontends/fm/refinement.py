"""A closer look at a frame that failed: a longer trellis, and one fit to all of it."""

import numpy as np

from ...base.arrays import Array
from ...likelihoods.autoregressive import Autoregressive
from ...trellis.structure import Trellis
from .baseband import Baseband
from .expectation import HISTORY, Expectation
from .steps import DRIFT_SYMBOLS

_LONG = Trellis.of("bpsk", 6)
_STEPS = 4  # Of EM. Two lose frames to an FM receiver's clicks.
_CONTEXT = 48  # Symbols on each side of the frame, so that its ends are not the trellis's.


def refined_llrs(baseband: Baseband, times: Array, model: Autoregressive) -> Array:
    """Better LLRs for the symbols at the tracker's `times`, starting from its model."""
    period = (times[-1] - times[0]) / (len(times) - 1)
    before = times[0] + period * np.arange(-HISTORY - _CONTEXT, 0)
    after = times[-1] + period * np.arange(1, _CONTEXT + 1)
    samples = baseband.read(np.concatenate([before, times, after]))[0]
    fit = Expectation.of(model.with_taps(_LONG, np.append(model.taps, 0)), samples)
    for _ in range(_STEPS):
        baseline = fit.drift(2 * DRIFT_SYMBOLS)
        fit = Expectation.of(fit._replace(baseline=baseline).refit(), samples, baseline)
    return fit.llrs[_CONTEXT:-_CONTEXT]
