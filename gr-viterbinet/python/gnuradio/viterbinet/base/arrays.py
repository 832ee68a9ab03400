"""The array type, and the two sample types that streams carry."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

SAMPLE_TYPES: dict[str, type] = {"float": np.float32, "complex": np.complex64}


def as_samples(values: ArrayLike) -> Array:
    """Contiguous float32, or complex64 if the values are complex."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)


def missing(count: int, like: Array) -> Array:
    """Samples that were never received. NaN means this everywhere: it favours no branch."""
    return np.full(count, np.nan, like.dtype)


def power_of_two_within(count: int) -> int:
    """The largest that is no more than `count`."""
    return 1 << count.bit_length() - 1


def variance_of(values: Array) -> float:
    """As `numpy.var`, which takes several times as long on a short array."""
    centred = values - values.sum() / values.size
    return float(np.vdot(centred, centred).real) / values.size
