"""Fitting networks in torch: one for each fold, side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ..robust import axes
from ..threads import single_threaded_torch
from .network import Network


class NetworkRecipe(NamedTuple):
    reach: int = 8  # Neighbours on each side.
    units: int = 16  # In each network. More fit more distortion, and detect more slowly.
    steps: int = 1500  # Of Adam.
    batch: int = 256
    learning_rate: float = 0.025  # It falls to zero over the second half.
    # Priors, in nats over all the pilots: on each squared weight, and on each neighbour's weights
    # as a group, which switches off those that tell nothing. Lower ones let it fit the noise.
    decay: float = 0.2
    sparsity: float = 1.0


def fit_networks(
    samples: Sequence[Array],
    targets: Sequence[Array],
    rows: Sequence[Array],
    recipe: NetworkRecipe = NetworkRecipe(),  # noqa: B008
) -> list[Network]:
    """Least-squares networks, so that `network.correct(samples[k])` is near `targets[k]`.

    Args:
        samples: For each network, filtered samples at one a symbol: float32 or complex64, (N,).
        targets: For each, what they would be with no noise or distortion, in the same units.
        rows: For each, the indices of the samples to learn from. They must be finite.
        recipe: Sizes and priors.
    """
    kind, dimensions, span = samples[0].dtype, axes(samples[0]), 2 * recipe.reach + 1
    centre, scale = np.nanmean(samples[0]), float(np.nanstd(samples[0])) + 1e-30
    misses = np.subtract(targets, samples).astype(kind)
    spread = float(misses[0, rows[0]].std()) + 1e-6 * scale

    def columns(values: Array) -> Array:
        return (
            np.nan_to_num(values).astype(kind).view(np.float32).reshape(len(values), -1, dimensions)
        )

    padded = np.pad(
        columns((np.array(samples) - centre) / scale), [(0, 0), (recipe.reach,) * 2, (0, 0)]
    )
    windows = sliding_window_view(padded, span, axis=1).reshape(-1, dimensions * span)
    random = np.random.default_rng(0)
    picks = [
        k * len(samples[0]) + random.choice(one, (recipe.steps, recipe.batch))
        for k, one in enumerate(rows)
    ]
    with single_threaded_torch():
        wanted = columns(misses / spread).reshape(-1, dimensions)
        fitted = _optimise(windows, wanted, np.stack(picks, axis=1), len(rows[0]), recipe)

    networks, middle = [], np.array([centre.real, centre.imag][:dimensions])
    for hidden, hidden_biases, weights, direct, direct_biases in zip(*fitted):
        taps = np.hstack([spread * direct, hidden]).T.reshape(-1, dimensions, span) / scale
        biases = np.append(spread * direct_biases, hidden_biases) - taps.sum(axis=2) @ middle
        taps[:dimensions, :, recipe.reach] += np.eye(dimensions)
        networks.append(Network(taps, biases, spread * weights.T))
    return networks


def _optimise(
    windows: Array, wanted: Array, picks: Array, pilots: int, recipe: NetworkRecipe
) -> list[Array]:
    members, inputs, outputs = picks.shape[1], windows.shape[1], wanted.shape[1]
    random = torch.Generator().manual_seed(0)
    hidden = torch.randn(members, inputs, recipe.units, generator=random) / inputs**0.5
    hidden_biases = torch.randn(members, 1, recipe.units, generator=random)
    weights, direct, direct_biases = (
        torch.zeros(members, size, outputs) for size in (recipe.units, inputs, 1)
    )
    parameters = [
        one.requires_grad_() for one in (hidden, hidden_biases, weights, direct, direct_biases)
    ]
    optimiser = torch.optim.Adam(parameters, betas=(0.9, 0.99), fused=True)
    for step, rows in enumerate(picks):
        optimiser.param_groups[0]["lr"] = recipe.learning_rate * min(1, 2 - 2 * step / len(picks))
        optimiser.zero_grad()
        batch = torch.from_numpy(windows.take(rows, axis=0))
        units = torch.baddbmm(hidden_biases, batch, hidden)
        units = units + (units * units + 1).sqrt()
        found = torch.baddbmm(torch.baddbmm(direct_biases, batch, direct), units, weights)
        misfit = torch.nn.functional.huber_loss(
            found, torch.from_numpy(wanted.take(rows, axis=0)), reduction="sum", delta=3.0
        )
        powers = hidden.square().sum(2)
        prior = recipe.decay * (powers.sum() + weights.square().sum())
        prior = prior + recipe.sparsity * (powers + 1e-8).sqrt().sum()
        (misfit / recipe.batch + prior / pilots).backward()
        optimiser.step()
    return [one.detach().numpy().astype(np.float64) for one in parameters]
