"""Fitting the density model in torch: all its parts at once, each held back by a prior."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ...base.arrays import Array
from .. import robust
from ..protocol import Pilots
from ..threads import single_threaded_torch
from . import formulas
from .formulas import Channel, NoiseShape

Model = Any  # A `Density`, which imports this file.

_MAX_PILOTS = 20_000
_MAX_ERROR = 1e5
_MANY_PILOTS = 1500  # With fewer, a histogram misses shapes that a fit would find.
_NEGLIGIBLE_NATS = 0.002  # A sample: about 1% in SER.
_CELL_SPREADS = 0.15  # Of the narrowest component. Wider cells would blur the noise's sharp edges.
_MIN_LOG_SCALE = np.log(0.05)  # A narrower component would only memorise a few pilots.


def refine(model: Model, pilots: Pilots) -> Model:
    """Grow a rough fit into the full model, keeping each part only if the pilots pay for it."""
    pilots = pilots.select(slice(-_MAX_PILOTS, None))
    with single_threaded_torch():
        model = _optimise(model, pilots)
        for _ in range(3):
            corrected = _correct_branches(model, pilots)
            if not _earns(corrected, model, pilots, 0.02 * len(pilots.samples)):
                break
            model = _optimise(corrected, pilots)
        for components in (2, 4, 6):
            if len(pilots.samples) < 50 * components or _fits_the_noise(model, pilots):
                break
            starts = _richer_starts(model, pilots, components)
            richer = min(
                (_optimise(start, pilots) for start in starts),
                key=lambda one: one.pilot_costs(pilots).sum(),
            )
            added = (3 if model.is_circular else 4) * (components - len(model.noise.centres))
            if not _earns(richer, model, pilots, 2 * added):
                break
            model = richer
    return _correct_branches(model, pilots)


def _earns(new: Model, old: Model, pilots: Pilots, nats: float) -> bool:
    return bool(old.pilot_costs(pilots).sum() - new.pilot_costs(pilots).sum() > nats)


def _fits_the_noise(model: Model, pilots: Pilots) -> bool:
    """Whether a G-test on many light-tailed errors leaves a richer shape little to gain."""
    if model.is_complex or not model.has_light_tails or len(pilots.samples) < _MANY_PILOTS:
        return False
    edges = np.linspace(-4, 4, 33) * np.exp(model.noise.log_scales.max())
    seen = np.histogram(model.errors(pilots).clip(edges[0], edges[-1]), edges)[0]
    costs = formulas.noise_costs(np, model.noise, (edges[1:] + edges[:-1]) / 2, False)
    expected = np.exp(-costs) / np.exp(-costs).sum() * seen.sum()
    nats = seen @ np.log((seen + 1e-9) / expected) - len(seen) / 2
    return bool(nats < max(np.sqrt(2 * len(seen)), _NEGLIGIBLE_NATS * seen.sum()))


def _optimise(model: Model, pilots: Pilots) -> Model:
    """Maximise the posterior by L-BFGS, over steps scaled so that all are about equally stiff."""
    is_complex, is_circular, channel = model.is_complex, model.is_circular, model.channel
    spread = float(np.median(model.spreads))
    peak = abs(model.means - model.means.mean()).max() + spread
    share = spread / peak
    points_unit = share * abs(channel.points).max() * (model.trellis.order > 2)
    units = [spread, points_unit, share, 0, 2, 3, 2, float(not is_circular), 1, 3]
    starts = [torch.tensor(np.array(values)) for values in (*channel, *model.noise)]
    # A complex step is held as pairs of real numbers, since torch 1.13's L-BFGS takes no other.
    reals = (torch.view_as_real(start) if start.is_complex() else start for start in starts)
    steps = [torch.zeros_like(real, requires_grad=True) for real in reals]
    nominal = torch.tensor(model.trellis.constellation.points)
    branch_symbols = torch.tensor(model.trellis.branch_symbols)
    samples, branches, counts = map(torch.tensor, _merged(model, pilots))

    def current() -> tuple[Channel, NoiseShape]:
        values = [
            start + unit * (torch.view_as_complex(step) if start.is_complex() else step)
            for start, unit, step in zip(starts, units, steps, strict=True)
        ]
        noise = NoiseShape(*values[len(channel) :])
        return Channel(*values[: len(channel)]), noise._replace(
            log_scales=noise.log_scales.clamp(_MIN_LOG_SCALE, 12),
            log_degrees=noise.log_degrees.clamp(-2, 6),
            log_weights=noise.log_weights.clamp(-20, 20),
        )

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        channel, noise = current()
        means = formulas.means(torch, channel, branch_symbols, is_complex)
        variances = formulas.variances(torch, channel, formulas.levels(means, is_complex))
        variances = variances + (robust.SPREAD_FLOOR * peak / 4) ** 2
        errors = (samples - means[branches]) * variances.rsqrt()[branches]
        errors = formulas.noise_errors(torch, errors, is_complex, is_circular)
        costs = formulas.noise_costs(
            torch, noise, errors.ravel().clamp(-_MAX_ERROR, _MAX_ERROR), is_circular
        )
        costs = costs.view(errors.shape).sum(0) + (1 + is_complex) / 2 * variances.log()[branches]
        value = (costs @ counts + _prior_cost(channel, noise, nominal)) / len(pilots.samples)
        value.backward()
        return value.detach()

    optimiser = torch.optim.LBFGS(
        steps,
        max_iter=60,
        tolerance_change=0.02 / len(pilots.samples),
        line_search_fn="strong_wolfe",
    )
    optimiser.step(loss)
    fitted = [[values.detach().numpy() for values in part] for part in current()]
    if not all(np.isfinite(values).all() for part in fitted for values in part):
        return model
    result = Channel(*fitted[0])
    floor = 2 * np.log(robust.SPREAD_FLOOR * peak / 4)
    result = result._replace(log_variances=np.logaddexp(result.log_variances, floor))
    return model.changed(result, NoiseShape(*fitted[1]))


def _merged(model: Model, pilots: Pilots) -> tuple[Array, Array, Array]:
    """Samples, branches and counts, with real samples that nearly agree in both taken as one."""
    samples = robust.widen(pilots.samples)
    if model.is_complex or len(samples) < _MANY_PILOTS:
        return samples, pilots.branches, np.ones(len(samples))
    width = _CELL_SPREADS * min(np.exp(model.noise.log_scales.min()), 1)
    cells = np.rint(model.errors(pilots).clip(-_MAX_ERROR, _MAX_ERROR) / width).astype(np.int64)
    keys = cells * model.trellis.branches + pilots.branches
    keys, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.bincount(groups, samples) / counts, keys % model.trellis.branches, counts * 1.0


def _prior_cost(channel: Channel, noise: NoiseShape, nominal: torch.Tensor) -> torch.Tensor:
    """Gaussian priors that favour a straight channel, an even spread and a plain noise shape."""
    deviations = [
        channel.nonlinearity * torch.arange(1, formulas.NONLINEAR_TERMS + 1) / 0.15,
        (channel.points - nominal) / (0.1 * abs(nominal).max()),
        channel.log_variances.diff() / 2,
        channel.curvature / 0.7,
        (noise.log_weights - noise.log_weights.mean()) / 2,
        noise.centres / (4 * noise.log_scales.exp().clamp(1)),
        noise.log_scales / 2,
        (noise.log_degrees - 2) / 2,
    ]
    return torch.cat([(part * part.conj()).real.ravel() for part in deviations]).sum() / 2


def _correct_branches(model: Model, pilots: Pilots) -> Model:
    """Move each mean towards its own pilots, as far as branches truly differ (James-Stein)."""
    sums = model.branch_sums(pilots)
    seen = sums.counts > 0
    axes = robust.axes(model.means)
    # EM's precision overstates what heavy-tailed pilots know, by up to a half.
    variances = 1.5 * axes / (sums.precisions + 1e-300)
    excess = (abs(sums.errors[seen]) ** 2 / variances[seen] - 1).sum()
    true_variance = max(excess, 0) / (1 / variances[seen]).sum()
    moves = sums.errors * true_variance / (true_variance + variances)
    taps = model.channel.coefficients[1:]
    corrections = model.channel.corrections + moves / (taps[abs(taps).argmax()] + 1e-30)
    return model.changed(model.channel._replace(corrections=corrections))


def _richer_starts(model: Model, pilots: Pilots, count: int) -> Iterator[Model]:
    """Starts for a richer noise shape. The first gives each component a slice of the errors."""
    errors, zeros = model.errors(pilots), np.zeros(count)
    errors = abs(errors) if model.is_circular else errors.view(float)
    degrees = np.full(count, model.noise.log_degrees.mean())
    slices = np.array_split(np.sort(errors), count)
    low, middle, high = np.array([np.quantile(part, [0.25, 0.5, 0.75]) for part in slices]).T
    centres, scales = (zeros, middle) if model.is_circular else (middle, high - low)
    yield model.changed(
        model.channel, NoiseShape(zeros, centres, np.log(scales.clip(0.1)), degrees)
    )
    if count == 2 and not model.has_light_tails:  # Perhaps Gaussian noise with rare impulses.
        scales = np.quantile(abs(errors), [0.6, 0.98]).clip(0.1)
        impulses = NoiseShape(np.log([0.93, 0.07]), zeros, np.log(scales), np.log([20.0, 5.0]))
        yield model.changed(model.channel, impulses)
