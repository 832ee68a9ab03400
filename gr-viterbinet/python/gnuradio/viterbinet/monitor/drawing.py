"""Pictures of a model and of a link, on Matplotlib axes that the caller provides."""

from typing import Any

import numpy as np

from ..adaptive.model import Model
from ..adaptive.stages import Network, Prefilter
from ..base.arrays import Array, as_samples
from ..dsp.response import LAGS, Estimator
from ..likelihoods.detection import Detection
from ..likelihoods.parametric import Parametric, linear_design
from ..likelihoods.protocol import Likelihood, Pilots

Axes = Any

_MAX_BRANCHES = 256  # More are stood in for by a random choice of this many.
_MAX_MARKED = 64
_LINE_POINTS, _PLANE_POINTS = 600, 80
_SHOWN_NATS = 7.0
_MAX_DOTS = 1000


def draw_likelihood(axes: Axes, model: Model, samples: Array | None = None) -> None:
    """What the model expects to receive, over the samples that were received, if given."""
    centre, reach = _extent(model.likelihood, samples)
    if model.sample_type == "complex":
        _draw_plane(axes, model.likelihood, complex(centre), reach, samples)
    else:
        _draw_line(axes, model.likelihood, centre.real, reach, samples)
    axes.set_title(f"Likelihood: {model.likelihood.kind}, memory {model.trellis.memory}")


def draw_constellation(axes: Axes, symbols: Array) -> None:
    dots = symbols[np.isfinite(symbols)][-_MAX_DOTS:]
    # An impulse must not shrink the rest to a dot.
    reach = 1.4 * np.quantile(abs(dots), 0.95) if dots.any() else 1
    axes.plot(dots.real, dots.imag, ".", markersize=2)
    title = "Equalized symbols" if len(dots) else "Equalized symbols: none"
    axes.set(title=title, xlabel="In phase", ylabel="Quadrature", aspect="equal")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.grid(alpha=0.3)


def draw_response(axes: Axes, response: Array) -> None:
    """An equalizer's estimate of the channel, relative to its strongest tap."""
    axes.stem(LAGS, abs(response) / (abs(response).max() + 1e-30), basefmt="0.6")
    axes.set(title="Channel response", xlabel="Delay (symbols)", ylabel="Relative magnitude")
    axes.locator_params(axis="x", integer=True)


def equalized(model: Model, samples: Array) -> Array:
    """A frame's symbols after a matched filter, less the echoes of their decided neighbours."""
    memory, points = model.trellis.memory, model.trellis.constellation.points
    if len(samples) < 4 * memory:
        return samples[:0]
    decided = points[Detection(model.metric).run(samples)]
    estimator = Estimator(decided, memory)
    received = samples[estimator.rows, None]
    response, expected = estimator.fit(received, 0)
    taps, noise = response.taps[:, 0], (received - expected)[:, 0]
    errors = np.correlate(noise, taps) / (np.vdot(taps, taps).real + 1e-30)
    return decided[estimator.rows[: len(errors)]] + errors


def draw_taps(axes: Axes, likelihood: Parametric, echoes: Array | None = None) -> None:
    """The likelihood's taps, with any further `echoes`, from lag 1 on, added to them."""
    taps = taps_of(likelihood)
    if echoes is not None:
        taps = np.polyadd(taps[::-1], np.trim_zeros(np.append(0, echoes), "b")[::-1])[::-1]
    is_complex = np.iscomplexobj(taps)
    axes.stem(abs(taps) if is_complex else taps, basefmt="0.6")
    axes.set(title="Taps", xlabel="Delay (symbols)", ylabel="Magnitude" if is_complex else "Gain")
    axes.set_xlim(-0.5, len(taps) - 0.5)
    axes.locator_params(axis="x", integer=True)


def draw_noise(axes: Axes, likelihood: Parametric) -> None:
    errors = np.linspace(-12, 12, _LINE_POINTS + 1)
    axes.semilogy(errors, np.exp(-noise_costs(likelihood, errors)), label="Learned")
    axes.semilogy(errors, np.exp(-(errors**2) / 2), "--", color="0.5", label="Gaussian")
    axes.set(title="Noise", xlabel="Error (spreads)", ylabel="Relative density", ylim=(1e-6, 3))
    axes.legend(loc="upper right", fontsize="small")


def draw_prefilter(axes: Axes, prefilter: Prefilter) -> None:
    """The linear taps' sizes in dB, where a weak echo's cancellation shows."""
    delays = prefilter.before - np.arange(len(prefilter.taps)) / prefilter.rate
    sizes = abs(np.append(prefilter.taps, prefilter.mirror)).reshape(-1, len(delays))
    for row, label in zip(sizes / (sizes.max() + 1e-30), ("On the samples", "On their conjugates")):
        axes.plot(
            delays, 20 * np.log10(row.clip(1e-3)), ".-", markersize=3, linewidth=0.8, label=label
        )
    axes.set(title=prefilter.describe(), xlabel="Delay (symbols)", ylabel="Tap (dB)", ylim=(-60, 3))
    if len(prefilter.mirror):
        axes.legend(loc="upper right", fontsize="small")


