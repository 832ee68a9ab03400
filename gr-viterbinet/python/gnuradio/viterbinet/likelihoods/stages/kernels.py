"""The hot loops of the stages. All arrays of values are float32.

The filters work on whole tiles, so that an output is the same wherever it falls in a call.
"""

import math

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel

TAPS_AT_A_TIME = 4  # Filters are padded with zeros to a multiple of this.

_TILE = 256  # Symbols. A tile's rows stay in the first-level cache.
_STEADY_SAMPLES = 32  # The gain and offset hold for so many, and the phase is then computed afresh.
_IMPULSE_DEVIATIONS = 6.0  # Lower would cut the peaks of a signal with much interference.
_MAX_SAMPLE = 1e30  # More would overflow a filter's sum.


@kernel
def bridge_gaps(samples: Array, last: Array, longest: int) -> None:
    """In place, repeat the last good sample into the first `longest` of each run of missing ones.

    `samples` has shape (rows, N). `last` has shape (rows, 2): that sample, and the run's length.
    """
    for row in range(len(samples)):
        good, run = last[row, 0], last[row, 1]
        for index in range(samples.shape[1]):
            if abs(samples[row, index]) < _MAX_SAMPLE:
                good, run = samples[row, index], np.float32(0)
            else:
                run += np.float32(1)
                samples[row, index] = good if run <= longest else np.nan
        last[row, 0], last[row, 1] = good, run


@kernel
def drop_impulses(samples: Array, state: Array, step: float, longest: int) -> None:
    """In place, make NaN of up to `longest` samples in a row that jump far from the running mean.

    `samples` has shape (rows, N). `state` has shape (rows, 5): the mean, the mean deviation, the
    last sample, the run's length and the samples seen. `step` is the running means' least gain.
    """
    for row in range(len(samples)):
        mean, deviation, last = state[row, 0], state[row, 1], state[row, 2]
        run, seen = state[row, 3], state[row, 4]
        for index in range(samples.shape[1]):
            value, limit = float(samples[row, index]), _IMPULSE_DEVIATIONS * deviation
            is_wild = min(abs(value - mean), abs(value - last)) > limit and seen * step >= 0.25
            if is_wild and run < longest:
                samples[row, index], run = np.nan, run + 1
            elif abs(value) < _MAX_SAMPLE:
                run, seen, last = run * is_wild, seen + 1, value
                gain = step if seen * step > 1 else 1 / seen
                mean += gain * (value - mean)
                deviation += gain * (abs(value - mean) - deviation)
        state[row, 0], state[row, 1], state[row, 2] = mean, deviation, last
        state[row, 3], state[row, 4] = run, seen


@kernel
def normalise(samples: Array, levels: Array, slopes: Array, start: int, limit: float) -> Array:
    """(samples - offset) * exp(-log gain - j phase). Planar (axes, N) in, and (N, axes) out.

    `levels` are the log gain, the offset's two parts and the phase at sample `-start`, and `slopes`
    are their change in each sample. Beyond `limit` a value folds back, to zero at twice it.
    """
    out = np.empty((samples.shape[1], len(samples)), np.float32)
    flat, twice, gain = out.reshape(-1), np.float32(2 * limit), math.exp(-levels[0])
    step = complex(math.cos(slopes[3]), -math.sin(slopes[3]))
    for block in range(-(start % _STEADY_SAMPLES), len(out), _STEADY_SAMPLES):
        middle, end = start + block + _STEADY_SAMPLES / 2, min(block + _STEADY_SAMPLES, len(out))
        gain = math.exp(-levels[0] - slopes[0] * middle) if slopes[0] else gain
        offset = complex(levels[1] + slopes[1] * middle, levels[2] + slopes[2] * middle)
        if len(samples) == 1:
            for place in range(np.uint64(max(block, 0)), np.uint64(end)):
                flat[place] = (samples[0, place] - np.float32(offset.real)) * np.float32(gain)
            continue
        angle = levels[3] + slopes[3] * (start + block)
        rotation = complex(gain * math.cos(angle), -gain * math.sin(angle))
        for index in range(block, end):
            if index >= 0:
                value = (complex(samples[0, index], samples[1, index]) - offset) * rotation
                out[index, 0], out[index, 1] = value.real, value.imag
            rotation *= step
    for index in range(len(flat)):
        size = abs(flat[index])
        folded = math.copysign(max(twice - size, np.float32(0)), flat[index])
        flat[index] = folded if size + size > twice else flat[index]
    return out


