"""The geometry of a constellation, as the tracker and the soft output need it."""

import numpy as np

from ...base.arrays import Array
from ...base.constellation import Constellation
from ...trellis.structure import Trellis

_MAX_BRANCHES = 256  # For BCJR. Echoes beyond its memory are cancelled with tentative decisions.
_MAX_MEMORY = 6
_NEIGHBOUR = 1.3  # Times a point's least distance. A square grid's diagonal must not count.


class Alphabet:
    """A constellation at unit power. Times `size`, `points` are the user's again."""

    def __init__(self, constellation: Constellation) -> None:
        self.size = float(np.sqrt(np.mean(abs(constellation.points) ** 2)))
        self.points = (constellation.points / self.size).astype(np.complex64)
        self.order = order = constellation.order
        gaps = self.points.astype(complex) - self.points[:, None]
        distances = abs(gaps) + np.diag(np.full(order, np.inf))
        self.spacing = float(distances.min() ** 2)  # The least squared distance.
        # The least noise to design for, over the signal. A filter any sharper would be brittle.
        self.noise_floor = self.spacing / 4000
        is_near = distances < _NEIGHBOUR * distances.min(axis=1, keepdims=True)
        nearest = np.argsort(distances, axis=1)[:, : is_near.sum(axis=1).max()]
        faces = np.take_along_axis(gaps * is_near, nearest, axis=1)
        reaches = (gaps[:, None] * faces[:, :, None].conj()).real
        # The points; from each to its nearest neighbours, or zero: shape (order, most neighbours);
        # and one for each point that lies beyond each such face of its cell.
        self.cells = self.points, faces, np.float32(reaches > 0.5 * abs(faces[:, :, None]) ** 2)
        halves = _split(np.arange(order), distances)
        self.subsets = [subset for half in halves for subset in _split(half, distances)]
        memories = [m for m in range(1, _MAX_MEMORY + 1) if order**m <= _MAX_BRANCHES]
        self.trellises = [Trellis(constellation, memory) for memory in memories]
        # The least power of the points with a mean: 2 for BPSK, 4 for QAM, 8 for 8PSK.
        means = [abs(np.mean(self.points**power)) for power in range(1, 17)]
        self.symmetry = 1 + int(np.argmax(np.greater(means, 0.1)))

    def scaled(self, values: Array) -> Array:
        """The user's symbols on this scale. Those that are points become exactly equal to them."""
        values = (values / self.size).astype(np.complex64)
        points = self.points[self.nearest(values)]
        return np.where(abs(values - points) < 1e-3, points, values)

    def nearest(self, values: Array) -> Array:
        """The index of the point nearest to each value."""
        return abs(values[:, None] - self.points).argmin(axis=1)


def _split(members: Array, distances: Array) -> list[Array]:
    """One level of Ungerboeck's set partitioning: two colours along a minimum spanning tree."""
    colours = np.full(len(members), -1)
    colours[:1], among = 0, distances[np.ix_(members, members)]
    for _ in members[1:]:
        crossing = np.where((colours >= 0)[:, None] & (colours < 0), among, np.inf)
        inside, outside = np.unravel_index(crossing.argmin(), crossing.shape)
        colours[outside] = 1 - colours[inside]
    return [members[colours == 0], members[colours == 1]]
