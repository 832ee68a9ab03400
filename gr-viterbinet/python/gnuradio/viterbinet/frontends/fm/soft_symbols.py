"""Soft symbols with no knowledge of the framing: the trellis's, wherever it has a lock."""

import numpy as np
from scipy import ndimage

from ...base.arrays import Array
from ...likelihoods.autoregressive import Autoregressive
from .baseband import Baseband, MatchedFilter, finite
from .slicer import LAG, Slicer
from .tracker import STEP, BurstTracker, Segment

_BATCH = 8192
# A burst reaches `_EDGE` symbols beyond the last whose reliability is over `_MIN_RELIABILITY`.
_MIN_RELIABILITY, _EDGE = 0.1, 14
_HARMLESS = 0.2  # Interference, over the noise power, that is not worth the model's own errors.
_OVERLAP = 4  # Symbols that a lock still writes as it hands back: more than two may disagree by.
# The slicer's symbols are surely right if the smallest is over `_OPEN_EYE` of their mean magnitude.
# Where the lock fits badly, it is enough that their magnitudes spread by under `_STEADY_EYE`.
_OPEN_EYE, _STEADY_EYE = 0.3, 0.4
_SAME_SYMBOLS = 0.85  # The correlation from which two runs of decisions are of the same symbols.


class Splicer:
    """Holds plain soft symbols, and puts each lock's in their place with none dropped or repeated.

    Args:
        baseband: The signal.
        look_back: As for `BurstTracker`. Symbols are held for about 2,000 more than this.
    """

    def __init__(self, baseband: Baseband, look_back: int) -> None:
        self._baseband, self._tracker = baseband, BurstTracker(baseband, look_back)
        self._held = np.empty((3, 0))  # Each symbol's time, value and quality.
        self._weak: list[Segment] = []  # They count only if the burst goes on after them.
        self._delay: int | None = None  # Of the lock's main tap. A change would slip a symbol.
        self._next: int | None = None  # Where in `_held` the lock's next symbol goes.

    def add(self, times: Array, values: Array) -> None:
        self._held = np.concatenate([self._held, [times, values, np.zeros(len(times))]], axis=1)

    def advance(self, ended: bool, lag: int = 0) -> Array:
        """The symbols that can no longer change. Those added must reach within `lag` of the end."""
        for segment in self._tracker.advance(ended, lag):
            if segment is None:
                if self._weak and self._next is not None:
                    self._write(self._weak[0], is_last=True)
                self._weak, self._delay, self._next = [], None, None
            elif segment.miss == 1:
                self._weak.append(segment)
            else:
                if self._delay is None:
                    self._delay = segment.lock.model.main_tap()[0]
                for each in (*self._weak[-1 if self._next is None else 0 :], segment):
                    self._write(each, is_last=False)
                self._weak = []
        horizon = np.inf if ended else self._tracker.horizon
        finished, self._held = np.hsplit(self._held, [self._held[0].searchsorted(horizon)])
        self._next = None if self._next is None else self._next - finished.shape[1]
        self._baseband.forget(int(self._baseband.sps * self._tracker.horizon))
        return finished[1].astype(np.float32)

    def _write(self, segment: Segment, is_last: bool) -> None:
        (held_times, held_values, held_quality), model = self._held, segment.lock.model
        times, limit = segment.times + self._delay, self._baseband.end_time - 0.5
        inside = (self._baseband.start_time - 0.5 < times) & (times < limit)
        times, llrs, reliability = times[inside], segment.llrs[inside], segment.reliability[inside]
        if not len(times) or not len(held_times):
            return
        places = held_times.searchsorted(times - 0.5).clip(max=len(held_times) - 1)
        values = held_values[places]
        # The SNR, not the noise alone: a model that cancels a tone has little noise, and no signal.
        quality = np.sqrt(reliability) * (model.taps @ model.taps) / model.noise**2
        is_timed, is_reliable = self._baseband.sps > 1, reliability > _MIN_RELIABILITY
        is_signal = ndimage.maximum_filter1d(is_reliable, 2 * _EDGE + 1)
        is_spare = is_timed and len(times) >= STEP and _is_better(values, llrs, reliability)
        if is_reliable.any() and (is_timed or not _is_harmless(model)):
            level = np.abs(values[is_reliable]).mean() / (np.abs(llrs[is_reliable]).mean() + 1e-9)
            values = np.where(is_signal, level * llrs, values)
        new = np.array([times, values, quality])
        if is_spare:  # Hand back to the plain symbols, whose clock and gain follow faster.
            after = places[_OVERLAP] + self._misalignment(places[_OVERLAP], llrs[_OVERLAP:STEP])
            self._replace(new[:, :_OVERLAP], after)
            self._next = None
            return
        first, end = 0, _winning_run(is_signal) if is_last else len(times)
        if self._next is None:  # Bursts overlap at their ends: the higher SNR has the say.
            first = end - _winning_run((is_signal & (quality > held_quality[places] / 2))[::-1])
            if first == end:
                return
            shift = self._misalignment(places[first], llrs[first : first + STEP])
            self._next = int(places[first]) + shift
            if shift:
                self._delay += (later := round(held_times[self._next] - times[first]))
                new[0] += later
                end = min(end, int(new[0].searchsorted(limit)))
        if end > first:
            self._replace(new[:, first:end], held_times.searchsorted(new[0, end - 1] + 0.5))

    def _replace(self, new: Array, after: int) -> None:
        """Put the lock's next symbols in the place of those held up to `after`."""
        if self._next is not None:
            kept = self._held[:, : self._next], self._held[:, max(after, self._next) :]
            self._held, self._next = np.hstack([kept[0], new, kept[1]]), self._next + new.shape[1]

    def _misalignment(self, place: int, llrs: Array) -> int:
        """How far from `place` the same symbols are already held, as when a lock takes over."""
        held = np.sign(self._held[1, max(place - 2, 0) : place + len(llrs) + 2])
        if len(held) < len(llrs) + 4:
            return 0
        matches = np.correlate(held, np.sign(llrs)) / len(llrs)
        is_clear = matches.max() > max(_SAME_SYMBOLS, matches[2] + 0.2)
        return int(matches.argmax()) - 2 if is_clear else 0


