"""Scanning a stream for the next frame, hop by hop, on whatever frequency it may be.

Where a hop's spectrum shows something new, the last frame's carrier is tried first, and then each
band that could hold a signal. Places are in symbols from the stream's start.
"""

import math
from collections.abc import Iterator

from ...base.arrays import Array
from ...dsp.flywheel import Flywheel
from ...dsp.tones import remove_tones
from .bands import SAME_SIGNAL, BandCandidate, BandSearch, BandSurvey
from .downconverter import BandTuning, Downconverter
from .search import CONTEXT, PreambleMatch, PreambleSearch
from .waveform import Waveform

EARLY, LATE = 32, 20  # Symbols by which a due frame may be off: an echo may have taken the lead.

# A chosen offset reaches signals within this many symbol rates, or this fraction of the band if
# that is more. Further, another signal would stand in for one that has not begun yet.
_REACH, _REACH_OF_BAND = 1.0, 0.05
_CLEAR_PREAMBLE = 0.85  # A normalised correlation that data does not reach by chance.
_CLEAR_SIGNAL = 3.0  # Over the floor's power. A nearer band that is weaker may be only noise.

_Trial = tuple[BandTuning, int, int]  # With the first place to search on it, and one past the last.


class Scan:
    """`wanted` is the frequency that the signal is nearest to, in cycles a symbol, or None."""

    def __init__(self, waveform: Waveform, stream: Downconverter, wanted: float | None) -> None:
        self._waveform, self._stream = waveform, stream
        self.search, self._bands = PreambleSearch(waveform.format), BandSearch(waveform, stream)
        anywhere, when_due = self.search.thresholds
        self._flywheel = Flywheel(waveform.format.max_symbols, anywhere, when_due, (EARLY, LATE))
        self.place = -EARLY  # No frame that is still to be found starts earlier.
        self._free_from = self.place  # Until here, the last frame keeps other bands out.
        self._clear_until = self.place  # The furthest that the last clear frame may reach.
        self.choose(wanted)

    @property
    def is_settled(self) -> bool:
        """Whether no signal could be nearer to the wanted frequency than the last frame's."""
        ours = self.tuning.frequency
        return self.wanted is None or self._bands.distance(ours, self.wanted) < 2 * SAME_SIGNAL

    @property
    def oldest(self) -> int:
        """No later step reads before this."""
        return self.place - CONTEXT - 2 * round(self._bands.hop / self._waveform.sps)

    def choose(self, wanted: float | None) -> None:
        self.wanted, self.tuning = wanted, BandTuning(wanted or 0.0)
        self._reach = max(_REACH, _REACH_OF_BAND * self._waveform.sps)
        self._bands.background.forget()

    def can_step(self) -> bool:
        """Whether all the samples that `step` reads have come."""
        hop, end = self._hop()
        has_spectrum = self._stream.received >= (hop + 2) * self._bands.hop
        return has_spectrum and self._stream.has(end + self.search.length + CONTEXT)

    def step(self) -> PreambleMatch | None:
        """Go on to the next frame, whose carrier is then `tuning`, or else to the hop's end."""
        hop, end = self._hop()
        if survey := self._bands.survey(hop):
            for tuning, first, last in self._trials(survey, end):
                if match := self._find_in_band(tuning, first, last):
                    self.note_frame(match, tuning)
                    return match
        self.place = end
        return None

    def find(self, planar: Array, first: int) -> PreambleMatch | None:
        """The first preamble in baseband that begins at symbol `first`."""
        found = self.search.find(planar, lambda place: self._flywheel.threshold(first + place))
        return found._replace(start=first + found.start) if found else None

    def note_frame(self, match: PreambleMatch, tuning: BandTuning) -> None:
        frequency = self._bands.wrapped(tuning.moved(match.frequency).frequency)
        self.tuning = BandTuning(frequency, tuning.inverted)
        self._flywheel.note_frame(match.start, match.correlation)
        self.place = match.start + max(min(self.search.length, 2 * EARLY), EARLY)
        end = match.start + self._waveform.format.max_symbols
        self._bands.note_frame(end)
        if self._waveform.has_one_length:
            self._free_from = end - EARLY
        elif match.correlation > _CLEAR_PREAMBLE:
            self._clear_until = end
        if self.wanted is not None:
            distance = self._bands.distance(frequency, self.wanted)
            self._reach = min(self._reach, distance + SAME_SIGNAL)

    def _hop(self) -> tuple[int, int]:
        """The hop that `place` is in, and the first symbol after it."""
        sps, length = self._waveform.sps, self._bands.hop
        hop = math.floor(max(self.place, 0) * sps / length + 1e-9)
        return hop, math.ceil((hop + 1) * length / sps)

    def _trials(self, survey: BandSurvey, end: int) -> Iterator[_Trial]:
        """Best first. Each is made only if those before it have failed."""
        free, wanted, distance = max(self.place, self._free_from), self.wanted, self._bands.distance
        is_open = free < end or not self.is_settled
        bands = self._bands.candidates(survey, wanted) if is_open else []
        ours = self.tuning.frequency
        if self.place < self._clear_until:  # Its own data could pass for a sync word a little off.
            bands = [one for one in bands if distance(one.frequency, ours) > SAME_SIGNAL]
        if wanted is not None:
            bands, limit = self._in_reach(bands, wanted), distance(ours, wanted) - SAME_SIGNAL
            while bands and distance(bands[0].frequency, wanted) < limit:
                yield from self._tune_to(bands.pop(0), self.place, end)
        yield self.tuning, self.place, end
        for band in bands if free < end else []:
            yield from self._tune_to(band, free, end)

    def _in_reach(self, bands: list[BandCandidate], wanted: float) -> list[BandCandidate]:
        """Of bands with the nearest first, those up to the first that is clearly a signal."""
        distance, chosen = self._bands.distance, []
        for band in bands:
            is_ours = distance(band.frequency, self.tuning.frequency) < _REACH
            if is_ours or distance(band.frequency, wanted) < self._reach:
                chosen.append(band)
                if band.level > _CLEAR_SIGNAL:
                    break
        return chosen

    def _tune_to(self, band: BandCandidate, first: int, last: int) -> Iterator[_Trial]:
        for planar in self._stretches(BandTuning(band.frequency), first, last):
            if carrier := self.search.likeliest_carrier(planar):
                yield BandTuning(band.frequency + carrier[0], carrier[1]), first, last

    def _find_in_band(self, tuning: BandTuning, first: int, last: int) -> PreambleMatch | None:
        for planar in self._stretches(tuning, first, last):
            if match := self.find(planar, first - CONTEXT):
                return match
        return None

    def _stretches(self, tuning: BandTuning, first: int, last: int) -> Iterator[Array]:
        """The baseband for a search, less its tones. But data that is not random has its own."""
        planar = self._stream.baseband(first - CONTEXT, last + self.search.length + CONTEXT, tuning)
        if not self._waveform.is_random:
            yield planar
        if remove_tones(planar) or self._waveform.is_random:
            yield planar
