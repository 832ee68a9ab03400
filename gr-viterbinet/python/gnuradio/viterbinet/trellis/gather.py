"""Copying rows of a cost table, several times as fast as `numpy.take`."""

from ..base.arrays import Array
from ..base.jit import kernel
from ..base.simd import WIDTH, load, store


@kernel
def gather_rows(table: Array, rows: Array, out: Array) -> None:
    """`out[:] = table[rows]`, for contiguous float32 arrays. The rows are not checked."""
    width = table.shape[1]
    if width % WIDTH:
        for index in range(len(rows)):
            for column in range(width):
                out[index, column] = table[rows[index], column]
        return
    for index in range(len(rows)):
        for column in range(0, width, WIDTH):
            store(out, index * width + column, load(table, rows[index] * width + column))
