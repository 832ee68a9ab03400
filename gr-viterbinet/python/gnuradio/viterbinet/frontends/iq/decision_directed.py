"""From bursts to captures by the adaptive core, for frames with no inner code.

Each frame is one step of the core, with the preamble as its known symbols. A frame that follows the
last without a break goes on from that one's state. Any other is acquired from its preamble. Frames
that verify teach the channel's response, and a frame that fails is the same step again, with a
model fitted to the detector's decisions.
"""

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
from ...dsp.carrier import mix
from ...dsp.smoothing import smooth
from ...dsp.snr import snr_db
from ...framing.format import Frame
from ..protocol import MARGIN, Capture, ChannelEstimate, Decisions, Readings
from .amplifier import Amplifier, convolve
from .bursts import TAPS, TAPS_BEFORE, Burst
from .measurement import BurstMeasurement, measure
from .search import LATEST_ECHO
from .waveform import Waveform

_START = TAPS_BEFORE // 2  # The time in a burst at which its first symbol is expected.
_LAGS = range(-LATEST_ECHO, LATEST_ECHO + 1)  # Over which a whole frame's response is estimated.
_FLANKS = range(-4, 6)  # The lags that a pulse alone reaches.
_MAX_MEMORY = 8
_MAX_CHOSEN_MEMORY, _MAX_CHOSEN_BRANCHES = 6, 256  # More gain little, and double the time.
# Echoes with less than this part of the noise's power are left to the core's decisions.
_WEAK_TAIL = 0.1
# A frame with a bit error rate up to `_NEAR_MISS_BER` is refitted to its decisions, up to
# `_REFITS` times. More rescues nothing.
_NEAR_MISS_BER, _REFITS = 0.06, 3
_FRAMES_A_FIT = 128  # Between two fits of the response. The taps adapt meanwhile.
_WANDER_SYMBOLS = (3, 8, 24)  # The widths over which a retry may smooth the phase.
# A model is out of date once the errors have under `_QUIETER` of the power that it expects. But
# below `_LEAST_MISFIT` a sharper one could gain nothing, and none is designed for so little noise.
_QUIETER, _LEAST_MISFIT = 0.6, 0.25
# The squared distance between points over the noise's power, below which wrong decisions make the
# SNR read over 0.2 dB high.
_RELIABLE = 11.0
_NO_SAMPLES = np.empty(0, np.complex64)


class _Pass(NamedTuple):
    """How a capture was made from its burst."""

    burst: Burst
    lock: Lock  # At the frame's first symbol.
    block: Block
    is_carried: bool = False  # Whether the lock is the last frame's.
    cancels_distortion: bool = False
    refits: int = 0


