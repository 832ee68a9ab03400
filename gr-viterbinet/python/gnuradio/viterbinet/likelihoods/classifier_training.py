"""Training the paper's network in torch: any number of them side by side, in one batch."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .threads import single_threaded_torch

HIDDEN_UNITS = (100, 50)


class Recipe(NamedTuple):
    """Adam on the cross-entropy, for `steps` batches or `epochs` passes, whichever is fewer."""

    batch: int
    learning_rate: float
    steps: int
    epochs: int
    anneals: bool  # Whether the learning rate falls to zero.


def initial_layers(inputs: int, classes: int) -> list[Array]:
    """Weights of shape (in, out) and biases of shape (1, out), in turn, as torch would draw them."""
    rng = np.random.default_rng(0)
    return [
        (rng.uniform(-1, 1, (rows, fan_out)) / np.sqrt(fan_in)).astype(np.float32)
        for fan_in, fan_out in pairwise((inputs, *HIDDEN_UNITS, classes))
        for rows in (fan_in, 1)
    ]


def train_networks(
    networks: Sequence[list[Array]], features: Array, labels: Array, weights: Array, recipe: Recipe
) -> list[list[Array]]:
    """Train each network on its own data.

    Args:
        networks: Each network's layers.
        features: Shape (networks, N, inputs).
        labels: Shape (networks, N).
        weights: Shape (networks, N).
        recipe: The same for all.
    """
    import torch

    count = labels.shape[1]
    batch = min(recipe.batch, count)
    steps = min(recipe.steps, recipe.epochs * (count // batch))
    rng = np.random.default_rng(0)
    with single_threaded_torch():
        layers = [
            torch.tensor(np.stack(same), requires_grad=True) for same in zip(*networks, strict=True)
        ]
        inputs, targets = torch.tensor(features, dtype=torch.float32), torch.tensor(labels)
        shares = torch.tensor(weights / weights.mean() / batch, dtype=torch.float32)
        optimiser = torch.optim.Adam(layers, recipe.learning_rate, fused=True)
        for step in range(steps):
            place = step % (count // batch) * batch
            if place == 0:
                order = torch.tensor(rng.permutation(count))
            if recipe.anneals:
                optimiser.param_groups[0]["lr"] = recipe.learning_rate * min(
                    2 - 2 * step / steps, 1
                )
            rows = order[place : place + batch]
            hidden = torch.baddbmm(layers[1], inputs[:, rows], layers[0]).sigmoid()
            hidden = torch.baddbmm(layers[3], hidden, layers[2]).relu()
            scores = torch.baddbmm(layers[5], hidden, layers[4]).log_softmax(2)
            optimiser.zero_grad()
            (-scores.gather(2, targets[:, rows, None])[..., 0] * shares[:, rows]).sum().backward()
            optimiser.step()
    return [
        [layer[index].detach().numpy().copy() for layer in layers] for index in range(len(networks))
    ]
