"""One update of all that drifts, from the decisions on the next window of symbols."""

import numpy as np

from ...base.arrays import Array
from ..parametric import Parametric
from ..stages.drift import GAIN, PARAMETERS, Drift
from .acquisition import LOOK_AHEAD, acquire, limited_steps, resolve
from .kalman import DriftFilter
from .path import SignalPath, Window
from .taps import LikelihoodFollower, PrefilterFollower

# Symbols from one update to the next. It doubles while they move little, and falls when they do.
_SHORTEST, _FIRST = 64, 256
# The most, and the most as a fraction of the time for which all has been steady. A prefilter has
# many weights to refine, so it goes on looking for longer.
_LONGEST = {False: (1 << 20, 1 / 2), True: (1 << 17, 1 / 16)}
_LITTLE_NATS, _MUCH_NATS = 0.003, 0.012  # A symbol. One nat in a hundred is some 7% more errors.
# A model with no stages is left exactly as it is until it is this far off, in nats a symbol. For a
# kind with no formula the means are only estimates.
_DEAD_ZONE = {True: 0.004, False: 0.05}
_SURE_NATS = 4.0  # The evidence, beyond that, on which it is first changed.
_JUMP = 25.0  # The summed excess misfit that shows a jump. Lower finds false ones.
_LONGEST_RETRY = 1 << 15  # Symbols between searches for a signal that is lost.
_TABLE_SYMBOLS = 1 << 13  # From this interval on, a changed likelihood repays a new table.
_LEAST_VARIETY = 0.15  # Of the points' variance. Decisions with less are a run of one symbol.
_MAX_LOG_GAIN = 40.0


