"""The paper's Gaussian mixture for p(sample): fitted by scikit-learn, evaluated without it."""

import warnings
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array

_MAX_SAMPLES = 2048  # For EM. More cost time, and p(sample) changes no decision.


class Mixture(NamedTuple):
    weights: Array  # Shape (components,).
    centres: Array  # Shape (components, inputs).
    variances: Array  # Shape (components,).

    def costs(self, features: Array) -> Array:
        """-log density of features of shape (N, inputs)."""
        squares = ((features[:, None] - self.centres) ** 2).sum(2) / self.variances
        constants = features.shape[1] * np.log(2 * np.pi * self.variances)
        terms = np.log(self.weights) - (squares + constants) / 2
        peak = terms.max(1, keepdims=True)
        return -peak[:, 0] - np.log(np.exp(terms - peak).sum(1))


def fit_mixture(features: Array, components: int, start: Mixture | None = None) -> Mixture:
    """EM, from `start` if there is one."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    estimator = GaussianMixture(
        components, covariance_type="spherical", reg_covar=1e-3, max_iter=20,
        init_params="k-means++", random_state=0,
    )  # fmt: skip
    if start is not None:
        estimator.set_params(
            weights_init=start.weights / start.weights.sum(),
            means_init=start.centres,
            precisions_init=1 / start.variances,
            init_params="random_from_data",  # The cheapest. Its result is not used.
            max_iter=4,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        estimator.fit(features[:: -(-len(features) // _MAX_SAMPLES)].astype(np.float64))
    return Mixture(estimator.weights_.clip(1e-6), estimator.means_, estimator.covariances_)
