"""One update of all that drifts, from the decisions on the next window of symbols."""

import numpy as np

from ...base.arrays import Array
from ..stages.drift import GAIN, PARAMETERS, Drift
from .acquisition import LOOK_AHEAD, acquire, limited_steps, resolve
from .fit import PROBE
from .kalman import DriftFilter
from .path import SignalPath, Window, is_off_level, level_of
from .taps import LikelihoodFollower, PrefilterFollower

# Symbols from one update to the next. It doubles while they move little, and falls when they do.
_SHORTEST, _FIRST = 64, 256
_LONGEST = 1 << 21
# The most, as a fraction of the time for which all has been steady. It is far less while the
# prefilter still gains from more symbols.
_FRACTIONS = {False: 1 / 2, True: 1 / 16}
_LITTLE_NATS, _MUCH_NATS = 0.003, 0.012  # A symbol. One nat in a hundred is some 7% more errors.
# A model with no stages is left exactly as it is until it is this far off, in nats a symbol. The
# further its noise is from Gaussian, the rougher the least-squares estimates are.
_DEAD_ZONES, _WIDEST_DEAD_ZONE = {"linear": 0.004, "density": 0.02}, 0.05
_SURE_NATS = 8.0  # The evidence, beyond that, on which it is first changed.
_FAR_OFF = 12.0  # A step's chi-square, from which it is measured again. Lower only takes time.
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
        self._interval, self.steady_since, self._moves = _FIRST, 0, 0.0
        self._is_engaged, self._evidence = path.is_synchronized, 0.0
        self.size = 0.0  # The median distance of the last window's outputs from their centre.
        self._level = 1.0  # The usual misfit of late.
        self._retry_at, self._retry_after, self._failed_level = 0, _FIRST, 0.0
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
        self._interval, self.steady_since = min(self._interval, _FIRST), position

    def update(self, position: int) -> int:
        """Returns the symbols from `position` on for which `drift` and the path now hold."""
        path, count = self._path, min(self._interval, LOOK_AHEAD)
        window = path.window(self.drift.at(position + count // 2), position, count)
        self.size = _size(window.outputs, path.fit.centre)
        if window.misfit == np.inf:
            return self._coast(position, count)
        onset = _onset(window.misfits, self.alarm_level, _JUMP * self._level)
        if onset is not None:
            self.alert(position)
            if onset >= _SHORTEST // 2:
                return onset
        is_lost = self._level > path.fit.lost_level
        is_off = bool(path.prefilter) and is_off_level(self._inputs(window))
        if onset is not None or ((is_lost or is_off) and self._may_retry(window)):
            self.alert(position)
            window = self._reacquire(position, self._interval, is_off)
            self.size = _size(window.outputs, path.fit.centre)
        if window.misfit == np.inf:
            return self._coast(position, self._interval)
        step = (window.misfit - self._level) * (0.5 if onset is None else 1)
        self._level = max(self._level + step, 1)
        if not self._is_engaged and self._taps.is_idle and path.is_quiet(window):
            return self._next_interval(position, 0.0, growth=4)
        if not self._is_informative(window):
            return self._coast(position, self._next_interval(position, 0.0, longest=LOOK_AHEAD))
        return self._next_interval(position, self._follow(window))

    def _coast(self, position: int, count: int) -> int:
        """With nothing to go by, only the clock and the carrier go on."""
        self.drift = self.drift.at(position).level()
        self._filter.level()
        return count

    def _inputs(self, window: Window) -> Array:
        return self._path.reader.read(window.drift, window.first, len(window.outputs), np.inf)

    def _restart(self, drift: Drift) -> None:
        self.drift, self._is_engaged = drift, True
        self._filter.restart(drift)

    def _reacquire(self, position: int, count: int, is_off: bool) -> Window:
        path, before = self._path, (self._path.prefilter, self._path.fit)
        old = path.window(self.drift.at(position + count // 2), position, count)
        if self._level > path.fit.lost_level:  # The taps may have followed nothing but noise.
            path.prefilter, path.fit = self._last_good
        if found := acquire(path, self.drift, position):
            new = path.window(found.drift.at(position + count // 2), position, count)
            is_better = new.misfit < 0.8 * old.misfit or (
                is_off and new.misfit < path.fit.lost_level
            )
            is_better = is_better and bool(path.prefilter or path.saving(new, old) > 0)
            if is_better and found.misfit < 1.2 * path.fit.lost_level:
                self._restart(new.drift)
                self._retry_after = _FIRST
                return new
        path.prefilter, path.fit = before
        self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY) if found else _FIRST
        self._retry_at, self._failed_level = (
            position + self._retry_after,
            level_of(self._inputs(old)),
        )
        return old

    def _may_retry(self, window: Window) -> bool:
        """After ever longer pauses, or at once if the level changes: the signal may be back."""
        is_same = (
            self._failed_level / 1.5 <= level_of(self._inputs(window)) <= self._failed_level * 1.5
        )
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
        slopes = path.slopes(window)
        steps, variances = path.measure(window, slopes)
        noise = np.full(PARAMETERS, 1e9)
        noise[path.free] = variances
        expected = self._filter.drift.at(window.drift.symbol)
        measured = window.drift.values + limited_steps(path, steps, window.drift)
        if np.sum(steps**2 / variances) > _FAR_OFF:  # The decisions hid some of the error.
            nearer = path.window(window.drift._replace(values=measured), window.first, count)
            measured = measured + limited_steps(
                path, path.measure(nearer, slopes).steps, window.drift
            )
        drift = self._filter.update(window.drift.symbol, measured, noise)
        # On a channel far cleaner than it need be, a drift matters that much less.
        weights = min(window.misfit, 1) / (2 * count * noise)
        if not self._is_engaged:
            is_sure = drift.values**2 > 20 * self._filter.variances
            zone = _DEAD_ZONES.get(path.fit.metric.kind, _WIDEST_DEAD_ZONE)
            if weights @ (drift.values**2 * is_sure) > zone:
                # The estimates are least squares. The likelihood itself must agree that they help.
                saving = path.saving(path.window(drift, window.first, count), window)
                self._evidence = max(self._evidence + saving - zone * count / 2, 0)
                self._is_engaged = self._evidence > _SURE_NATS
        moved = float(weights @ (drift.values - expected.values) ** 2)
        if self._is_engaged and abs(drift.values[GAIN]) < _MAX_LOG_GAIN:
            self.drift = drift
            if weights @ (drift.values - window.drift.values) ** 2 > _LITTLE_NATS / 4:
                window = path.window(drift, window.first, count)
        if window.misfit < 1.2 * path.fit.lost_level:
            moved += self._taps.follow(window)
        if window.misfit < (1 + path.fit.lost_level) / 2:
            self._last_good = path.prefilter, path.fit
        return moved

    def _next_interval(
        self, position: int, moved: float, growth: int = 2, longest: int = _LONGEST
    ) -> int:
        path, held = self._path, self._interval
        self._moves = max(moved, (self._moves + moved) / 2)
        fraction = _FRACTIONS[self._taps.wants_data]
        allowed = min(max(fraction * (position - self.steady_since), LOOK_AHEAD), longest)
        if self._moves > _MUCH_NATS:
            self._interval = max(held // (4 if moved > 5 * _MUCH_NATS else 2), _SHORTEST)
            self._moves /= 2
        elif self._moves < _LITTLE_NATS:
            self._interval = min(growth * held, 1 << int(allowed).bit_length() - 1)
        if self._interval >= _TABLE_SYMBOLS and not path.fit.table and not path.fit.survivors:
            path.fit = path.fit.with_table()
        return min(held, self._interval if held > LOOK_AHEAD else held)


def _size(outputs: Array, centre: complex) -> float:
    sizes = abs(outputs[:PROBE] - centre)
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])


def _onset(misfits: Array, level: float, threshold: float) -> int | None:
    """Where the misfits rise above `level` and stay there: a CUSUM from the end."""
    sums = np.cumsum(np.nan_to_num(misfits[::-1] - level))
    return len(sums) - 1 - int(sums.argmax()) if sums.max() > threshold else None