class Follower:
    """Decides the drift to apply, and for how many symbols it will hold.

    The window lies ahead of what has been given out, so an update serves the symbols in it too.
    """

    def __init__(self, path: SignalPath) -> None:
        self._path, self.drift = path, path.settings.drift()
        self._filter = DriftFilter(self.drift)
        self._taps = PrefilterFollower(path) if path.prefilter else LikelihoodFollower(path)
        self._interval, self._steady_since, self._moves = _FIRST, 0, 0.0
        self._is_engaged, self._evidence = path.is_synchronized, 0.0
        self._level = 1.0  # The usual misfit of late.
        self._retry_at, self._retry_after, self._failed_power = 0, _FIRST, 0.0
        self._last_good = path.prefilter, path.fit

    @property
    def alarm_level(self) -> float:
        """Misfits that stay above this show a change."""
        return self._level * min(self._path.fit.lost_level, 1.5)

    @property
    def usual_level(self) -> float:
        return self._level

    def start(self, delay: int, levels: bool) -> None:
        """Find the timing and the carrier of a new stream and, with `levels`, its gain and DC."""
        found = acquire(self._path, self.drift, 0, levels)
        if found and found.misfit < 2 * self._path.fit.lost_level:
            self._restart(resolve(self._path, found.drift, delay))

    def alert(self, position: int) -> None:
        self._interval, self._steady_since = min(self._interval, _FIRST), position

    def update(self, position: int) -> int:
        """Returns the symbols from `position` on for which `drift` and the path now hold."""
        path, count = self._path, min(self._interval, LOOK_AHEAD)
        window = path.window(self.drift.at(position + count // 2), position, count)
        if window.misfit == np.inf:
            return count
        onset = _onset(window.misfits, self.alarm_level, _JUMP * self._level)
        if onset is not None:
            self.alert(position)
            if onset >= _SHORTEST // 2:
                return onset
        is_lost = self._level > path.fit.lost_level
        if onset is not None or (is_lost and self._may_retry(window)):
            count = self._interval
            window = self._reacquire(position, count)
        if window.misfit == np.inf:
            return count
        self._level = max(
            self._level + (window.misfit - self._level) * (0.5 if onset is None else 1), 1
        )
        moved = self._follow(window) if self._is_informative(window) else 0.0
        return self._next_interval(position, moved)

    def _restart(self, drift: Drift) -> None:
        self.drift, self._is_engaged = drift, True
        self._filter.restart(drift)

    def _reacquire(self, position: int, count: int) -> Window:
        path, before = self._path, (self._path.prefilter, self._path.fit)
        old = path.window(self.drift.at(position + count // 2), position, count)
        if self._level > path.fit.lost_level:  # The taps may have followed nothing but noise.
            path.prefilter, path.fit = self._last_good
        if found := acquire(path, self.drift, position):
            new = path.window(found.drift.at(position + count // 2), position, count)
            is_better = new.misfit < 0.8 * old.misfit and (
                path.prefilter or path.saving(new, old) > 0
            )
            if is_better and found.misfit < 1.2 * path.fit.lost_level:
                self._restart(new.drift)
                self._retry_after = _FIRST
                return new
        path.prefilter, path.fit = before
        self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY) if found else _FIRST
        self._retry_at, self._failed_power = position + self._retry_after, _power(old)
        return old

    def _may_retry(self, window: Window) -> bool:
        """After ever longer pauses, or at once if the level changes: the signal may be back."""
        is_same = self._failed_power / 2 <= _power(window) <= self._failed_power * 2
        return window.first >= self._retry_at or not is_same

    def _is_informative(self, window: Window) -> bool:
        """Silence, a run of one symbol or a swamped signal would lead the estimates astray."""
        path = self._path
        varies = window.recent.var() > _LEAST_VARIETY * path.fit.trellis.constellation.power
        fits = window.misfit < 2 * path.fit.lost_level
        return bool(varies and fits) and path.is_even(
            window.drift, window.first, len(window.outputs)
        )

    def _follow(self, window: Window) -> float:
        """Returns how far the estimates moved, in nats a symbol."""
        path, count = self._path, len(window.outputs)
        steps, variances = path.measure(window, path.slopes(window))
        noise = np.full(PARAMETERS, 1e9)
        noise[path.free] = variances
        expected = self._filter.drift.at(window.drift.symbol)
        measured = window.drift.values + limited_steps(path, steps, window.drift)
        drift = self._filter.update(window.drift.symbol, measured, noise)
        # On a channel far cleaner than it need be, a drift matters that much less.
        weights = min(window.misfit, 1) / (2 * count * noise)
        if not self._is_engaged:
            is_sure = drift.values**2 > 20 * self._filter.variances
            zone = _DEAD_ZONE[isinstance(path.fit.metric, Parametric)]
            if weights @ (drift.values**2 * is_sure) > zone:
                # The estimates are least squares. The likelihood itself must agree that they help.
                saving = path.saving(path.window(drift, window.first, count), window)
                self._evidence = max(self._evidence + saving - zone * count / 2, 0)
                self._is_engaged = self._evidence > _SURE_NATS
        moved = float(weights @ (drift.values - expected.values) ** 2)
        if self._is_engaged and abs(drift.values[GAIN]) < _MAX_LOG_GAIN:
            self.drift = drift
            window = path.window(drift, window.first, count)
        if window.misfit < 1.2 * path.fit.lost_level:
            moved += self._taps.follow(window)
        if window.misfit < (1 + path.fit.lost_level) / 2:
            self._last_good = path.prefilter, path.fit
        return moved

    def _next_interval(self, position: int, moved: float) -> int:
        path, held = self._path, self._interval
        self._moves = max(moved, (self._moves + moved) / 2)
        longest, fraction = _LONGEST[path.prefilter is not None]
        if self._moves > _MUCH_NATS:
            self._interval = max(held // (4 if moved > 5 * _MUCH_NATS else 2), _SHORTEST)
            self._moves /= 2
        elif self._moves < _LITTLE_NATS:
            allowed = min(max(fraction * (position - self._steady_since), LOOK_AHEAD), longest)
            self._interval = 2 * held if 2 * held <= allowed else held
        if self._interval >= _TABLE_SYMBOLS and not path.fit.table and not path.fit.survivors:
            path.fit = path.fit.with_table()
        return min(held, self._interval if held > LOOK_AHEAD else held)


def _power(window: Window) -> float:
    steps = abs(np.diff(window.linear[np.isfinite(window.linear)].astype(complex)))
    return float(np.median(steps) ** 2) if len(steps) else 0.0


def _onset(misfits: Array, level: float, threshold: float) -> int | None:
    """Where the misfits rise above `level` and stay there: a CUSUM from the end."""
    sums = np.cumsum(np.nan_to_num(misfits[::-1] - level))
    return len(sums) - 1 - int(sums.argmax()) if sums.max() > threshold else None
