"""The sender's power amplifier: learning its distortion, and cancelling it.

The amplifier has no memory, but it acts on the shaped waveform. So what it does to one symbol
depends on the symbols around it, further than a trellis can see. The waveform is rebuilt from soft
decisions and put through the model, as in Tellado, Hoo and Cioffi, IEEE Trans. Communications 51,
2003.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial

from ...base.arrays import Array
from .waveform import Waveform

_DEGREE = 4  # Of the complex gain, as a polynomial of the magnitude. Less cannot saturate.
_FORGETTING = 0.95  # At each frame. Lower follows a new sender sooner, with a noisier model.
# The distortion's energy in all that was learned from, over the noise's power; and its power over
# the noise's. Under the first it may be chance; under the second it costs less than 0.2 dB.
_CLEAR, _HARMFUL = 30.0, 0.05
_REACH = 2  # Symbols on each side to which a change of one is followed. Beyond, the pulse is weak.
_CANDIDATES = 4  # The nearest points that are weighed for each symbol: a square of QAM.
_ROUNDS = 3  # Each passes the evidence on by one symbol, and costs as much as a prefilter.


class Evidence(NamedTuple):
    """The normal equations of the gain's coefficients, over the frames so far."""

    gram: Array
    pulls: Array


class Amplifier:
    """A gain that depends on the magnitude. Its mean is one, so it leaves the linear channel."""

    def __init__(self, waveform: Waveform) -> None:
        self._points = waveform.format.constellation.points.astype(np.complex64)
        times = np.arange(-2 * waveform.reach, 2 * waveform.reach + 1) / 2
        self._pulse = waveform.pulse(times).astype(np.float32)
        near = np.arange(-2 * _REACH - 1, 2 * _REACH + 2) / 2
        self._near_pulse = waveform.pulse(near).astype(np.float32)
        lags = np.arange(-_REACH, _REACH + 1)
        self._near_filter = (waveform.pulse(near[:, None] - lags) / 2).astype(np.complex64)
        # Polynomials that are orthonormal, and orthogonal to a constant, on a typical waveform.
        sizes = abs(self._shaped(np.random.default_rng(0).choice(self._points, 4096)))
        triangle = np.linalg.qr(polynomial.polyvander(sizes, _DEGREE) * sizes[:, None], "r")
        self._basis = np.linalg.inv(triangle)[:, 1:] * np.linalg.norm(sizes)
        self._largest = np.quantile(sizes, 0.999)  # Beyond it the polynomials know nothing.
        self._evidence = Evidence(np.zeros((_DEGREE, _DEGREE), complex), np.zeros(_DEGREE, complex))
        self._gain: Array | None = None  # The polynomial, less one. None if it is of no account.

    def learn(self, samples: Array, sent: Array, taps: Array) -> None:
        """From a prefilter's samples, the points that were sent, and the taps between them."""
        shaped, taps = self._shaped(sent), taps.astype(np.complex64)
        gains = polynomial.polyval(np.minimum(abs(shaped), self._largest), self._basis)
        terms = [sent, *(self._matched(shaped * gain) for gain in gains)]
        rows = slice(2 * _REACH + len(taps), len(sent) - 2 * _REACH)
        linear, *columns = (convolve(term, taps)[rows] for term in terms)
        design = np.array([*columns, samples[rows]]).T
        design -= np.outer(linear, linear.conj() @ design / np.vdot(linear, linear))
        products = design.conj().T @ design
        noise = products[-1, -1].real / len(design) + 1e-9
        old = self._evidence
        gram, pulls = self._evidence = Evidence(
            _FORGETTING * old.gram + products[:-1, :-1] / noise,
            _FORGETTING * old.pulls + products[:-1, -1] / noise,
        )
        weights = np.linalg.solve(gram + np.eye(_DEGREE), pulls)
        power = np.vdot(weights, products[:-1, :-1] @ weights).real / len(design)
        matters = np.vdot(weights, pulls).real > _CLEAR and power > _HARMFUL * noise
        self._gain = (self._basis @ weights).astype(np.complex64) if matters else None

    def explains(self, samples: Array, known: Array, taps: Array) -> bool:
        """Whether a frame's preamble shows this distortion. Another sender's would not."""
        if self._gain is None:
            return False
        rows, taps = slice(len(taps), len(known) - _REACH), taps.astype(np.complex64)
        plain, distorted = (
            np.var((samples[: len(known)] - convolve(one, taps))[rows])
            for one in (known, self.distorted(known))
        )
        return bool(distorted < plain)

    def distorted(self, sent: Array) -> Array:
        """What a matched filter would give for these points, after the amplifier."""
        return np.asarray(sent + self._matched(self._distortion(self._shaped(sent))))

    def cancel(self, samples: Array, sent: Array, known: int, taps: Array, noise: float) -> Array:
        """The samples with no distortion. `sent` are the decided points, the first `known` sure.

        Each round weighs a symbol's candidates with all the other symbols at their means.
        """
        taps, means = taps.astype(np.complex64), sent.copy()
        # From a change in the distortion near a symbol, and in the symbol, to the samples there.
        spread = np.array([np.convolve(row, taps) for row in np.eye(2 * _REACH + 1)], np.complex64)
        width = spread.shape[1]
        for _ in range(_ROUNDS):
            errors = samples - convolve(self.distorted(means), taps)
            distances = abs((means + errors)[:, None] - self._points)
            nearest = np.argpartition(distances, _CANDIDATES, axis=1)[:, :_CANDIDATES]
            steps = self._points[nearest] - means[:, None]
            around = _windows(self._shaped(means), 2 * _REACH + 1, len(self._near_pulse))[::2]
            changed = self._distortion(around[:, None] + steps[:, :, None] * self._near_pulse)
            changed -= self._distortion(around)[:, None]
            changes = changed.reshape(steps.size, -1) @ (self._near_filter @ spread)
            changes = changes.reshape(*steps.shape, width) + steps[:, :, None] * spread[_REACH]
            left = (_windows(errors, _REACH, width)[:, None] - changes).view(np.float32)
            costs = np.einsum("ijk,ijk->ij", left, left) / np.float32(noise)
            odds = np.exp(costs.min(axis=1, keepdims=True) - costs)
            means[known:] += ((odds * steps).sum(axis=1) / odds.sum(axis=1))[known:]
        return np.asarray(samples - convolve(self.distorted(means) - means, taps))

    def _distortion(self, shaped: Array) -> Array:
        if self._gain is None:
            return np.zeros_like(shaped)
        sizes, gains = np.minimum(abs(shaped), np.float32(self._largest)), self._gain[-1]
        for coefficient in self._gain[-2::-1]:
            gains = gains * sizes + coefficient
        return np.asarray(shaped * gains)

    def _shaped(self, sent: Array) -> Array:
        """The waveform at two samples a symbol, with symbol n's peak at sample 2 n."""
        impulses = np.zeros(2 * len(sent), np.complex64)
        impulses[::2] = sent
        return np.convolve(impulses, self._pulse)[len(self._pulse) // 2 :][: len(impulses)]

    def _matched(self, shaped: Array) -> Array:
        filtered = np.convolve(shaped.astype(np.complex64), self._pulse / 2)
        return filtered[len(self._pulse) // 2 :][: len(shaped) : 2]


def convolve(sent: Array, taps: Array) -> Array:
    return np.convolve(sent, taps)[: len(sent)]


def _windows(values: Array, before: int, width: int) -> Array:
    return sliding_window_view(np.pad(values, (before, width - 1 - before)), width)