class DecisionDirected:
    """`memory` is that of the channel which it leaves, or None to choose for each frame.

    With `learns`, it models the sender's amplifier. `capture` gives rough captures, and only
    `measure` gives their readings.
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
        self._found_at = float(_START)  # The lock's time in the last burst that a search found.
        self._frames = _FRAMES_A_FIT - 1  # Since the response was last fitted to a verified one.

    def follow(self, burst: Burst) -> Capture | None:
        """For a burst that is only due: its capture, if the last frame's lock holds there."""
        how = self._carried(burst)
        if not (how and abs(how.lock.state.time - self._found_at) < 1):
            return None
        self._last = how
        return self._rough(how)

    def capture(self, burst: Burst) -> Capture:
        how = self._last = self._carried(burst) or self._acquired(burst, self._last)
        self._found_at = how.lock.state.time
        return self._rough(how)

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        """In turn: with no distortion, with a lock of its own, and refitted to the decisions."""
        how, preamble = capture.origin, self._format.preamble
        if decisions is None:
            return self._filtered(capture)
        if self._amplifier and not how.cancels_distortion:
            samples, taps = self._shortened(how)
            if self._amplifier.explains(samples, self._sequence.values, taps):
                how = how._replace(cancels_distortion=True)
                return self._filtered(replace(capture, origin=how))
        is_near = decisions.ser < _NEAR_MISS_BER * self._bits
        if how.is_carried and not is_near:
            return self._filtered(self._rough(self._acquired(how.burst)))
        if how.refits == _REFITS or (how.refits and not is_near):
            return None
        symbols = np.concatenate([preamble, decisions.symbols[len(preamble) : how.block.length]])
        sent = self._points.take(symbols)
        lock = (is_near and self._acquisition.refitted(how.lock, how.block, sent)) or how.lock
        # The loops are as slow as the noise calls for. Fading or phase noise may need faster ones.
        blocks = (self._step(how.burst, lock, is_fast) for is_fast in (False, True))
        block = min(blocks, key=lambda one: one.misfit)
        how = how._replace(lock=lock, block=block, refits=how.refits + 1)
        return self._filtered(self._rough(self._steadied(how)))

    def conclude(self, capture: Capture, frame: Frame | None) -> None:
        """Learn from the symbols that are sure."""
        how = capture.origin
        sure = self._points.take((frame.symbols if frame else capture.preamble)[: how.block.length])
        if self._amplifier and not capture.is_rough:
            samples, taps = self._shortened(how)
            self._amplifier.learn(samples, sure, taps)
        how.lock.channel.symbols += len(sure)
        self._frames += 1
        self._last = how if frame else self._last
        if frame and self._frames >= _FRAMES_A_FIT:
            self._frames = 0
            if lock := self._acquisition.refitted(how.lock, how.block, sure):
                state = how.block.state.with_taps_of(lock.state)
                self._last = how._replace(lock=lock, block=how.block._replace(state=state))

    def measure(self, capture: Capture, frame: Frame | None) -> Readings:
        """By the points that were sent if the frame verified, and otherwise by its decisions."""
        how = capture.origin
        verified = self._points.take(frame.symbols[: how.block.length]) if frame else None
        burst, block, start = how.burst, how.block, how.lock.state
        turn = block.state.loops.item(VALUE, PHASE) - start.loops.item(VALUE, PHASE)
        frequency, paths = turn / block.length / math.tau, how.lock.channel.lags
        dc = (burst.centre if burst.inverted else -burst.centre) - frequency
        unfollowed = burst.planar.copy()
        mix(unfollowed, frequency / 2)
        unfollowed = unfollowed.reshape(2, -1, 2).transpose(0, 2, 1).copy()

        def measured(sent: Array) -> tuple[float, BurstMeasurement]:
            """The loops take out phase noise but add jitter, so the better SNR counts."""
            own = measure(unfollowed, _START, sent, _lags(paths, round(start.time) - _START), dc)
            followed = measure(block.planar, core.WARM_UP, sent, _lags(paths, 0), dc)
            return max(self._waveform.snr_db(one.signal, one.noise) for one in (own, followed)), own

        snr, fits = measured(block.track.values[block.own] if verified is None else verified)
        locked = verified is not None or self._held(block)
        if verified is None and not (locked and snr > self._reliable_db):
            # A few wrong decisions take noise for signal, and many take signal for noise.
            known = measured(self._sequence.values)[0]
            snr = min(snr, known) if locked or known > self._reliable_db else known
        return burst.readings(snr, frequency, fits.clock_offset, locked)

    def synchronized(self, capture: Capture) -> Array:
        samples = np.nan_to_num(capture.origin.block.conditioned[core.WARM_UP - _START :])
        return SampleBuffer(samples.ravel()).copy_of(0, 2 * self._format.max_symbols + TAPS, 0)

    def _step(self, burst: Burst, lock: Lock, is_fast: bool = False) -> Block:
        count, design = burst.symbols or self._format.max_symbols, lock.channel.link.design
        design = design._replace(most_step=core.MAX_STEP) if is_fast else design
        return core.step(
            SampleBuffer(burst.planar), count, design, lock.state, self._sequence.values
        )

    def _carried(self, burst: Burst) -> _Pass | None:
        """From the state in which the last frame ended, if this one starts there and fits it."""
        if not (last := self._last):
            return None
        lock = Lock(last.lock.channel, _seen_in(burst, last.burst, last.block.state))
        if abs(lock.state.time - _START) > self._sequence.reach:
            return None
        block, known = self._step(burst, lock), self._sequence.values
        design = lock.channel.link.design
        if max(block.misfit, _LEAST_MISFIT) * design.variance < _QUIETER * design.noise:
            self._last = None
            return None
        return _Pass(burst, lock, block, is_carried=True) if block.locked >= len(known) else None

    def _acquired(self, burst: Burst, last: _Pass | None = None) -> _Pass:
        """From the preamble, with the last frame's channel if that still fits."""
        channels = [last.lock.channel] if last else []
        if last:  # A fault may have spoilt what that frame taught.
            channels[0].link.state = _seen_in(burst, last.burst, last.lock.state)
        self._grid.buffer = SampleBuffer(burst.planar)
        found = self._sequence.estimate(self._grid, _START, math.tau * burst.frequency)
        count = burst.symbols or self._format.max_symbols
        lock = self._acquisition.for_burst(found, self._sequence, channels, [1.0], count)
        return _Pass(burst, lock, self._step(burst, lock))

    def _steadied(self, how: _Pass) -> _Pass:
        """Without the phase that the carrier's loop has left.

        A loop lags and can only look back. This looks both ways, as far as the phase noise allows.
        """
        block, design = how.block, how.lock.channel.link.design
        expected = convolve(block.track.values, core.response_of_search(design, block.state))
        outputs, powers = block.track.errors + expected, abs(expected) ** 2 + 1e-9
        gains = smooth(outputs * expected.conj() / powers, _WANDER_SYMBOLS, powers)
        turns = np.exp(-1j * np.angle(gains)).astype(np.complex64)
        samples = (block.planar[0] + 1j * block.planar[1]) * turns
        track = block.track._replace(errors=outputs * turns - expected)
        planar = np.array([samples.real, samples.imag])
        return how._replace(block=block._replace(track=track, planar=planar))

    def _rough(self, how: _Pass) -> Capture:
        symbols = np.zeros(self._format.max_symbols, np.uint8)
        symbols[: how.block.length] = how.block.track.symbols[how.block.own]
        return Capture(
            _NO_SAMPLES, self._format.preamble, how.burst.offset, None, symbols, origin=how
        )

    def _shortened(self, how: _Pass) -> tuple[Array, Array]:
        """The prefilter's output less the echoes that the trellis will not span; and its taps."""
        block, design = how.block, how.lock.channel.link.design
        taps = np.append(core.response_of_search(design, block.state), np.zeros(_MAX_MEMORY, "F"))
        tails = (abs(taps[::-1]) ** 2).cumsum()[::-1] * design.search.point_power
        enough = (one for one in self._memories if tails[one] < _WEAK_TAIL * design.variance)
        taps = taps[: next(enough, self._memories[-1])]
        return block.track.errors[block.own] + convolve(block.track.values[block.own], taps), taps

    def _filtered(self, rough: Capture) -> Capture:
        how, power = rough.origin, self._format.constellation.power
        (values, taps), sent = self._shortened(how), how.block.track.values[how.block.own]
        amplifier = self._amplifier if how.cancels_distortion else None
        errors = values - convolve(amplifier.distorted(sent) if amplifier else sent, taps)
        # The least error comes with a first tap that is a little weak.
        bias = float(np.vdot(sent, errors).real) / (len(sent) * power)
        noise = max(float(np.vdot(errors, errors).real) / len(sent) - bias**2 * power, 1e-9)
        taps = taps.astype(complex)
        taps[0] += bias
        if amplifier:
            values = amplifier.cancel(values, sent, len(rough.preamble), taps, noise)
        samples = np.full(self._format.max_symbols + 2 * MARGIN, np.nan, np.complex64)
        samples[MARGIN : MARGIN + len(values)] = values
        return replace(rough, samples=samples, channel=ChannelEstimate(taps, noise))

    def _held(self, block: Block) -> bool:
        """Whether the loops held to the frame's end. Our own frames end on known symbols."""
        if not self._waveform.has_one_length:
            return 2 * block.locked > block.length
        tail = self._format.preamble[-self._format.tail_symbols :]
        wrong = np.count_nonzero(block.track.symbols[block.own][-len(tail) :] != tail)
        return bool(wrong <= len(tail) // 6)


def _lags(paths: range, late: int) -> range:
    """The lags at which a frame is measured: its paths, `late` later, and a pulse's flanks."""
    return range(min(paths.start + late, _FLANKS.start), max(paths.stop + late, _FLANKS.stop))


def _seen_in(burst: Burst, last: Burst, state: State) -> State:
    """A state of the `last` burst, in this one's time, tuning and level."""
    loops, time = state.loops.copy(), state.time + last.start - _START
    retuning = math.tau * (last.centre - burst.centre) * (-1 if burst.inverted else 1)
    loops[VALUE, TIMING] += last.start - burst.start
    loops[VALUE, PHASE] = (loops.item(VALUE, PHASE) + retuning * time) % math.tau
    loops[RATE, PHASE] += retuning
    loops[VALUE, GAIN] += math.log(last.power / burst.power) / 2
    loops[VALUE, DC_I] = loops[VALUE, DC_Q] = 0  # Each burst comes free of its own.
    return State(loops, *state[1:])
