"""Noticing when the samples stop fitting the model."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..parametric import Parametric
from ..stages.drift import Drift
from .causes import cause_of_misfit
from .fit import PROBE, BranchFit
from .path import SignalPath, is_off_level, level_of

_PROBES_A_DOUBLING = 32  # Probes thin out as the stream goes on, so that they cost next to nothing.
_WIDEST_SPACING = 1 << 16  # Symbols.
_RUN, _BAD = 8, 6  # So many of so many probes must be bad. With fewer, a burst would be reported.
_GAIN_ERROR = 0.2  # Against the decisions. A noisy model's misfit hides a gain this far off.
_FROZEN_LEVELS = (0.55, 1.25)  # For `level_of`: a gain off by a third, which nothing will mend.
_SILENCE = 0.1  # Of the pilots' level. Before the signal has come, so little is no fault.


class _Probe(NamedTuple):
    symbol: int
    outputs: Array  # What the likelihood saw.
    inputs: Array | None  # The normalised samples before the prefilter, if there is one.
    is_bad: bool = False


class MisfitMonitor:
    """`misfit` is None, or one line on the longest stretch of the stream that did not fit."""

    def __init__(self, path: SignalPath) -> None:
        self.misfit: str | None = None
        self._path, self._fit, self._adapt = path, path.fit, False
        self._count = self._next = self._last = self._diagnosed = 0
        self._tail: Array = np.empty(0, np.float32)
        self._waiting: list[_Probe] = []
        self._judged: deque[_Probe] = deque(maxlen=_RUN)
        self._episode: tuple[int, str] | None = None  # Its first symbol, and its cause.
        self._reported = (-1, -1)  # The first symbol and the length of the one in `misfit`.
        self._has_signal = self._is_leading_silence = False

    def observe(self, outputs: Array, drift: Drift, adapt: bool, steady_since: int) -> None:
        """Take the path's next outputs. Its reader must still hold a probe's length before them.

        Probes are dense after symbol `steady_since`, where something last changed.
        """
        path, start = self._path, self._count
        if not path.fit.is_known:
            return
        if path.fit.metric is not self._fit.metric:
            self._judge()
        self._fit, self._adapt, self._count = path.fit, adapt, start + len(outputs)
        if self._last + PROBE <= steady_since <= start and len(outputs):
            self._next = min(self._next, start)
        while self._next + PROBE <= self._count:
            place = self._next - start
            row = outputs[max(place, 0) : place + PROBE]
            row = np.append(self._tail[place:], row) if place < 0 else row.copy()
            inputs = path.reader.read(drift, self._next, PROBE, np.inf) if path.prefilter else None
            self._waiting.append(_Probe(self._next, row, inputs))
            self._last, elapsed = self._next, self._next - steady_since * (steady_since <= start)
            self._next += min(max(elapsed // _PROBES_A_DOUBLING, PROBE), _WIDEST_SPACING)
            if len(self._waiting) >= min(max(elapsed >> 9, _RUN), 32):
                self._judge()
        self._tail = np.concatenate([self._tail, outputs[-PROBE:]])[-PROBE:]

    def flush(self) -> None:
        self._judge()
        if 0 < len(self._judged) < _RUN:  # A short stream.
            self._review()
        if self._episode and not self._has_signal:
            self._report(self._count, "on")

    def _judge(self) -> None:
        if not self._waiting:
            return
        verdicts = _verdicts(self._fit, np.array([one.outputs for one in self._waiting]))
        for probe, verdict in zip(self._waiting, verdicts.tolist()):
            if verdict == verdict:
                is_bad = verdict > 1 or self._is_off_level(probe)
                self._judged.append(probe._replace(is_bad=True) if is_bad else probe)
                self._has_signal = (
                    self._has_signal or level_of(self._inputs(probe, True)) > _SILENCE
                )
                if len(self._judged) == _RUN and (is_bad or self._episode):
                    self._review()
        self._waiting.clear()

    def _is_off_level(self, probe: _Probe) -> bool:
        if probe.inputs is None or self._adapt:
            return probe.inputs is not None and is_off_level(probe.inputs)
        return not _FROZEN_LEVELS[0] < level_of(probe.inputs) < _FROZEN_LEVELS[1]

    def _inputs(self, probe: _Probe, centred: bool = False) -> Array:
        settings = self._path.settings
        with np.errstate(over="ignore", invalid="ignore"):
            inputs = (
                (probe.outputs - settings.centre) / settings.scale
                if probe.inputs is None
                else probe.inputs
            )
            return inputs - inputs[0] if centred else inputs

    def _review(self) -> None:
        bad = [one for one in self._judged if one.is_bad]
        if len(bad) * _RUN >= _BAD * len(self._judged):
            first, last = self._episode[0] if self._episode else bad[0].symbol, bad[-1].symbol
            if not self._episode:
                self._is_leading_silence, self._diagnosed = not self._has_signal, first
            # A slow drift shows its cause only as it grows, so look again now and then.
            if last - first >= 2 * (self._diagnosed - first):
                self._episode, self._diagnosed = (first, self._cause(bad)), last
        if self._episode and self._has_signal:
            if self._is_leading_silence:
                self._episode = None
                self._judged.clear()
            elif bad:
                self._report(self._judged[-1].symbol, "on")
            else:
                self._report(last := self._judged[0].symbol, f"to about {last:,}")
                self._episode = None

    def _cause(self, bad: list[_Probe]) -> str:
        outputs, inputs = [one.outputs for one in bad], [self._inputs(one) for one in bad]
        sps = self._path.settings.sps
        return cause_of_misfit(self._fit, np.array(outputs), np.array(inputs), sps, self._adapt)

    def _report(self, last: int, end: str) -> None:
        assert self._episode
        first, cause = self._episode
        if first == self._reported[0] or last - first > self._reported[1]:
            self._reported = first, last - first
            self.misfit = f"from symbol {first:,} {end} the samples do not fit the model: {cause}"


def _verdicts(fit: BranchFit, rows: Array) -> Array:
    """For each probe: above one if it is bad, and NaN if most of it is missing."""
    branches = fit.decide_rows(rows)
    mean_misfits = fit.row_misfits(rows, branches)
    if not isinstance(fit.metric, Parametric):  # Its means are too rough to measure a gain by.
        return mean_misfits / fit.lost_level
    samples, branches = (one[:, fit.edge : -fit.edge] for one in (rows, branches))
    misfits, means = fit.misfits(samples, branches), fit.means[branches] - fit.centre
    is_tame = misfits < fit.outlier_level
    errors = np.where(is_tame, samples, fit.centre) - fit.centre - means * is_tame
    powers = np.sum(abs(means) ** 2 * is_tame, axis=1) + 1e-300
    gains = abs(np.sum(errors * means.conj(), axis=1).real) / powers
    return mean_misfits / fit.lost_level + ((gains > _GAIN_ERROR) & (mean_misfits > 0.5))