def draw_network(axes: Axes, network: Network) -> None:
    """How strongly each neighbour drives the hidden units, each weighted by its output."""
    units = network.taps[len(network.weights) :]
    sizes = np.linalg.norm(network.weights, axis=0) @ np.linalg.norm(units, axis=1)
    axes.bar(network.reach - np.arange(len(sizes)), sizes / (sizes.max() + 1e-30))
    title = f"Network: {len(units)} units"
    axes.set(title=title, xlabel="Delay (symbols)", ylabel="Relative weight")
    axes.locator_params(axis="x", integer=True)


def taps_of(likelihood: Parametric) -> Array:
    """The linear channel nearest to the means: shape (memory,), newest symbol first."""
    return np.linalg.lstsq(linear_design(likelihood.trellis), likelihood.means, rcond=None)[0][1:]


def noise_costs(likelihood: Parametric, errors: Array) -> Array:
    """The cost of each error, which is in spreads, over that of none."""
    samples = as_samples(likelihood.means[0] + likelihood.spreads[0] * np.append(0, errors))
    pilots = Pilots(samples, np.zeros(len(samples), np.int64), np.ones(len(samples)))
    costs = likelihood.pilot_costs(pilots)
    return costs[1:] - costs[0]


def _extent(likelihood: Likelihood, samples: Array | None) -> tuple[complex, float]:
    """The picture's centre and half-width. An impulse must not shrink the rest to a dot."""
    if isinstance(likelihood, Parametric):
        centre = likelihood.means.mean()
        reach = (abs(likelihood.means - centre) + 4 * likelihood.spreads).max()
    else:
        centre, reach = likelihood.span() or (0, 2)
        reach *= 1.5
    if samples is not None and len(samples):
        reach = max(reach, 1.1 * np.quantile(abs(samples - centre), 0.9))
    return centre, float(reach)


def _shown_branches(likelihood: Likelihood) -> Array:
    return np.random.default_rng(0).permutation(likelihood.trellis.branches)[:_MAX_BRANCHES]


def _densities(likelihood: Likelihood, places: Array) -> Array:
    """p(sample | branch): shape (places, shown branches)."""
    places, branches = as_samples(places), _shown_branches(likelihood)
    if isinstance(likelihood, Parametric) and len(branches) < likelihood.trellis.branches:
        count = len(places) * len(branches)
        pilots = Pilots(places.repeat(len(branches)), np.resize(branches, count), np.ones(count))
        costs = likelihood.pilot_costs(pilots).reshape(len(places), -1)
    else:
        costs = likelihood.costs(places)[:, branches]
    return np.exp(-costs.clip(-80, 80))


def _draw_line(
    axes: Axes, likelihood: Likelihood, centre: float, reach: float, samples: Array | None
) -> None:
    places = np.linspace(centre - reach, centre + reach, _LINE_POINTS)
    densities = _densities(likelihood, places)
    if samples is not None and len(samples):
        counts, edges = np.histogram(samples, 80, (places[0], places[-1]))
        heights = counts / (len(samples) * np.diff(edges))
        axes.stairs(heights, edges, fill=True, color="0.8", label="Received")
    if densities.shape[1] <= _MAX_MARKED:
        lines = axes.plot(places, densities / densities.shape[1], color="C1", linewidth=0.6)
        lines[0].set_label("Each branch")
    axes.plot(places, densities.mean(axis=1), color="C0", label="Learned")
    axes.set(xlabel="Sample", ylabel="Density", xlim=(places[0], places[-1]), aspect="auto")
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    axes.legend(loc="upper center", ncol=3, fontsize="small", frameon=False, columnspacing=1)


def _draw_plane(
    axes: Axes, likelihood: Likelihood, centre: complex, reach: float, samples: Array | None
) -> None:
    steps = np.linspace(-reach, reach, _PLANE_POINTS)
    places = centre + steps + 1j * steps[:, None]
    logs = np.log(_densities(likelihood, places.ravel()).mean(axis=1, dtype=float))
    box = [middle + side * reach for middle in (centre.real, centre.imag) for side in (-1, 1)]
    shades = (logs - logs.max()).reshape(places.shape)
    style = {"cmap": "Blues", "interpolation": "bilinear", "origin": "lower"}
    axes.imshow(shades, extent=box, vmin=-_SHOWN_NATS, vmax=3, **style)
    if samples is not None:
        dots = samples[:: len(samples) // _MAX_DOTS + 1]
        axes.plot(dots.real, dots.imag, ".", color="0.15", markersize=2, label="Received")
    if isinstance(likelihood, Parametric) and likelihood.trellis.branches <= _MAX_BRANCHES:
        means = likelihood.means
        size = 7 if len(means) <= _MAX_MARKED else 3
        axes.plot(means.real, means.imag, "+", color="C1", markersize=size, label="Branch means")
    axes.set(xlabel="In phase", ylabel="Quadrature", xlim=box[:2], ylim=box[2:])
    if axes.lines:
        axes.legend(loc="upper center", ncol=2, fontsize="small", frameon=False, columnspacing=1)
