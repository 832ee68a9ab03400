"""Noticing when the samples stop fitting the model, and naming the likely cause."""

from collections import deque

import numpy as np

from ...base.arrays import Array, as_samples
from .. import robust
from .fit import PROBE, BranchFit

_PROBES_A_DOUBLING = 64  # Probes thin out as the stream goes on, so that they cost next to nothing.
_WIDEST_SPACING = 1 << 14  # Symbols.
_RUN = 8  # Probes whose median must be bad. With fewer, a burst of noise would be reported.
_GAIN_RATIO = 1.2  # A level further off than this is named as the cause.
_FAR_RATIO = 2.0  # And this far off, it is a misfit even if the decisions seem to fit.
_OFFSET = 0.3  # The same for the mean, in RMS values of the signal.
_EXTRA_CORRELATION = 0.4  # Of what the model leaves below one, between neighbouring samples.


class MisfitMonitor:
    """`misfit` is None, or one line on the longest stretch of the stream that did not fit."""

    def __init__(self, sps: float) -> None:
        self.misfit: str | None = None
        self._sps, self._count, self._next = sps, 0, 0
        self._tail: Array = np.empty(0, np.float32)
        self._waiting: list[tuple[int, Array]] = []
        self._judged: deque[tuple[int, Array, float]] = deque(maxlen=_RUN)
        self._fit: BranchFit | None = None
        self._episode: tuple[int, str] | None = None
        self._longest = -1

    def observe(self, samples: Array, fit: BranchFit, adapt: bool) -> None:
        """Take the next samples, at one a symbol, as the likelihood sees them."""
        if not fit.is_known:
            return
        if self._fit and fit.metric is not self._fit.metric:
            self._judge(adapt)
        start, self._fit = self._count, fit
        self._count += len(samples)
        while self._next + PROBE <= self._count:
            place = self._next - start
            earlier = self._tail[place:] if place < 0 else samples[:0]
            self._waiting.append(
                (self._next, np.append(earlier, samples[max(place, 0) : place + PROBE]))
            )
            self._next += min(max(self._next // _PROBES_A_DOUBLING, PROBE), _WIDEST_SPACING)
            if len(self._waiting) >= min(max(self._next >> 12, _RUN), 256):
                self._judge(adapt)
        self._tail = np.append(self._tail, samples[-PROBE:])[-PROBE:]

    def flush(self, adapt: bool) -> None:
        self._judge(adapt)
        if 0 < len(self._judged) < _RUN:  # A short stream.
            self._review(adapt)

    def _judge(self, adapt: bool) -> None:
        if not (self._waiting and self._fit):
            return
        fit, rows = self._fit, np.array([row for _, row in self._waiting])
        samples, branches = fit.decide_rows(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            misfits = fit.misfits(samples, branches)
            sizes = [abs(one - fit.centre).mean(axis=1) for one in (samples, fit.means[branches])]
        counts = np.count_nonzero(misfits == misfits, axis=1)
        badness = np.fmax(misfits, 0).sum(axis=1) / np.where(counts > PROBE / 4, counts, np.nan)
        # A noisy model fits some samples that are far too weak.
        badness = badness / fit.lost_level + (_FAR_RATIO * sizes[0] < sizes[1])
        for (symbol, row), value in zip(self._waiting, badness.tolist()):
            if value == value:
                self._judged.append((symbol, row, value))
                if len(self._judged) == _RUN and (value > 1 or self._episode):
                    self._review(adapt)
        self._waiting.clear()

    def _review(self, adapt: bool) -> None:
        bad = [(symbol, row) for symbol, row, value in self._judged if value > 1]
        if self._episode is None and 4 * len(bad) >= 3 * len(self._judged):
            self._episode = bad[0][0], self._cause(np.array([row for _, row in bad]), adapt)
        if self._episode:
            (first, cause), last = self._episode, self._judged[-1 if bad else 0][0]
            if last - first > self._longest or (
                not bad and (self.misfit or "").startswith(f"from symbol {first:,} ")
            ):
                end = "on" if bad else f"to about {last:,}"
                self.misfit = (
                    f"from symbol {first:,} {end} the samples do not fit the model: {cause}"
                )
                self._longest = max(last - first, self._longest)
            if not bad:
                self._episode = None

    def _cause(self, rows: Array, adapt: bool) -> str:
        assert self._fit
        fit, advice = self._fit, "" if adapt else ", and the model is frozen"
        (mean, level, correlation), usual = _statistics(rows), _statistics(fit.typical)
        ratio = level / usual[1]
        if ratio < 1e-6:
            return "they are constant: the signal has gone"
        if correlation - usual[2] > _EXTRA_CORRELATION * (1 - usual[2]):
            return f"they change so slowly that they may be oversampled for sps {self._sps:g}"
        if not 1 / _GAIN_RATIO < ratio < _GAIN_RATIO:
            gone = ", or the signal has gone" if ratio < 1 / _FAR_RATIO else ""
            return f"their gain is about {ratio:.2g} times the pilots'{gone}{advice}"
        if abs(mean - usual[0]) > _OFFSET * usual[1]:
            return f"their DC level has moved{advice}"
        if fit.is_complex:
            turns = np.exp(2j * np.pi * np.arange(24) / 48)[:, None, None]
            turned = as_samples(fit.centre + (rows - fit.centre) * turns).reshape(-1, PROBE)
            misfits = fit.probe(turned).reshape(len(turns), -1)
            if np.median(np.fmin.reduce(misfits)) < max(0.7 * np.median(misfits[0]), 1.2):
                return f"the carrier's phase or frequency has moved{advice}"
        clock = f"the clock is not at sps {self._sps:g}, " if self._sps > 1 else ""
        carrier = "the carrier is far off, " if fit.is_complex else ""
        return f"{clock}{carrier}the noise has grown or the channel has drifted{advice}"


def _statistics(rows: Array) -> tuple[complex, float, float]:
    """The mean, the RMS value about it, and neighbours' correlation, with outliers clipped."""
    fenced = robust.fence(rows[np.isfinite(rows)])
    centred = fenced - fenced.mean()
    power = np.vdot(centred, centred).real + 1e-300
    return (
        fenced.mean(),
        float(fenced.std()),
        float(abs(np.vdot(centred[1:], centred[:-1])) / power),
    )
