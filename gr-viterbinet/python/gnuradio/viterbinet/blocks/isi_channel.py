"""The block that simulates a symbol-rate channel."""

import os

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import one_of, require
from ..base.files import PathLike
from ..channels import IsiChannel, check_snr_db, fading_taps
from ..recordings import read_taps
from .stream import Outputs, StreamBlock

# Small, so that a new SNR takes effect at once behind a throttle. Smaller is slower.
_BUFFER_BYTES = 1 << 16


class isi_channel(StreamBlock):
    """Constellation points in; out, noise(sqrt(rho) * sum of taps[k] * x[i - k]).

    Args:
        taps: A list, newest symbol first; a table with one row for each block; the path of a text
            file that holds either; or "fading", the paper's block fading. A table repeats.
        snr_db: 10 log10(rho), as in the paper: the SNR of a unit tap and a unit symbol, against
            noise of unit variance or scale. The taps are not normalised.
        noise: "gaussian", "poisson" (for OOK) or "stable" (alpha 0.5, beta 0.75).
        block_symbols: How long each row of taps holds.
        sample_type: "float" or "complex", in and out.
        seed: The same seed gives the same samples.
    """

    def __init__(
        self,
        taps: ArrayLike | PathLike = "fading",
        snr_db: float = 12,
        noise: str = "gaussian",
        block_symbols: int = 2040,
        sample_type: str = "float",
        seed: int = 0,
    ) -> None:
        if isinstance(taps, str | os.PathLike):
            taps = fading_taps() if taps == "fading" else read_taps(taps)
        self._taps, self._snr_db, self._others = taps, snr_db, (noise, block_symbols, seed)
        dtype = SAMPLE_TYPES[one_of("sample_type", sample_type, SAMPLE_TYPES)]
        self._begin()
        if sample_type == "float":
            require(not np.iscomplexobj(self._channel.taps), "complex taps need complex samples")
        else:
            require(noise != "poisson", "Poisson noise needs float samples")
        super().__init__("isi_channel", dtype, dtype, buffer_bytes=_BUFFER_BYTES)

    def set_snr_db(self, snr_db: float) -> None:
        self._snr_db = self._channel.snr_db = check_snr_db(snr_db)

    def _begin(self) -> None:
        self._channel = IsiChannel(self._taps, self._snr_db, *self._others)

    def _process(self, items: Array) -> Outputs:
        return [self._channel(items)]
