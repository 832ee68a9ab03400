"""Finding preambles under a carrier offset and unknown echoes, at any gain.

A long preamble is tested by its whitened correlation, and a short one by `SyncWord`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ...base.arrays import Array
from ...dsp.correlator import SPAN, OffsetCorrelator, peaks, whitened_correlation
from ...framing.format import FrameFormat

MAX_KNOWN = 256  # Preamble symbols that are used. Over more, the carrier and the channel move.
LATEST_ECHO = 18  # Symbols from the first path: 16, and the pulse's flank.
CONTEXT = 48  # Symbols that a search reads before its first place, and after its last preamble.

_PULL_IN = 0.025  # Cycles a symbol. Further off, the correlator's pieces lose over 1.3 dB.
_WIDE = 0.35  # Cycles a symbol: how far echoes can move a spectrum's centre from the carrier.
_LONG_PREAMBLE = 64  # Symbols. A shorter one cannot spare any for whitening, or for eight paths.
_SHORT_WORTH_TESTING = 0.3  # The score. A sync word in multipath may have little more.
_MOST_TESTED = 64  # Places in a wide search for a sync word. Data outscores it at some.
_NEIGHBOURS = 2 * SPAN  # Symbols on each side that a candidate must outscore.
_NEAR = 5  # Symbols. The equalizer gathers paths that are no further apart.
# The correlator's score, over the threshold, from which a place is examined, and from which it is
# worth tuning to. A far echo halves a score; much lower and noise is examined all the time.
_WORTH_EXAMINING, _WORTH_TUNING = 0.62, 0.55
_UNSEEN = 0.1  # Of the power: an echo of what came before the preamble, which is no noise.
_CLEAR_PATH = 12  # A path's correlation over what chance gives. Lower takes noise for echoes.

_WORD_SPAN = 4  # Paths that are fitted to a sync word. Each one more lets data match more often.

_SHIFTS = np.arange(-2, 3)  # Symbols. A sync word's sidelobes move the correlator's peak so far.


class PreambleMatch(NamedTuple):
    start: int  # The symbol at which the main path begins.
    frequency: float  # The nearest trial offset, in cycles a symbol.
    correlation: float  # Normalised: from 0 to 1.
    is_centred: bool  # The offset is not the outermost trial, so the carrier is not beyond it.


def bin_width(known: int) -> float:
    """Between trial offsets, in cycles a symbol, for `known` symbols. It loses 0.8 dB."""
    return min(0.48 / known, 0.005)


class PreambleSearch:
    """A cheap score at every symbol, and an exact test where that peaks.

    It reads planar I/Q at two samples a symbol. Places are in symbols from its first sample.
    """

    def __init__(self, frame_format: FrameFormat) -> None:
        points = frame_format.constellation.points[frame_format.preamble[:MAX_KNOWN]]
        self._points, self.length = points.astype(complex), len(points)
        # Mirroring a preamble whose points lie on one line only turns it.
        self.tells_inversion = abs(points @ points) < 0.9 * np.vdot(points, points).real
        width = bin_width(len(points))
        is_long = len(points) >= _LONG_PREAMBLE
        self._word = None if is_long else SyncWord(self._points, width)
        half = math.ceil(_PULL_IN / width - 1e-6)
        self._bins = width * np.arange(-half, half + 1)
        times = np.arange(len(points) + 2 * CONTEXT)
        self._turns = np.exp(-2j * np.pi * np.outer(self._bins, times))
        span, group = SPAN if is_long else _WORD_SPAN, width * len(self._bins)
        self._narrow = OffsetCorrelator(self._points[None], self._bins, span)
        most = math.ceil(_WIDE / group - 0.5)
        sides = (False, True) if self.tells_inversion else (False,)
        groups = [(one * group, side) for side in sides for one in range(-most, most + 1)]
        patterns = [
            (points.conj() if side else points) * np.exp(2j * np.pi * centre * times[: len(points)])
            for centre, side in groups
        ]
        self._centres, self._sides = map(np.array, zip(*groups, strict=True))
        self._wide = OffsetCorrelator(np.array(patterns), self._bins, span)
        # The thresholds where no frame is due, and where one is.
        if is_long:  # Noise passes the first once in 10^12 symbols.
            self.thresholds = (1 - np.exp(-np.array([53, 31]) / (len(points) - SPAN))).tolist()
        else:  # Once in 10^7, and only where the band search has seen a signal.
            chances = np.array([3e-8, 1e-5])
            self.thresholds = betaincinv(span, len(points) - 2 * span, 1 - chances).tolist()

    def find(self, planar: Array, threshold: Callable[[int], float]) -> PreambleMatch | None:
        """The first preamble within 0.025 cycles a symbol of zero that passes its threshold."""
        first, count = CONTEXT - _NEIGHBOURS, self._places(planar) + 2 * _NEIGHBOURS
        scores, trials = self._narrow.scores(planar, first, count)
        if self._word:
            best = np.array(peaks(scores, _WORD_SPAN, _SHORT_WORTH_TESTING), int)
            best = best[(best >= _NEIGHBOURS) & (best < count - _NEIGHBOURS)]
            upright = np.zeros(len(best), bool)
            tested = self._word.test(planar, first + best, self._bins[trials[best]], upright)
            for fraction, start, offset in zip(*(one.tolist() for one in tested), strict=True):
                if fraction > threshold(start):
                    return PreambleMatch(start, offset, fraction, abs(offset) < _PULL_IN)
            return None
        floor = _WORTH_EXAMINING * self.thresholds[1]
        for peak in peaks(scores, _NEIGHBOURS, floor):
            place, trial = first + peak, int(trials[peak])
            least = threshold(place)
            if scores[peak] > _WORTH_EXAMINING * least:
                correlation, lag = self._examine(planar, place, trial)
                if correlation > least:
                    is_centred = 0 < trial < len(self._bins) - 1
                    return PreambleMatch(
                        place + lag, float(self._bins[trial]), correlation, is_centred
                    )
        return None

    def likeliest_carrier(self, planar: Array) -> tuple[float, bool] | None:
        """The best preamble's offset, within 0.35 cycles a symbol, and whether it is inverted."""
        scores, trials = self._wide.scores(planar, CONTEXT, self._places(planar))
        places = np.argsort(-scores)[:_MOST_TESTED] if self._word else scores.argmax(keepdims=True)
        groups, bins = np.divmod(trials[places], len(self._bins))
        frequencies, inverted = self._centres[groups] + self._bins[bins], self._sides[groups]
        scores, least = scores[places], _WORTH_TUNING * self.thresholds[0]
        if self._word:
            scores, _, frequencies = self._word.test(
                planar, CONTEXT + places, frequencies, inverted
            )
            least = self.thresholds[1]
        best = scores.argmax()
        return (float(frequencies[best]), bool(inverted[best])) if scores[best] > least else None

    def _places(self, planar: Array) -> int:
        return int(planar.shape[1] // 2 - self.length - 2 * CONTEXT)

    def _examine(self, planar: Array, place: int, trial: int) -> tuple[float, int]:
        """The normalised correlation at `place`, and the lag of the main path from there."""
        before, count = LATEST_ECHO, self.length + SPAN + 2 * LATEST_ECHO
        window = planar[:, 2 * (place - before) : 2 * (place - before + count) : 2].astype(float)
        samples = window[0] + 1j * window[1]
        samples -= samples[before : before + self.length].sum() / self.length
        samples *= self._turns[trial, :count]
        energy = np.vdot(self._points, self._points).real
        gains = np.correlate(samples, self._points) / energy
        # Each lag over its own power, if that is more: a loud neighbour is no path.
        sums = np.append(0, (samples.real**2 + samples.imag**2).cumsum())
        powers = sums[self.length :] - sums[: -self.length]
        paths = abs(gains) ** 2 * energy / (np.maximum(powers, powers[before]) + 1e-60)
        main = before + int(paths[before : before + SPAN].argmax())
        power = float(paths[main - 1 : main + 2].sum())  # A path may lie between two samples.
        paths[main - _NEAR : main + _NEAR + 1] = 0
        other = int(paths[1:-1].argmax()) + 1
        echo = float(paths[other - 1 : other + 2].sum())
        has_echo = _CLEAR_PATH * max(1 - power, 0.2) / self.length < paths[other]
        if has_echo:
            # Decision feedback cancels a later path, whereas an earlier one acts as noise.
            (early, first), (late, second) = sorted([(main, power), (other, echo)])
            noise = max(1 - first - second - _UNSEEN, 0.02)
            main = early if first * (first + noise) > second * noise else late
        return whitened_correlation(samples[before:], self._points, 0), main - before


class SyncWord:
    """The exact test for a preamble too short to whiten: least squares on `_WORD_SPAN` paths."""

    def __init__(self, points: Array, bin_width: float) -> None:
        self._rows = np.arange(_WORD_SPAN - 1, len(points))
        design = points[self._rows[:, None] - np.arange(_WORD_SPAN)]
        design = design - design.mean(axis=0)  # So a run of one symbol matches nothing.
        vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
        self._basis = vectors[:, sizes > 1e-6 * sizes[0]].conj()
        self._taps_of = np.linalg.pinv(design).T
        self._trials = bin_width * np.arange(-2, 3)

    def test(
        self, planar: Array, places: Array, frequencies: Array, inverted: Array
    ) -> tuple[Array, Array, Array]:
        """Look around each of these places and frequencies, in planar I/Q at two samples a symbol.

        Returns, for each: the fraction of the variance that is explained, the symbol at which the
        strongest path begins, and the frequency.
        """
        indices = 2 * (places[:, None, None] + _SHIFTS[:, None] + self._rows)
        samples = planar[0, indices] + 1j * planar[1, indices].astype(float)
        samples -= samples.mean(axis=2, keepdims=True)
        trials = frequencies[:, None] + self._trials
        turned = samples[:, :, None] * np.exp(-2j * np.pi * trials[:, None, :, None] * self._rows)
        turned = turned.reshape(len(places), len(_SHIFTS) * len(self._trials), len(self._rows))
        turned[inverted] = turned[inverted].conj()
        turned -= turned.mean(axis=2, keepdims=True)
        explained = (abs(turned @ self._basis) ** 2).sum(axis=2)
        fractions = explained / ((abs(turned) ** 2).sum(axis=2) + 1e-60)
        each, best = np.arange(len(places)), fractions.argmax(axis=1)
        shifts, trial = np.divmod(best, len(self._trials))
        lags = abs(turned[each, best] @ self._taps_of).argmax(axis=1)
        return fractions[each, best], places + _SHIFTS[shifts] + lags, trials[each, trial]
