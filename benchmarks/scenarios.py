"""Simulated channels for the accuracy benchmark, each with its true likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from gnuradio.viterbinet.base.arrays import Array, as_samples
from gnuradio.viterbinet.channels import decaying_taps
from gnuradio.viterbinet.channels.noise import (
    AdditiveNoise,
    GaussianNoise,
    Noise,
    PoissonNoise,
    StableNoise,
)
from gnuradio.viterbinet.trellis.structure import Trellis
from scipy import stats


class MixtureNoise(AdditiveNoise):
    def __init__(self, *components: tuple[float, object]) -> None:
        self._weights, self._laws = zip(*components, strict=True)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        draws = np.array([law.rvs(count, random_state=rng) for law in self._laws])
        return draws[rng.choice(len(draws), count, p=self._weights), np.arange(count)]

    def _costs(self, error: Array) -> Array:
        parts = zip(self._weights, self._laws, strict=True)
        return -np.log(sum(weight * law.pdf(error) for weight, law in parts) + 1e-300)


class CircularImpulses(Noise):
    """Complex Gaussian noise, 26 dB stronger on one sample in 20."""

    def draw(self, clean: Array, rng: np.random.Generator) -> Array:
        scales = rng.choice([1, 20], len(clean), p=[0.95, 0.05])
        return clean + scales * GaussianNoise().draw(np.zeros_like(clean), rng)

    def costs(self, samples: Array, clean: Array) -> Array:
        power = abs(samples - clean) ** 2
        return -np.logaddexp(np.log(0.95) - power, np.log(0.05 / 400) - power / 400)


class SpeckleNoise(Noise):
    """A spread that grows with the signal's size."""

    def draw(self, clean: Array, rng: np.random.Generator) -> Array:
        return rng.normal(clean, np.hypot(0.5, 0.25 * clean))

    def costs(self, samples: Array, clean: Array) -> Array:
        return -stats.norm.logpdf(samples, clean, np.hypot(0.5, 0.25 * clean))


class CompressedNoise(Noise):
    """Gaussian noise, then a receiver that compresses signal and noise together."""

    _LIMIT = 3.0

    def draw(self, clean: Array, rng: np.random.Generator) -> Array:
        return np.tanh(rng.normal(clean) / self._LIMIT)

    def costs(self, samples: Array, clean: Array) -> Array:
        return (self._LIMIT * np.arctanh(samples.astype(float)) - clean) ** 2 / 2


class QuantisedNoise(Noise):
    """Gaussian noise, then a 3-bit converter that clips."""

    _STEP, _TOP = 2.0, 7.0

    def draw(self, clean: Array, rng: np.random.Generator) -> Array:
        cells = np.floor(rng.normal(clean) / self._STEP)
        return np.clip((cells + 0.5) * self._STEP, -self._TOP, self._TOP)

    def costs(self, samples: Array, clean: Array) -> Array:
        upper = np.where(samples < self._TOP, samples + self._STEP / 2, np.inf)
        lower = np.where(samples > -self._TOP, samples - self._STEP / 2, -np.inf)
        return -np.log(stats.norm.cdf(upper - clean) - stats.norm.cdf(lower - clean) + 1e-300)


@dataclass(frozen=True)
class Scenario:
    """sample = noise(10 ** (snr_db / 20) * nonlinearity(taps * points)), for each set of taps."""

    constellation: str
    tap_sets: list[Array]
    snr_db: float
    noise: Noise = field(default_factory=GaussianNoise)
    nonlinearity: Callable[[Array], Array] = np.positive

    def trellis(self) -> Trellis:
        return Trellis.of(self.constellation, len(self.tap_sets[0]))

    def draw(self, taps: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Samples and their symbols."""
        trellis = self.trellis()
        symbols = rng.integers(trellis.order, size=count + trellis.memory - 1).astype(np.uint8)
        clean = self._means(taps)[trellis.windows(symbols)]
        return as_samples(self.noise.draw(clean, rng)), symbols[trellis.memory - 1 :]

    def true_costs(self, taps: Array, samples: Array) -> Array:
        return self.noise.costs(samples[:, None], self._means(taps))

    def _means(self, taps: Array) -> Array:
        return 10 ** (self.snr_db / 20) * self.nonlinearity(self.trellis().branch_points @ taps)


_GAMMAS = [decaying_taps(gamma) for gamma in np.arange(1, 21) / 10]
_MILD, _HARSH = [decaying_taps(0.5)], [decaying_taps(0.2)]
_COMPLEX = [np.array([0.9 + 0.3j, -0.4 + 0.5j, 0.2 - 0.3j])]
_IMPULSES = MixtureNoise((0.95, stats.norm()), (0.05, stats.norm(scale=20)))

SCENARIOS = {
    "awgn": Scenario("bpsk", _GAMMAS, 8),
    "poisson": Scenario("ook", _GAMMAS, 28, PoissonNoise()),
    "alpha-stable": Scenario("bpsk", _HARSH, 22, StableNoise()),
    "saturating": Scenario("bpsk", _MILD, 12.3, nonlinearity=np.tanh),
    "qpsk": Scenario("qpsk", _COMPLEX, 7.3),
    "laplace": Scenario("bpsk", _MILD, 9, MixtureNoise((1, stats.laplace()))),
    "uniform": Scenario("bpsk", _MILD, 3.3, MixtureNoise((1, stats.uniform(-1.7, 3.4)))),
    "exponential": Scenario("bpsk", _MILD, 4, MixtureNoise((1, stats.expon()))),
    "interferer": Scenario(
        "bpsk", _MILD, 13, MixtureNoise((0.5, stats.norm(-2.5)), (0.5, stats.norm(2.5)))
    ),
    "impulses": Scenario("bpsk", _MILD, 8, _IMPULSES),
    "speckle": Scenario("bpsk", _MILD, 4, SpeckleNoise()),
    "3-bit": Scenario("bpsk", _MILD, 8, QuantisedNoise()),
    "receiver-compression": Scenario("bpsk", _MILD, 7, CompressedNoise()),
    "clipped": Scenario("bpsk", _MILD, 12, nonlinearity=lambda level: level.clip(-0.9, 0.9)),
    "square-law": Scenario("ook", _MILD, 9.5, nonlinearity=np.square),
    "qpsk-compressed": Scenario(
        "qpsk",
        _COMPLEX,
        14,
        nonlinearity=lambda z: z / np.hypot(1, abs(z)) * np.exp(0.3j * abs(z) ** 2),
    ),
    "qpsk-impulses": Scenario("qpsk", _COMPLEX, 10, CircularImpulses()),
    "qpsk-axis-impulses": Scenario("qpsk", _COMPLEX, 10, _IMPULSES),
    "qpsk-alpha-stable": Scenario("qpsk", _COMPLEX, 28, StableNoise()),
}
