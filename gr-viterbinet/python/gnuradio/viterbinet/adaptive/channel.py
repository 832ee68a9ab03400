"""From a few symbols to a model, by way of the channel's response.

A filter fitted directly needs several symbols for each of its taps. The response has fewer taps,
most of them zero, and the MMSE decision-feedback equalizer follows from it.
"""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz

from ..base.arrays import Array, variance_of
from ..base.constellation import Constellation
from ..dsp.interpolator import windowed_sinc
from ..dsp.shortening import Moments, Shortener
from ..likelihoods.linear import Linear
from ..trellis.structure import Trellis
from .core import DC_I, DC_Q, GAIN, LAG, PHASE, TIMING, VALUE, Design, State, response_of_search
from .model import Model
from .stages import Feedback, Prefilter, Stages, Synchronization

LAGS = range(-7, 13)  # Symbols from the first strong path, over which a response is estimated.

# A tap is kept if its power is this many times its variance. Less lets noise in as taps, and more
# loses weak echoes.
_SIGNIFICANT = 3.5
_TAP_PRICE = 2.0  # In the same unit: what a tap at either end of the response must bring.
_OUTLIER = 10.0  # Noise powers. Gaussian noise exceeds this once in 22,000 samples.
_NOISE_FLOOR = 1 / 4000  # Of the squared distance between points. A sharper filter is brittle.
_TOLERANCE = 0.005  # The part by which fewer echoes may raise the error: 0.02 dB.
_WEAK_ECHOES = 0.03  # Of the first tap's energy. Such echoes need no states of their own.
_SURVIVORS = {False: 8, True: 16}  # By whether there are echoes among more than four points.
_LEAST_AFTER = 4  # Symbols that a filter looks ahead, so that it can adapt to a new echo.
_LIMIT = 4.0  # In RMS values of the samples: beyond it on either axis lies an impulse.
# The noise's autocorrelation is measured over this many symbols, with enough samples for each lag.
_COLOUR_SYMBOLS, _SAMPLES_A_COLOUR = 8, 64
_WHITE = 0.03  # Of the noise, taken to lie in any band. With less, a filter would amplify the rest.
_FINE = 16  # Steps in a symbol, in which a burst's timing is found.


class Response(NamedTuple):
    """Sample p of symbol t is `level`, plus `taps[k, p]` on centred point t - k - `first`."""

    first: int
    taps: Array  # Shape (lags, rate). Those that are lost in the noise are zero.
    level: complex
    noise: float  # The power of what is left.
    signal: float  # The power that the taps explain.
    snr: float = 0.0  # Behind a filter matched to the taps, so noise beside the band is left out.
    colour: Array = np.ones(1)  # The noise's autocorrelation from lag 0 on, over its power.

    @property
    def lags(self) -> range:
        """From the first tap that is not zero to the last."""
        strong = self.first + np.flatnonzero(self.taps.any(axis=1))
        return range(strong[0], strong[-1] + 1)

    @property
    def arrival(self) -> int:
        """The lag of the first path within 6 dB of the strongest."""
        powers = abs(self.taps[:, 0]) ** 2
        return self.first + int(np.argmax(4 * powers >= powers.max()))


