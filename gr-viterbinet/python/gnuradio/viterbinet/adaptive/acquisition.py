"""A lock for a burst: with a model learned before if that still fits, or else with a new one.

Timing, phase and gain are found for each burst. The channel's shape is kept for as long as it fits.
"""

import math
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..dsp.buffer import SampleBuffer
from ..dsp.response import LAGS, Response, response_of
from . import blind
from .core import MAX_STEP, NOTHING_KNOWN, PHASE, RATE, TIMING, VALUE, Block, State, step
from .design import loops_of
from .dfe import aligned, equalizer_for
from .grid import Grid
from .learning import Channel, Distortion
from .link import LOST, settle
from .sequence import Burst, Sequence
from .stages import Synchronization

POOR = 0.07  # An error's power over the squared distance between points: a tenth are then wrong.
_SHUT = 0.112  # The same, from which a blind start has failed.
SHORT = 48  # With fewer known symbols, the loops settle on a burst before it is decided.

_ALIKE = 0.7  # The normalised correlation from which a model is tried on a burst.
_KEPT_MARGIN = 1.1  # A new model is fitted to the burst that judges it, so it must win by this.
_PROVEN = 1024  # Symbols. A model that has served for fewer must beat a new one on each burst.
_SIGMAS = 3.5  # Within which an estimate of the carrier's frequency agrees with the lock's.
_AVERAGED = 16  # Bursts whose estimates are averaged for that. More would follow a drift late.
_TIMINGS = np.arange(-3, 3.5, 0.5)  # Symbols from a burst's time, that a search tries.
_FREQUENCY_STEP = 0.002  # Radians a symbol, from which the narrowest loop can pull in.


class Lock(NamedTuple):
    channel: Channel
    state: State  # At the burst's first symbol.
    error: float = 0.0  # The mean square, over the symbols on which it was tried.
    scale: float = 1.0  # By which the training sequence was multiplied.


class _Carrier(NamedTuple):
    frequency: float  # To start from, in radians a symbol.
    age: float  # The symbols that it rests on, if it is the last lock's. Otherwise zero.


