"""The filter that leaves the trellis one sample a symbol, with short echoes and white noise.

It is fitted by least squares to a whole frame's decisions, together with the echoes that it leaves.
Its taps are half a symbol apart, so no sampling phase is better than another, and they may change
smoothly through the frame, which takes out clock drift and fading. The first tap of what it leaves
is always one: the likelihood never sees the radio's gain or phase. Echoes too late for the
trellis are cancelled by decision feedback.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...dsp.shortening import Shortener
from .bursts import TAPS_BEFORE
from .preamble_fit import Acquired
from .windows import apply_taps, convolve, correlate, covariances

_RIDGE = 1e-3  # Of the burst's power. Less lets the empty band's noise in; more limits the SNR.
_FREEDOM = 22  # The taps that count: as many as lie inside the signal's band.
_SEGMENT = 32  # Symbols for which the taps stand still. Fading must hardly move in one.
_DRIFT_ORDERS, _DRIFT_ROUNDS = 4, 4  # Enough for about one fade in a frame. More fit noise.
# This much less noise than the squared distance between points is about 5 dB more than the code
# needs. The longest channel, which costs the most time, is then not worth it.
_AMPLE = 1 / 40
# The fraction of noise that a shorter channel may add, with ample SNR and without. The current one
# may add twice as much.
_AMPLE_TOLERANCE, _TOLERANCE = 0.03, 0.01
# Echoes beyond the trellis are cancelled with decisions if that leaves under this fraction of the
# noise. For a smaller gain, the wrong decisions cost more.
_WORTH_CANCELLING = 0.75
_LONG_TAIL = 1 / 3  # Their power in the preamble over the noise's, from which that is worth trying.
_CHANCE = 1.5  # A drift must gain this many times what fitting noise would. Lower fits noise.
# A round's gain over the noise's power: under the first it is dropped, under the second the last.
_NEGLIGIBLE, _SETTLED = 0.005, 0.5
_CLEAR_TAP = 9.0  # A tap's power over its estimate's noise. Lower cancels what is not there.


class Filtered(NamedTuple):
    samples: Array  # complex64, one a symbol.
    taps: Array  # The channel that is left, newest symbol first: shape (memory,).
    noise: float  # The power of what the taps do not explain.


class FramePrefilter:
    """For symbols among `points`, whose least squared distance is `spacing`.

    The channel that it leaves has one of the `memories`.
    """

    def __init__(self, points: Array, spacing: float, memories: range) -> None:
        self._memories, self._ample_noise = memories, _AMPLE * spacing
        self._power = float(np.mean(abs(points) ** 2))

    def run(self, planar: Array, sent: Array, start: Acquired, current: int | None) -> Filtered:
        """Filter a burst whose carrier is gone, given the points that were probably sent.

        `start` is what its preamble showed, and `current` the memory that the last frame had.
        """
        longest = self._memories[-1]
        beyond = start.equalizer.feedback[longest - 1 :]
        is_long = np.vdot(beyond, beyond).real * self._power > start.equalizer.noise * _LONG_TAIL
        span = longest + len(beyond) * is_long
        shortener = Shortener(covariances(planar, sent, span, _RIDGE))
        noises = shortener.errors.tolist()
        if noises[-1] < _WORTH_CANCELLING * noises[longest - 1]:
            forward, target = shortener.design(span)
            is_clear = (
                abs(target[:longest]) ** 2 * len(sent) * self._power > _CLEAR_TAP * noises[-1]
            )
            memory = max(int(np.flatnonzero(is_clear).max(initial=0)) + 1, self._memories[0])
        else:
            memory = self._choose(noises[:longest], current)
            forward, target = shortener.design(memory)
        skip = span - 1  # The first symbols' echoes are not known.
        wanted = convolve(sent, target.astype(np.complex64))
        errors = _follow(planar, wanted, forward, shortener, skip) - wanted
        if start.lags[0] < -TAPS_BEFORE:
            errors -= self._precursors(errors, sent, -start.lags[0])
        if len(target) > memory:
            target = target[:memory]
            wanted = convolve(sent, target.astype(np.complex64))

        # The least error comes with a first tap that is a little weak.
        count = len(sent) - skip
        bias = float(np.vdot(sent[skip:], errors[skip:]).real) / (count * self._power)
        noise = float(np.vdot(errors[skip:], errors[skip:]).real) / count - bias**2 * self._power
        target[0] = 1 + bias
        return Filtered(wanted + errors, target, max(noise, 1e-9))

    def _precursors(self, errors: Array, sent: Array, reach: int) -> Array:
        """What later symbols put in each sample, by a path too early for the filter to gather."""
        later = sliding_window_view(np.pad(sent, (0, reach))[1:], reach)
        energy = len(sent) * self._power
        taps = errors @ later.conj() / energy
        return np.asarray(later @ (taps * (abs(taps) ** 2 * energy > _CLEAR_TAP * errors.var())))

    def _choose(self, noises: list[float], current: int | None) -> int:
        longest = self._memories[-1]
        leeway = noises[-1] * (_AMPLE_TOLERANCE if noises[-1] < self._ample_noise else _TOLERANCE)
        enough = [one for one in self._memories if noises[one - 1] <= noises[-1] + leeway]
        memory = min(enough, default=longest)
        if current in (memory - 1, memory + 1) and current in self._memories:
            memory = current if noises[current - 1] <= noises[-1] + 2 * leeway else memory
        if memory == longest and len(self._memories) > 1 and noises[-2] < self._ample_noise:
            return longest - 1
        return memory


def _follow(planar: Array, wanted: Array, forward: Array, shortener: Shortener, skip: int) -> Array:
    """The samples, from taps that vary as polynomials of time."""
    count = len(wanted)
    shapes = _polynomials(count)
    samples = apply_taps(planar, forward[None].astype(np.complex64), count)
    for _ in range(_DRIFT_ROUNDS):
        errors = wanted - samples
        errors[:skip] = 0
        noise = float(np.vdot(errors, errors).real) / count + 1e-12
        pulls = correlate(planar, errors, _SEGMENT).T @ shapes / count
        steps = shortener.solve(pulls)
        # A change that chance alone would explain is left out.
        gains = (pulls.conj() * steps).real.sum(axis=0) + 1e-30
        trust = np.maximum(1 - _CHANCE * _FREEDOM * noise / count / gains, 0)
        gain = float(trust @ gains)
        if gain < _NEGLIGIBLE * noise:
            break
        change = apply_taps(planar, (shapes @ (steps * trust).T).astype(np.complex64), _SEGMENT)
        samples += np.vdot(change, errors).real / (np.vdot(change, change).real + 1e-30) * change
        if gain < _SETTLED * noise:
            break
    return samples


@lru_cache(maxsize=8)
def _polynomials(count: int) -> Array:
    """Legendre's at each segment, with unit power."""
    times = (np.arange(0, count, _SEGMENT) + _SEGMENT / 2) * 2 / count - 1
    shapes = np.polynomial.legendre.legvander(times.clip(-1, 1), _DRIFT_ORDERS)
    return np.asarray(shapes * np.sqrt(2 * np.arange(_DRIFT_ORDERS + 1) + 1), complex)
