"""Telling that a frame only continues a run, which spares it the search and the preamble fit."""

import numpy as np

from ...base.arrays import Array

# The squared, normalised correlation of a preamble's samples with the last frame's. It takes an SNR
# of 9 dB. Lower would let a new carrier, tone or channel pass.
_LIKE_THE_LAST = 0.75
# The same with those of the run's first frame: about half a symbol of the clock's drift.
_LIKE_THE_FIRST = 0.25
_LONGEST_RUN = 64  # Frames. A tone too weak to end a run is removed after so many at most.


class Repetition:
    """Compares preambles as they were received: planar I/Q, all of one shape and one tuning."""

    def __init__(self, samples: int) -> None:
        self._earlier = np.zeros((4, samples), np.float32)  # The first and the last, unit energy.
        self._left = 0

    def begin(self, preamble: Array) -> None:
        self._earlier[:2] = self._earlier[2:] = preamble / (np.linalg.norm(preamble) + 1e-30)
        self._left = _LONGEST_RUN

    def end(self) -> None:
        self._left = 0

    def continues(self, preamble: Array) -> bool:
        if not self._left:
            return False
        unit = preamble * (float(np.vdot(preamble, preamble)) + 1e-36) ** -0.5
        products = (self._earlier @ unit.T).tolist()
        first, last = (
            (real[0] + imag[1]) ** 2 + (real[1] - imag[0]) ** 2
            for real, imag in (products[:2], products[2:])
        )
        is_alike = bool(first > _LIKE_THE_FIRST and last > _LIKE_THE_LAST)
        self._earlier[2:], self._left = unit, (self._left - 1) * is_alike
        return is_alike
