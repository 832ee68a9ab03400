"""Following a channel's taps from decisions: in the prefilter, or else in the likelihood."""

import numpy as np

from ...trellis.structure import MAX_FULL_BRANCHES
from ..parametric import Parametric
from ..protocol import Pilots
from ..stages.drift import outlier_weights
from .path import SignalPath, Window

_LONGEST_MEMORY = 300_000  # Symbols. By then a still channel's taps have nothing left to gain.
_SHORTEST_MEMORY = 3  # Symbols for each weight. Lower follows faster, with a third more noise.
_HORIZON = 8  # Windows over which the gradients are compared.
_WORTHWHILE_NATS = 0.004  # A symbol. Less costs under 3% in errors, and the model is left alone.
_SURE_UPDATES = 8  # That follow one that was clearly needed.
_FEWEST_SYMBOLS = 256  # For such an update. With fewer, its noise would outweigh the drift.


class PrefilterFollower:
    """Block least squares that goes on from the pilots, with their second moments held fixed.

    On a still channel each window adds to the data. While successive gradients agree the channel is
    moving, and the memory shortens (Kesten, Annals of Mathematical Statistics 29(1), 1958).
    """

    is_idle = False

    def __init__(self, path: SignalPath) -> None:
        assert path.prefilter
        self._path, self._memory = path, float(path.prefilter.pilots)
        self._trend, self._chance = np.zeros_like(path.prefilter.weights), 0.0

    @property
    def wants_data(self) -> bool:
        """Least squares from n symbols leaves an excess error of the weights' number over n."""
        return len(self._trend) / self._memory > _WORTHWHILE_NATS

    def follow(self, window: Window) -> float:
        """Returns how far the model moved, in nats a symbol."""
        path, prefilter, count = self._path, self._path.prefilter, len(window.linear)
        assert prefilter
        errors = path.errors(window)
        # Only wild errors are weighted down, or this would not settle where the pilots' fit did.
        weights = np.minimum(5 * outlier_weights(abs(errors) ** 2, path.fit.is_complex), 1)
        errors = (np.nan_to_num(errors) * weights).astype(prefilter.weights.dtype)
        rows = prefilter.inputs.of(
            prefilter.inputs.windows(path.samples(window.drift, window.first, count))
        )
        gradient = (
            rows @ errors.conj()
        ).conj() + weights.sum() * prefilter.ridge * prefilter.weights
        gradient = gradient.astype(errors.dtype)
        direction = prefilter.precision @ gradient
        size = max(float(np.vdot(gradient, direction).real), 1e-30)

        decay = 1 - 1 / _HORIZON
        self._trend, self._chance = decay * self._trend + gradient, decay**2 * self._chance + size
        agreement = np.vdot(self._trend, prefilter.precision @ self._trend).real / self._chance
        excess = max(agreement - 1 - 3 * (2 / len(gradient)) ** 0.5, 0)
        shortest = min(_SHORTEST_MEMORY * len(gradient), prefilter.pilots)
        self._memory = min(max(self._memory / (1 + excess), shortest) + count, _LONGEST_MEMORY)

        # No step passes the least error on this window, however the moments have changed.
        change = float(weights @ abs(direction @ rows) ** 2) + 1e-30
        step = min(1 / self._memory, size / change)
        moved = prefilter.weights - np.float32(step) * direction
        if not np.isfinite(moved).all():
            self._trend, self._chance = np.zeros_like(gradient), 0.0
            return 0.0
        path.prefilter = prefilter.with_weights(moved)
        noise = float(np.vdot(errors, errors).real) + 1e-30
        return step**2 * change / noise * (1 + path.fit.is_complex) / 2 if excess else 0.0


class LikelihoodFollower:
    """Updates a parametric likelihood, once the errors clearly show that its taps are off."""

    wants_data = False

    def __init__(self, path: SignalPath) -> None:
        fit = path.fit
        self._path, self._owed = path, 0
        is_full = fit.survivors is None and fit.trellis.branches <= MAX_FULL_BRANCHES
        self._applies = is_full and isinstance(fit.metric, Parametric) and fit.trellis.memory > 1

    @property
    def is_idle(self) -> bool:
        return not self._owed

    def follow(self, window: Window) -> float:
        """Returns how far the model moved, in nats a symbol."""
        if not self._applies:
            return 0.0
        path, count = self._path, len(window.outputs)
        steps, variances = path.measure(window, path.tap_slopes(window))
        excess = (np.sum(steps**2 / variances) - len(steps)) * min(window.misfit, 1)
        if excess > 8 + 6 * (2 * len(steps)) ** 0.5 + 2 * _WORTHWHILE_NATS * count:
            self._owed = _SURE_UPDATES
        elif self._owed and count >= _FEWEST_SYMBOLS:
            self._owed -= 1
        else:
            return 0.0
        pilots = Pilots(window.outputs, window.branches, np.ones(count)).select(window.misfits < 8)
        updated = path.fit.metric.update(pilots, learning_rate=0)
        assert isinstance(updated, Parametric)
        if all(np.isfinite(part).all() for part in updated.law) and self._helps(updated, pilots):
            path.fit = path.fit.with_taps(updated)
            return max(float(excess), 0) / count / 4
        self._owed = 0
        return 0.0

    def _helps(self, updated: Parametric, pilots: Pilots) -> bool:
        """The first of a series must gain more than a fit to these very symbols does by chance."""
        if self._owed < _SURE_UPDATES:
            return True
        old, new = (one.pilot_costs(pilots) for one in (self._path.fit.metric, updated))
        chance = (updated.trellis.memory + 3) * (1 + self._path.fit.is_complex)
        return bool(np.sum(old - new) > chance + _WORTHWHILE_NATS * len(old))
