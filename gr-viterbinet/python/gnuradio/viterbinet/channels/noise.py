"""How a channel's clean output becomes a sample. Each law knows its own likelihood."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from scipy import special, stats

from ..base.arrays import Array
from ..base.errors import number, require


class Noise(ABC):
    @abstractmethod
    def draw(self, clean: Array, rng: np.random.Generator) -> Array:
        """Noisy samples. Draws go sample by sample, so cutting the stream changes nothing."""

    @abstractmethod
    def costs(self, samples: Array, clean: Array) -> Array:
        """-log p(sample | clean), broadcast."""


class AdditiveNoise(Noise):
    """Noise that is added. A complex sample gets an independent half of it on each axis."""

    def draw(self, clean: Array, rng: np.random.Generator) -> Array:
        if not np.iscomplexobj(clean):
            return clean + self._draw(len(clean), rng)
        return clean + self._draw(2 * len(clean), rng).view(np.complex128) / np.sqrt(2)

    def costs(self, samples: Array, clean: Array) -> Array:
        error = samples - clean
        if not np.iscomplexobj(error):
            return self._costs(error)
        error = error * np.sqrt(2)
        return self._costs(error.real) + self._costs(error.imag) - np.log(2)

    @abstractmethod
    def _draw(self, count: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _costs(self, error: Array) -> Array: ...


class GaussianNoise(AdditiveNoise):
    """Unit variance."""

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal(count)

    def _costs(self, error: Array) -> Array:
        return (error**2 + np.log(2 * np.pi)) / 2


class StableNoise(AdditiveNoise):
    """Alpha-stable, with scale 1 and location 0 (SciPy's S1). The defaults are the paper's."""

    _DRAW_BATCH = 4096

    def __init__(self, alpha: float = 0.5, beta: float = 0.75) -> None:
        self.alpha, self.beta = number("alpha", alpha, 0.3, 2), number("beta", beta, -1, 1)
        self._drawn_from: np.random.Generator | None = None
        self._spare: Array = np.empty(0)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        # SciPy's values depend on how many are asked for at once, so it is asked in fixed batches.
        batches = [self._spare if rng is self._drawn_from else np.empty(0)]
        for _ in range(len(batches[0]), count, self._DRAW_BATCH):
            batches.append(
                stats.levy_stable.rvs(
                    self.alpha, self.beta, size=self._DRAW_BATCH, random_state=rng
                )
            )
        values, self._spare = np.split(np.concatenate(batches), [count])
        self._drawn_from = rng
        return np.clip(values, -1e30, 1e30)  # Still finite as float32.

    def _costs(self, error: Array) -> Array:
        grid, costs = _stable_costs(self.alpha, self.beta)
        warped = np.arcsinh(error / _STABLE_GRID_SCALE)
        beyond = np.maximum(abs(warped) - grid[-1], 0)
        return np.interp(warped, grid, costs) + (1 + self.alpha) * beyond  # A power-law tail.


_STABLE_GRID_SCALE = 0.1


@cache
def _stable_costs(alpha: float, beta: float) -> tuple[Array, Array]:
    """The density has no closed form: it is integrated once, on a grid that is dense near zero."""
    grid = np.linspace(-12, 12, 480)
    density = stats.levy_stable.pdf(_STABLE_GRID_SCALE * np.sinh(grid), alpha, beta)
    return grid, -np.log(np.maximum(density, 1e-300))


class PoissonNoise(Noise):
    """A count whose mean is the clean output plus one, as in the paper."""

    def draw(self, clean: Array, rng: np.random.Generator) -> Array:
        require(
            not np.iscomplexobj(clean) and (clean >= -1).all(),
            "a Poisson channel needs real, non-negative input and taps: use the OOK constellation",
        )
        return rng.poisson(clean + 1).astype(np.float64)

    def costs(self, samples: Array, clean: Array) -> Array:
        rate = np.maximum(clean + 1, 1e-9)
        return rate - samples * np.log(rate) + special.gammaln(samples + 1)


NOISES: dict[str, type[Noise]] = {
    "gaussian": GaussianNoise,
    "poisson": PoissonNoise,
    "stable": StableNoise,
}
