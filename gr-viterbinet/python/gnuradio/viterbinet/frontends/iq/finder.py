"""Cutting a stream of IQ into bursts.

In an unbroken run, the next frame is looked for only where it is due, on the last one's carrier.
Where it is not there, `scan` takes over from the last frame's preamble on. A frame whose
preamble arrives as the last one did is spared the search and the preamble fit: see `Repetition`.
"""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array
from ...dsp.tones import remove_tones
from .bursts import TAPS, TAPS_BEFORE, Burst, cut_burst
from .downconverter import Downconverter
from .scan import EARLY, LATE, Scan
from .search import CONTEXT, LATEST_ECHO, PreambleMatch
from .waveform import Waveform

_SAMPLES_AT_A_TIME = 1 << 16  # They stay in the processor's cache.
_ENOUGH = 0.9  # Of the stream's last frame. With less, no code could make up for the rest.

# The squared, normalised correlation of a preamble's samples with the last frame's. It takes an SNR
# of 9 dB. Lower would let a new carrier, tone or channel pass.
_LIKE_THE_LAST = 0.75
# The same with those of the run's first frame: about half a symbol of the clock's drift.
_LIKE_THE_FIRST = 0.25
_LONGEST_RUN = 64  # Frames. A new search then removes any tone that was too weak to end the run.


class BurstFinder:
    """The bursts do not depend on how the stream is cut into calls. Places are in symbols."""

    def __init__(self, waveform: Waveform, carrier_offset: float | None = None) -> None:
        self.carrier_offset = carrier_offset  # Another thread may set it.
        self._waveform, self._stream = waveform, Downconverter(waveform)
        self._scan = Scan(waveform, self._stream, carrier_offset)
        self._symbols, self._known = waveform.format.max_symbols, self._scan.search.length
        self._extent = self._symbols + (TAPS - TAPS_BEFORE) // 2  # Of a burst, from its start.
        self._run = Repetition(2 * self._known)
        self._found: PreambleMatch | None = None  # A frame whose samples are awaited.
        self._due: PreambleMatch | None = None  # The last frame's match, moved on by a frame.
        self._has_ended = False

    def push(self, samples: Array) -> Iterator[Burst]:
        """The bursts that these samples complete."""
        for start in range(0, len(samples), _SAMPLES_AT_A_TIME):
            self._stream.append(samples[start : start + _SAMPLES_AT_A_TIME])
            yield from self._bursts()

    def flush(self) -> Iterator[Burst]:
        """The stream has ended: the last frame counts if nearly all of it was received."""
        self._has_ended, waveform = True, self._waveform
        least = _ENOUGH * self._symbols if waveform.has_one_length else self._known
        for burst in self._bursts():
            if burst.offset + least * waveform.sps <= self._stream.received:
                yield burst

    def _bursts(self) -> Iterator[Burst]:
        stream, scan = self._stream, self._scan
        while scan.place * self._waveform.sps < stream.received:
            if found := self._found:
                first, last = found.start - TAPS_BEFORE // 2, found.start + self._extent
                if not (self._has_ended or stream.has(last)):
                    break
                planar, self._found = stream.baseband(first, last, scan.tuning), None
                yield self._cut(planar, remove_tones(planar), first, found._replace(frequency=0.0))
            elif self.carrier_offset != scan.wanted:
                scan.choose(self.carrier_offset)
                self._due = None
            elif due := self._due:
                last = due.start + LATE + LATEST_ECHO + self._extent
                if not (self._has_ended or stream.has(last)):
                    break
                if burst := self._follow(due, last):
                    yield burst
            elif self._has_ended or scan.can_step():
                self._found = scan.step()
            else:
                break
        stream.forget(scan.oldest)

    def _follow(self, due: PreambleMatch, last: int) -> Burst | None:
        """The frame that is due. One stretch of baseband serves the search and the burst."""
        first, self._due, scan = due.start - EARLY - CONTEXT, None, self._scan
        planar, match, tones = self._stream.baseband(first, last, scan.tuning), due, None
        if not self._run.continues(planar[:, 2 * (EARLY + CONTEXT) :][:, : 2 * self._known]):
            tones = remove_tones(planar)
            head = planar[:, : 2 * (EARLY + LATE + self._known + 2 * CONTEXT)].copy()
            found = scan.find(head, first)
            # A weak match may be data, after samples were dropped. The scan finds the true frame.
            if not (found and found.is_centred and found.correlation > scan.search.thresholds[0]):
                return None
            match = found
        if match.start + self._extent > last:
            return None
        burst = self._cut(planar, tones, first, match)
        scan.note_frame(match, scan.tuning)
        return burst

    def _cut(
        self, planar: Array, tones: list[Array] | None, first: int, match: PreambleMatch
    ) -> Burst:
        """`planar` begins at symbol `first`. `tones` is None for a frame that continues a run."""
        place, scan = 2 * (match.start - first), self._scan
        if tones or match.frequency:
            self._run.end()
        elif tones is not None:
            self._run.begin(planar[:, place : place + 2 * self._known])
        if self._waveform.has_one_length and scan.is_settled:
            self._due = match._replace(start=match.start + self._symbols, frequency=0.0)
        kept = slice(place - TAPS_BEFORE, place + 2 * self._extent)
        burst = Burst(
            planar=planar[:, kept],
            power=1,
            frequency=match.frequency,
            start=match.start,
            offset=round(match.start * self._waveform.sps),
            centre=scan.tuning.frequency,
            inverted=scan.tuning.inverted if scan.search.tells_inversion else None,
            continues=tones is None,
        )
        return cut_burst(burst, [tone[kept] for tone in tones or ()], self._waveform)


class Repetition:
    """Compares preambles as they were received: planar I/Q, all of one shape and one tuning."""

    def __init__(self, samples: int) -> None:
        self._earlier = np.zeros((4, samples), np.float32)  # The first and the last, unit energy.
        self._left = 0

    def begin(self, preamble: Array) -> None:
        self._earlier[:2] = self._earlier[2:] = preamble / (np.linalg.norm(preamble) + 1e-30)
        self._left = _LONGEST_RUN

    def end(self) -> None:
        self._left = 0

    def continues(self, preamble: Array) -> bool:
        if not self._left:
            return False
        unit = preamble * (float(np.vdot(preamble, preamble)) + 1e-36) ** -0.5
        products = (self._earlier @ unit.T).tolist()
        first, last = (
            (real[0] + imag[1]) ** 2 + (real[1] - imag[0]) ** 2
            for real, imag in (products[:2], products[2:])
        )
        is_alike = bool(first > _LIKE_THE_FIRST and last > _LIKE_THE_LAST)
        self._earlier[2:], self._left = unit, (self._left - 1) * is_alike
        return is_alike
