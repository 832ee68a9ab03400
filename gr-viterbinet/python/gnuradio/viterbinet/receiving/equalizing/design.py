"""The filter and tables that follow from a channel estimate.

The filter is the MMSE-DFE's. Behind it, |output - target . symbols|^2 / MMSE - |symbol|^2 is the
exact log-likelihood, for symbols of unit power (Cioffi et al., IEEE Trans. Comm. 43(10), 1995).
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...dsp.shortening import Moments, Shortener
from ...trellis.branch_law import BranchLaw
from ...trellis.simd import FORBIDDEN, WIDTH
from .alphabet import Alphabet
from .channel import TapEstimate
from .impairments import Impairments
from .kernels import KNOWN, SILENT, TAPS
from .kernels.tracking import CODES, SUBSETS

_LONGEST = 17  # Symbols in the target: an echo later than this counts as noise.
_TOLERANCE = 0.005  # The part by which a shorter target may raise the error: 0.02 dB.
_TAIL = 0.015  # The part of the target's energy that may lie beyond BCJR's memory.
# Nats between neighbouring points, at most. With more, the tracker would take small model errors
# for a loss of lock, and BCJR's single precision would saturate.
_MAX_TRACKER_NATS, _MAX_BCJR_NATS = 25.0, 20.0
# A path that wins by this many nats is right 150 times to one. More runs BCJR more often.
_SURE_NATS = 5.0


class FilterDesign:
    """For one `response`. Symbols, and so the output's first tap, have unit power."""

    def __init__(self, alphabet: Alphabet, response: TapEstimate, impairments: Impairments) -> None:
        self.alphabet, self.response = alphabet, response
        phases = len(response.taps)
        paths = np.append(response.taps, 0)[_path_places(phases)]
        noise = response.noise * impairments.noise_shape()
        shortener = Shortener(Moments.of_channel(paths, _LONGEST, 1.0, noise))
        errors = shortener.errors
        length = 1 + int(np.argmax(errors <= errors[-1] * (1 + _TOLERANCE)))
        forward, target = shortener.design(length)
        self.target = target.astype(np.complex64)
        self.forward = np.ascontiguousarray(forward.reshape(TAPS, phases).T)
        self.error = min(float(errors[length - 1]), 0.95)
        energies = np.cumsum(abs(target) ** 2)
        self.power = float(energies[-1])
        memory = 1 + int(np.argmax(energies >= (1 - _TAIL) * self.power))
        self.trellis = alphabet.trellises[min(memory, len(alphabet.trellises)) - 1]
        self.points = impairments.points(alphabet.points, self.error / self.power)
        self.is_distorted = self.points is not alphabet.points
        self.noise_costs = impairments.noise_costs()

        self.tracker_noise = max(self.error, alphabet.spacing / _MAX_TRACKER_NATS)
        self.bcjr_noise = max(self.error, alphabet.spacing * self.power / _MAX_BCJR_NATS)
        # Nats between a point and the edge of its cell: about 8 where uncoded packets get through.
        self.margin = alphabet.spacing * self.power / (4 * self.error)
        self.input_power = float(response.power)
        self.noise_floor = self.input_power * alphabet.noise_floor

    def as_sent(self, training: Array) -> Array:
        """Training symbols, with the distortion that has been learned."""
        alphabet = self.alphabet
        if not self.is_distorted:
            return training
        nearest = alphabet.nearest(training)
        return np.where(alphabet.points[nearest] == training, self.points[nearest], training)

    @cached_property
    def tables(self) -> tuple[Any, ...]:
        """For `track`: the filter, an impulse's least power, the SNR, and the search's tables."""
        points = np.zeros(KNOWN + 1, np.complex64)  # By index: silence is zero.
        points[: len(self.points)] = self.points
        indices, costs = _lane_members(self.alphabet)
        values = points[indices]
        costs = costs - abs(values) ** 2 * (self.error / self.tracker_noise)
        lanes = np.array([values.real, values.imag, costs, indices / CODES], np.float32)
        peak = abs(self.response.taps).sum(axis=1).max() * abs(self.points).max()
        rms = math.sqrt(self.input_power)
        limit = float(min(max(peak, 2 * rms), 3.2 * rms) + 4 * math.sqrt(self.response.noise)) ** 2
        search = lanes.transpose(1, 0, 2).copy(), self.target[1:], self.tracker_noise, self.power
        return self.forward, limit, self.input_power / self.tracker_noise, points, search

    @cached_property
    def soft_tables(self) -> tuple[Any, ...]:
        """For `cancel`: the target, its matched filter and bias, the points, and what is unsure."""
        gain, memory = 1 / (self.power - self.error), self.trellis.memory
        unsure = _SURE_NATS * self.error / self.tracker_noise, self.alphabet.spacing / 4
        if memory == 1 and not self.is_distorted and not len(self.noise_costs):
            unsure = -1.0, math.inf  # The filter's output says it all.
        filters = self.target[::-1].copy(), gain * self.target.conj(), gain * self.error
        return *filters, self.alphabet.points, self.points, *unsure, memory

    @cached_property
    def law(self) -> BranchLaw:
        """The branch costs of the target's first `trellis.memory` taps."""
        points = self.points[self.trellis.branch_symbols]
        means = points @ self.target[: self.trellis.memory]
        inverses = np.full(len(means), math.sqrt(2 / self.bcjr_noise))
        offsets = abs(points[:, 0]) ** 2 * (-self.error / self.bcjr_noise)
        columns = np.array([means.real, means.imag, inverses, offsets], np.float32)
        return BranchLaw(columns[0], columns[1], columns[2], columns[3], self.noise_costs)


@lru_cache(maxsize=2)
def _path_places(phases: int) -> Array:
    """Which tap joins each symbol to each sample of the filter's window, or -1 for none."""
    symbols = np.array([*range(0, -TAPS, -1), *range(1, TAPS)])
    rows, phase = np.divmod(np.arange(TAPS * phases)[:, None], phases)
    taps = rows - symbols
    return np.where((taps >= 0) & (taps < TAPS), phase * TAPS + taps, -1)


@lru_cache(maxsize=8)
def _lane_members(alphabet: Alphabet) -> tuple[Array, Array]:
    """The index of each lane's members, and their prior costs: both of shape (members, WIDTH)."""
    shape = (max(map(len, alphabet.subsets)), WIDTH)
    indices, costs = np.full(shape, SILENT), np.full(shape, FORBIDDEN)
    for lane, subset in enumerate(alphabet.subsets):
        # Half of a symbol's entropy: one path understates a signal's likelihood in strong noise.
        costs[: len(subset), lane] = math.log(alphabet.order) / 2
        indices[: len(subset), lane] = subset
    costs[0, SUBSETS] = 0
    return indices, costs
