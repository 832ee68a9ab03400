"""What is learned from burst to burst: each channel's model, and the sender's distortion."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..base.errors import ViterbiNetError
from ..likelihoods.kinds import LikelihoodChoice, fitter
from ..likelihoods.linear import Linear
from .core import MAX_STEP, WARM_UP, Block, Design, State
from .design import adapted, load
from .link import Link
from .model import Model
from .selection import choose

# A model is fitted afresh whenever its symbols have trebled, from the first count to the second.
_FIRST_REFIT, _LAST_REFIT = 512, 1 << 14
_LONGEST = 16  # Symbols to a side of such a model's prefilter. A block's margins hold no more.
_MEMORY = 16384  # Symbols behind the points' shifts. With fewer, their own noise would cost SNR.
# The points move once their shifts' power is this part of the noise's. Wrong decisions at a low SNR
# feign a little less.
_LEAST_DISTORTION = 0.06
_KEPT = 1 << 19  # Outputs, for verified symbols: as many as the buffers behind the block can hold.
_FEWEST_BITS = 32  # Fewer verified ones could not be found among the decisions.
# The part of the decisions that must agree with them beyond chance: where the model fitted, and
# where it did not. With less, a similar packet would pass.
_AGREEMENT = {True: 0.65, False: 0.25}
_VERIFIED_WEIGHT = 4  # Against a decision, in the points' shifts.


@dataclass
class Decided:
    """One block's outputs, from output `position` on. Verified symbols may still correct them."""

    position: int
    symbols: Array  # Indices: uint8.
    matched: Array  # The matched filter's outputs.
    values: Array | None  # The points for a refit, with the block's margins. NaN teaches nothing.
    fits: bool  # Whether the model did.


class Channel:
    """One channel's model, the lock on it, and the symbols that a better model can be fitted to.

    Args:
        model: The first.
        refits: Whether the model is fitted again as symbols accrue. Its taps adapt in any case.
        has_bursts: Whether silence and foreign symbols are allowed for. That costs a little where
            there are none, since the loops wait for them to pass.
        lags: Those of the response that the model was designed for, if it was.
    """

    def __init__(
        self,
        model: Model,
        refits: bool = True,
        has_bursts: bool = True,
        lags: range = range(1),
    ) -> None:
        self.lags = lags
        self.symbols = 0 if refits else _LAST_REFIT  # Decided so far. A given model is proven.
        self._due = _FIRST_REFIT if refits else math.inf
        self._pieces: list[tuple[Array, Array]] = []  # Conditioned samples and their values.
        self._error = 0.0  # The mean square, over about the last quarter of its symbols.
        self._has_bursts = has_bursts
        self._points = model.trellis.constellation.points.astype(np.complex64)
        self.use(model, None)

    def use(self, model: Model, state: State | None) -> None:
        """Go on with another model, for the same conditioned samples."""
        if not (loaded := load(model, takes_foreign=self._has_bursts)):
            raise ViterbiNetError(
                f"the equalizer needs a {model.likelihood.kind} likelihood's span()"
            )
        state = state.with_taps_of(loaded.state) if state else loaded.state
        self.model, self.link = model, Link(loaded.design, state, model.trellis.constellation)

    def note(self, block: Block, count: int) -> Array | None:
        """Keep a block's first `count` symbols for a refit, if one is still to come.

        Returns their values then, which may be corrected.
        """
        track, own = block.track, slice(WARM_UP, WARM_UP + count)
        if self._due > _LAST_REFIT:
            self.symbols += count * (not self.link.lost_for)
            return None
        values = np.full(count + 2 * WARM_UP, np.nan, np.complex64)
        # A preamble may have points of its own, for which a model has no branch.
        points = self._points[track.symbols[own]]
        is_good = (track.values[own] == points) & np.isfinite(track.misfits[own])
        is_good &= not self.link.lost_for
        if good := np.count_nonzero(is_good):
            self.symbols += good
            values[own] = np.where(is_good, track.values[own], np.nan)
            self._pieces.append((block.conditioned[: len(values)], values))
            errors, weight = track.errors[own][is_good], min(4 * good / self.symbols, 1)
            self._error += weight * (np.vdot(errors, errors).real / good - self._error)
        return values

    def refit(self, likelihood: LikelihoodChoice) -> None:
        """If it is due: fit a model to all the symbols so far, and take it if it errs less."""
        if self.symbols < self._due or self._due > _LAST_REFIT:
            return
        model, is_auto, self._due = self.model, likelihood == "auto", 3 * self.symbols
        samples, values = map(np.concatenate, zip(*self._pieces))
        self._pieces = self._pieces if self._due <= _LAST_REFIT else []
        if model.sample_type == "float":
            samples, values = samples.real, values.real
        constellation = model.trellis.constellation
        fit = Linear.fit if is_auto else fitter(likelihood)
        assert model.synchronization
        if len(np.unique(values[np.isfinite(values)])) < 2:
            return
        chosen = choose(
            samples,
            values,
            constellation,
            model.synchronization,
            fits=[fit],
            nonlinear=is_auto,
            longest=_LONGEST,
            is_decided=True,
        )
        if chosen.error < self._error or not is_auto:
            self.use(chosen.model, self.link.state)

    def shift_points(self, shifts: Array) -> None:
        """Take the sender's distortion in, unless the model has a table of its own for that."""
        feedback = self.model.stages and self.model.stages.feedback
        if not feedback or len(feedback.table) or self.model.likelihood.kind != "linear":
            return
        if len(shifts) or len(feedback.shifts):
            stages = adapted(self.model, self.link.state).stages
            assert stages and stages.feedback
            stages = replace(stages, feedback=replace(stages.feedback, shifts=shifts))
            self.use(replace(self.model, stages=stages), self.link.state)


