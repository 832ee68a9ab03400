"""A symbol-rate channel with intersymbol interference, and the paper's tap profiles."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, as_samples
from ..base.errors import ViterbiNetError, number, one_of, require, whole_number
from ..trellis.structure import Trellis
from .noise import NOISES, Noise

MAX_TAPS = 256

_FADING_PERIODS = np.array([51, 39, 33, 21])  # In blocks, one for each tap.


class IsiChannel:
    """y[i] = noise(sqrt(rho) * sum of taps[k] * x[i - k]), starting from silence.

    Args:
        taps: Shape (memory,), or (blocks, memory) for block fading. The table repeats.
        snr_db: 10 log10(rho), as in the paper: the SNR of a unit tap and a unit symbol, against
            noise of unit variance or scale. The taps are not normalised.
        noise: "gaussian", "poisson" or "stable", or a `Noise`.
        block_symbols: How long each row of `taps` holds.
        seed: The same seed gives the same samples, however the input is cut into calls.
    """

    def __init__(
        self,
        taps: ArrayLike,
        snr_db: float,
        noise: str | Noise = "gaussian",
        block_symbols: int = 2040,
        seed: int | np.random.SeedSequence = 0,
    ) -> None:
        self.taps = _tap_table(taps)
        self.snr_db = check_snr_db(snr_db)
        self.noise = noise if isinstance(noise, Noise) else NOISES[one_of("noise", noise, NOISES)]()
        self.block_symbols = whole_number("block_symbols", block_symbols, 1, 2**62)
        if not isinstance(seed, np.random.SeedSequence):
            seed = whole_number("seed", seed, 0, 2**64)
        self._rng = np.random.default_rng(seed)
        self._history: Array = np.zeros(self.taps.shape[1] - 1)
        self._position = 0

    def __call__(self, points: Array) -> Array:
        """The next samples, for the next constellation points: shape (N,), 32-bit."""
        inputs, overlap = np.concatenate([self._history, points]), len(self._history)
        clean = np.empty(len(points), np.result_type(inputs, self.taps))
        start = 0
        while start < len(points):
            block, used = divmod(self._position + start, self.block_symbols)
            end = min(start + self.block_symbols - used, len(points))
            clean[start:end] = np.convolve(
                inputs[start : end + overlap], self.gains(block), "valid"
            )
            start = end
        self._history = inputs[len(points) :]
        self._position += len(points)
        return as_samples(self.noise.draw(clean, self._rng))

    def gains(self, block: int = 0) -> Array:
        """A block's taps times sqrt(rho): shape (memory,)."""
        return 10 ** (self.snr_db / 20) * self.taps[block % len(self.taps)]

    def true_costs(self, samples: Array, trellis: Trellis, block: int = 0) -> Array:
        """What a detector that is told the channel would use: float32, shape (N, branches)."""
        clean = trellis.branch_points @ self.gains(block)
        return self.noise.costs(samples[:, None], clean).astype(np.float32)


def decaying_taps(gamma: float, memory: int = 4) -> Array:
    """exp(-gamma * age), newest symbol first: shape (memory,)."""
    return np.exp(-gamma * np.arange(memory))


def fading_taps(blocks: int | None = None) -> Array:
    """The paper's block fading from its block 1 on: shape (blocks, 4). By default, a full cycle."""
    index = np.arange(1, (blocks or np.lcm.reduce(_FADING_PERIODS)) + 1)[:, None]
    return decaying_taps(0.2) * (0.8 + 0.2 * np.cos(2 * np.pi * index / _FADING_PERIODS))


def check_snr_db(snr_db: float) -> float:
    return number("snr_db", snr_db, -100, 150)


def _tap_table(taps: ArrayLike) -> Array:
    try:
        table = np.atleast_2d(np.array(taps, np.complex128))
    except (TypeError, ValueError):
        raise ViterbiNetError("taps must be numbers, in rows of equal length") from None
    require(
        table.ndim == 2 and table.size and table.shape[1] <= MAX_TAPS and np.isfinite(table).all(),
        f"taps must be one or more rows of 1 to {MAX_TAPS} finite numbers",
    )
    return table if table.imag.any() else table.real.copy()
