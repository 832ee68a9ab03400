"""Complex arithmetic inside kernels, on numbers and on pairs of vectors (real, imaginary)."""

import math
from typing import Any

from .jit import inlined
from .simd import lanes

_ROUNDER = 1.5 * 2**23  # Adding this to a float32 leaves no room for its fraction.


@inlined
def power_of(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def product(real: Any, imag: Any, other_real: Any, other_imag: Any) -> tuple[Any, Any]:
    return real * other_real - imag * other_imag, real * other_imag + imag * other_real


@inlined
def phasors(angle: float, step: float) -> tuple[Any, Any]:
    """The cosines and sines of eight angles, in radians, that lie `step` apart from `angle` on."""
    first = angle * (1 / math.tau)
    turns = lanes() * (step * (1 / math.tau)) + (first - math.floor(first + 0.5))
    # The Taylor series of half the angle reach float32's precision with six terms.
    half = (turns - (turns + _ROUNDER - _ROUNDER)) * math.pi
    x = half * half
    sine = 1 + x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880 - x * 2.392e-8))))
    cosine = 1 + x * (-1 / 2 + x * (1 / 24 + x * (-1 / 720 + x * (1 / 40320 - x * 2.705e-7))))
    sine *= half
    return 1 - 2 * sine * sine, 2 * sine * cosine
