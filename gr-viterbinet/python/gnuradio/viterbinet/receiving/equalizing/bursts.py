"""Model initialisation for a burst: keep the channel if it still fits, or take the new one."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .alphabet import Alphabet
from .block import LOOKAHEAD, Stretch
from .carrier import Carrier
from .channel import TapEstimate
from .design import FilterDesign
from .impairments import Impairments
from .kernels import CENTRE, TAPS
from .kernels.acquisition import first_path
from .kernels.estimation import best_match, solve_sparse
from .link import Link
from .training import Fit

_SIGMAS = 4.5  # Of the test for a new channel. A small change that it misses is learned later.
_SIMILAR = 0.8  # The normalised correlation from which two channels can be lined up tap by tap.
# The weight of a new channel's first estimate. The burst's first block has the same symbols again.
_FIRST_WEIGHT = 0.25
_UNKNOWN_HISTORY = np.full(TAPS, np.nan, np.complex64)


class Start:
    """A burst whose first symbol is to be this `output`. A blind start has no `training`."""

    def __init__(self, output: int, fit: Fit, training: Array) -> None:
        self.output, self.fit, self.training = output, fit, training
        self._matched: Array | None = None

    def boundary(self, link: Link) -> tuple[int, bool]:
        """The output at which `link` would reach this burst, and whether the channels are alike."""
        shift, _, similarity, _ = self._match(link.response.taps)
        if similarity > _SIMILAR:
            return self.fit.row - shift - link.delay, True
        return self.fit.arrival - first_path(link.response.taps) - link.delay, False

    def endings(
        self, buffer: SampleBuffer, link: Link, count: int, is_alike: bool
    ) -> Iterator[Stretch]:
        """How the burst before may end, from the likeliest: its last echoes lie under this one.

        The same channel goes on; or this burst is added to them; or they are gone.
        """
        fit, known = self.fit, self.training[: 2 * TAPS + LOOKAHEAD]
        phases = len(fit.taps)
        if len(known) and is_alike:
            yield Stretch(buffer, count, link.design.as_sent(known[:LOOKAHEAD]))
        if len(known):
            start = min(link.position + link.delay - TAPS, fit.row) * phases
            rows = np.array([np.convolve(known, taps)[: len(known)] for taps in fit.taps])
            rows *= np.exp(1j * fit.frequency * (fit.row - fit.middle + np.arange(len(known))))
            samples = buffer.copy_of(start, (fit.row + len(known)) * phases - start)
            samples[-rows.size :] -= rows.T.ravel() / fit.scale
            yield Stretch(buffer, count, known[:0], SampleBuffer(samples, start))
        yield self.cut_off(buffer, count)

    def cut_off(self, buffer: SampleBuffer, count: int) -> Stretch:
        """The `count` symbols before this burst, with none of its samples."""
        before = buffer.excerpt(buffer.start, (self.fit.arrival - 1) * len(self.fit.taps) + 1)
        return Stretch(buffer, count, self.training[:0], before)

    def begin(self, alphabet: Alphabet, last: Link | None) -> Link:
        """The link for this burst, with all that `last` knows and that still holds."""
        link = last if last and self._continue(last) else self._fresh(alphabet, last)
        link.known = np.concatenate([_UNKNOWN_HISTORY, link.design.as_sent(self.training)])
        link.position, link.is_new = self.output, True
        return link

    def _match(self, taps: Array) -> tuple[int, complex, float, float]:
        if taps is not self._matched:
            self._matched, self._result = taps, best_match(taps, self.fit.taps, self.fit.gram)
        return self._result

    def _continue(self, link: Link) -> bool:
        """Give `link` the burst's gain, phase and delay, if nothing else has changed."""
        fit, response = self.fit, link.response
        shift, gain, similarity, misfit = self._match(response.taps)
        freedom, size = fit.taps.size, abs(gain)
        noise = max(fit.noise, link.design.noise_floor * size**2)
        allowed = (freedom + _SIGMAS * math.sqrt(freedom * len(fit.taps))) * noise
        if similarity < 0.5 or misfit > allowed * (1 + fit.symbols / response.symbols):
            return False
        growth = math.log(fit.scale / size / link.scale)
        if 2 * fit.symbols * fit.signal * growth**2 > _SIGMAS**2 * noise:
            link.scale = fit.scale / size
        link.carrier = link.carrier.at_burst(fit, cmath.phase(gain), fit.row - shift + CENTRE)
        link.delay = fit.row - shift - self.output
        jump = abs(math.log(noise / size**2 / response.noise)) * math.sqrt(fit.symbols)
        if jump > _SIGMAS + 0.5 and not link.design.is_distorted:  # The fit takes that for noise.
            link.response = response._replace(noise=noise / size**2)
            link.redesign()
        return True

    def _fresh(self, alphabet: Alphabet, last: Link | None) -> Link:
        fit = self.fit
        (phases, span), gain = fit.taps.shape, 1 / math.sqrt(fit.signal)
        noise = max(fit.noise / fit.signal, alphabet.noise_floor)
        shift, fitted = CENTRE - (span - 1) // 2, gain * fit.taps
        taps = np.zeros((phases, TAPS), complex)
        pruned = solve_sparse(fit.gram, fitted @ fit.gram.T, fitted, noise)
        taps[:, shift : shift + span] = pruned if pruned.any() else fitted
        response = TapEstimate.of(taps, noise, _FIRST_WEIGHT * fit.symbols)
        impairments = last.impairments if last else Impairments.none(alphabet.order, phases)
        carrier = (last.carrier if last else Carrier()).at_burst(fit, 0.0, fit.row - shift + CENTRE)
        link = Link(
            *(
                response,
                impairments,
                FilterDesign(alphabet, response, impairments),
                fit.scale * gain,
            ),
            *(fit.row - shift - self.output, carrier, self.training),
        )
        if last:
            link.age = link.designed = last.age
        return link
