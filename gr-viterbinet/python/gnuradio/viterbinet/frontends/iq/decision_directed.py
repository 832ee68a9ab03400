"""From bursts to captures by the adaptive core, for frames with no inner code.

Each frame is one step of the core, with the preamble as its known symbols. A frame that follows the
last without a break goes on from that one's state. Any other is acquired from its preamble. Frames
that verify teach the channel's response, and a frame that fails is the same step again, with a
model fitted to the detector's decisions.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...adaptive import core
from ...adaptive.acquisition import Acquisition, Lock
from ...adaptive.core import DC_I, DC_Q, GAIN, PHASE, RATE, TIMING, VALUE, Block, State
from ...adaptive.grid import Grid
from ...adaptive.learning import Distortion
from ...adaptive.sequence import Sequence
from ...base.arrays import Array
from ...base.errors import require
from ...dsp.buffer import SampleBuffer
from ...dsp.snr import snr_db
from ...framing.format import Frame
from ..protocol import MARGIN, Capture, ChannelEstimate, Decisions, Readings
from .amplifier import Amplifier
from .bursts import TAPS, TAPS_BEFORE, Burst
from .measurement import measure
from .search import LATEST_ECHO
from .waveform import Waveform

_START = TAPS_BEFORE // 2  # The time in a burst at which its first symbol is expected.
_LAGS = range(-LATEST_ECHO, LATEST_ECHO + 1)  # Over which a whole frame's response is estimated.
_MAX_MEMORY = 8
_MAX_CHOSEN_MEMORY, _MAX_CHOSEN_BRANCHES = 6, 256  # More gain little, and double the time.
# Echoes with less than this part of the noise's power are left to the core's decisions.
_WEAK_TAIL = 0.1
_RUNS_ON = 1.5  # The preamble's misfit over the last frame's, under which that lock still holds.
# A frame with a bit error rate up to `_NEAR_MISS_BER` is refitted to its decisions. That is done up
# to `_REFITS` times, while each leaves under `_STILL_GAINING` of the errors. More rescues nothing.
_NEAR_MISS_BER, _REFITS, _STILL_GAINING = 0.06, 3, 0.9
_LONGEST_WAIT = 64  # Verified frames between two fits of the response. The taps adapt meanwhile.
# The squared distance between points over the noise's power, below which wrong decisions make the
# SNR read over 0.2 dB high.
_RELIABLE = 11.0
_HELD = 0.5  # With no known tail: the loops held if the frame has this much of its preamble's SNR.
_NO_SAMPLES = np.empty(0, np.complex64)


class _Pass(NamedTuple):
    """How a capture was made from its burst."""

    burst: Burst
    lock: Lock  # At the frame's first symbol.
    block: Block
    is_carried: bool = False  # Whether the lock is the last frame's.
    cancels_distortion: bool = False
    refits: int = 0
    ser_before: float = np.inf  # Of the decisions that the last refit rested on.


class DecisionDirected:
    """`memory` is that of the channel which it leaves, or None to choose for each frame.

    With `learns`, it models the sender's amplifier. `capture` gives rough captures.
    """

    def __init__(self, waveform: Waveform, memory: int | None, learns: bool) -> None:
        self._waveform, self._format = waveform, waveform.format
        constellation = self._format.constellation
        self._points = constellation.points.astype(np.complex64)
        self._bits = math.ceil(math.log2(constellation.order))
        require(
            (memory or 1) <= _MAX_MEMORY,
            f"a radio receiver's memory is at most {_MAX_MEMORY}, not {memory}",
        )
        longest = min(int(math.log2(_MAX_CHOSEN_BRANCHES)) // self._bits, _MAX_CHOSEN_MEMORY)
        self._memories = range(memory or 1, (memory or longest) + 1)
        self._reliable_db = snr_db(constellation.power, constellation.spacing**2 / _RELIABLE)
        self._sequence = Sequence(self._points[self._format.preamble], constellation)
        self._grid = Grid(2, 2)
        self._acquisition = Acquisition(
            constellation, self._grid, Distortion(constellation), False, _LAGS
        )
        # The points of BPSK and QPSK lie too far apart for an amplifier to matter.
        self._amplifier = Amplifier(waveform) if learns and constellation.order > 4 else None
        self._last: _Pass | None = None
        self._verified, self._due = 0, 1  # Frames of this channel, and those before its next fit.

    def capture(self, burst: Burst) -> Capture:
        self._grid.buffer = SampleBuffer(burst.planar)
        return self._rough(self._carried(burst) or self._acquired(burst, self._last))

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        """In turn: with no distortion, with a lock of its own, and fitted to the decisions."""
        how = capture.origin
        self._grid.buffer = SampleBuffer(how.burst.planar)
        if decisions is None:
            return self._filtered(capture)
        if self._amplifier and not how.cancels_distortion:
            samples, taps = self._shortened(how)
            if self._amplifier.explains(samples, self._sequence.values, taps):
                return self._filtered(
                    replace(capture, origin=how._replace(cancels_distortion=True))
                )
        is_near = decisions.ser < _NEAR_MISS_BER * self._bits
        if how.is_carried and not is_near:
            how = self._acquired(how.burst, None)._replace(
                cancels_distortion=how.cancels_distortion
            )
            return self._filtered(self._rough(how))
        if not is_near or decisions.ser > _STILL_GAINING * how.ser_before or how.refits == _REFITS:
            return None
        preamble = self._format.preamble
        symbols = np.concatenate([preamble, decisions.symbols[len(preamble) : how.block.length]])
        if not (lock := self._refitted(how, symbols)):
            return None
        block = self._step(how.burst, lock, self._points.take(symbols) if KNOWN else None)
        how = how._replace(lock=lock, block=block, refits=how.refits + 1, ser_before=decisions.ser)
        return self._filtered(self._rough(how))

    def conclude(self, capture: Capture, frame: Frame | None) -> Readings:
        """Learn from the symbols that are sure. A frame that was corrected is measured again."""
        how = self._last = capture.origin
        sent = (frame.symbols if frame else capture.preamble)[: how.block.length]
        if self._amplifier and not capture.is_rough:
            samples, taps = self._shortened(how)
            self._amplifier.learn(samples, self._points.take(sent), taps)
        if frame is None or capture.tentative is None:
            return capture.readings
        self._verified += 1
        if self._verified >= self._due and (lock := self._refitted(how, sent)):
            self._due = self._verified + min(self._verified, _LONGEST_WAIT)
            state = lock.state._replace(loops=how.block.state.loops)
            self._last = how._replace(lock=lock, block=how.block._replace(state=state))
        self._last.lock.channel.symbols += len(sent)
        is_same = capture.is_rough or np.array_equal(sent, capture.tentative[: len(sent)])
        if len(sent) == how.block.length and is_same:
            return capture.readings
        return self._readings(how, sent, is_verified=True)

    def synchronized(self, capture: Capture) -> Array:
        block = capture.origin.block
        samples = np.nan_to_num(block.conditioned[core.WARM_UP - _START :]).ravel()
        return SampleBuffer(samples).copy_of(0, 2 * self._format.max_symbols + TAPS, 0)

    def _step(self, burst: Burst, lock: Lock, known: Array | None = None) -> Block:
        count, design = burst.symbols or self._format.max_symbols, lock.channel.link.design
        known = self._sequence.values if known is None else known
        return core.step(self._grid.buffer, count, design, lock.state, known)

    def _carried(self, burst: Burst) -> _Pass | None:
        """From the state in which the last frame ended, if this one starts there and fits it."""
        if not (last := self._last):
            return None
        state = _seen_in(burst, last.burst, last.block.state)
        if abs(state.time - _START) > self._sequence.reach:
            return None
        lock = Lock(last.lock.channel, state)
        block = self._step(burst, lock)
        misfits = block.track.misfits[block.own][: self._sequence.length]
        if not np.fmin(misfits, 5).mean() < _RUNS_ON * min(max(state.misfit, 1), _RUNS_ON):
            return None
        return _Pass(burst, lock, block, is_carried=True)

    def _acquired(self, burst: Burst, last: _Pass | None) -> _Pass:
        """From the preamble, with the last frame's channel if that still fits."""
        channels = [copy.copy(last.lock.channel)] if last else []
        if last:
            channels[0].link = copy.copy(channels[0].link)
            channels[0].link.state = _seen_in(burst, last.burst, last.block.state)
        found = self._sequence.estimate(self._grid, _START, math.tau * burst.frequency)
        count = burst.symbols or self._format.max_symbols
        lock = self._acquisition.for_burst(found, self._sequence, channels, [1.0], count)
        if lock.channel not in channels:
            self._verified, self._due = 0, 1
        return _Pass(burst, lock, self._step(burst, lock))

    def _refitted(self, how: _Pass, symbols: Array) -> Lock | None:
        """A lock at the frame's start, with the response that these symbols show."""
        return self._acquisition.refitted(how.lock, how.block, self._points.take(symbols))

    def _rough(self, how: _Pass) -> Capture:
        symbols, preamble = np.zeros(self._format.max_symbols, np.uint8), self._format.preamble
        symbols[: how.block.length] = how.block.track.symbols[how.block.own]
        readings = self._readings(how, symbols[: how.block.length], is_verified=False)
        return Capture(_NO_SAMPLES, preamble, how.burst.offset, None, symbols, readings, how)

    def _shortened(self, how: _Pass) -> tuple[Array, Array]:
        """The prefilter's output less the echoes that the trellis will not span; and its taps."""
        block, design = how.block, how.lock.channel.link.design
        taps = np.pad(core.response_of_search(design, block.state), (0, _MAX_MEMORY))
        tails = np.cumsum(abs(taps[::-1]) ** 2)[::-1] * design.search.point_power
        enough = (one for one in self._memories if tails[one] < _WEAK_TAIL * design.variance)
        taps = taps[: next(enough, self._memories[-1])]
        values, errors = block.track.values[block.own], block.track.errors[block.own]
        return errors + np.convolve(values, taps)[: len(values)], taps

    def _filtered(self, rough: Capture) -> Capture:
        how = rough.origin
        (values, taps), track, own = self._shortened(how), how.block.track, how.block.own
        sent, errors, power = track.values[own], track.errors[own], self._format.constellation.power
        if self._amplifier and how.cancels_distortion:
            errors = values - np.convolve(self._amplifier.distorted(sent), taps)[: len(sent)]
        # The least error comes with a first tap that is a little weak.
        bias = float(np.vdot(sent, errors).real) / (len(sent) * power)
        noise = max(float(np.vdot(errors, errors).real) / len(sent) - bias**2 * power, 1e-9)
        taps = np.append(taps[0] + bias, taps[1:]).astype(complex)
        if self._amplifier and how.cancels_distortion:
            values = self._amplifier.cancel(values, sent, len(rough.preamble), taps, noise)
        samples = np.full(self._format.max_symbols + 2 * MARGIN, np.nan, np.complex64)
        samples[MARGIN : MARGIN + len(values)] = values
        return replace(rough, samples=samples, channel=ChannelEstimate(taps, noise))

    def _readings(self, how: _Pass, symbols: Array, is_verified: bool) -> Readings:
        burst, block, sent = how.burst, how.block, self._points.take(symbols)
        paths = how.lock.channel.response.lags
        lags = range(min(paths.start, -4), max(paths.stop, 6))
        frequency = (
            (block.state.loops.item(VALUE, PHASE) - how.lock.state.loops.item(VALUE, PHASE))
            / block.length
            / math.tau
        )
        dc = (burst.centre if burst.inverted else -burst.centre) - frequency
        signal, noise, clock = measure(block.planar, sent, lags, dc)
        snr = self._waveform.snr_db(signal, noise)
        locked = is_verified or self._has_held(symbols, block)
        if not is_verified and not (locked and snr > self._reliable_db):
            # A few wrong decisions take noise for signal, and many take signal for noise.
            known_snr = self._waveform.snr_db(
                *measure(block.planar, sent[: self._sequence.length], lags, dc)[:2]
            )
            snr = min(snr, known_snr) if locked or known_snr > self._reliable_db else known_snr
        drift = (block.state.time - how.lock.state.time) / block.length - 1
        return burst.readings(snr, frequency, clock - drift, locked)

    def _has_held(self, symbols: Array, block: Block) -> bool:
        """Whether the loops held to the frame's end. Our own frames end on known symbols."""
        if not self._waveform.has_one_length:
            return block.locked >= _HELD * block.length
        tail = self._format.preamble[-self._format.tail_symbols :]
        return bool(np.count_nonzero(symbols[-len(tail) :] != tail) <= len(tail) // 6)


KNOWN = False


def _seen_in(burst: Burst, last: Burst, state: State) -> State:
    """A state of the `last` burst, in this one's time, tuning and level."""
    loops, time = state.loops.copy(), state.time + last.start - _START
    retuning = math.tau * (last.centre - burst.centre) * (-1 if burst.inverted else 1)
    loops[VALUE, TIMING] += last.start - burst.start
    loops[VALUE, PHASE] = (loops[VALUE, PHASE] + retuning * time) % math.tau
    loops[RATE, PHASE] += retuning
    loops[VALUE, GAIN] += math.log(last.power / burst.power) / 2
    loops[VALUE, DC_I] = loops[VALUE, DC_Q] = 0  # Each burst comes free of its own.
    return state._replace(loops=loops)
