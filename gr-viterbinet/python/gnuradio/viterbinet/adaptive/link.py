"""Running the core block after block, and finding its lock again where it is lost."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, product

import numpy as np

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.simd import FORBIDDEN
from ..dsp.buffer import SampleBuffer
from ..likelihoods import robust
from .core import (
    DC_I,
    DC_Q,
    GAIN,
    LAG,
    NOTHING_KNOWN,
    PHASE,
    RATE,
    TIMING,
    VALUE,
    WARM_UP,
    Block,
    Design,
    State,
    most_step_at,
    step,
)
from .stages import Synchronization

TRIAL = 192  # Symbols on which a trial lock settles and is judged. More could span a second jump.
LOST = 2.0  # The misfit from which a lock is none.

_SETTLING = 64  # A trial's first symbols, which are not judged.
_GOOD = 1.3  # The misfit under which no wider search is made.
_CLEAR_WIN = 0.85  # Of the misfit. Nearer to one, chance could slip the timing or the phase.
_YOUNG = 16.0  # The symbols that a trial's first values are taken to rest on.
_SHORTEST, _LONGEST_LOST = 32, 512  # Symbols in a block before a loss of lock, and during one.
_UNSLIPPED = 0.6  # Symbols of lag that the core does not yet take for a slip.
_KEPT_PHASE = 0.25  # Of the angle at which the constellation looks the same.


class Link:
    """One signal's lock.

    Args:
        design: Its model.
        state: At its first symbol.
        constellation: The model's.
    """

    def __init__(self, design: Design, state: State, constellation: Constellation) -> None:
        self.design, self.state, self._trained = design, state, state
        self.symmetry = symmetry(constellation)
        # A mirror image turns the other way, so only half a turn leaves it the same.
        if np.linalg.norm(design.mirror) > 0.1 * np.linalg.norm(state.taps[0]):
            self.symmetry = 2 - self.symmetry % 2
        self.lost_for = 0  # The last symbols that did not fit, and so taught nothing.
        # The misfit, while the lock holds in more noise than the model's. Otherwise None.
        self._excess_noise: float | None = None
        self.jump = 0.0  # Before the last block: the timing's or phase's, as a part of its period.

    @property
    def _paced(self) -> Design:
        """The design, with loops as slow as the noise calls for."""
        design = self.design
        if self._excess_noise is None:
            return design
        growth = self._excess_noise * design.variance / design.noise
        return design._replace(most_step=most_step_at(design.margin / math.sqrt(growth)))

    def advance(
        self,
        samples: SampleBuffer,
        count: int,
        known: Array = NOTHING_KNOWN,
        adapt: bool = True,
        soft: bool = False,
        expected: int | None = None,
    ) -> Block:
        """Decide `count` symbols, or fewer if the lock is lost within the first `expected` of them.

        The other arguments are those of `step`.
        """

        def run(length: int, adapts: bool = adapt) -> Block:
            return step(samples, length, self._paced, self.state, known, adapts, soft)

        before, block, self.jump = self.state, run(count), 0.0
        is_lost = not adapt and block.misfit > LOST
        expected = count if expected is None else expected
        if adapt and block.locked < min(expected, _SHORTEST):
            is_lost = not self.acquire(samples)
            wait = min(max(self.lost_for, _SHORTEST), _LONGEST_LOST)  # Until the next search.
            block = run(min(count, wait), bool(self._excess_noise)) if is_lost else run(count)
        if adapt and not is_lost and max(block.locked, _SHORTEST) < expected:
            block = run(max(block.locked, _SHORTEST))
        self.state = block.state._replace(misfit=before.misfit) if is_lost else block.state
        self._excess_noise = None if block.misfit < _GOOD else self._excess_noise
        self.lost_for = (self.lost_for + block.length) * is_lost
        return block

    def acquire(self, samples: SampleBuffer, levels: bool = True) -> bool:
        """Take the state that fits the next symbols best, by ever wider searches, if any does.

        Decisions cannot tell apart timings that are a whole symbol apart, or phases under which
        the constellation looks the same. Of those, it takes the nearest to what it had.

        Args:
            samples: As for `step`.
            levels: Whether the gain, the DC and the carrier's frequency may be far off too.
        """
        before, design = self.state, self._paced
        # A header of another constellation can look like this one's, turned. It soon ends.
        keeps_phase = self.design.search.foreign < FORBIDDEN and self.lost_for < _LONGEST_LOST
        least, best = settle(samples, design, before)
        self._excess_noise = None if least < _GOOD else self._misfit_if_locked(samples, best)
        for family in islice(self._searches(samples, design, levels), 1 if keeps_phase else None):
            if least < _GOOD:
                break
            trials = (settle(samples, design, one) for one in family)
            misfit, state = min(trials, key=lambda trial: trial[0], default=(least, best))
            least, best = (misfit, state) if misfit < _CLEAR_WIN * least else (least, best)
        late = best.time - before.time + before.loops[VALUE, LAG]
        turns = (best.loops[VALUE, PHASE] - before.loops[VALUE, PHASE]) * self.symmetry / math.tau
        if not least < LOST or (keeps_phase and abs(turns) > _KEPT_PHASE):
            return False
        self.jump = max(abs(late - round(late)), abs(turns - round(turns)))
        best = best.shifted(PHASE, -round(turns) * math.tau / self.symmetry)
        self.state = best.shifted(TIMING, -round(late))._replace(past=before.past)
        self.state.loops[VALUE, LAG] = late - round(late)
        return True

    def turn_like(self, other: "Link", samples: SampleBuffer, others: SampleBuffer) -> None:
        """Of the phases that look alike, take that at which another lock decides the same."""
        ours, theirs = (
            step(held, _SETTLING, link.design, link.state).track.values[WARM_UP:]
            for link, held in ((self, samples), (other, others))
        )
        turns = round(np.angle(np.vdot(theirs, ours)) * self.symmetry / math.tau)
        self.state = self.state.shifted(PHASE, turns * math.tau / self.symmetry)

    def begin(
        self, samples: SampleBuffer, settings: Synchronization, delay: int, adapt: bool
    ) -> None:
        """Lock on to the start of a stream, for a model with these settings and this delay.

        A stream that starts with the pilots is known by them. Any other is taken to start as the
        pilots did or where they ended, whichever is nearer.
        """
        first_symbols, skip = settings.first_symbols[max(-delay, 0) :], max(delay, 0)

        def has_pilots(state: State) -> bool:
            block = step(samples, len(first_symbols) + skip, self.design, state, adapt=False)
            found = block.track.symbols[block.own][skip:]
            return len(found) >= 32 and bool(np.mean(found == first_symbols) > 0.8)

        trained, loops = self.state, [PHASE, TIMING]
        fits = step(samples, TRIAL, self.design, trained, adapt=False).misfit < _GOOD
        if fits and has_pilots(trained):
            return
        self.lost_for = _LONGEST_LOST
        self.acquire(samples, levels=adapt)
        here, periods = self.state.loops[VALUE, loops], np.array([math.tau / self.symmetry, 1])
        state = self.state if adapt else trained._replace(loops=trained.loops.copy())
        state.loops[VALUE, loops], self.lost_for, self.jump = here, 0, 0.0

        for late, turn in product((0, -1, 1), range(self.symmetry)):
            self.state = state.shifted(TIMING, late).shifted(PHASE, turn * periods[0])
            if has_pilots(self.state):
                self.state.loops[VALUE, LAG] = np.clip(
                    self.state.time - trained.time, -_UNSLIPPED, _UNSLIPPED
                )
                return
        starts = [(settings.phase, settings.start), (settings.next_phase, settings.next_start)]
        turns = (starts - here) / periods
        # The pilots' end wins ties, but only if it lies within a fifth of a period.
        first, following = np.sum((turns - turns.round()) ** 2, axis=1)
        state.loops[VALUE, loops] += (
            turns[int(following < min(first + 0.005, 0.04))].round() * periods
        )
        state.loops[VALUE, LAG] = 0
        # Another capture may have other offsets, which young loops soon find.
        self.state = state._replace(rate_age=float(TRIAL))

    def _misfit_if_locked(self, samples: SampleBuffer, state: State) -> float | None:
        """Tell more noise from a lost lock. Returns a poor state's misfit, or None if it is lost.

        Noise spoils every phase alike, so a true lock still fits clearly better than the worst
        phase does. For real samples the worst timing stands in, if the timing can be moved at all.
        """
        if self.design.axes == 2:
            worst = state.shifted(PHASE, math.pi / self.symmetry)
        elif state.taps.shape[2] == 2:
            worst = state.shifted(TIMING, 0.5)
        else:
            return None
        own, other = (
            step(samples, 2 * TRIAL, self.design, one, adapt=False).misfit for one in (state, worst)
        )
        return max(own, _GOOD) if own < _CLEAR_WIN * other else None

    def _searches(
        self, samples: SampleBuffer, design: Design, levels: bool
    ) -> Iterator[list[State]]:
        """The levels; then every timing and phase too; and then another carrier frequency too."""
        starts = [self.state]
        if levels and (levelled := _with_blind_levels(samples, design, self.state)):
            starts += [
                levelled,
                levelled._replace(taps=self._trained.taps, echoes=self._trained.echoes),
            ]
        yield starts[1:]
        yield [one for start in starts[::2] for one in self._around(start)]
        if levels and design.axes == 2 and not self._excess_noise:
            yield self._around(_with_blind_frequency(samples, design, starts[-1], self.symmetry))

    def _around(self, state: State) -> list[State]:
        """At every timing and phase, in steps from which the loops can pull in."""
        timings = np.fft.fftfreq(4 if state.taps.shape[2] == 2 else 1)
        phases = np.fft.fftfreq(max(16 // self.symmetry, 3) if self.design.axes == 2 else 1)
        turned = (state.shifted(PHASE, one * math.tau / self.symmetry) for one in phases)
        return [one.shifted(TIMING, timing) for one in turned for timing in timings]


def settle(
    samples: SampleBuffer,
    design: Design,
    state: State,
    known: Array = NOTHING_KNOWN,
    pulls_in: bool = True,
) -> tuple[float, State]:
    """Let the loops pull in on the next symbols. Returns the misfit then, and the state rewound.

    With `pulls_in`, every symbol is taken for a point, so the loops work from however far off.
    The taps stand still, or they would hide a part of the timing and the phase.
    """
    young = state.moved(0)._replace(age=_YOUNG, misfit=2.0)
    young.loops[VALUE, LAG] = 0
    design = design.searching(foreign=FORBIDDEN) if pulls_in else design
    design = design._replace(adapts_taps=False)
    settled = step(samples, _SETTLING, design, young, known).state._replace(misfit=1.0)
    block = step(samples, TRIAL - _SETTLING, design, settled, known[_SETTLING:])
    rewound = state._replace(loops=block.state.moved(-TRIAL).loops, age=float(_SETTLING))
    return math.inf if math.isnan(block.misfit) else block.misfit, rewound


@lru_cache(maxsize=16)
def symmetry(constellation: Constellation) -> int:
    """The number of carrier phases at which the points look the same."""
    points = constellation.points
    for order in (16, 8, 4, 3, 2):
        turned = points * np.exp(2j * np.pi / order)
        if abs(turned[:, None] - points).min(axis=1).max() < 0.01 * points.std():
            return order
    return 1


def _with_blind_levels(samples: SampleBuffer, design: Design, state: State) -> State | None:
    """With the gain and DC that give the next samples the pilots' zero mean and unit power."""
    rate = state.taps.shape[2]
    planar = samples.copy_of(round(state.time * rate), 2 * TRIAL * rate)[: design.axes].astype(
        np.float64
    )
    heard = planar[:, np.isfinite(planar).all(axis=0)]
    if heard.shape[1] < _SETTLING:
        return None
    fenced, loops = np.array([robust.fence(axis) for axis in heard]), state.loops.copy()
    if not (power := fenced.var(axis=1).sum()) > 1e-60:
        return None
    loops[VALUE, [GAIN, DC_I, DC_Q][: 1 + design.axes]] = math.log(power) / 2, *fenced.mean(axis=1)
    return state._replace(loops=loops)


def _with_blind_frequency(samples: SampleBuffer, design: Design, state: State, order: int) -> State:
    """With the carrier offset at which the prefilter's output, to this power, has a line."""
    block = step(samples, 2 * TRIAL, design, state, adapt=False)
    outputs = (block.track.samples[block.own] - design.level) / design.power**0.5
    spectrum = abs(np.fft.fft(np.where(abs(outputs) < 4, outputs, 0) ** order, 4096))
    return state.shifted(PHASE, math.tau * np.fft.fftfreq(4096)[spectrum.argmax()] / order, RATE)
