"""Training the paper's network in torch: any number of them side by side, in one batch."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .threads import single_threaded_torch

HIDDEN_UNITS = (100, 50)

_CELLS = 96  # Into which real samples are pooled. Fewer blur the branches, and more are slower.
_CELL_REACH = 6.0  # In features. Cells widen beyond it.


class Recipe(NamedTuple):
    """Adam on the cross-entropy, for `steps` batches or `epochs` passes, whichever is fewer."""

    batch: int
    learning_rate: float
    steps: int
    epochs: int
    literal: bool = False  # As published: a constant learning rate, and no pooling.


class TrainingSet(NamedTuple):
    """One network's training set."""

    features: Array  # Shape (N, inputs).
    labels: Array  # Shape (N,).
    weights: Array  # Shape (N,).


def initial_layers(inputs: int, classes: int) -> list[Array]:
    """Weights of shape (in, out) and biases of shape (1, out), in turn, as torch draws them."""
    rng = np.random.default_rng(0)
    return [
        (rng.uniform(-1, 1, (rows, fan_out)) / np.sqrt(fan_in)).astype(np.float32)
        for fan_in, fan_out in pairwise((inputs, *HIDDEN_UNITS, classes))
        for rows in (fan_in, 1)
    ]


def train_networks(
    networks: Sequence[list[Array]], training_sets: Sequence[TrainingSet], recipe: Recipe
) -> list[list[Array]]:
    """Each network's layers after training on its own set. The sets are of one size."""
    import torch

    (count, inputs), classes = training_sets[0].features.shape, networks[0][-1].size
    batch = min(recipe.batch, count)
    steps = min(recipe.steps, recipe.epochs * (count // batch))
    pooled = inputs == 1 and not recipe.literal
    batches = (
        _pooled(training_sets, classes) if pooled else _shuffled(training_sets, classes, batch)
    )
    shapes, sizes = zip(*((layer.shape, layer.size) for layer in networks[0]), strict=True)
    with single_threaded_torch():
        # One tensor holds every weight, because Adam's overhead is for each tensor.
        flat = np.stack([np.concatenate(layers, axis=None) for layers in networks])
        parameters = torch.tensor(flat, dtype=torch.float32, requires_grad=True)
        betas = (0.9, 0.999 if recipe.literal else 0.99)
        optimiser = torch.optim.Adam([parameters], recipe.learning_rate, betas)
        for step, (features, targets) in zip(range(steps), batches):
            if not recipe.literal:
                ramp = min((step + 1) / (steps / 8), 3 * (1 - step / steps), 1)
                optimiser.param_groups[0]["lr"] = recipe.learning_rate * ramp
            layers = [
                part.view(-1, *shape) for part, shape in zip(parameters.split(sizes, 1), shapes)
            ]
            hidden = torch.baddbmm(layers[1], torch.from_numpy(features), layers[0]).sigmoid()
            hidden = torch.baddbmm(layers[3], hidden, layers[2]).relu()
            log_posteriors = torch.baddbmm(layers[5], hidden, layers[4]).log_softmax(2)
            optimiser.zero_grad()
            (-log_posteriors * torch.from_numpy(targets)).sum().backward()
            optimiser.step()
    return [
        [part.reshape(shape) for part, shape in zip(np.split(row, np.cumsum(sizes)[:-1]), shapes)]
        for row in parameters.detach().numpy()
    ]


def _shuffled(
    training_sets: Sequence[TrainingSet], classes: int, batch: int
) -> Iterator[tuple[Array, Array]]:
    """Features of shape (networks, batch, inputs), and weights by class for each of those rows."""
    features, labels, weights = (np.stack(same) for same in zip(*training_sets, strict=True))
    fractions = weights / weights.mean(1, keepdims=True) / batch
    rng, count = np.random.default_rng(0), labels.shape[1]
    while True:
        for rows in rng.permutation(count)[: count - count % batch].reshape(-1, batch):
            targets = np.zeros((len(training_sets), batch, classes), np.float32)
            np.put_along_axis(targets, labels[:, rows, None], fractions[:, rows, None], axis=2)
            yield features[:, rows], targets


def _pooled(training_sets: Sequence[TrainingSet], classes: int) -> Iterator[tuple[Array, Array]]:
    """The same for real samples, merged with their neighbours: every step then sees them all."""
    features = np.empty((len(training_sets), _CELLS, 1), np.float32)
    targets = np.empty((len(training_sets), _CELLS, classes), np.float32)
    for index, (column, labels, weights) in enumerate(training_sets):
        values, fractions = column[:, 0], weights / weights.sum()
        # Half by rank and half by value, so that a cell is neither crowded nor wide.
        ranks = np.searchsorted(np.sort(values), values) / len(values)
        places = (ranks + 0.5 + np.arctan(values / _CELL_REACH) / np.pi) / 2
        cells = (places * _CELLS).astype(np.int64)
        totals = np.bincount(cells * classes + labels, fractions, _CELLS * classes)
        targets[index] = totals.reshape(_CELLS, classes)
        sums = np.bincount(cells, fractions * values, _CELLS)
        features[index, :, 0] = sums / np.maximum(targets[index].sum(1), 1e-30)
    return repeat((features, targets))
