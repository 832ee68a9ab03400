"""Captures of frames with an inner code, which must be received where decisions are of no use.

The carrier, the clock and the channel come from the pilots at first, and then from the decoder's
soft decisions too. The prefilter is designed from that estimate, anew wherever it has moved.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...base.arrays import Array, missing
from ...base.complex_math import product
from ...base.jit import kernel
from ...base.simd import WIDTH, load, spread, total_of
from ...dsp.carrier import mix
from ...dsp.response import Estimator
from ...dsp.shortening import Moments, Shortener
from ...dsp.snr import snr_db
from ...framing.convolutional import PILOT_SPACING, PILOT_SYMBOLS
from ...framing.format import Frame
from ..protocol import MARGIN, Capture, ChannelEstimate, Decisions, Readings
from .bursts import TAPS, TAPS_BEFORE, Burst
from .far_echoes import fold_echoes
from .soft_response import SEGMENT, BurstResponse, Sums, fit_response
from .waveform import Waveform

_NEAR = np.arange(-4, 8)  # Lags from the strongest path, in symbols, that the prefilter takes.
_REACH = 20  # Echoes beyond those, up to this lag either way, are folded into them.
_ECHO_EVIDENCE = 9.0  # A far tap's power over its estimate's noise. Lower takes noise for echoes.
_MAX_FREQUENCY_ERROR = 0.004  # Of the search's estimate, in cycles a symbol.
_NOISE_FLOOR = 2e-3  # Of the burst's power. A filter any sharper would be brittle.
_MAX_BRANCHES, _MAX_MEMORY = 256, 6
_TOLERANCE = 0.002  # The share of error that a shorter trellis may add. Rounds magnify it.
_HALVES = np.full((4, 1), 0.5, np.float32)  # Sums I and Q, and averages a symbol's two samples.
_SUDDEN_FADE_DB = 1.0  # From one frame to the next. More may be a new carrier or a new echo.
_ROW = 32  # Symbols for which the prefilter's taps stand still.


class _Estimate(NamedTuple):
    """What one pass through a burst leaves for the next."""

    burst: Burst  # With its `frequency` taken out.
    lags: Array
    profile: Array  # The mean power of the tap at each lag.
    noise: float
    response: BurstResponse | None = None


class PilotAided:
    """`memory` is that of the channel which it leaves, or None to choose for each frame."""

    def __init__(self, waveform: Waveform, memory: int | None) -> None:
        code, constellation = waveform.format.inner_code, waveform.format.constellation
        assert code
        self._last: Capture | None = None
        self._preamble, self._known = waveform.format.preamble, code.priors
        self._points, self._power = constellation.points.astype(np.complex64), constellation.power
        longest = min(int(np.log2(_MAX_BRANCHES)) // constellation.bits.shape[1], _MAX_MEMORY)
        self._memories = range(memory or 1, (memory or longest) + 1)
        # Segments are laid so that the blocks of pilots lie in their middles.
        first_block = len(self._preamble) + PILOT_SPACING
        self._lead = ((SEGMENT - PILOT_SYMBOLS) // 2 - first_block) % SEGMENT
        self._segments = -(-(self._lead + code.length) // SEGMENT)
        self._centres = (np.arange(self._segments) + 0.5) * SEGMENT - self._lead
        self._pilot_places = np.flatnonzero(code.priors.max(axis=1) == 1)
        self._pilot_blocks = np.unique(self._pilot_places // PILOT_SYMBOLS, return_index=True)
        self._known_means = code.priors @ self._points
        self._pilots = self._known_means[self._pilot_places].conj()

        self._noise_shape = waveform.noise_shape(TAPS)
        self._whitening = np.linalg.inv(self._noise_shape[: 2 * len(_NEAR), : 2 * len(_NEAR)])
        # Which near tap joins each symbol, the target's first, to each of the filter's samples.
        older = np.arange(0, -_NEAR[-1] - TAPS_BEFORE // 2 - 1, -1)
        symbols = np.concatenate([older, np.arange(1, TAPS // 2 - _NEAR[0])])
        taps = np.arange(TAPS)[:, None] - TAPS_BEFORE - 2 * (symbols + _NEAR[0])
        self._paths = np.where((taps >= 0) & (taps < 2 * len(_NEAR)), taps, -1)

    def follow(self, burst: Burst) -> Capture | None:
        """For a burst that is only due: its capture, if it is what the last frame would suggest."""
        if not (last := self._last):
            return None
        before, was, now = last.origin, last.readings, burst.readings(0.0, 0.0, 0.0, False)
        assert was.carrier_offset is not None and now.carrier_offset is not None
        frequency = (was.carrier_offset - now.carrier_offset) * (-1 if burst.inverted else 1)
        capture = self._capture(
            before._replace(burst=_mixed(burst, frequency), response=None), self._known
        )
        is_in_place = capture.origin.profile.argmax() == before.profile.argmax()
        fade = (was.snr_db or 0.0) - (capture.readings.snr_db or 0.0)
        if not (is_in_place and fade < _SUDDEN_FADE_DB):
            return None
        self._last = capture
        return capture

    def capture(self, burst: Burst) -> Capture:
        self._last = self._capture(self._acquire(burst), self._known)
        return self._last

    def refine(self, capture: Capture, decisions: Decisions | None) -> Capture | None:
        assert decisions and decisions.probabilities is not None
        return self._capture(capture.origin, decisions.probabilities)

    def conclude(self, capture: Capture, frame: Frame | None) -> None:
        self._last = capture if frame else None

    def measure(self, capture: Capture, frame: Frame | None) -> Readings:
        return capture.readings

    def synchronized(self, capture: Capture) -> Array:
        planar, response = capture.origin.burst.planar, capture.origin.response
        times = (np.arange(planar.shape[1]) - TAPS_BEFORE) / 2
        turned = (planar[0] + 1j * planar[1]) * self._turns(times, response)
        places = TAPS_BEFORE + 2 * times / (1 + response.drift)
        return ndimage.map_coordinates(turned, [places], order=5, mode="nearest")

    def _acquire(self, burst: Burst) -> _Estimate:
        """The frequency and the echoes, from the periodograms of the pilots at each lag."""
        places, every_lag = self._pilot_places, np.arange(-_REACH, _REACH + 1)
        samples = _samples_of(_mixed(burst, burst.frequency).planar, len(self._known))
        products = (
            samples[:, 0].take(places[:, None] + every_lag, mode="clip") * self._pilots[:, None]
        )
        blocks = np.zeros((places[-1] // PILOT_SYMBOLS + 1, len(_NEAR)), np.complex64)
        numbers, firsts = self._pilot_blocks
        blocks[numbers] = np.add.reduceat(products[:, _NEAR + _REACH], firsts)
        strongest = np.argsort(-(abs(blocks) ** 2).sum(axis=0))[:4]
        size = fft.next_fast_len(8 * len(blocks))
        powers = (abs(fft.fft(blocks.T[strongest], size)) ** 2).sum(axis=0)
        trials = fft.fftfreq(size, PILOT_SYMBOLS)
        residual = trials[(powers * (abs(trials) < _MAX_FREQUENCY_ERROR)).argmax()]

        # The burst has unit power, which is about what each product's noise has.
        taps = np.exp(-2j * np.pi * residual * places) @ products / (len(places) * self._power)
        is_echo = abs(taps) ** 2 * len(places) * self._power > _ECHO_EVIDENCE
        is_echo[_NEAR + _REACH] = False
        is_far = np.convolve(is_echo, np.ones(5), "same") > 0
        is_far[_NEAR + _REACH] = False
        lags = np.concatenate([_NEAR, every_lag[is_far]])
        burst = _mixed(burst, burst.frequency + float(residual))
        return _Estimate(burst, lags, *self._from_preamble(burst, lags))

    def _from_preamble(self, burst: Burst, lags: Array) -> tuple[Array, float]:
        """A first profile and noise. Some power goes to every lag, since a path may have faded."""
        estimator = Estimator(self._points[self._preamble].astype(complex), np.ptp(lags) + 1)
        samples = _samples_of(burst.planar, len(self._preamble))[estimator.rows + lags.min()]
        response = estimator.fit(samples, lags.min())[0]
        profile = (abs(response.taps[lags - lags.min()]) ** 2).mean(axis=1) + 1e-9
        return profile * 0.95 + 0.05 * profile.mean(), max(response.noise, _NOISE_FLOOR)

    def _capture(self, before: _Estimate, probabilities: Array) -> Capture:
        burst, lags, count = before.burst, before.lags, len(self._known)
        samples = np.zeros((self._segments * SEGMENT, 2), np.complex64)
        samples[self._lead :][:count] = _samples_of(burst.planar, count)
        samples = samples.reshape(self._segments, SEGMENT, 2)
        means, variances = self._soft_symbols(probabilities, samples, before)
        design = self._segmented(means, lags, 0)
        interference = self._interference(variances, lags, before.profile)
        weights = 1 / (np.float32(before.noise) + interference)
        response = fit_response(Sums.of(design, samples, weights), lags)

        turned = response.turned_taps()
        profile = (abs(response.taps) ** 2).mean(axis=(0, 2))
        misses = ((samples - design @ turned).view(np.float32) ** 2) @ _HALVES
        # The interference was reckoned from the last profile. Outside the frame, nothing counts.
        interference = np.minimum(interference, 1e6) * np.float32(
            profile.sum() / before.profile.sum()
        )
        noise = max(float(np.average(misses - interference, weights=weights**2)), _NOISE_FLOOR)

        planar, far, growth = burst.planar, slice(len(_NEAR), None), 1.0
        if len(lags) > len(_NEAR):
            folded, growth = fold_echoes(
                (samples - design @ turned).ravel(),
                response.taps.mean(axis=0),
                lags,
                len(_NEAR),
                float(variances.mean()),
                noise * self._noise_shape[0],
            )
            folded += (design[:, :, : len(_NEAR)] @ turned[:, : len(_NEAR)]).ravel()
            planar, folded = planar.copy(), folded[2 * self._lead :][: 2 * count]
            planar[:, TAPS_BEFORE:][:, : 2 * count] = folded.real, folded.imag
        filtered, channel = self._filter(planar, response, growth * noise)
        filtered *= self._turns(np.arange(count), response)
        times = self._centres - self._centres.mean()
        residual = float(times @ response.phases / (times @ times)) / (2 * np.pi)
        near = response.taps[:, : len(_NEAR)].reshape(self._segments, -1)
        energy = np.vdot(near, near @ self._whitening).real / len(near) + profile[far].sum()
        snr = snr_db(energy * self._power, noise)
        ends = np.vdot(design[-2:] @ turned[-2:], samples[-2:]).real
        locked = bool(ends > 0.5 * np.linalg.norm(design[-2:] @ turned[-2:]) ** 2)
        readings = burst.readings(snr, burst.frequency + residual, response.drift, locked)
        margin = missing(MARGIN, filtered)
        estimate = _Estimate(burst, lags, profile + 0.01 * profile.mean(), noise, response)
        filtered = np.concatenate([margin, filtered, margin])
        return Capture(filtered, self._preamble, burst.offset, channel, None, readings, estimate)

    def _soft_symbols(
        self, probabilities: Array, samples: Array, before: _Estimate
    ) -> tuple[Array, Array]:
        """Each symbol's mean and variance, no surer and no less sure than the samples bear out.

        Least squares would take a decoder's overconfidence for a weaker signal.
        """
        means, powers = probabilities @ self._points, probabilities @ abs(self._points) ** 2
        if before.response:
            data, taps = means - self._known_means, before.response.turned_taps()
            expected = self._segmented(data, before.lags, 0) @ taps
            rest = samples - self._segmented(self._known_means, before.lags, 0) @ taps
            scale = np.vdot(expected, rest).real / (np.vdot(expected, expected).real + 1e-20)
            data_power = np.vdot(data, data).real / (len(data) - len(self._pilots)) + 1e-20
            scale = min(max(scale, 0), np.sqrt(self._power / data_power))
            means = self._known_means + np.float32(scale) * data
        return means, np.maximum(powers - (means.real**2 + means.imag**2), 0)

    def _segmented(self, values: Array, lags: Array, outside: float) -> Array:
        """Shape (segments, `SEGMENT`, lags): for each sample, the value at each lag before it."""
        padded = np.full(self._segments * SEGMENT + 2 * _REACH, outside, values.dtype)
        padded[_REACH + self._lead :][: len(values)] = values
        count = self._segments * SEGMENT
        rows = np.array([padded[_REACH - lag :][:count] for lag in lags.tolist()])
        return rows.reshape(len(lags), self._segments, SEGMENT).transpose(1, 2, 0)

    def _interference(self, variances: Array, lags: Array, profile: Array) -> Array:
        """The power that symbols not yet known put in each sample. Outside the frame: infinite."""
        powers = self._segmented(variances, lags, self._power) @ profile.astype(np.float32)
        flat = powers.reshape(-1)
        flat[: self._lead] = flat[self._lead + len(variances) :] = np.inf
        return flat.reshape(self._segments, SEGMENT, 1)

    def _turns(self, times: Array, response: BurstResponse) -> Array:
        """What takes the carrier's wander out at these times, in symbols: complex64."""
        phases = np.interp(times, self._centres, response.phases).astype(np.float32)
        return np.cos(phases) - 1j * np.sin(phases)

    def _filter(
        self, planar: Array, response: BurstResponse, noise: float
    ) -> tuple[Array, ChannelEstimate]:
        """One target for the whole frame, and the filter that comes nearest to it at each knot."""
        last, memories = self._segments - 1, self._memories
        knots = [*range(0, last, response.spacing), last] if response.spacing else [last // 2]
        near = np.zeros((len(knots), 2 * len(_NEAR) + 1), complex)  # The last stands for no path.
        near[:, :-1] = response.taps[knots, : len(_NEAR)].reshape(len(knots), -1)
        moments = [
            Moments.of_channel(
                taps[self._paths], memories[-1], self._power, noise * self._noise_shape
            )
            for taps in near
        ]
        shortener = Shortener(*moments)
        errors = shortener.errors
        memory = next(one for one in memories if errors[one - 1] <= (1 + _TOLERANCE) * errors[-1])
        filters = np.array([shortener.design(memory, time)[0] for time in range(len(knots))])
        target, error = shortener.design(memory)[1], float(errors[memory - 1])
        times = np.arange(0, len(self._known), _ROW) + _ROW / 2
        places = np.interp(times, self._centres[knots], np.arange(len(knots)))
        shares = np.maximum(1 - abs(places[:, None] - np.arange(len(knots))), 0)
        samples, taps = np.empty(len(self._known), np.complex64), shares @ filters
        _apply_taps(planar, np.array([taps.real, taps.imag], np.float32), samples)
        target[0] = 1 - error / self._power
        return samples, ChannelEstimate(target, error * float(target[0].real))


@kernel
def _apply_taps(planar: Array, taps: Array, samples: Array) -> None:
    """Filter each `_ROW` symbols with their own taps, which have shape (2, rows, `TAPS`)."""
    for index in range(len(samples)):
        real = imag = spread(0)
        for tap in range(0, TAPS, WIDTH):
            along, across = product(
                load(planar, (0, 2 * index + tap)),
                load(planar, (1, 2 * index + tap)),
                load(taps, (0, index // _ROW, tap)),
                load(taps, (1, index // _ROW, tap)),
            )
            real, imag = real + along, imag + across
        samples[index] = complex(total_of(real), total_of(imag))


def _mixed(burst: Burst, frequency: float) -> Burst:
    """Moved down by `frequency` cycles a symbol."""
    planar = burst.planar.copy()
    mix(planar, frequency / 2)
    return burst._replace(planar=planar, frequency=frequency)


def _samples_of(planar: Array, count: int) -> Array:
    """Shape (count, 2): each symbol's own sample, and the one half a symbol later."""
    samples = np.empty(2 * count, np.complex64)
    samples.real, samples.imag = planar[:, TAPS_BEFORE:][:, : 2 * count]
    return samples.reshape(count, 2)
