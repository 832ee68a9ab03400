"""A stream of samples in; out, one sample a symbol with the drift removed, and its likelihood.

Updates fall at places that depend on the samples alone, so no result depends on the calls' sizes.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...base.arrays import Array
from ..stages.drift import TIMING
from .acquisition import LOOK_AHEAD
from .fit import PROBE, BranchFit
from .follower import Follower
from .misfit import MisfitMonitor
from .path import SETTLING, SignalPath

_CELL = 2048  # Between updates, the end of each cell of this many symbols is probed.
# Each probe's misfit over the slack is summed, and calls for an update at the alarm. Lower values
# waste time on false alarms, and higher ones are slow to notice a drift.
_SLACK, _ALARM = 1.12, 0.9
_FADED = 0.45  # Of the outputs' size at the last update. Higher would take patterns for a fade.
_SYMBOLS_AT_A_TIME = {False: 1 << 18, True: 1 << 15}  # With no prefilter, and with one.


class Piece(NamedTuple):
    samples: Array  # One a symbol. They hold until the next `push`.
    fit: BranchFit  # Its `metric` and `table` cost them.


class Tracker:
    """`push` samples, then `flush`.

    Args:
        path: The model's stages.
        delay: The model's.
        adapt: Whether to follow drift. It may be changed at any time.
    """

    def __init__(self, path: SignalPath, delay: int, adapt: bool) -> None:
        self.adapt, self._path, self._delay = adapt, path, delay
        self._follower = Follower(path)
        self.monitor = MisfitMonitor(path)
        self._has_started = not (path.is_synchronized and path.fit.is_known)
        self._first_timing = path.settings.start
        self._position = self._checked = self._until = 0
        self._excess = 0.0
        self._marks: deque[tuple[int, Any]] = deque()
        self.placed: list[tuple[int, Any]] = []

    def mark(self, sample: int, item: Any) -> None:
        """Have `item` added to `placed`, with the number of the symbol that this sample is in."""
        self._marks.append((sample, item))

    def push(self, samples: Array) -> Iterator[Piece]:
        path, drift = self._path, self._follower.drift
        is_untouched = not (path.is_synchronized or drift.values.any() or self._is_adapting)
        if is_untouched and path.reader.duration == self._position:
            path.reader.skip(len(samples))
            yield self._give(samples)
            return
        size = math.ceil(_SYMBOLS_AT_A_TIME[path.prefilter is not None] * path.settings.sps)
        for start in range(0, len(samples), size):
            path.reader.push(samples[start : start + size])
            yield from self._advance(has_ended=False)
            earliest = self._position - path.reach - PROBE
            path.reader.forget(earliest + self._follower.drift.at(self._position).values[TIMING])

    def flush(self) -> Iterator[Piece]:
        self._path.reader.finish()
        yield from self._advance(has_ended=True)
        self.placed += [(max(self._position - 1, 0), item) for _, item in self._marks]
        self._marks.clear()
        self.monitor.flush()

    @property
    def fit(self) -> BranchFit:
        return self._path.fit

    @property
    def _is_adapting(self) -> bool:
        return self.adapt and self._path.fit.is_known

    def _symbol_at(self, time: float) -> float:
        """The symbol that peaks at this time."""
        drift = self._follower.drift
        return drift.symbol + (time - drift.symbol - drift.values[TIMING]) / (
            1 + drift.rates[TIMING]
        )

    def _advance(self, has_ended: bool) -> Iterator[Piece]:
        path = self._path
        while True:
            end = round(self._symbol_at(path.reader.duration + self._first_timing))
            readable = math.floor(self._symbol_at(path.reader.horizon)) + 1 - path.reach
            ready = end if has_ended else min(end, readable)
            is_due = not self._has_started or (self._is_adapting and self._position >= self._until)
            # A new estimate moves the timing, and with it what can be read, by a few symbols.
            needed = (
                self._position
                + LOOK_AHEAD
                + 2 * SETTLING
                + max(self._delay, 0) * (not self._has_started)
            )
            if ready <= self._position or (is_due and not has_ended and ready < needed):
                return
            if not self._has_started:
                self._follower.start(self._delay, self.adapt)
                self._has_started, self._first_timing = (
                    True,
                    self._follower.drift.at(0).values[TIMING],
                )
            elif is_due:
                held = self._follower.update(self._position)
                self._checked, self._until = (
                    self._position + min(held, LOOK_AHEAD),
                    self._position + held,
                )
                self._excess = 0.0
            elif not self._is_adapting or self._position < self._checked:
                end = min(ready, self._checked) if self._is_adapting else ready
                yield self._give(self._outputs(end - self._position))
            elif cells := (min(ready, self._until) - self._position) // _CELL:
                yield self._give(
                    self._until_alarm(self._outputs(cells * _CELL).reshape(cells, _CELL))
                )
            elif ready >= self._until >= self._position + PROBE:
                yield self._give(
                    self._until_alarm(self._outputs(self._until - self._position)[None])
                )
            elif has_ended or ready >= self._until:
                yield self._give(self._outputs(min(ready, self._until) - self._position))
            else:
                return

    def _outputs(self, count: int) -> Array:
        return self._path.outputs(self._follower.drift, self._position, count)

    def _until_alarm(self, cells: Array) -> Array:
        """The cells before the first at which the misfit has clearly risen (Page's CUSUM test)."""
        follower, fit, probes = self._follower, self._path.fit, cells[:, -PROBE:]
        misfits = fit.probe(probes) / follower.usual_level
        if self._path.prefilter:  # A signal that has all but gone can seem to fit.
            misfits += 4 * (abs(probes - fit.centre).mean(axis=1) < _FADED * follower.size)
        excess = self._excess
        for count, misfit in enumerate(misfits.tolist()):
            excess = excess + misfit - _SLACK if excess + misfit > _SLACK else 0.0
            if excess > _ALARM:
                self._until = self._position + count * cells.shape[1]
                follower.alert(self._until)
                return cells[:count].ravel()
        self._excess = excess
        return cells.ravel()

    def _give(self, outputs: Array) -> Piece:
        self._position += len(outputs)
        while self._marks:
            time = self._marks[0][0] / self._path.settings.sps + self._first_timing
            if (symbol := math.floor(self._symbol_at(time) + 0.5)) >= self._position:
                break
            self.placed.append((max(symbol, 0), self._marks.popleft()[1]))
        follower = self._follower
        self.monitor.observe(outputs, follower.drift, self._is_adapting, follower.steady_since)
        return Piece(outputs, self._path.fit)
