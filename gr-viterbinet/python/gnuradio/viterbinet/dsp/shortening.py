"""MMSE channel shortening: the one filter design in the package.

A filter on a window of samples x should give a short response to the symbols s, newest first:

    forward . x  =  target . s  +  error,    with target[0] = 1

Both are chosen for the least mean square error. With a target of one tap this is the MMSE linear
equalizer. With a long one it is the MMSE-DFE, whose error is white and whose target has minimum
phase. See Al-Dhahir and Cioffi, IEEE Trans. Information Theory 42(3), 1996.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..base.arrays import Array


class Moments(NamedTuple):
    """Second moments, all real or all complex, in double precision."""

    own: Array  # E[conj(x) x^T]: shape (taps, taps). Add any ridge to its diagonal.
    cross: Array  # E[conj(x) s^T]: shape (taps, memory).
    among: Array  # E[conj(s) s^T]: shape (memory, memory).

    @classmethod
    def of_channel(cls, paths: Array, memory: int, power: float, noise: Array) -> "Moments":
        """For a known channel and independent symbols.

        Args:
            paths: Shape (taps, symbols): x = paths @ symbols + noise. The first `memory` symbols
                are the target's, and the others are interference.
            memory: The longest target.
            power: The symbols' variance.
            noise: E[conj(noise) noise^T]: shape (taps, taps).
        """
        scaled = power * paths.conj()
        among = power * np.eye(memory, dtype=paths.dtype)
        return cls(scaled @ paths.T + noise, scaled[:, :memory], among)


class Shortener:
    """The best filter and target of every memory up to the longest, from one factorisation.

    `errors[m - 1]` is the mean square error with memory m, and `targets[:m, m - 1]` its target.
    Given the moments of a changing channel at several times, it finds one target for all of them.
    """

    def __init__(self, *moments: Moments) -> None:
        # LAPACK is called directly: SciPy's checks cost more than these small problems do.
        names = ("potrf", "potrs", "trtri")
        factorise, self._substitute, invert = get_lapack_funcs(names, moments[0])
        self._filters, unexplained = [], 0.0
        for own, cross, among in moments:
            self._factor = factorise(own)[0]
            self._filters.append(self.solve(cross))
            unexplained = unexplained + among - cross.conj().T @ self._filters[-1]
        whitener = invert(factorise(unexplained / len(moments))[0])[0]
        self.errors: Array = 1 / np.cumsum(abs(whitener[0]) ** 2)
        self.targets: Array = np.cumsum(whitener * whitener[0].conj(), axis=1) * self.errors

    def design(self, memory: int, time: int = -1) -> tuple[Array, Array]:
        """The forward filter, of shape (taps,), and the target, of shape (memory,)."""
        target = self.targets[:memory, memory - 1].copy()
        return self._filters[time][:, :memory] @ target, target

    def solve(self, correlations: Array) -> Array:
        """The Wiener filters for other signals, from E[conj(x) signal]: shape (taps, signals)."""
        return self._substitute(self._factor, correlations)[0]
