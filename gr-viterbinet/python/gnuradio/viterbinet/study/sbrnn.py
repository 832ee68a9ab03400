"""The sliding bidirectional RNN detector of Farsad and Goldsmith (2018), as a baseline."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Array
from ..likelihoods import robust
from ..likelihoods.threads import single_threaded_torch

_WINDOWS_AT_A_TIME = 1024


class SbrnnDesign(NamedTuple):
    layers: int
    units: int  # In each direction.
    steps: int
    learning_rate: float
    window: int = 16
    batch: int = 16  # In windows.


SMALL = SbrnnDesign(layers=2, units=16, steps=600, learning_rate=0.03)
AUTHORS = SbrnnDesign(layers=3, units=80, steps=600, learning_rate=0.008)


class Sbrnn:
    """A bidirectional LSTM with a softmax at each symbol, trained on windows of the pilots.

    Args:
        samples: The pilots' samples, real or complex: shape (N,).
        symbols: Their constellation indices: shape (N,).
        order: The number of points in the constellation.
        design: The network's size and its training.
    """

    def __init__(
        self, samples: Array, symbols: Array, order: int, design: SbrnnDesign = SMALL
    ) -> None:
        import torch

        fenced = robust.fence(samples)
        self._centre, self._reach = fenced.mean(), max(float(fenced.std()), 1e-30)
        self._window = design.window
        rng = np.random.default_rng(0)
        self._lstm = torch.nn.LSTM(
            robust.axes(samples), design.units, design.layers, batch_first=True, bidirectional=True
        )
        self._output = torch.nn.Linear(2 * design.units, order)
        parameters = [*self._lstm.parameters(), *self._output.parameters()]
        for weights in parameters:  # torch's own generator is shared between threads.
            weights.data[:] = torch.tensor(rng.uniform(-1, 1, weights.shape) / design.units**0.5)
        inputs, labels = self._windows(samples), sliding_window_view(symbols, self._window)
        with single_threaded_torch():
            optimiser = torch.optim.Adam(parameters, betas=(0.9, 0.99))
            for step in range(design.steps):
                optimiser.param_groups[0]["lr"] = design.learning_rate * (1 - step / design.steps)
                rows = rng.integers(len(labels), size=design.batch)
                scores = self._output(self._lstm(torch.tensor(inputs[rows]))[0])
                targets = torch.tensor(labels[rows].ravel(), dtype=torch.int64)
                optimiser.zero_grad()
                torch.nn.functional.cross_entropy(scores.flatten(0, 1), targets).backward()
                optimiser.step()

    def detect(self, samples: Array) -> Array:
        """Each symbol's likeliest index, averaged over every window that covers it: shape (N,)."""
        import torch

        inputs = self._windows(samples)
        votes = np.zeros((len(samples), self._output.out_features), np.float32)
        with single_threaded_torch(), torch.no_grad():
            for start in range(0, len(inputs), _WINDOWS_AT_A_TIME):
                batch = torch.tensor(inputs[start : start + _WINDOWS_AT_A_TIME])
                posteriors = self._output(self._lstm(batch)[0]).softmax(2).numpy()
                for place in range(self._window):
                    votes[start + place :][: len(batch)] += posteriors[:, place]
        return votes.argmax(1).astype(np.uint8)

    def _windows(self, samples: Array) -> Array:
        """Shape (N - window + 1, window, axes): free of gain, and logarithmic in outliers."""
        scaled = (robust.widen(samples) - self._centre) / self._reach
        features = 2 * np.arcsinh(scaled.view(np.float64).reshape(len(samples), -1) / 2)
        windows = sliding_window_view(features.astype(np.float32), self._window, axis=0)
        return windows.transpose(0, 2, 1)
