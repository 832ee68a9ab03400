"""From a channel's response to a model: the prefilter's design for a short preamble.

A filter fitted directly needs several symbols for each of its taps. The response has fewer taps,
most of them zero, and the MMSE decision-feedback equalizer follows from it.
"""

import cmath
import math
from functools import cache

import numpy as np
from scipy.linalg import toeplitz

from ..base.arrays import Array
from ..base.constellation import Constellation
from ..dsp.interpolator import windowed_sinc
from ..dsp.response import Response
from ..dsp.shortening import Moments, Shortener
from ..likelihoods.linear import Linear
from ..trellis.structure import Trellis
from .core import DC_I, DC_Q, GAIN, LAG, PHASE, TIMING, VALUE, Design, State, response_of_search
from .model import Model
from .stages import Feedback, Prefilter, Stages, Synchronization

_NOISE_FLOOR = 1 / 4000  # Of the squared distance between points. A sharper filter is brittle.
_TOLERANCE = 0.005  # The part by which fewer echoes may raise the error: 0.02 dB.
_WEAK_ECHOES = 0.03  # Of the first tap's energy. Such echoes need no states of their own.
_SURVIVORS = {False: 8, True: 16}  # By whether there are echoes among more than four points.
_LEAST_AFTER = 4  # Symbols that a filter looks ahead, so that it can adapt to a new echo.
_LIMIT = 4.0  # In RMS values of the samples: beyond it on either axis lies an impulse.
_WHITE = 0.03  # Of the noise, taken to lie in any band. With less, a filter would amplify the rest.
_FINE = 16  # Steps in a symbol, in which a burst's timing is found.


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
    # The filter looks ahead twice the response's span, within 32 symbols in all.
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
    padded = np.concatenate([np.zeros(8), filtered, np.zeros(8)])  # Room for `_fine_steps`.
    matches = np.convolve(padded, spaced[::-1].conj()) / np.vdot(wanted, wanted).real
    peak = int(abs(matches).argmax())
    near = _fine_steps(rate) @ matches[peak - 8 : peak + 9]
    fine = int(abs(near).argmax())
    place = peak - 8 - (len(spaced) - 1)  # Where the wanted response starts in `filtered`.
    delay = (place - (len(forward) - 1)) / rate + design.before + response.first
    delay += (fine - len(near) // 2) / _FINE

    shortfall = design.is_mmse * design.noise / design.power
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
