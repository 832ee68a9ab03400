"""A closer look at a stretch that gave no frame."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from .acquisition import Lock
from .channel import Detection
from .clock import timing_errors
from .series import HISTORY, Gaussian, local_mean
from .tape import Tape
from .tracker import DRIFT_SYMBOLS

_ROUNDS, _STEPS = 2, 2
_TIMING_SYMBOLS = 384
_LATER, _EARLIER = 3, 24  # Symbols whose interference is cancelled, around the newest.


def polish(tape: Tape, times: Array, lock: Lock) -> Iterator[tuple[Array, Detection]]:
    """Better times and detections, from a longer trellis and a fit to the whole stretch."""
    times = np.concatenate([times[0] + lock.clock.period * np.arange(-HISTORY, 0), times])
    detection = lock.channel.padded(0, 1).detect(tape.read(times)[0])
    for _ in range(_ROUNDS):
        for _ in range(_STEPS):
            times = times + _delays(detection, tape.read(times)[1])
            baseline = _far_interference(detection) + detection.drift(2 * DRIFT_SYMBOLS)
            samples = tape.read(times)[0]
            channel = detection._replace(samples=samples, baseline=baseline).refit()
            detection = channel.detect(samples, baseline)
        yield times[HISTORY:], detection


def _delays(detection: Detection, slopes: Array) -> Array:
    pull, sharpness = timing_errors(detection, Gaussian.of(detection.samples), slopes)
    pull, sharpness = (local_mean(each, _TIMING_SYMBOLS) for each in (pull, sharpness))
    delays = local_mean(pull / (sharpness + 0.2 * sharpness.mean() + 1e-9), _TIMING_SYMBOLS // 2)
    return np.pad(delays.clip(-0.2, 0.2), (HISTORY, 0), "edge")


def _far_interference(detection: Detection) -> Array:
    """What symbols beyond the trellis's memory explain of the errors: late echoes, and droop."""
    soft = np.pad(np.tanh(detection.llrs / 2), (_EARLIER, _LATER))
    ages = _EARLIER - np.arange(_EARLIER + _LATER + 1)
    beyond = (ages < 0) | (ages >= len(detection.channel.taps))
    symbols = sliding_window_view(soft, len(ages))[:, beyond]
    weighted = symbols * detection.weights[:, None]
    normal = weighted.T @ symbols + np.eye(symbols.shape[1])
    taps = np.linalg.solve(normal, weighted.T @ detection.errors)
    # A tap that is mostly the fit's own noise would add more error than it takes away.
    variances = 1 / normal.diagonal()
    taps *= np.maximum(1 - 3 * variances / (taps**2 + 1e-60), 0)
    return np.asarray(symbols @ (detection.channel.noise * taps))
