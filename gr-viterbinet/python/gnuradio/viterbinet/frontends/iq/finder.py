"""Finding each frame in a stream of IQ: where it starts, and on what frequency.

In an unbroken run, the next frame is looked for only where it is due, on the last one's carrier.
Otherwise the stream is scanned hop by hop. Where the spectrum is not flat, the scan tries the last
carrier first, and then each band that could hold a signal.
"""

import math
from collections.abc import Iterator

from ...base.arrays import Array
from ...dsp.flywheel import Flywheel
from ...dsp.tones import remove_tones
from .bands import SAME_SIGNAL, BandSearch, Candidate
from .bursts import TAPS, TAPS_BEFORE, Burst, cut_burst
from .downconverter import Downconverter, Tuning
from .repetition import Repetition
from .search import CONTEXT, LATEST_ECHO, PreambleSearch, Sighting
from .waveform import Waveform

_SAMPLES_AT_A_TIME = 1 << 16  # They stay in the processor's cache.
_EARLY, _LATE = 32, 20  # Symbols by which a due frame may be off: an echo may have taken the lead.
# A chosen offset reaches signals within this many symbol rates, or this fraction of the band if
# that is more. Further, another signal would stand in for one that has not begun yet.
_REACH, _REACH_OF_BAND = 1.0, 0.05
_CLEAR_PREAMBLE = 0.85  # A normalised correlation that data does not reach by chance.
_CLEAR_SIGNAL = 3.0  # Over the floor's power. A nearer band that is weaker may be only noise.