class Acquisition:
    """For one stream, whose samples are on this `grid`."""

    def __init__(
        self,
        constellation: Constellation,
        grid: Grid,
        distortion: Distortion,
        has_bursts: bool,
        lags: range = LAGS,
    ) -> None:
        self._has_bursts, self._lags = has_bursts, lags
        self._constellation, self.grid, self._distortion = constellation, grid, distortion
        self._frequency, self._bursts = 0.0, 0  # The mean of the last bursts' estimates.

    def for_burst(
        self,
        burst: Burst,
        sequence: Sequence,
        channels: list[Channel],
        scales: Iterable[float],
        count: int,
    ) -> Lock:
        """The lock for a burst.

        A proven channel wins at once if its errors on the sequence pass a chi-square test.
        Otherwise the known channels and a new one compete, by their errors over the burst.

        Args:
            burst: What the sequence showed.
            sequence: The known symbols.
            channels: Those learned so far, with the last burst's first.
            scales: The factors on the sequence with which a new channel is tried.
            count: The symbols over which rivals are compared.
        """
        carrier = self._carrier(burst, channels[0].link.state if channels else None)
        # A sender that has kept its carrier has kept its clock too.
        clock = channels[0].link.state.loops[RATE, TIMING] if carrier.age else 0.0
        samples, known, rivals = self.grid.buffer, sequence.values, []
        for channel in channels:
            design = channel.link.design
            state, likeness = aligned(design, channel.link.state, burst.response, burst.time)
            if likeness < _ALIKE:
                continue
            state = self._with_carrier(Lock(channel, state), burst, sequence, carrier, count)
            if sequence.known < SHORT:
                state = settle(samples, design, state, known, pulls_in=False)[1]
            block = step(samples, sequence.length, design, state, known)
            misfits = block.track.misfits[block.own][np.isfinite(known[: sequence.length])]
            most = len(misfits) + 2 * math.sqrt(2 * len(misfits) / design.axes)
            if np.nansum(misfits) < most and channel.symbols >= _PROVEN:
                return Lock(channel, state)
            error = self._try(samples, channel, state, count, known)[0]
            rivals.append(Lock(channel, state, error / _KEPT_MARGIN))
        for scale in scales:
            channel = self._from_sequence(burst, scale)
            first = Lock(channel, channel.link.state.shifted(TIMING, clock, RATE), scale=scale)
            state = self._with_carrier(first, burst, sequence, carrier, count)
            lock = self._refined(samples, channel, state, count, known * np.float32(scale))
            rivals.append(lock._replace(scale=scale))
        if channels and (oldest := channels[-1]).symbols >= _PROVEN:
            poor = max(POOR * self._constellation.spacing**2, LOST * oldest.link.design.variance)
            if min(one.error for one in rivals) > poor:
                # Among many timings one may fit a little better by chance, so it must fit well.
                found = self._searched(oldest, burst, sequence, count)
                rivals += [found] * (found.error < min(poor, LOST * oldest.link.design.variance))
        return min(rivals, key=lambda one: one.error)

    def _with_carrier(
        self, lock: Lock, burst: Burst, sequence: Sequence, carrier: _Carrier, count: int
    ) -> State:
        """The lock's state with `_carrier`'s result. It has the phase of the sequence's middle."""
        (frequency, age), known = carrier, sequence.values * np.float32(lock.scale)
        rate_age = float(max(age, sequence.length))
        state = lock.state.moved(0)._replace(age=float(sequence.known), rate_age=rate_age)
        state.loops[RATE, PHASE], to_middle = 0, burst.middle + burst.time - state.time
        # In strong noise the sequence leaves the frequency too vague for a narrow loop.
        is_vague = not age and lock.channel.link.design.most_step < MAX_STEP / 2
        # Up to eight frequencies are then tried on each side of it, over 2.5 standard deviations.
        side = min(round(2.5 * burst.frequency_variance**0.5 / _FREQUENCY_STEP), 8) * is_vague
        trials = [
            state.shifted(PHASE, one, RATE).shifted(PHASE, -one * to_middle)
            for one in frequency + _FREQUENCY_STEP * np.arange(-side, side + 1)
        ]
        if not side:
            return trials[0]
        return min(
            trials, key=lambda one: self._try(self.grid.buffer, lock.channel, one, count, known)[0]
        )

    def _searched(self, channel: Channel, burst: Burst, sequence: Sequence, count: int) -> Lock:
        """At the channel's last gain and DC, and the best timing near the burst's.

        Behind a closed eye, a short sequence may say too little of any of those.
        """
        design, last, known = channel.link.design, channel.link.state, sequence.values
        samples, phases = self.grid.buffer, [last.loops[VALUE, PHASE]]
        if design.axes == 2:
            phase = aligned(design, last, burst.response, burst.time)[0].loops[VALUE, PHASE]
            phases = [phase, phase + math.pi]  # An alternating sequence may fit either.
        starts = [last.moved(0) for _ in range(len(phases) * len(_TIMINGS))]
        for start, (phase, late) in zip(starts, product(phases, _TIMINGS)):
            start.loops[VALUE, [PHASE, TIMING]] = phase, burst.time + late
        states = [settle(samples, design, one, known)[1] for one in starts]
        state = min(
            states, key=lambda one: self._try(samples, channel, one, sequence.length, known)[0]
        )
        return Lock(
            channel, state, self._try(samples, channel, state, count, known)[0] / _KEPT_MARGIN
        )

    def blindly(self, first: int, last: int) -> tuple[Lock, SampleBuffer] | str:
        """For the signal between these times, from about the first on. Or why there is none.

        The lock comes with the samples that it holds on: see `BlindStart`.
        """
        found = blind.start_blindly(self.grid, first, last, self._constellation)
        if isinstance(found, str):
            return found
        channel, samples = self._channel_for(found.response), found.samples
        state = channel.link.state._replace(
            loops=loops_of(found.settings), age=64.0, rate_age=(last - first) / 2
        )
        state = settle(samples, channel.link.design, state)[1]
        lock = self._refined(samples, channel, state, last - first, NOTHING_KNOWN)
        if lock.error < _SHUT * self._constellation.spacing**2:
            return lock, samples
        return f"the symbols do not settle on the points of {self._constellation.name}"

    def response_of(self, block: Block) -> Response | None:
        """What a block's decisions show, up to the last that was of the constellation."""
        track, shifts = block.track, self._distortion.shifts
        values = np.where(track.is_foreign & np.isfinite(track.misfits), np.nan, track.values)
        if len(shifts):
            is_point = (
                abs(values - self._constellation.points[track.symbols])
                < 1e-3 * self._constellation.spacing
            )
            values += shifts[track.symbols] * is_point
        last = np.flatnonzero(~track.is_foreign[block.own]).max(initial=0)
        own = slice(block.own.start, block.own.start + last + 1)
        samples = block.conditioned if self.grid.is_complex else block.conditioned.real
        return response_of(samples[own], values[own], self._constellation, self._lags)

    def _carrier(self, burst: Burst, last: State | None) -> _Carrier:
        """The last lock's, if the sequences' own estimates agree, and otherwise their mean.

        The check is needed, as a loop can hang beside the carrier.
        """
        spread = _SIGMAS * math.sqrt(burst.frequency_variance)
        is_new = abs(burst.frequency - self._frequency) > spread
        self._bursts = 1 if is_new else min(self._bursts + 1, _AVERAGED)
        self._frequency += (burst.frequency - self._frequency) / self._bursts
        # In weak noise the estimates' errors come from distortion, and are the same each time.
        spread /= (
            math.sqrt(self._bursts) if burst.response.noise > 0.1 * burst.response.signal else 1
        )
        if last and abs(last.loops[RATE, PHASE] - self._frequency) <= spread:
            return _Carrier(last.loops.item(RATE, PHASE), last.rate_age)
        return _Carrier(self._frequency, 0.0)

    def _from_sequence(self, burst: Burst, scale: float) -> Channel:
        """A new channel, whose conditioning gives the burst unit power."""
        first, taps, dc, noise, *_ = burst.response
        # The sequence may have other points than the data, and so another power.
        signal = self._constellation.power * np.sum(abs(taps / scale) ** 2) / self.grid.rate
        size = math.sqrt(signal + noise)
        taps = taps / (size * scale)
        # Points that are not centred on zero make a carrier, which complex samples keep.
        level = self._constellation.points.mean() * taps.sum(axis=0).mean() * self.grid.is_complex
        channel = self._channel_for(Response(first, taps, level, noise / size**2, signal / size**2))
        settings = Synchronization(self.grid.rate, dc, size, start=burst.time)
        channel.link.state = channel.link.state._replace(loops=loops_of(settings))
        return channel

    def _channel_for(self, response: Response) -> Channel:
        model = equalizer_for(response, self._constellation, self._distortion.shifts)
        return Channel(model, has_bursts=self._has_bursts, lags=response.lags)

    def refitted(self, lock: Lock, block: Block, values: Array) -> Lock | None:
        """The lock that made a block, with the response that these values of its symbols show."""
        samples = block.conditioned[block.own][: len(values)]
        if not (response := response_of(samples, values, self._constellation, self._lags)):
            return None
        channel = self._channel_for(response)
        channel.symbols, loops = lock.channel.symbols, lock.state.loops.copy()
        loops[RATE] = block.state.loops[RATE]
        ages = {"age": lock.state.age, "rate_age": block.state.rate_age}
        return Lock(channel, channel.link.state._replace(loops=loops, past=lock.state.past, **ages))

    def _refined(
        self, samples: SampleBuffer, channel: Channel, state: State, count: int, known: Array
    ) -> Lock:
        """With the response estimated again from the decisions, for as long as that helps."""
        error, block = self._try(samples, channel, state, count, known)
        lock = Lock(channel, state, error)
        for _ in range(4):
            if not (response := self.response_of(block)):
                break
            channel = self._channel_for(response)
            state = channel.link.state._replace(
                loops=state.loops, age=state.age, rate_age=state.rate_age
            )
            (error, block), before = self._try(samples, channel, state, count, known), lock.error
            lock = Lock(channel, state, error) if error < _KEPT_MARGIN * before else lock
            if error > 0.95 * before or error < POOR / 4 * self._constellation.spacing**2:
                break
        return lock

    def _try(
        self, samples: SampleBuffer, channel: Channel, state: State, count: int, known: Array
    ) -> tuple[float, Block]:
        """The mean square error over the next symbols, where a foreign one counts as a bad one.

        A bad error is well above both a poor lock's and this model's. An impulse counts as eight.
        """
        block = step(samples, count, channel.link.design, state, known)
        track = block.track
        bad = max(2 * POOR * self._constellation.spacing**2, 2.5 * channel.link.design.noise)
        powers = np.where(track.is_foreign, bad, np.minimum(abs(track.errors) ** 2, 8 * bad))
        powers = powers[block.own][np.isfinite(track.misfits[block.own])]
        return float(powers.mean()) if len(powers) else math.inf, block
