"""From bursts to captures, with more effort only where less has failed."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, missing
from ...base.errors import require
from ...dsp.carrier import remove_offset, remove_phases
from ..protocol import MARGIN, Capture, ChannelEstimate, Decisions
from .bursts import TAPS_BEFORE, Burst, retimed
from .preamble_fit import FEEDBACK_TAPS, Equalizer, PreambleFit
from .prefilter import Prefilter
from .tracker import FAST, SLOW, LoopGains, track
from .waveform import Waveform

_MAX_CHOSEN_MEMORY, _MAX_CHOSEN_BRANCHES = 6, 256
_NEAR_MISS_BER, _REFITS = 0.06, 3
_STILL_GAINING = 0.9  # A ratio of expected error rates.
_CLEARLY_BETTER = 0.95  # A ratio of noise powers.


class _Pass(NamedTuple):
    """How a capture was made from its burst."""

    burst: Burst  # With the preamble's carrier offset taken out.
    snr_db: float  # The preamble's.
    equalizer: Equalizer  # The preamble's.
    memory: int | None  # The frame before's.
    gains: LoopGains = SLOW
    tried_fast_loops: bool = False
    refits: int = 0
    ser_before: float = np.inf  # Of the decisions that the last refit rested on.


class DecisionDirected:
    """`memory` is that of the channel which it leaves, or None to choose for each frame."""

    def __init__(self, waveform: Waveform, memory: int | None = None) -> None:
        self._format, self._fit = waveform.format, PreambleFit(waveform)
        self._points = self._format.constellation.points.astype(np.complex64)
        self._bits = self._format.constellation.bits.shape[1]
        longest = min(int(math.log2(_MAX_CHOSEN_BRANCHES)) // self._bits, _MAX_CHOSEN_MEMORY)
        memories = range(memory or 1, (memory or longest) + 1)
        require(
            memories[-1] <= FEEDBACK_TAPS + 1,
            f"a radio receiver's memory is at most {FEEDBACK_TAPS + 1}, not {memory}",
        )
        self._prefilter = Prefilter(self._points, memories)
        self._memory: int | None = None

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        """Faster loops first; then, for a near miss, loops that follow the given decisions."""
        how, preamble = capture.origin, self._format.preamble
        assert decisions and capture.channel
        if not how.tried_fast_loops:
            how = how._replace(tried_fast_loops=True)
            fast = self._capture(how._replace(gains=FAST), preamble)
            assert fast.channel
            is_better = fast.channel.noise < _CLEARLY_BETTER * capture.channel.noise
            if is_better or self._format.decode(fast.tentative):
                return fast
        limit = min(_NEAR_MISS_BER * self._bits, _STILL_GAINING * how.ser_before)
        if decisions.ser > limit or how.refits == _REFITS:
            return None
        decided = decisions.symbols[len(preamble) : self._format.max_symbols]
        how = how._replace(refits=how.refits + 1, ser_before=decisions.ser)
        return self._capture(how, np.concatenate([preamble, decided]))

    def capture(self, burst: Burst) -> Capture:
        frequency, snr_db, equalizer = self._fit.run(burst)
        burst = burst._replace(parts=remove_offset(burst.parts, frequency), frequency=frequency)
        how = _Pass(burst, snr_db, equalizer, self._memory)
        capture = self._capture(how, self._format.preamble)
        assert capture.channel
        self._memory = len(capture.channel.taps)
        return capture

    def synchronized(self, capture: Capture) -> Array:
        how, readings = capture.origin, capture.readings
        assert capture.tentative is not None and readings.clock_offset_ppm is not None
        parts = how.burst.parts
        phases = track(parts, self._points, capture.tentative, how.equalizer, how.gains)[1]
        return retimed(
            remove_phases(parts, phases, TAPS_BEFORE)[0], readings.clock_offset_ppm / 1e6
        )

    def _capture(self, how: _Pass, known: Array) -> Capture:
        burst, preamble = how.burst, self._format.preamble
        symbols, phases = track(burst.parts, self._points, known, how.equalizer, how.gains)
        steady, residual = remove_phases(burst.parts, phases, TAPS_BEFORE)
        filtered = self._prefilter.run(steady, symbols, how.memory)
        locked = self._ends_well(symbols)
        readings = burst.readings(
            # A filter that is fitted to wrong decisions takes the noise for signal.
            snr_db=filtered.snr_db if locked else min(filtered.snr_db, how.snr_db),
            frequency=burst.frequency + residual,
            clock_offset=filtered.clock_offset,
            locked=locked,
        )
        margin = missing(MARGIN, filtered.samples)
        samples = np.concatenate([margin, filtered.samples, margin])
        channel = ChannelEstimate(filtered.taps, filtered.noise)
        return Capture(samples, preamble, burst.offset, channel, symbols, readings, how)

    def _ends_well(self, symbols: Array) -> bool:
        """Whether the loops still held at the frame's known tail."""
        tail = self._format.preamble[-self._format.tail_symbols :]
        return bool(np.count_nonzero(symbols[-len(tail) :] != tail) <= len(tail) // 6)
