"""A short training sequence: where it lies in the samples, and the channel that it shows."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..base.arrays import Array, variance_of
from ..base.constellation import Constellation
from ..dsp.correlator import correlations
from ..dsp.response import Estimator, Response
from ..likelihoods import robust
from .grid import Grid

REACH = 16  # Symbols by which a tag may miss the sequence, if that is long enough to tell.

_TAG_SLACK = 7  # Symbols from a burst's first path, within which a correlator also tags its echoes.
_MOST_FITTED = 256  # Known symbols. The core learns from the rest.
_MAX_CONDITION = 8.0  # Of the fit. A periodic sequence cannot tell taps a period apart.
_MOST_SEARCHED, _FEWEST_SEARCHED = 64, 24  # Known symbols that a search uses, and that it needs.
_PEAK = 0.22  # The normalised correlation at which a search tries a fit. Lower tries more in vain.
# How often other signals may pass for the sequence: at a tag, and in a search, for each symbol.
_FALSE_AT_TAG, _FALSE_IN_SEARCH = 1e-6, 1e-10
_MOST_NEEDED = 0.65  # A sequence too short to prove itself passes at a tag if this is explained.
_CLEAR_PATH = 25.0  # So does one whose strongest tap has this many times its estimate's variance.
_USUAL_OFFSET = 0.02  # Radians a symbol, or 0.3% of the baud. A vaguer estimate shrinks to none.
# The distances between starts that are remembered. No search is made within this part of the least
# of them from a start, so evenly spaced bursts cost none until a tag is missed.
_SPACINGS, _QUIET = 8, 0.6


class Burst(NamedTuple):
    """What a sequence shows. Its response is in the grid's samples, with the carrier taken out."""

    time: int  # At which the first symbol arrives by the first strong path: the response's lag 0.
    response: Response  # Its level is the samples' DC.
    frequency: float  # Radians a symbol, and the variance of that estimate.
    frequency_variance: float
    middle: float  # The symbol at which the response has the carrier's phase.
    explained: float  # The part of the samples' variance that the response explains.
    clearness: float  # Its strongest tap's power, over the variance of that estimate.