class BurstFinder:
    """The bursts do not depend on how the stream is cut into calls. Places are in symbols."""

    def __init__(self, waveform: Waveform, carrier_offset: float | None = None) -> None:
        self._waveform, self._symbols = waveform, waveform.format.max_symbols
        self._stream, self._search = Downconverter(waveform), PreambleSearch(waveform.format)
        self._bands = BandSearch(waveform, self._stream)
        anywhere, when_due = self._search.thresholds
        self._flywheel = Flywheel(self._symbols, anywhere, when_due, (_EARLY, _LATE))
        self._scanned = -_EARLY  # No frame that is still to be found starts earlier.
        self._busy_until = self._scanned  # The end of the last frame, if its length is known.
        self._sure_until = self._scanned  # The furthest that the last clear frame may reach.
        self._extent = self._symbols + (TAPS - TAPS_BEFORE) // 2  # Of a burst, from its start.
        self._run, self._last = Repetition(2 * self._search.length), Sighting(0, 0.0, 0.0, True)
        self._found: int | None = None  # The start of a frame whose samples are awaited.
        self._is_due = self._has_ended = False
        self.carrier_offset = carrier_offset  # Another thread may set it.
        self._choose(carrier_offset)

    def push(self, samples: Array) -> Iterator[Burst]:
        """The bursts that these samples complete."""
        for start in range(0, len(samples), _SAMPLES_AT_A_TIME):
            self._stream.append(samples[start : start + _SAMPLES_AT_A_TIME])
            yield from self._bursts()

    def flush(self) -> Iterator[Burst]:
        """The stream has ended: the last frame counts if nearly all of it was received."""
        self._has_ended, waveform = True, self._waveform
        least = 0.9 * self._symbols if waveform.has_one_length else self._search.length
        for burst in self._bursts():
            if burst.offset + least * waveform.sps <= self._stream.received:
                yield burst

    def _choose(self, wanted: float | None) -> None:
        self._wanted, self._tuning, self._is_due = wanted, Tuning(wanted or 0.0), False
        self._reach = max(_REACH, _REACH_OF_BAND * self._waveform.sps)

    def _bursts(self) -> Iterator[Burst]:
        stream, after = self._stream, self._extent
        while self._scanned * self._waveform.sps < stream.received:
            if self._found is not None:
                if not (self._has_ended or stream.has(self._found + after)):
                    break
                start, self._found = self._found, None
                first = start - TAPS_BEFORE // 2
                planar = stream.baseband(first, start + after, self._tuning)
                yield self._cut(planar, remove_tones(planar), first, start, 0.0)
            elif self.carrier_offset != self._wanted:
                self._choose(self.carrier_offset)
            elif self._is_due:
                last = self._busy_until + _LATE + LATEST_ECHO + after
                if not (self._has_ended or stream.has(last)):
                    break
                if burst := self._follow(last):
                    yield burst
            elif not self._scan():
                break
        stream.forget(self._scanned - CONTEXT - 2 * round(self._bands.hop / self._waveform.sps))

    def _follow(self, last: int) -> Burst | None:
        """The frame that is due. One stretch of baseband serves the search and the burst."""
        first, self._is_due = self._busy_until - _EARLY - CONTEXT, False
        planar = self._stream.baseband(first, last, self._tuning)
        if self._run.continues(planar[:, 2 * (_EARLY + CONTEXT) :][:, : 2 * self._search.length]):
            burst = self._cut(planar, None, first, self._busy_until, 0.0)
            self._note(self._last._replace(start=self._busy_until, frequency=0.0), self._tuning)
            return burst
        tones = remove_tones(planar)
        head = planar[:, : 2 * (_EARLY + _LATE + self._search.length + 2 * CONTEXT)].copy()
        sighting = self._find(head, first)
        if not (sighting and sighting.is_centred) or sighting.start + self._extent > last:
            return None
        burst = self._cut(planar, tones, first, sighting.start, sighting.frequency)
        self._note(sighting, self._tuning)
        return burst

    def _cut(
        self, planar: Array, tones: list[Array] | None, first: int, start: int, frequency: float
    ) -> Burst:
        """`planar` begins at symbol `first`. `tones` is None for a frame that continues a run."""
        place = 2 * (start - first)
        if tones or frequency:
            self._run.end()
        elif tones is not None:
            self._run.begin(planar[:, place : place + 2 * self._search.length])
        kept = slice(place - TAPS_BEFORE, place + 2 * self._extent)
        inverted = self._tuning.inverted if self._search.tells_inversion else None
        offset, centre = round(start * self._waveform.sps), self._tuning.frequency
        burst = Burst(planar[:, kept], 1, frequency, offset, centre, inverted, None, tones is None)
        return cut_burst(burst, [tone[kept] for tone in tones or ()], self._waveform)

    def _note(self, sighting: Sighting, tuning: Tuning) -> None:
        frequency = self._bands.wrapped(tuning.moved(sighting.frequency).frequency)
        self._tuning, self._last = Tuning(frequency, tuning.inverted), sighting
        self._flywheel.note_frame(sighting.start, sighting.correlation)
        self._bands.note_frame(frequency)
        self._is_due = self._waveform.has_one_length
        self._scanned = sighting.start + max(min(self._search.length, 2 * _EARLY), _EARLY)
        self._busy_until = sighting.start + self._symbols if self._is_due else self._scanned
        if sighting.correlation > _CLEAR_PREAMBLE:
            self._sure_until = sighting.start + self._symbols
        if self._wanted is not None:
            distance = self._bands.distance(frequency, self._wanted)
            self._reach = min(self._reach, distance + SAME_SIGNAL)
            self._is_due &= distance < 2 * SAME_SIGNAL  # Or a nearer signal may yet begin.

    def _scan(self) -> bool:
        """Search the rest of one hop. False if its samples have not all come."""
        sps, length = self._waveform.sps, self._bands.hop
        hop = math.floor(max(self._scanned, 0) * sps / length + 1e-9)
        end = math.ceil((hop + 1) * length / sps)
        has_stretch = self._stream.has(end + _LATE + self._search.length + CONTEXT)
        if not (self._has_ended or (has_stretch and self._stream.received >= (hop + 2) * length)):
            return False
        if (powers := self._bands.spectrum(hop)) is not None:
            for tuning, first, last in self._tunings(powers, hop, end):
                sighting = self._sight(tuning, first, last)
                if sighting and not sighting.is_centred:
                    tuning = tuning.moved(sighting.frequency)
                    sighting = self._sight(tuning, first, last)
                if sighting:
                    self._note(sighting, tuning)
                    self._found = sighting.start
                    return True
        self._scanned = end
        return True

    def _tunings(self, powers: Array, hop: int, end: int) -> Iterator[tuple[Tuning, int, int]]:
        """The carriers to try, best first, each with the symbols to search on it."""
        free, wanted = max(self._scanned, self._busy_until - _EARLY), self._wanted
        may_improve = wanted is not None and self._reach > 2 * SAME_SIGNAL
        bands = self._bands.candidates(powers, hop, wanted) if free < end or may_improve else []
        if self._scanned < self._sure_until and not self._waveform.has_one_length:
            # Its own data could pass for a short preamble a little way off.
            ours, distance = self._tuning.frequency, self._bands.distance
            bands = [one for one in bands if distance(one.frequency, ours) > SAME_SIGNAL]
        if wanted is not None:
            bands = self._in_reach(bands, wanted)
            ours = self._bands.distance(self._tuning.frequency, wanted) - SAME_SIGNAL
            while bands and self._bands.distance(bands[0].frequency, wanted) < ours:
                yield from self._tune_to(bands.pop(0), self._scanned, end)
        yield self._tuning, self._scanned, end
        # The strongest looks a little further, or its image might win at the hop's end.
        for rank, band in enumerate(bands if free < end else []):
            yield from self._tune_to(band, free, end + _LATE * (rank == 0))

    def _in_reach(self, bands: list[Candidate], wanted: float) -> list[Candidate]:
        """Of bands with the nearest first, those up to the first that is clearly a signal."""
        distance, chosen = self._bands.distance, []
        for band in bands:
            is_ours = distance(band.frequency, self._tuning.frequency) < _REACH
            if is_ours or distance(band.frequency, wanted) < self._reach:
                chosen.append(band)
                if band.level > _CLEAR_SIGNAL:
                    break
        return chosen

    def _tune_to(self, band: Candidate, first: int, last: int) -> Iterator[tuple[Tuning, int, int]]:
        for planar in self._stretches(Tuning(band.frequency), first, last):
            if carrier := self._search.likeliest_carrier(planar):
                yield Tuning(band.frequency + carrier[0], carrier[1]), first, last

    def _sight(self, tuning: Tuning, first: int, last: int) -> Sighting | None:
        sightings = (
            self._find(one, first - CONTEXT) for one in self._stretches(tuning, first, last)
        )
        return next(filter(None, sightings), None)

    def _stretches(self, tuning: Tuning, first: int, last: int) -> Iterator[Array]:
        """The baseband for a search, less its tones. But data that is not random has its own."""
        end = last + self._search.length + CONTEXT
        planar = self._stream.baseband(first - CONTEXT, end, tuning)
        if not self._waveform.is_random:
            yield planar
        if remove_tones(planar) or self._waveform.is_random:
            yield planar

    def _find(self, planar: Array, first: int) -> Sighting | None:
        found = self._search.find(planar, lambda place: self._flywheel.threshold(first + place))
        return found._replace(start=first + found.start) if found else None