@kernel
def _load_tile(values: Array, start: int, tile: Array) -> None:
    """Rows `start` on of `values`, transposed, with zero for what is missing."""
    count = min(tile.shape[1], len(values) - start)
    for channel in range(values.shape[1]):
        for index in range(np.uint64(count)):
            value = values[np.uint64(start) + index, channel]
            tile[channel, index] = value if value == value else np.float32(0)


@kernel
def _filter_tile(tile: Array, taps: Array, bias: float, out: Array) -> None:
    """out[t] = bias + the sum of taps[channel, k] * tile[channel, t + k]."""
    for index in range(_TILE):
        out[index] = bias
    for channel in range(len(taps)):
        for tap in range(0, taps.shape[1], TAPS_AT_A_TIME):
            row = tile[channel, tap:]
            a, b = taps[channel, tap], taps[channel, tap + 1]
            c, d = taps[channel, tap + 2], taps[channel, tap + 3]
            for t in range(len(out)):
                out[t] += a * row[t] + b * row[t + 1] + c * row[t + 2] + d * row[t + 3]


@kernel
def run_prefilter(
    values: Array, taps: Array, biases: Array, places: Array, weights: Array, out: Array
) -> None:
    """A linear filter plus products of its inputs.

    Args:
        values: Shape (N + span - 1, channels): each symbol period's samples, as real numbers.
        taps: Shape (axes, channels, span or more).
        biases: Shape (axes,).
        places: Shape (products, 3, 2): each factor's channel and lag. Channel `channels` is ones.
        weights: Shape (axes, products).
        out: Shape (N, axes).
    """
    tile = np.ones((values.shape[1] + 1, _TILE + taps.shape[2]), np.float32)
    sums = np.empty(_TILE, np.float32)
    for start in range(0, len(out), _TILE):
        _load_tile(values, start, tile)
        for axis in range(len(taps)):
            _filter_tile(tile, taps[axis], biases[axis], sums)
            for term in range(len(places)):
                a = tile[places[term, 0, 0], places[term, 0, 1] :]
                b = tile[places[term, 1, 0], places[term, 1, 1] :]
                c = tile[places[term, 2, 0], places[term, 2, 1] :]
                weight = weights[axis, term]
                for t in range(len(sums)):
                    sums[t] += weight * a[t] * b[t] * c[t]
            for index in range(np.uint64(min(_TILE, len(out) - start))):
                out[np.uint64(start) + index, axis] = sums[index]


@kernel
def run_network(values: Array, taps: Array, biases: Array, weights: Array, out: Array) -> None:
    """One hidden layer of filters, each followed by x + sqrt(x^2 + 1), beside a linear path.

    Args:
        values: Shape (N + span - 1, axes).
        taps: Shape (axes + units, axes, span or more): the linear path's, then the units'.
        biases: Shape (axes + units,).
        weights: Shape (axes, units).
        out: Shape (N, axes).
    """
    axes = len(weights)
    tile = np.zeros((axes, _TILE + taps.shape[2]), np.float32)
    sums, unit = np.empty((axes, _TILE), np.float32), np.empty(_TILE, np.float32)
    for start in range(0, len(out), _TILE):
        _load_tile(values, start, tile)
        for axis in range(axes):
            _filter_tile(tile, taps[axis], biases[axis], sums[axis])
        for number in range(axes, len(taps)):
            _filter_tile(tile, taps[number], biases[number], unit)
            for axis in range(axes):
                weight, row = weights[axis, number - axes], sums[axis]
                for t in range(len(unit)):
                    row[t] += weight * (unit[t] + np.sqrt(unit[t] * unit[t] + np.float32(1)))
        for axis in range(axes):
            for index in range(np.uint64(min(_TILE, len(out) - start))):
                out[np.uint64(start) + index, axis] = sums[axis, index]


def whole_taps(taps: Array) -> Array:
    """Float32, with the last axis padded for the filters."""
    padding = [(0, 0)] * (taps.ndim - 1) + [(0, -taps.shape[-1] % TAPS_AT_A_TIME)]
    return np.ascontiguousarray(np.pad(taps, padding), np.float32)


def as_columns(samples: Array, rows: int) -> Array:
    """A view of float32 or complex64 samples as real numbers, in so many rows."""
    return samples.view(np.float32).reshape(rows, samples.nbytes // 4 // max(rows, 1))
