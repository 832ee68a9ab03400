"""From bursts to captures by their own hard decisions, with more effort where less has failed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import require
from ...dsp.carrier import remove_phases
from ...dsp.snr import snr_db
from ...framing.format import Frame
from ..protocol import MARGIN, Capture, ChannelEstimate, Decisions, Readings
from .amplifier import Amplifier
from .bursts import TAPS, TAPS_BEFORE, Burst, retimed
from .measurement import measure
from .preamble_fit import FEEDBACK_TAPS, Acquired, DfeTaps, PreambleFit
from .prefilter import Filtered, FramePrefilter
from .tracker import FAST, SLOW, LoopGains, SurvivorTracker
from .waveform import Waveform

_MAX_CHOSEN_MEMORY, _MAX_CHOSEN_BRANCHES = 6, 256  # More gain little, and double the time.
# A frame with a bit error rate up to `_NEAR_MISS_BER` is refitted to its decisions. That is done up
# to `_REFITS` times, while each leaves under `_STILL_GAINING` of the errors. More rescues nothing.
_NEAR_MISS_BER, _REFITS, _STILL_GAINING = 0.06, 3, 0.9
_CLEARLY_BETTER = 0.95  # A ratio of noise powers. Fast loops win by less through fitting noise.
# The squared distance between points over the noise's power, below which wrong decisions make the
# SNR read over 0.2 dB high.
_RELIABLE = 11.0
_HELD = 0.5  # With no known tail: the loops held if the frame has this much of its preamble's SNR.
_NO_SAMPLES = np.empty(0, np.complex64)


class _Pass(NamedTuple):
    """How a capture was made from its burst."""

    acquired: Acquired
    symbols: int  # How many of the burst's were used.
    gains: LoopGains = SLOW
    cancels_distortion: bool = False
    tried_fast_loops: bool = False
    refits: int = 0
    ser_before: float = np.inf  # Of the decisions that the last refit rested on.
    steady: Array = _NO_SAMPLES  # The burst with the carrier's phase taken out.
    frequency: float = 0  # The mean of what that took out, in cycles a symbol.
    final: DfeTaps | None = None  # As the tracker left it.
    filtered: Filtered | None = None  # With the amplifier's distortion still in it.


class DecisionDirected:
    """`memory` is that of the channel which it leaves, or None to choose for each frame.

    With `learns`, it models the sender's amplifier. `capture` gives rough captures.
    """

    def __init__(self, waveform: Waveform, memory: int | None, learns: bool) -> None:
        self._waveform, self._format, self._fit = waveform, waveform.format, PreambleFit(waveform)
        constellation = self._format.constellation
        self._points = constellation.points.astype(np.complex64)
        self._bits = math.ceil(math.log2(constellation.order))
        longest = min(int(math.log2(_MAX_CHOSEN_BRANCHES)) // self._bits, _MAX_CHOSEN_MEMORY)
        memories = range(memory or 1, (memory or longest) + 1)
        require(
            memories[-1] <= FEEDBACK_TAPS + 1,
            f"a radio receiver's memory is at most {FEEDBACK_TAPS + 1}, not {memory}",
        )
        distances = abs(self._points[:, None] - self._points)
        spacing = float(distances[distances > 0].min()) ** 2
        self._reliable_db = snr_db(constellation.power, spacing / _RELIABLE)
        self._tracker = SurvivorTracker(self._points, spacing)
        self._prefilter = FramePrefilter(self._points, spacing, memories)
        # The points of BPSK and QPSK lie too far apart for an amplifier to matter.
        self._amplifier = Amplifier(waveform) if learns and constellation.order > 4 else None
        self._memory: int | None = None  # The last full capture's.
        self._last: _Pass | None = None  # The last frame's, if it was easy.

    def capture(self, burst: Burst) -> Capture:
        capture = self._continued(burst) if burst.continues else None
        if capture is None:
            how = _Pass(self._fit.run(burst), burst.symbols or self._format.max_symbols)
            capture = self._tracked(how, self._format.preamble)
        self._last = capture.origin if self._is_easy(capture) else None
        return capture

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        """In turn: with no distortion, with faster loops, and with loops on the decisions given."""
        how, preamble = capture.origin, self._format.preamble
        if decisions is None:
            return self._filtered(capture)
        if self._amplifier and not how.cancels_distortion:
            samples, taps, _ = how.filtered
            if self._amplifier.explains(samples, self._points.take(preamble), taps):
                return self._filtered(
                    replace(capture, origin=how._replace(cancels_distortion=True))
                )
        if not how.tried_fast_loops:
            how = how._replace(tried_fast_loops=True)
            # What looked like the frame's end may have been a fade.
            whole = how._replace(gains=FAST, symbols=self._format.max_symbols)
            fast = self._filtered(self._tracked(whole, preamble))
            assert fast.channel and capture.channel and fast.tentative is not None
            is_better = fast.channel.noise < _CLEARLY_BETTER * capture.channel.noise
            if is_better or self._format.decode(fast.tentative):
                return fast
        limit = min(_NEAR_MISS_BER * self._bits, _STILL_GAINING * how.ser_before)
        if decisions.ser > limit or how.refits == _REFITS:
            return None
        known = np.concatenate([preamble, decisions.symbols[len(preamble) : how.symbols]])
        how = how._replace(refits=how.refits + 1, ser_before=decisions.ser)
        return self._filtered(self._tracked(how, known))

    def conclude(self, capture: Capture, frame: Frame | None) -> Readings:
        """Learn from the symbols that are sure. A frame that was corrected is measured again."""
        if capture.channel:
            self._memory = len(capture.channel.taps)
        if self._amplifier and (filtered := capture.origin.filtered):
            known = (frame.symbols if frame else capture.preamble)[: len(filtered.samples)]
            self._amplifier.learn(filtered.samples, self._points.take(known), filtered.taps)
        if frame is None or capture.tentative is None:
            return capture.readings
        sent, count = frame.symbols[: capture.origin.symbols], capture.origin.symbols
        is_same = capture.is_rough or np.array_equal(sent, capture.tentative[:count])
        if len(sent) == count and is_same:
            return capture.readings
        return self._readings(capture.origin, sent, is_verified=True)

    def synchronized(self, capture: Capture) -> Array:
        how, clock_offset_ppm = capture.origin, capture.readings.clock_offset_ppm or 0
        missing = 2 * (self._format.max_symbols - how.symbols)
        return np.pad(retimed(how.steady, clock_offset_ppm / 1e6), (0, missing))

    def _continued(self, burst: Burst) -> Capture | None:
        """From the loops as the last frame left them. None unless they hold with ease."""
        last = self._last
        if last is None or last.final is None:
            return None
        rotation = 2 * math.pi * (last.acquired.burst.frequency + last.frequency)
        acquired = Acquired(burst, None, last.acquired.lags, DfeTaps(*last.final[:3], rotation))
        capture = self._tracked(_Pass(acquired, last.symbols), self._format.preamble)
        return capture if self._is_easy(capture) else None

    def _is_easy(self, capture: Capture) -> bool:
        snr, locked = capture.readings.snr_db, capture.readings.locked
        is_reliable = bool(locked and snr is not None and snr > self._reliable_db)
        return is_reliable and self._tracker.is_clear(capture.origin.final)

    def _tracked(self, how: _Pass, known: Array) -> Capture:
        """A rough capture, from loops that start on the `known` symbols."""
        burst, count = how.acquired.burst, how.symbols
        planar = np.ascontiguousarray(burst.planar[:, : 2 * count + TAPS])
        symbols = np.zeros(self._format.max_symbols, np.uint8)
        equalizer = how.acquired.equalizer
        phases, final = self._tracker.run(planar, known, equalizer, how.gains, symbols[:count])
        steady, frequency = remove_phases(planar, phases, TAPS_BEFORE)
        how = how._replace(steady=steady, frequency=frequency, final=final)
        readings = self._readings(how, symbols[:count], is_verified=False)
        preamble = self._format.preamble
        return Capture(_NO_SAMPLES, preamble, burst.offset, None, symbols, readings, how)

    def _filtered(self, rough: Capture) -> Capture:
        how = rough.origin
        assert rough.tentative is not None
        sent, known = self._points.take(rough.tentative[: how.symbols]), len(rough.preamble)
        amplifier = self._amplifier if how.cancels_distortion else None
        wanted = amplifier.distorted(sent) if amplifier else sent
        values, taps, noise = filtered = self._prefilter.run(
            how.steady, wanted, how.acquired, self._memory
        )
        if amplifier:
            values = amplifier.cancel(values, sent, known, taps, noise)
        samples = np.full(self._format.max_symbols + 2 * MARGIN, np.nan, np.complex64)
        samples[MARGIN : MARGIN + how.symbols] = values
        channel = ChannelEstimate(taps, noise)
        return replace(
            rough, samples=samples, channel=channel, origin=how._replace(filtered=filtered)
        )

    def _readings(self, how: _Pass, symbols: Array, is_verified: bool) -> Readings:
        acquired = how.acquired
        burst, sent = acquired.burst, self._points.take(symbols)
        frequency = burst.frequency + how.frequency
        dc = (burst.centre if burst.inverted else -burst.centre) - frequency
        signal, noise, clock_offset = measure(how.steady, sent, acquired.lags, dc)
        snr = self._waveform.snr_db(signal, noise)
        known_snr = snr if acquired.snr_db is None else acquired.snr_db
        locked = is_verified or self._has_held(symbols, 10 ** ((snr - known_snr) / 10))
        if not is_verified and not (locked and snr > self._reliable_db):
            # A few wrong decisions take noise for signal, and many take signal for noise.
            snr = min(snr, known_snr) if locked or known_snr > self._reliable_db else known_snr
        return burst.readings(snr, frequency, clock_offset, locked)

    def _has_held(self, symbols: Array, snr_ratio: float) -> bool:
        """Whether the loops held to the frame's end. Our own frames end on known symbols."""
        if not self._waveform.has_one_length:
            return snr_ratio > _HELD
        tail = self._format.preamble[-self._format.tail_symbols :]
        return bool(np.count_nonzero(symbols[-len(tail) :] != tail) <= len(tail) // 6)
