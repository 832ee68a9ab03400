"""The radio's front end: it cuts a stream of IQ into bursts, and has each one demodulated.

In an unbroken run, the next frame is looked for only where it is due, on the last one's carrier.
The demodulator is asked first, since its lock on the last frame knows the channel. Then the
preamble is searched for there. Where it is not found, `scan` takes over.
"""

from collections.abc import Iterator

from ...adaptive.model import Model
from ...base.arrays import Array
from ...dsp.tones import remove_tones
from ...framing.format import Frame
from ..protocol import Capture, Decisions, FrontEnd, Readings
from .bursts import TAPS, TAPS_BEFORE, Burst, cut_burst
from .decision_directed import DecisionDirected
from .downconverter import Downconverter
from .pilot_aided import PilotAided
from .scan import EARLY, LATE, Scan
from .search import CONTEXT, LATEST_ECHO, PreambleMatch
from .waveform import Waveform

_SAMPLES_AT_A_TIME = 1 << 16  # They stay in the processor's cache.
_ENOUGH = 0.9  # Of the stream's last frame. With less, no code could make up for the rest.


class IqFrontEnd(FrontEnd):
    """Finds frames of this waveform anywhere in the recorded band. Places are in symbols.

    Args:
        waveform: What the transmitter sends.
        memory: That of the channel which the captures have. None chooses for each frame.
        carrier_offset: Over the symbol rate: takes the signal nearest to it. None takes any.
        learns: Whether to learn the sender's amplifier from the frames, and cancel its distortion.
    """

    def __init__(
        self,
        waveform: Waveform,
        memory: int | None = None,
        carrier_offset: float | None = None,
        learns: bool = True,
    ) -> None:
        self._waveform, self.sps, self._stream = waveform, waveform.sps, Downconverter(waveform)
        self._wanted = waveform.checked_offset(carrier_offset)
        self._scan = Scan(waveform, self._stream, self._wanted)
        self._demodulator = (
            DecisionDirected(waveform, memory, learns)
            if waveform.format.inner_code is None
            else PilotAided(waveform, memory)
        )
        self._symbols, self._known = waveform.format.max_symbols, self._scan.search.length
        self._extent = self._symbols + (TAPS - TAPS_BEFORE) // 2  # Of a burst, from its start.
        self._found: PreambleMatch | None = None  # A frame whose samples are awaited.
        self._due: PreambleMatch | None = None  # The last frame's match, moved on by a frame.
        self._has_tones = False  # Whether the last search met any. Only a search removes them.
        self._has_ended = False

    def set_carrier_offset(self, carrier_offset: float | None) -> None:
        """Choose another signal. Any thread may call this."""
        self._wanted = self._waveform.checked_offset(carrier_offset)

    def push(self, samples: Array) -> Iterator[Capture]:
        for start in range(0, len(samples), _SAMPLES_AT_A_TIME):
            self._stream.append(samples[start : start + _SAMPLES_AT_A_TIME])
            yield from self._captures()

    def flush(self) -> Iterator[Capture]:
        """The last frame counts if nearly all of it was received."""
        self._has_ended = True
        yield from self._captures()

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        return self._demodulator.refine(capture, decisions)

    def conclude(self, capture: Capture, frame: Frame | None, model: Model | None) -> None:
        self._demodulator.conclude(capture, frame)

    def measure(self, capture: Capture, frame: Frame | None) -> Readings:
        return self._demodulator.measure(capture, frame)

    def synchronized(self, capture: Capture) -> Array:
        """The frame, matched-filtered, with no carrier or clock offset, and not equalized.

        It is complex64 with unit power, at two samples a symbol: shape (2 symbols + `TAPS`,).
        Symbol n's main path peaks near sample 2 n + `TAPS_BEFORE`.
        """
        return self._demodulator.synchronized(capture)

    def _captures(self) -> Iterator[Capture]:
        stream, scan = self._stream, self._scan
        while scan.place * self.sps < stream.received:
            if found := self._found:
                first, last = found.start - TAPS_BEFORE // 2, found.start + self._extent
                if not (self._has_ended or stream.has(last)):
                    break
                planar, self._found = stream.baseband(first, last, scan.tuning), None
                match = found._replace(frequency=0.0)
                if capture := self._capture(planar, remove_tones(planar), first, match):
                    yield capture
            elif self._wanted != scan.wanted:
                scan.choose(self._wanted)
                self._due = None
            elif due := self._due:
                last = due.start + LATE + LATEST_ECHO + self._extent
                if not (self._has_ended or stream.has(last)):
                    break
                if capture := self._follow(due, last):
                    yield capture
            elif self._has_ended or scan.can_step():
                self._found = scan.step()
            else:
                break
        stream.forget(scan.oldest)

    def _follow(self, due: PreambleMatch, last: int) -> Capture | None:
        """The frame that is due. One stretch of baseband serves the search and the burst."""
        first, self._due, scan = due.start - EARLY - CONTEXT, None, self._scan
        planar = self._stream.baseband(first, last, scan.tuning)
        is_trusted = not self._has_tones and self._is_whole(due)
        if is_trusted and (capture := self._demodulator.follow(self._cut(planar, [], first, due))):
            self._expect_after(due)
            scan.note_frame(due, scan.tuning)
            return capture
        tones = remove_tones(planar)
        match = scan.find(planar[:, : 2 * (EARLY + LATE + self._known + 2 * CONTEXT)].copy(), first)
        # A weak match may be data, after samples were dropped. The scan finds the true frame.
        if not (match and match.is_centred and match.correlation > scan.search.thresholds[0]):
            return None
        if match.start + self._extent > last:
            return None
        capture = self._capture(planar, tones, first, match)
        scan.note_frame(match, scan.tuning)
        return capture

    def _capture(
        self, planar: Array, tones: list[Array], first: int, match: PreambleMatch
    ) -> Capture | None:
        """Of a frame that a search has found. `planar` begins at symbol `first`."""
        self._has_tones = bool(tones)
        self._expect_after(match)
        if not self._is_whole(match):
            return None
        return self._demodulator.capture(self._cut(planar, tones, first, match))

    def _expect_after(self, match: PreambleMatch) -> None:
        if self._waveform.has_one_length and self._scan.is_settled:
            self._due = match._replace(start=match.start + self._symbols, frequency=0.0)

    def _is_whole(self, match: PreambleMatch) -> bool:
        least = _ENOUGH * self._symbols if self._waveform.has_one_length else self._known
        return (match.start + least) * self.sps <= self._stream.received

    def _cut(self, planar: Array, tones: list[Array], first: int, match: PreambleMatch) -> Burst:
        place, scan = 2 * (match.start - first), self._scan
        kept = slice(place - TAPS_BEFORE, place + 2 * self._extent)
        burst = Burst(
            planar=planar[:, kept],
            power=1,
            frequency=match.frequency,
            start=match.start,
            offset=round(match.start * self.sps),
            centre=scan.tuning.frequency,
            inverted=scan.tuning.inverted if scan.search.tells_inversion else None,
        )
        return cut_burst(burst, [tone[kept] for tone in tones], self._waveform)
