"""The kernels that run for every burst, joined: a call from Python costs as much as 20 symbols."""

from typing import Any

import numpy as np

from ....base.arrays import Array
from ....base.jit import kernel
from . import TAPS
from .acquisition import first_path, fit_taps, locate, unit_scale
from .estimates import cancel, gather, place
from .filtering import filter_rows, load_rows, output_weights
from .tracking import search, trace

_IMPULSE = 24.0  # Times the samples' geometric mean power, which is about half their mean.


@kernel
def fit_sequence(
    samples: Array, first: int, phases: int, reach: int, frequency: float, tables: Any
) -> tuple[int, int, float, float, tuple[Array, float, float, float]]:
    """`locate` and `fit_taps` for a sequence near sample `first`, with their three `tables`.

    Returns the rows from there to the first tap and to the first path, the samples' scale, the
    normalised correlation, and the fit.
    """
    sequence, design, inverse = tables
    length, span = sequence.shape[1], len(design)
    margin, scale = span + reach, unit_scale(samples, first, first + length * phases)
    first -= margin * phases
    rows, removed, _, _ = load_rows(samples, first, length + 2 * margin, phases, scale, _IMPULSE)
    row, correlation = locate(rows, sequence, span, reach)
    fit = fit_taps(rows, removed, row + span - 1, design, inverse, frequency)
    return row - margin, row - margin + first_path(fit[0]), scale, correlation, fit


@kernel
def track(
    samples: Array,
    first: int,
    scale: float,
    known: Array,
    end: int,
    loop: tuple[float, float, float, float],
    tables: Any,
) -> tuple[Array, Array, Array, Array, Array, Any, float, int]:
    """Filter, `search` and `trace` the symbols from sample `first` on, with `Design.tables`.

    Returns the rows, the samples removed, the filter's output, its weights, each symbol's phase,
    the result of `trace`, the last frequency, and the number of impulses.
    """
    forward, limit, input_power, lanes, feedback, points, noise, power = tables
    count = len(known) + TAPS - 1
    rows, removed, gone, loud = load_rows(samples, first, count, len(forward), scale, limit)
    filtered = filter_rows(rows, forward, loop[1])
    weights = np.empty(len(known), np.float32)
    for step in range(len(weights)):
        weights[step] = 1
    if gone:
        output_weights(weights, removed, forward, input_power / noise)
    steps, phases, best, frequency = search(
        filtered, weights, known, lanes, feedback, noise, power, loop, end
    )
    path = trace(steps, phases, best, known, points, end)
    return rows, removed, filtered, weights, phases, path, frequency, loud


@kernel
def estimate(
    filtered: Array,
    weights: Array,
    sent: Array,
    symbols: Array,
    margins: Array,
    count: int,
    tables: Any,
    settings: tuple[float, float, float, float],
) -> tuple[Array, Array, Any]:
    """The results of `place` and `gather`, after `cancel`."""
    target, memory, nominal, points = tables
    bias, trust, least_margin, most_move = settings
    errors, moves = cancel(filtered, weights, sent, target, bias, count)
    out, sums = place(sent, symbols, moves, nominal, points, trust)
    head = target[:memory]
    unsure = gather(errors, moves, weights, symbols, margins, points, head, least_margin, most_move)
    return out, sums, unsure
