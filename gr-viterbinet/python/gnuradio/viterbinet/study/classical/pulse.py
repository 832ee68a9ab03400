"""A channel's pulse response, by least squares from pilots."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...dsp.buffer import SampleBuffer

_REACH = 36  # Symbols on each side: as far as the longest equalizer sees.
_MOST_PILOTS = 20_000  # More would not show in a plot.


def pulse_response(
    samples: Array, pilots: Array, constellation: Constellation, sps: int, reach: int = _REACH
) -> tuple[Array, Array]:
    """Lags in symbols from sample `t * sps`, and the response there to a unit symbol t."""
    points = (constellation.points - constellation.points.mean())[pilots[:_MOST_PILOTS]]
    reach = min(reach, len(points) // 16)
    near = sliding_window_view(points, 2 * reach + 1)[:, ::-1]
    design = np.concatenate([near, np.ones((len(near), 1))], axis=1)
    targets = SampleBuffer(samples).copy_of(reach * sps, len(near) * sps, 0).reshape(-1, sps)
    products = design.conj().T @ design
    products += 1e-3 * np.diag(products.diagonal())  # A short pattern repeats within the reach.
    response = np.linalg.solve(products, design.conj().T @ targets)[:-1].ravel()
    return np.arange(len(response)) / sps - reach, response