class Estimator:
    """Least squares for the response to one run of symbols.

    Args:
        centred: The points sent, less their mean. NaN is unknown.
        span: The response's taps.
    """

    def __init__(self, centred: Array, span: int) -> None:
        recent = sliding_window_view(centred, span)[:, ::-1]
        is_known = np.isfinite(recent).all(axis=1)
        self.rows = np.flatnonzero(is_known) + span - 1  # The newest symbol in each equation.
        self.terms = np.column_stack([recent[is_known], np.ones(len(self.rows))])
        self.gram = self.terms.conj().T @ self.terms
        ridge = 1e-4 * np.diag(self.gram.diagonal() + 1e-30)
        self._inverse = np.linalg.inv(self.gram + ridge)
        self.solver = self._inverse @ self.terms.conj().T
        self._variances = self._inverse.diagonal().real[:, None]

    def fit(self, samples: Array, first: int) -> tuple[Response, Array]:
        """From the samples of `rows`, of shape (rows, rate). Also returns what it expects of them.

        Missing samples and impulses are replaced by what the rest expect.
        """
        is_out, freedom = ~np.isfinite(samples), max(len(samples) - len(self.gram), 1)
        expected = np.zeros_like(samples)
        for _ in range(4):
            heard = np.where(is_out, expected, samples)
            weights = self.solver @ heard
            expected = self.terms @ weights
            misses = abs(heard - expected) ** 2
            noise = float(misses.sum()) / freedom / samples.shape[1] + 1e-30
            is_out |= misses > _OUTLIER * noise
            if not np.count_nonzero(is_out):
                break
        # The non-negative garrote: a tap shrinks to zero as its power falls to that of its error.
        evidence = abs(weights) ** 2 / (noise * self._variances) + 1e-30
        kept = weights * np.maximum(1 - _SIGNIFICANT / evidence, 0)
        taps = kept[:-1] if np.count_nonzero(kept[:-1]) else weights[:-1]
        signal = max(variance_of(expected) - noise * len(self.gram) / len(samples), 1e-30)
        level = kept[-1].sum() / samples.shape[1]
        return Response(first, taps * _worthwhile(evidence[:-1]), level, noise, signal), expected


def _worthwhile(evidence: Array) -> Array:
    """True for the run of lags, about the strongest, whose taps repay their number (Akaike)."""
    gains = evidence.sum(axis=1) - _TAP_PRICE * evidence.shape[1]
    peak, is_in = int(gains.argmax()), np.zeros((len(gains), 1), bool)
    is_in[peak - gains[peak::-1].cumsum().argmax() : peak + gains[peak:].cumsum().argmax() + 1] = (
        True
    )
    return is_in