class Distortion:
    """Where the sender's amplifier puts each point. It outlasts any one channel."""

    def __init__(self, constellation: Constellation) -> None:
        self._points = constellation.points - constellation.points.mean()
        self._centre = constellation.points.mean()
        self._ideal = constellation.points.astype(np.complex64)
        self._counts = np.zeros(constellation.order)
        self._sums = np.zeros(constellation.order, complex)
        self._seen, self._due = 0.0, 64.0
        self.shifts = np.zeros(0)

    def add_block(self, block: Block, matched: Array, known: Array, design: Design) -> None:
        """From its known symbols, and from its decisions if few of those can be wrong."""
        own = slice(WARM_UP, WARM_UP + len(matched if design.most_step == MAX_STEP else known))
        symbols, values = block.track.symbols[own], block.track.values[own]
        is_point = values == self._ideal.take(symbols)
        if design.most_step < MAX_STEP:
            is_point &= np.isfinite(known)
        self.add(symbols, matched[: len(symbols)], is_point)

    def add(self, symbols: Array, matched: Array, weights: Array) -> None:
        order, values = len(self._points), weights * (matched - self._centre)
        counts, real, imag = (
            np.bincount(symbols, one, order) for one in (weights, values.real, values.imag)
        )
        self._counts += counts
        self._sums += real + 1j * imag
        self._seen += sum(counts.tolist())

    def update(self, noise: float) -> bool:
        """If it is due, work `shifts` out again, given the noise's power on a matched output."""
        if self._seen < self._due:
            return False
        self._due = self._seen + min(self._seen / 2, _MEMORY / 2)
        kept = min(_MEMORY / (self._counts.sum() + 1), 1)
        self._counts, self._sums = kept * self._counts, kept * self._sums
        weighted = self._counts * self._points
        gain = np.vdot(self._points, self._sums) / (np.vdot(self._points, weighted) + 1e-30)
        # Four symbols' worth of no shift keep a point that is seldom seen in its place.
        shifts = (self._sums / (gain + 1e-30) - weighted) / (self._counts + 4)
        shifts -= self._counts @ shifts / self._counts.sum()
        power, chance = self._counts @ abs(shifts) ** 2, 2 * len(shifts) * noise
        is_clear = power > chance + _LEAST_DISTORTION * noise * self._counts.sum()
        self.shifts = shifts * (1 - chance / 2 / power) if is_clear else np.zeros(0)
        return True


class RecentOutputs:
    """The last outputs, among which symbols that the user has verified are found."""

    def __init__(self, constellation: Constellation) -> None:
        self._constellation = constellation
        self._blocks: deque[Decided] = deque()

    def add(self, block: Decided) -> None:
        self._blocks.append(block)
        while self._blocks[0].position < block.position - _KEPT:
            self._blocks.popleft()

    def correct(self, symbols: Array, offset: int | None, distortion: Distortion) -> bool:
        """Put these indices in place of the decisions from output `offset` on, or where they fit.

        False if no recent outputs agree with them.
        """
        order = self._constellation.order
        offset = self._locate(symbols) if offset is None else offset
        overlaps = []
        for block in self._blocks if offset is not None else ():
            first = (offset or 0) - block.position
            own = slice(max(first, 0), min(max(first + len(symbols), 0), len(block.symbols)))
            if own.start < own.stop:
                overlaps.append((block, own, symbols[own.start - first : own.stop - first]))
        total = sum(len(labels) for _, _, labels in overlaps)
        agreed = sum(
            np.count_nonzero(block.symbols[own] == labels) for block, own, labels in overlaps
        )
        chance, needed = total / order, _AGREEMENT[all(block.fits for block, _, _ in overlaps)]
        least = chance + max(needed * (total - chance), 6 * chance**0.5)
        if not total or agreed < min(least, total):
            return False
        for block, own, labels in overlaps:
            if block.values is not None:
                block.values[WARM_UP:][own] = self._constellation.points[labels]
            distortion.add(labels, block.matched[own], np.full(len(labels), _VERIFIED_WEIGHT))
        return True

    def _locate(self, symbols: Array) -> int | None:
        """The output from which the decisions are most like these symbols; the last, if tied."""
        size = math.ceil(_FEWEST_BITS / math.log2(self._constellation.order))
        if len(symbols) < size or not self._blocks:
            return None
        decisions = b"".join(block.symbols.tobytes() for block in self._blocks)
        decided, wanted = np.frombuffer(decisions, np.uint8), symbols.tobytes()
        # A stretch with no wrong decision is found at once. A correlation finds the rest.
        for probe in range(len(symbols) - size, -1, -max(len(symbols) // 4, 1)):
            place = decisions.rfind(wanted[probe : probe + size]) - probe
            there = decided[max(place, 0) : max(place + len(symbols), 0)]
            agreed = np.count_nonzero(there == symbols[max(-place, 0) :][: len(there)])
            if place + probe >= 0 and agreed > 0.9 * len(symbols):
                break
        else:
            points = self._constellation.points - self._constellation.points.mean()
            recent, probe = points[decided[-(1 << 15) :]], 0
            matches = signal.correlate(recent, points[symbols], method="fft").real
            place = len(decided) - len(recent) + int(matches[len(symbols) - 1 :].argmax())
        # Blocks overlap where a tag was early, so count from a symbol that was found.
        place += probe
        for block in self._blocks:
            if place < len(block.symbols):
                return block.position + place - probe
            place -= len(block.symbols)
        return None
