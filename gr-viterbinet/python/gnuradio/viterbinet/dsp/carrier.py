"""Moving planar I/Q in frequency."""

import math

from ..base.arrays import Array
from ..base.complex_math import phasors, product
from ..base.jit import kernel
from ..base.simd import WIDTH, load, store


def mix(planar: Array, frequency: float, first: int = 0) -> None:
    """Move it down by `frequency` cycles a sample, in place. It starts at sample `first`."""
    if frequency:
        _mix(planar, -math.tau * (frequency * first % 1), -math.tau * frequency)


@kernel
def _mix(planar: Array, angle: float, step: float) -> None:
    whole = planar.shape[1] // WIDTH * WIDTH
    for start in range(0, whole, WIDTH):
        cosine, sine = phasors(angle + step * start, step)
        real, imag = product(load(planar, (0, start)), load(planar, (1, start)), cosine, sine)
        store(planar, (0, start), real)
        store(planar, (1, start), imag)
    for index in range(whole, planar.shape[1]):
        turn = complex(math.cos(angle + step * index), math.sin(angle + step * index))
        value = complex(planar[0, index], planar[1, index]) * turn
        planar[0, index], planar[1, index] = value.real, value.imag