def response_of(
    samples: Array, values: Array, constellation: Constellation, lags: range = LAGS
) -> Response | None:
    """From conditioned samples of shape (N, rate) and their points, if enough."""
    centred = values - constellation.points.mean()
    if len(values) < 4 * len(lags):
        return None
    estimator = Estimator(centred if np.iscomplexobj(samples) else centred.real, len(lags))
    if len(estimator.rows) < 3 * len(lags):
        return None
    samples = samples[estimator.rows + lags[0]]
    response, expected = estimator.fit(samples, lags[0])
    if not (taps := response.taps.ravel()).any():  # The samples are all zero, or missing.
        return None
    left = np.where(np.isfinite(samples), samples - expected, 0).ravel()
    count = min(len(left) // _SAMPLES_A_COLOUR, _COLOUR_SYMBOLS * samples.shape[1])
    colour = np.correlate(left, left[: len(left) - count]) * np.linspace(1, 0, count + 1)
    matched = np.correlate(left, taps)
    noise = np.mean(abs(matched) ** 2) / (1 - len(lags) / len(samples)) + 1e-60
    return response._replace(
        snr=response.signal * samples.shape[1] * np.vdot(taps, taps).real / noise,
        colour=colour / (colour[0].real + 1e-60),
    )


def equalizer_for(response: Response, constellation: Constellation, shifts: Array) -> Model:
    """The MMSE-DFE for a response in conditioned samples (Cioffi et al., 1995).

    Args:
        response: The channel's.
        constellation: The sender's.
        shifts: How far it sends each point from its place, or empty.
    """
    first = response.lags.start
    taps = response.taps[first - response.first :][: len(response.lags)]
    (span, rate), power = taps.shape, constellation.power
    before = max(1 - first, 1)
    after = max(min(first + 2 * span + 4, 31 - before), first + span)
    noise = max(response.noise, _NOISE_FLOOR * response.signal * constellation.spacing**2 / power)

    # Row i is a sample of the window. The columns are the present symbol, older ones, then later.
    memory = before + first + span
    ages = np.array([*range(memory), *range(-1, first - after - 1, -1)])
    lags, phases = np.divmod(np.arange(-rate * before, rate * after + 1)[:, None], rate)
    places = lags + ages - first
    paths = np.where((places >= 0) & (places < span), taps[places.clip(0, span - 1), phases], 0)
    colour = np.zeros(len(paths), paths.dtype)
    colour[: len(response.colour)] = response.colour[: len(paths)] * response.noise * (1 - _WHITE)
    colour[0] = noise
    shortener = Shortener(Moments.of_channel(paths, memory, power, toeplitz(colour.conj())))
    length = 1 + int(np.argmax(shortener.errors <= shortener.errors[-1] * (1 + _TOLERANCE)))
    forward, target = shortener.design(length)

    energy, axes = np.vdot(target, target).real, 1 + np.iscomplexobj(taps)
    survivors = _SURVIVORS[constellation.order > 4 and energy > 1 + _WEAK_ECHOES]
    # Each tap costs time at every symbol, so those at the ends must repay it.
    energies = (abs(forward[:-1]) ** 2).reshape(-1, rate).sum(axis=1)
    spare = _TOLERANCE / 2 * shortener.errors[length - 1] / (response.signal + noise)
    early, late = (int(np.searchsorted(one.cumsum(), spare)) for one in (energies, energies[::-1]))
    early, late = min(early, before - 1), max(min(late, after - _LEAST_AFTER), 0)
    forward, before = forward[rate * early : len(forward) - rate * late], before - early
    # The filter leaves the present symbol a little weak, and the error holds the rest of it.
    error = min(float(shortener.errors[length - 1]), 0.5 * power)
    variance = error * (1 - error / power)
    coefficients = np.array([0, 1 - error / power], taps.dtype)
    likelihood = Linear(Trellis(constellation, 1), coefficients, math.sqrt(variance / axes))
    prefilter = Prefilter(rate, before, forward, -response.level * forward.sum())
    stages = Stages(prefilter, target[:1], variance, Feedback(target[1:], survivors, shifts=shifts))
    settings = Synchronization(rate, 0j if axes == 2 else 0.0, limit=_LIMIT)
    return Model(likelihood, ("float", "complex")[axes - 1], 0, None, settings, stages)


def aligned(design: Design, state: State, response: Response, time: float) -> tuple[State, float]:
    """A state moved to the timing, phase, gain and DC at which its filter best suits a response.

    The response is in the grid's own samples, with lag 0 at this `time`. Also returns how alike
    what the filter makes of it and what the design expects are: from 0 to 1.
    """
    rate = state.taps.shape[2]
    forward = (state.taps[0, 0] + 1j * state.taps[0, 1]).T.ravel()
    wanted = response_of_search(design, state)
    spaced = np.zeros(rate * len(wanted), complex)
    spaced[::rate] = wanted
    filtered = np.convolve(response.taps.ravel(), forward[::-1])
    matches = np.convolve(np.pad(filtered, 8), spaced[::-1].conj()) / np.vdot(wanted, wanted).real
    peak = int(abs(matches).argmax())
    near = _fine_steps(rate) @ matches[peak - 8 : peak + 9]
    fine = int(abs(near).argmax())
    place = peak - 8 - (len(spaced) - 1)  # Where the wanted response starts in `filtered`.
    delay = (place - (len(forward) - 1)) / rate + design.before + response.first
    delay += (fine - len(near) // 2) / _FINE

    shortfall = design.shrinks * design.noise / design.power
    gain = complex(near[fine]) / (1 - min(shortfall, 0.5)) + 1e-30
    seen = filtered[place % rate :: rate]
    likeness = (
        abs(matches[peak]) ** 2 * np.vdot(wanted, wanted).real / (np.vdot(seen, seen).real + 1e-60)
    )
    loops, level = state.loops.copy(), complex(response.level)
    loops[VALUE, [GAIN, DC_I, DC_Q]] = math.log(abs(gain)), level.real, level.imag
    loops[VALUE, [PHASE, TIMING, LAG]] = cmath.phase(gain), time + delay, 0
    return state._replace(loops=loops), float(likeness)


@cache
def _fine_steps(rate: int) -> Array:
    """Interpolates 17 samples at `_FINE` places a symbol, within half a sample of the middle."""
    places = (
        np.arange(-_FINE // 4, _FINE // 4 + 1)[:, None] * rate / _FINE
        if rate > 1
        else np.zeros((1, 1))
    )
    weights = windowed_sinc(np.arange(-8, 9) - places, 9)
    return weights / windowed_sinc(np.zeros(1), 9)
