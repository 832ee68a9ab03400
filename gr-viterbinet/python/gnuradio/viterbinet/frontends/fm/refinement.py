"""A closer look at a frame that failed: a longer trellis, and one fit to all of it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...likelihoods.autoregressive import Autoregressive
from ...trellis.structure import Trellis
from .baseband import Baseband
from .clock import timing_errors
from .expectation import HISTORY, Expectation, NullHypothesis, local_mean
from .steps import DRIFT_SYMBOLS

_LONG = Trellis.of("bpsk", 6)
_STEPS = 2  # Of EM, in each refinement.
_CONTEXT = 48  # Symbols on each side of the frame, so that its ends are not the trellis's.
_TIMING_SYMBOLS = 384  # The timing is smoothed over so many. Fewer would follow the noise.
_LATER, _EARLIER = 3, 24  # Symbols whose interference is cancelled, around the newest.


class Refinement:
    """Starts from the tracker's model and symbol times."""

    def __init__(self, baseband: Baseband, times: Array, model: Autoregressive) -> None:
        period, count = (times[-1] - times[0]) / (len(times) - 1), HISTORY + _CONTEXT
        before, after = np.arange(-count, 0), np.arange(1, _CONTEXT + 1)
        self._times = np.concatenate(
            [times[0] + period * before, times, times[-1] + period * after]
        )
        longer = model.with_taps(_LONG, np.append(model.taps, 0))
        self._baseband, self._fit = baseband, Expectation.of(longer, baseband.read(self._times)[0])

    def improve(self) -> Array:
        """Better LLRs for the same symbols, each time that it is called."""
        fit = self._fit
        for _ in range(_STEPS):
            self._times = self._times + _delays(fit, self._baseband.read(self._times)[1])
            baseline = _far_interference(fit) + fit.drift(2 * DRIFT_SYMBOLS)
            samples = self._baseband.read(self._times)[0]
            model = fit._replace(samples=samples, baseline=baseline).refit()
            self._fit = fit = Expectation.of(model, samples, baseline)
        return fit.llrs[_CONTEXT:-_CONTEXT]


def _delays(fit: Expectation, slopes: Array) -> Array:
    errors = timing_errors(fit, NullHypothesis.of(fit.samples), slopes)
    gradient, curvature = (local_mean(each, _TIMING_SYMBOLS) for each in errors)
    steps = gradient / (np.abs(curvature) + 0.2 * curvature.mean() + 1e-9)
    return np.pad(local_mean(steps, _TIMING_SYMBOLS // 2).clip(-0.2, 0.2), (HISTORY, 0), "edge")


def _far_interference(fit: Expectation) -> Array:
    """What symbols beyond the trellis's memory explain of the errors: late echoes, and droop."""
    soft = np.pad(np.tanh(fit.llrs / 2), (_EARLIER, _LATER))
    ages = _EARLIER - np.arange(_EARLIER + _LATER + 1)
    symbols = sliding_window_view(soft, len(ages))[:, (ages < 0) | (ages >= _LONG.memory)]
    weighted = symbols * fit.weights[:, None]
    normal = weighted.T @ symbols + np.eye(symbols.shape[1])
    taps = np.linalg.solve(normal, weighted.T @ fit.errors)
    # A tap that is mostly the fit's own noise would add more error than it takes away.
    taps *= np.maximum(1 - 3 / normal.diagonal() / (taps**2 + 1e-60), 0)
    return np.asarray(symbols @ (fit.model.noise * taps))
