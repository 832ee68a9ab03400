"""A simulated channel with its seed: the source of every sample in an experiment."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..channels import IsiChannel
from ..trellis.structure import Trellis

Taps = tuple[tuple[complex, ...], ...]
Labelled = tuple[Array, Array]  # Samples, and the symbol indices that made them: both (N,).

_UNCERTAIN_SUBSETS = 10


def tap_rows(taps: ArrayLike) -> Taps:
    return tuple(map(tuple, np.atleast_2d(taps).tolist()))


@dataclass(frozen=True)
class Scenario:
    """Random numbers depend on the seed, the number, the SNR and their purpose, and on no more.

    So every detector gets the same samples, whichever worker runs it and in whatever company.
    """

    taps: Taps  # One row, or a row for each block.
    snr_db: float
    noise: str
    constellation: str
    seed: int
    number: int = 0  # Tells the channels, or the runs, of one experiment apart.

    @property
    def trellis(self) -> Trellis:
        return Trellis.of(self.constellation, len(self.taps[0]))

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(self._entropy(purpose))

    def channel(self, purpose: str, block_symbols: int = 2040) -> IsiChannel:
        seed = self._entropy(f"{purpose} noise")
        return IsiChannel(self.taps, self.snr_db, self.noise, block_symbols, seed)

    def with_taps(self, taps: ArrayLike) -> "Scenario":
        return replace(self, taps=tap_rows(taps))

    def noisy_taps(self, rng: np.random.Generator) -> Array:
        """The first row plus the paper's CSI error: shape (memory,)."""
        taps = np.array(self.taps[0])
        error = rng.standard_normal(len(taps))
        if np.iscomplexobj(taps):
            error = (error + 1j * rng.standard_normal(len(taps))) / np.sqrt(2)
        if self.noise == "poisson":  # A rate cannot be negative.
            return np.maximum(taps + np.sqrt(0.08) * error, 0)
        return taps + np.sqrt(0.1) * error

    def uncertain(self) -> "Scenario":
        """What training under CSI uncertainty goes through: ten noisy copies of the taps."""
        rng = replace(self, snr_db=0).rng("pilot taps")  # The same copies all along a curve.
        return self.with_taps([self.noisy_taps(rng) for _ in range(_UNCERTAIN_SUBSETS)])

    def pilots(self, count: int) -> Labelled:
        """As many of them go through each row of taps."""
        return Source(self, "pilots", -(-count // len(self.taps))).draw(count)

    def _entropy(self, purpose: str) -> np.random.SeedSequence:
        label = f"{purpose} {self.noise} {self.snr_db:g}"
        return np.random.SeedSequence([self.seed, self.number, zlib.crc32(label.encode())])


class Source:
    """Random symbols through a scenario's channel."""

    def __init__(self, scenario: Scenario, purpose: str, block_symbols: int = 2**62) -> None:
        self._points, self._rng = scenario.trellis.constellation.points, scenario.rng(purpose)
        self._channel = scenario.channel(purpose, block_symbols)

    def draw(self, count: int) -> Labelled:
        symbols = self._rng.integers(len(self._points), size=count).astype(np.uint8)
        return self._channel(self._points[symbols]), symbols