class BlindEqualizer:
    """Output n stands for input n, at its level and polarity, however the input is cut up."""

    def __init__(self) -> None:
        self._baseband = Baseband(1)
        self._splicer = Splicer(self._baseband, look_back=1024)

    def push(self, symbols: Array) -> Array:
        finished = [np.empty(0, np.float32)]
        for start in range(0, len(symbols), _BATCH):
            batch = finite(symbols[start : start + _BATCH])
            self._splicer.add(self._baseband.end + np.arange(len(batch)), batch)
            self._baseband.append(batch)
            finished.append(self._splicer.advance(ended=False))
        return np.concatenate(finished)

    def flush(self) -> Array:
        return self._splicer.advance(ended=True)


class FskDemodulator:
    """FM audio or IQ in; one value a symbol out, near 1 for the higher frequency."""

    def __init__(
        self, samp_rate: float, baud: float, sample_type: str = "float", offset: float | None = None
    ) -> None:
        self._filter = MatchedFilter(samp_rate, baud, sample_type, offset)
        self._slicer = Slicer(self._filter.baseband)
        self._splicer = Splicer(self._filter.baseband, look_back=3072)

    def push(self, samples: Array) -> Array:
        finished = [self._advance(ended=False) for _ in self._filter.push(samples)]
        return np.concatenate([np.empty(0, np.float32), *finished])

    def flush(self) -> Array:
        self._filter.flush()
        return self._advance(ended=True)

    def _advance(self, ended: bool) -> Array:
        for times, values in self._slicer.advance(ended):
            self._splicer.add(times, values)
        return self._splicer.advance(ended, LAG).clip(-2.5, 2.5)  # Soft decoders take eight bits.


def _winning_run(wins: Array) -> int:
    """The length of the head in which wins most outnumber losses."""
    return int(np.concatenate([[0], np.cumsum(2 * wins.astype(int) - 1)]).argmax())


def _is_better(plain: Array, llrs: Array, reliability: Array) -> bool:
    """Whether plain symbols differ from a lock's, with an open eye that is not just a tone's."""
    sizes, changes = np.abs(plain) / (np.abs(plain).mean() + 1e-30), plain[1:] * plain[:-1] < 0
    is_open = sizes.min() > _OPEN_EYE or (reliability.min() < 0.5 and sizes.std() < _STEADY_EYE)
    return bool(is_open and (plain * llrs < 0).any() and 0.3 < changes.mean() < 0.8)


def _is_harmless(model: Autoregressive) -> bool:
    powers, feedback = model.taps**2, model.whitener[1:]
    flaws = powers.sum() - powers.max() + model.offset**2
    flaws += feedback @ feedback * (powers.max() + model.noise**2)
    return bool(flaws < _HARMLESS * model.noise**2)
