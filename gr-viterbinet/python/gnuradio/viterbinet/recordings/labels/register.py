"""A linear-feedback shift register: its bits, and its state from noisy samples of them."""

from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.signal import max_len_seq

from ...base.arrays import Array

Lags = tuple[int, ...]  # Each bit is the XOR of those this far back. The largest is the length.

# Each trial draws its equations from this many of the largest samples. A small pool is the most
# reliable in Gaussian noise, and a large one gets past impulses.
_POOLS = (60, 60, 60, 100, 100, 100, 200, 200, 400, 400, 800, 1600)
_STATES = 4  # Each axis and each strong tap gives one, and not all of them lead to the symbols.
_ANGLES = 8  # Directions, over half a turn, in which complex samples are sliced.


def reciprocal(lags: Lags) -> Lags:
    """Those of the same sequence played backward."""
    length = max(lags)
    return (*sorted(length - lag for lag in lags if lag < length), length)


def register_bits(lags: Lags, state: Array, before: int, count: int) -> Array:
    """`before` bits that lead up to `state`, then `count` bits that start with it: uint8."""

    def run(lags: Lags, state: Array, count: int) -> Array:
        taps = reciprocal(lags)[:-1]
        return max_len_seq(len(state), state, count, taps)[0].astype(np.uint8)

    earlier = run(reciprocal(lags), state[::-1], len(state) + before)[len(state) :]
    return np.concatenate([earlier[::-1], run(lags, state, count)])


def solve_states(lags: Lags, step: int, windows: list[Array], symmetry: int) -> list[Array]:
    """The states whose every `step`-th bit, from the first, best match the samples' signs.

    This is information-set decoding (Prange, IRE Trans. Information Theory 8(5), 1962): each bit
    is linear in the state, so the signs of the largest samples give it by Gaussian elimination.
    ISI does little harm, since the largest samples are those in which it adds to the main tap.

    Args:
        lags: The register.
        step: Bits a symbol.
        windows: Forms of the same samples, each of shape (phases, N), without DC.
        symmetry: The power of a complex signal that has a spectral line: 2, 4 or 8.
    """
    length, count = max(lags), windows[0].shape[1]
    # Row k holds the bits that state bit k alone would give. The last row inverts them all.
    basis = [register_bits(lags, unit, 0, step * count)[::step] for unit in np.eye(length)]
    basis = np.array([*basis, np.ones(count, np.uint8)])
    masks = ((1 << np.arange(length + 1)) @ basis).tolist()
    rng, fits = np.random.default_rng(0), dict[bytes, float]()
    for soft in (one for rows in windows for row in rows for one in _real_forms(row, symmetry)):
        order, signs = np.argsort(-abs(soft)), (soft > 0).tolist()
        for trial, pool in enumerate(_POOLS):
            places = np.r_[rng.permutation(order[:pool]), order[pool:]] if trial else order
            state = _eliminate(((masks[at], signs[at]) for at in places), length + 1)
            if state is not None and state[:length].any():
                bits = np.bitwise_xor.reduce(basis[state], axis=0)
                fit = soft @ (bits - bits.mean()) / (np.linalg.norm(soft) * bits.std() + 1e-300)
                key = state[:length].tobytes()
                fits[key] = max(fit, fits.get(key, 0.0))
    best = sorted(fits, key=fits.__getitem__, reverse=True)[:_STATES]
    return [np.frombuffer(key, bool) for key in best if fits[key] > fits[best[0]] / 2]


def _real_forms(row: Array, symmetry: int) -> Iterator[Array]:
    """Complex samples without their carrier offset, along several directions.

    The offset is the strongest line in a power of the samples (Viterbi and Viterbi, IEEE Trans.
    Information Theory 29(4), 1983). ISI can hide that line, so no offset is tried too.
    """
    if not np.iscomplexobj(row):
        yield row
        return
    size = 16 * len(row)
    line = abs(fft.fft((row / (abs(row).max() + 1e-300)) ** symmetry, size)).argmax()
    for offset in {fft.fftfreq(size)[line] / symmetry, 0.0}:
        still = row * np.exp(-2j * np.pi * offset * np.arange(len(row)))
        for angle in np.arange(_ANGLES) * np.pi / _ANGLES:
            yield ((still - still.mean()) * np.exp(1j * angle)).real


def _eliminate(equations: Iterator[tuple[int, bool]], unknowns: int) -> Array | None:
    """Solve over GF(2) from the first independent equations, each a mask of unknowns and a sum."""
    pivots: dict[int, int] = {}  # By their highest bit. The lowest bit is the sum.
    for mask, total in equations:
        row = mask << 1 | total
        while row.bit_length() in pivots:
            row ^= pivots[row.bit_length()]
        if row > 1:
            pivots[row.bit_length()] = row
        if len(pivots) == unknowns:
            solution = 1
            for top in sorted(pivots):
                solution |= ((pivots[top] & solution).bit_count() & 1) << (top - 1)
            return (solution >> np.arange(1, unknowns + 1) & 1).astype(bool)
    return None
