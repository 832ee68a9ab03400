"""The paper's likelihood: a classifier for P(branch | sample), a mixture, and Bayes' rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import numpy as np
from typing_extensions import Self

from ..base.arrays import Array
from ..base.errors import require
from ..trellis.structure import Trellis
from . import robust
from .classifier_mixture import Mixture, fit_mixture
from .classifier_training import HIDDEN_UNITS, Recipe, TrainingSet, initial_layers, train_networks
from .protocol import Likelihood, Pilots, stored

MAX_CLASSES = 1024  # Branches. With more, most would have no pilot.

# Of the mixture for p(sample). With fewer pilots each, components collapse onto single pilots.
_MAX_COMPONENTS, _PILOTS_A_COMPONENT = 32, 16
# The gain spreads the samples over the sigmoids' range. They are clipped at 1,000 half-widths.
_FEATURE_GAIN, _MAX_REACHES = 4.0, 1e3
_ROWS_AT_A_TIME = 4096


@dataclass(frozen=True, eq=False)
class Classifier(Likelihood):
    """100 sigmoid units, 50 ReLU units and a softmax over the branches."""

    kind = "classifier"
    _RECIPE: ClassVar = Recipe(batch=256, learning_rate=0.015, steps=400, epochs=100)
    _UPDATE: ClassVar = Recipe(batch=256, learning_rate=0, steps=18, epochs=6)

    trellis: Trellis
    centre: Array  # Shape (), real or complex like the samples.
    reach: float  # From the centre to the edge of the samples' bulk.
    layers: list[Array]
    label_counts: Array  # Shape (branches,): Bayes' rule divides by the frequencies really seen.
    mixture: Mixture

    @classmethod
    def fit(cls, trellis: Trellis, pilots: Pilots) -> Self:
        return cls.fit_many(trellis, [pilots])[0]

    @classmethod
    def fit_many(cls, trellis: Trellis, pilot_sets: Sequence[Pilots]) -> list[Self]:
        """One classifier for each set, trained in one batch. The sets are of one size."""
        trellis.require_at_most(MAX_CLASSES, "the classifier")
        models = [cls._untrained(trellis, pilots) for pilots in pilot_sets]
        return cls._train(models, pilot_sets, cls._RECIPE)

    @classmethod
    def _untrained(cls, trellis: Trellis, pilots: Pilots) -> Self:
        fenced = robust.fence(pilots.samples)
        spread = float(fenced.std()) or float(robust.widen(pilots.samples).std())
        centre, reach = np.array(fenced.mean()), max(2 * spread, 1e-30)
        # Without dither, the mixture would collapse onto counts and ADC levels.
        features = _features(robust.dither(pilots.samples), centre, reach)
        components = min(trellis.branches, _MAX_COMPONENTS, len(features) // _PILOTS_A_COMPONENT)
        layers = initial_layers(features.shape[1], trellis.branches)
        mixture = fit_mixture(features, max(components, 1))
        return cls(trellis, centre, reach, layers, np.ones(trellis.branches), mixture)

    @classmethod
    def _train(cls, models: list[Self], pilot_sets: Sequence[Pilots], recipe: Recipe) -> list[Self]:
        training_sets = [
            TrainingSet(model._features(pilots.samples), pilots.branches, pilots.weights)
            for model, pilots in zip(models, pilot_sets, strict=True)
        ]
        models = [
            model._expecting(1 + np.bincount(labels, weights, model.trellis.branches))
            for model, (_, labels, weights) in zip(models, training_sets, strict=True)
        ]
        networks = train_networks([model.layers for model in models], training_sets, recipe)
        return [
            replace(model, layers=layers) for model, layers in zip(models, networks, strict=True)
        ]

    def _expecting(self, label_counts: Array) -> Self:
        """The same likelihood under other label frequencies: training need not relearn those."""
        shift = np.log(label_counts / self.label_counts)
        bias = (self.layers[-1] + shift - shift.mean()).astype(np.float32)
        return replace(self, layers=[*self.layers[:-1], bias], label_counts=label_counts)

    def update(self, pilots: Pilots, learning_rate: float) -> Self:
        """Algorithm 2's steps: retrain from the last weights, and run EM from the last mixture."""
        if 2 * len(np.unique(pilots.branches[pilots.weights > 0])) < self.trellis.branches:
            return self  # A classifier learns by contrast, and would forget the absent branches.
        model = self._train([self], [pilots], self._UPDATE._replace(learning_rate=learning_rate))[0]
        components = len(self.mixture.weights)
        if len(pilots.samples) < _PILOTS_A_COMPONENT * components:  # A preamble alone.
            return model._expecting(self.label_counts)
        features = self._features(robust.dither(pilots.samples))
        return replace(model, mixture=fit_mixture(features, components, self.mixture))

    def costs(self, samples: Array) -> Array:
        costs = np.zeros((len(samples), self.trellis.branches), np.float32)
        log_priors = np.log(self.label_counts / self.label_counts.sum())
        valid = np.flatnonzero(np.isfinite(samples))
        for start in range(0, len(valid), _ROWS_AT_A_TIME):
            rows = valid[start : start + _ROWS_AT_A_TIME]
            features = self._features(samples[rows])
            # The mixture describes the features; their slope turns that into the samples' density.
            log_slopes = np.log(_FEATURE_GAIN / self.reach / np.cosh(features / _FEATURE_GAIN))
            sample_costs = self.mixture.costs(features) - log_slopes.sum(1)
            costs[rows] = sample_costs[:, None] - self._log_posteriors(features) + log_priors
        return costs

    def _log_posteriors(self, features: Array) -> Array:
        layers = self.layers
        hidden = 0.5 + 0.5 * np.tanh((features @ layers[0] + layers[1]) / 2)  # The sigmoid.
        scores = np.maximum(hidden @ layers[2] + layers[3], 0) @ layers[4] + layers[5]
        scores -= scores.max(1, keepdims=True)
        return scores - np.log(np.exp(scores).sum(1, keepdims=True))

    def _features(self, samples: Array) -> Array:
        return _features(samples, self.centre, self.reach)

    def span(self) -> tuple[complex, float]:
        return self.centre.item(), self.reach

    def save(self) -> dict[str, Array]:
        return {
            "centre": self.centre,
            "reach": np.array(self.reach),
            "label_counts": self.label_counts,
            **{f"layer_{index}": layer for index, layer in enumerate(self.layers)},
            **{f"mixture_{name}": values for name, values in self.mixture._asdict().items()},
        }

    @classmethod
    def load(cls, trellis: Trellis, arrays: Mapping[str, Array]) -> Self:
        centre = stored(arrays, "centre", real=False)
        sizes = pairwise((robust.axes(centre), *HIDDEN_UNITS, trellis.branches))
        shapes = [(rows, fan_out) for fan_in, fan_out in sizes for rows in (fan_in, 1)]
        layers = [
            stored(arrays, f"layer_{index}", *shape).astype(np.float32)
            for index, shape in enumerate(shapes)
        ]
        weights = stored(arrays, "mixture_weights", None)
        require(0 < len(weights) <= _MAX_COMPONENTS, f"the mixture has {len(weights)} components")
        mixture = Mixture(
            weights,
            stored(arrays, "mixture_centres", len(weights), robust.axes(centre)),
            stored(arrays, "mixture_variances", len(weights)),
        )
        counts = stored(arrays, "label_counts", trellis.branches)
        return cls(trellis, centre, float(stored(arrays, "reach")), layers, counts, mixture)


class PaperClassifier(Classifier):
    """The same network with the paper's recipe: 100 epochs in batches of 27."""

    kind = "paper"
    _RECIPE = Recipe(batch=27, learning_rate=0.01, steps=10**9, epochs=100, literal=True)


def _features(samples: Array, centre: Array, reach: float) -> Array:
    """The network's input, of shape (N, axes): free of gain, and logarithmic in outliers."""
    scaled = (robust.widen(samples) - centre) / reach
    columns = scaled.view(np.float64).reshape(len(samples), -1).clip(-_MAX_REACHES, _MAX_REACHES)
    return (_FEATURE_GAIN * np.arcsinh(columns)).astype(np.float32)
