"""The paper's tap profiles."""

import numpy as np

from ..base.arrays import Array

_FADING_PERIODS = np.array([51, 39, 33, 21])  # In blocks, one for each tap.


def decaying_taps(gamma: float, memory: int = 4) -> Array:
    """exp(-gamma * age), newest symbol first: shape (memory,)."""
    return np.exp(-gamma * np.arange(memory))


def fading_taps(blocks: int | None = None) -> Array:
    """The paper's block fading from its block 1 on: shape (blocks, 4). By default, a full cycle."""
    index = np.arange(1, (blocks or np.lcm.reduce(_FADING_PERIODS)) + 1)[:, None]
    return decaying_taps(0.2) * (0.8 + 0.2 * np.cos(2 * np.pi * index / _FADING_PERIODS))
