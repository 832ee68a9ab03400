"""A look-up grid that is even near zero and coarser in proportion further out.

The grid is the float32 format's own: a value's cell is the leading bits of `1 + |value|`. Finding
it needs no logarithm, and outliers still fall in the table.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel

_ONE = 0x3F800000  # The bits of float32 1.0.


@kernel
def cell_of(value: float, bits: int, octaves: int) -> int:
    """The cell of a float32, with 2**bits cells an octave. Negative values take the upper half."""
    half = np.int32(octaves << bits)
    pattern = np.float32(abs(value) + np.float32(1)).view(np.int32)  # NaN is beyond the end.
    cell = min(np.int32(np.int32(pattern - _ONE) >> np.int32(23 - bits)), np.int32(half - 1))
    return np.int32(cell + half) if value < 0 else cell


def cell_centres(bits: int, octaves: int) -> Array:
    """The value that stands for each cell: shape (2 * octaves * 2**bits,)."""
    cells = np.arange(octaves << bits, dtype=np.int32)
    patterns = _ONE + (cells << (23 - bits)) + (1 << (22 - bits))
    positive = patterns.astype(np.int32).view(np.float32).astype(np.float64) - 1
    return np.concatenate([positive, -positive])
