"""The exact test for a preamble that is too short to whiten: a sync word."""

import numpy as np

from ...base.arrays import Array

SPAN = 4  # Paths that are fitted. Each one more lets data match more often.

_SHIFTS = np.arange(-2, 3)  # Symbols. A sync word's sidelobes move the correlator's peak so far.


class SyncWord:
    """Least squares on `SPAN` paths, at many places at once. `points` are its symbols'."""

    def __init__(self, points: Array, bin_width: float) -> None:
        self._rows = np.arange(SPAN - 1, len(points))
        design = points[self._rows[:, None] - np.arange(SPAN)]
        design = design - design.mean(axis=0)  # So a run of one symbol matches nothing.
        vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
        self._basis = vectors[:, sizes > 1e-6 * sizes[0]].conj()
        self._taps_of = np.linalg.pinv(design).T
        self._trials = bin_width * np.arange(-2, 3)

    def test(
        self, planar: Array, places: Array, frequencies: Array, inverted: Array
    ) -> tuple[Array, Array, Array]:
        """Look around each of these places and frequencies, in planar I/Q at two samples a symbol.

        Returns, for each: the fraction of the variance that is explained, the symbol at which the
        strongest path begins, and the frequency.
        """
        indices = 2 * (places[:, None, None] + _SHIFTS[:, None] + self._rows)
        samples = planar[0, indices] + 1j * planar[1, indices].astype(float)
        samples -= samples.mean(axis=2, keepdims=True)
        trials = frequencies[:, None] + self._trials
        turned = samples[:, :, None] * np.exp(-2j * np.pi * trials[:, None, :, None] * self._rows)
        turned = turned.reshape(len(places), len(_SHIFTS) * len(self._trials), len(self._rows))
        turned[inverted] = turned[inverted].conj()
        turned -= turned.mean(axis=2, keepdims=True)
        explained = (abs(turned @ self._basis) ** 2).sum(axis=2)
        fractions = explained / ((abs(turned) ** 2).sum(axis=2) + 1e-60)
        each, best = np.arange(len(places)), fractions.argmax(axis=1)
        shifts, trial = np.divmod(best, len(self._trials))
        lags = abs(turned[each, best] @ self._taps_of).argmax(axis=1)
        return fractions[each, best], places + _SHIFTS[shifts] + lags, trials[each, trial]