class Sequence:
    """The points that open each burst, with NaN for data among them."""

    def __init__(self, values: Array, constellation: Constellation) -> None:
        self.values, self._centre = values.astype(np.complex64), constellation.points.mean()
        known = np.flatnonzero(np.isfinite(values))
        self.known = min(len(known), _MOST_FITTED)
        self.length = int(known[self.known - 1]) + 1  # As far as the fit goes.
        self.reach = min(self.known // 3, REACH)
        centred = values[: self.length] - self._centre
        centred = centred if centred[known[: self.known]].imag.any() else centred.real
        # The response gets a tap for every three known symbols, up to 16, if they tell them apart.
        for span in range(max(min(self.known // 3, 14 if self.known < 128 else 16), 1), 0, -1):
            self._estimator = Estimator(centred, span)
            terms = self._estimator.terms[:, :-1]
            terms = terms - terms.mean(axis=0)
            if len(terms) >= 2 * span and np.linalg.cond(terms) < _MAX_CONDITION:
                break
        self._span, self._basis = span, np.linalg.qr(terms)[0].conj()
        searched = known[:_MOST_SEARCHED][-1] + 1
        self._pattern = np.nan_to_num(centred - np.nanmean(centred))[:searched]
        self.is_searchable = self.known >= _FEWEST_SEARCHED and span >= 6

        # What chance explains has a beta distribution. Real symbols have half the freedom.
        spare, freedom = max(len(terms) - span - 1, 1), 1 if np.iscomplexobj(centred) else 0.5
        self._at_tag = min(betaincinv(span, spare, 1 - _FALSE_AT_TAG), _MOST_NEEDED)
        self._in_search = betaincinv(freedom * span, freedom * spare, 1 - _FALSE_IN_SEARCH)

    def fit(self, grid: Grid, near: int, frequency: float, is_tagged: bool) -> Burst | None:
        """`estimate`, or None if chance could explain that, or it lies out of reach."""
        burst = self.estimate(grid, near, frequency)
        is_likely = is_tagged and (burst.explained > self._at_tag or burst.clearness > _CLEAR_PATH)
        is_near = burst.response.signal > 1e-29 and abs(burst.time - near) <= self.reach + 1
        return burst if is_near and (is_likely or burst.explained > self._in_search) else None

    def estimate(self, grid: Grid, near: int, frequency: float) -> Burst:
        """The likeliest burst about time `near`, from this first guess of its frequency."""
        estimator, span, margin = self._estimator, self._span, self.reach + self._span
        samples = robust.widen(grid.read(near - margin, self.length + 2 * margin))
        dc, samples = _centred(samples, samples[margin + estimator.rows])
        times = np.arange(len(samples))[:, None] + np.arange(grid.rate) / grid.rate

        # Of all the places for the response's first tap, take the one that explains most.
        turned = np.where(np.isnan(samples), 0, samples)
        turned = turned * np.exp(-1j * frequency * times) if frequency else turned
        firsts = np.arange(1, 2 * margin - span + 2)
        windows = turned.take(firsts + estimator.rows[:, None], axis=0).reshape(
            len(self._basis), -1
        )
        windows -= windows.sum(axis=0) / len(windows)
        explained, powers = (
            (one.view(float) ** 2).sum(axis=0).reshape(len(firsts), -1).sum(axis=1)
            for one in (self._basis.T @ windows, windows)
        )
        explained /= powers + 1e-60
        # Of places that tie, the one nearest to the tag wins.
        first = int(firsts[(explained * (1 - 0.004 * abs(firsts + span // 2 - margin))).argmax()])
        powers = abs(estimator.fit(turned[first + estimator.rows], 0)[0].taps[:, 0]) ** 2
        strong = np.flatnonzero(powers >= 0.1 * powers.max())
        first = min(max(first + int(strong[0] + strong[-1] + 1 - span) // 2, 0), 2 * margin)

        # Gauss-Newton steps for the carrier, with the DC taken out before it.
        samples, times = samples[first + estimator.rows], times[estimator.rows]
        times = times - (middle := float(estimator.rows.mean()))
        for _ in range(4):
            carrier = np.exp(1j * frequency * times) if np.iscomplexobj(samples) else np.ones(1)
            response, expected = estimator.fit(samples / carrier, 0)
            own_level = self._centre * response.taps.sum() / grid.rate * grid.is_complex
            left = response.level - own_level
            shift = left * carrier.sum() / carrier.size
            dc, samples = dc + shift, samples - shift
            weight = np.vdot(times, times) * response.signal * (1 - span / len(times)) + 1e-60
            slips = ((samples / carrier - expected) * (expected - left).conj()).imag
            limit = 3 * response.signal
            slips = np.where(slips == slips, np.minimum(np.maximum(slips, -limit), limit), 0)
            change = float(np.vdot(times, slips) / weight)
            variance = response.noise * grid.rate / 2 / weight if np.iscomplexobj(samples) else 0.0
            if change**2 <= variance / 4:
                break
            frequency += change

        signal = variance_of(expected)
        part = signal / (signal + response.noise * (1 - (span + 1) / len(times)))
        clearness = abs(response.taps).max() ** 2 * estimator.gram[0, 0].real / response.noise
        time = near + first - margin + response.arrival
        shrunk = frequency / (1 + variance / _USUAL_OFFSET**2)
        response = response._replace(first=-response.arrival, level=dc)
        return Burst(time, response, shrunk, variance, middle + response.first, part, clearness)

    def search(self, grid: Grid, first: int, last: int) -> Array:
        """The times from `first` to `last` at which the sequence may start without a tag."""
        pattern = self._pattern
        samples = robust.widen(grid.read(first, last - first + len(pattern) - 1)[:, 0])
        samples = np.nan_to_num(_centred(samples, samples)[1])
        return first + np.flatnonzero(correlations(samples, pattern) > _PEAK)


def _centred(samples: Array, typical: Array) -> tuple[complex, Array]:
    """The mean of the `typical` samples, and the samples less it, with impulses made NaN."""
    typical = typical[np.isfinite(typical)]
    if not (count := len(typical)):
        return 0.0, np.full_like(samples, np.nan)
    medians = np.sort(typical.view(float).reshape(count, -1), axis=0)[count // 2]
    distances = abs(typical - medians.view(typical.dtype))
    limit = 3.5 * np.sort(distances)[count * 9 // 10]  # No signal has peaks this high.
    tame = typical[distances <= limit]
    dc = tame.sum() / len(tame)
    with np.errstate(invalid="ignore"):
        centred = samples - dc
        centred[~(abs(centred) <= 4 * limit)] = np.nan
    return dc, centred


class Starts:
    """Where bursts start: at tags that the samples bear out, and at sequences with no tag.

    All places are times on the grid, in whole symbols.
    """

    def __init__(self, sequence: Sequence) -> None:
        self.sequence = sequence
        self.found = self.rejected = 0  # Starts, and tags that were no start.
        self.untagged = 0  # Starts with no tag in reach.
        self._tags: list[int] = []  # Those not yet done with.
        self._searched = -REACH  # No further start lies before this.
        self._spacings: tuple[int, ...] = (0,)
        self._last = self._lag = 0  # The last start's arrival, and how much later than its tag.

    def add_tags(self, times: list[int]) -> None:
        self._tags = self._tags + times

    def next_tag(self, end: float) -> int | None:
        return self._tags[0] if self._tags and self._tags[0] < end else None

    def first_tag_after(self, time: int) -> int | None:
        return next((tag for tag in self._tags if tag > time), None)

    def search(self, grid: Grid, end: int, frequency: float, is_wanted: bool) -> Burst | None:
        """The first sequence before time `end`, and well before the next tag."""
        tag = self.next_tag(min(end + self._quiet, grid.horizon))
        end, first = end if tag is None else tag - self._quiet, self._searched
        if is_wanted and self.sequence.is_searchable and first < end:
            for time in self.sequence.search(grid, first, end).tolist():
                if time >= first:
                    if burst := self.sequence.fit(grid, time, frequency, False):
                        return burst
                    first = time + self.sequence.reach // 2
        self._searched = max(self._searched, end)
        return None

    def reject_tag(self) -> None:
        self._tags, self.rejected = self._tags[1:], self.rejected + 1

    def place_of(self, arrival: int) -> int:
        """The time whose output is to be the first symbol of a burst that arrives then.

        A correlator tags echoes too. Of several tags, the one nearest the first path counts.
        """
        return self._nearest_tag(arrival, arrival - self._lag)

    def note(self, arrival: int) -> None:
        """A burst has begun. No other starts within its sequence."""
        place = self.place_of(arrival)
        self.untagged += self._nearest_tag(arrival, None) is None
        if self.found:
            self._spacings = (*self._spacings[1 - _SPACINGS :], arrival - self._last)
        self._last, self._lag, self.found = arrival, arrival - place, self.found + 1
        after = max(arrival, place) + max(
            self.sequence.length - _TAG_SLACK, self.sequence.reach + _TAG_SLACK
        )
        self._tags = self._tags[bisect_left(self._tags, after) :]
        self._searched = max(after, arrival + int(_QUIET * min(self._spacings)))

    @property
    def _quiet(self) -> int:
        return max(int(_QUIET * min(self._spacings)), self.sequence.length - _TAG_SLACK)

    def _nearest_tag(self, arrival: int, otherwise: int | None) -> int:
        reach = self.sequence.reach + _TAG_SLACK
        near = [
            tag
            for tag in self._tags[: bisect_left(self._tags, arrival + reach + 1)]
            if tag >= arrival - reach
        ]
        return min(near, key=lambda tag: abs(tag - arrival), default=otherwise)  # type: ignore[return-value]


def scales_of(values: Array, constellation: Constellation) -> list[float]:
    """The factors that may put a sequence on the constellation's scale, likeliest first."""
    known, points = values[np.isfinite(values)], constellation.points
    size = math.sqrt(np.mean(abs(points) ** 2) / np.mean(abs(known) ** 2))
    to_points = abs(points[points != 0]) / abs(known).max()
    for factor in 1.0, *sorted(to_points, key=lambda one: abs(math.log(one / size))):
        misses = abs(points[constellation.nearest(factor * known)] - factor * known)
        if misses.max() < 0.02 * constellation.spacing:
            return [factor]
    # Other symbols may have been given as they are sent, or else have the power of the data.
    if abs(math.log(size)) < 0.05:
        return [1.0]
    return [1.0, size] if abs(math.log(size)) < 0.4 else [size, 1.0]
