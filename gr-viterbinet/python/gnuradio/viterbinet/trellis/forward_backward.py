"""The kernels of the BCJR algorithm: one for any trellis, and one that works on vectors.

Both take a row of branches for each step, and the priors of each step's newest symbol, of shape
(N, order). They write each branch's probability, and return minus the log-likelihood.
"""

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from ..base.simd import (
    WIDTH,
    deinterleave,
    exp_minus,
    interleave,
    least_of,
    lesser,
    load,
    spread,
    store,
    total_of,
)

# No branch is less likely than exp(-this) beside the best, so some path always survives.
_MAX_COST_GAP = 80.0
# The same in the vector kernel, and its least state probability. With a prior, the product of
# three such must stay within float32, whose smallest values are slow.
_MAX_VECTOR_GAP, _FLOOR = 23.0, 1e-10


@kernel
def relative_costs(costs: Array, out: Array) -> float:
    """Write each row's least cost minus its costs, and return the sum of the least costs."""
    total = 0.0
    for step in range(len(costs)):
        least = np.float32(np.inf)
        for cost in costs[step]:
            least = cost if cost < least else least
        total += least if np.isfinite(least) else 0.0
        for branch in range(costs.shape[1]):
            gap = costs[step, branch] - least
            out[step, branch] = -gap if gap < _MAX_COST_GAP else -_MAX_COST_GAP
    return total


@kernel
def smooth_any(weights: Array, priors: Array, start: Array, count: int) -> float:
    """In place, on branch likelihoods. `start` becomes the state probabilities after `count`."""
    steps, states, order = len(weights), len(start), priors.shape[1]
    forward, paths = np.empty((steps + 1, states)), np.empty(order * states)
    backward, cost, product = np.empty(states), 0.0, 1.0
    for state in range(states):
        forward[0, state], backward[state] = start[state], 1
    for step in range(steps):
        total = 0.0
        for newest in range(order):
            for state in range(states):
                branch = newest * states + state
                paths[branch] = forward[step, state] * weights[step, branch] * priors[step, newest]
                total += paths[branch]
        for state in range(states):
            arriving = 0.0
            for oldest in range(order):
                arriving += paths[state * order + oldest]
            forward[step + 1, state] = arriving / total
        product *= total
        if product < 1e-200:
            cost, product = cost - np.log(product), 1.0
    for state in range(states):
        start[state] = forward[count, state]

    for step in range(steps - 1, -1, -1):
        for state in range(states):
            for oldest in range(order):
                branch = state * order + oldest
                paths[branch] = backward[state] * weights[step, branch]
        total = joint = 0.0
        for state in range(states):
            leaving = 0.0
            for newest in range(order):
                leaving += paths[newest * states + state] * priors[step, newest]
            backward[state] = leaving
            total, joint = total + leaving, joint + leaving * forward[step, state]
        for state in range(states):
            backward[state] = backward[state] / total + 1e-200
        for newest in range(order):
            scale = priors[step, newest] / joint
            for state in range(states):
                branch = newest * states + state
                weights[step, branch] = paths[branch] * forward[step, state] * scale
    return cost - np.log(product)


@kernel
def smooth_vectors(costs: Array, priors: Array, out: Array) -> float:
    """For an order that is a power of two, and eight states or more. The ends are unknown."""
    (steps, branches), order = costs.shape, priors.shape[1]
    states, floor = branches // order, np.float32(_FLOOR)
    forward, paths = np.empty((steps + 1, states), np.float32), np.empty(branches, np.float32)
    backward, cost, product = np.empty(states, np.float32), 0.0, 1.0
    for state in range(states):
        forward[0, state] = backward[state] = 1 / states
    for step in range(steps):
        row, now = step * branches, step * states
        lows = lesser(load(costs, row), np.float32(1e30))
        for branch in range(WIDTH, branches, WIDTH):
            lows = lesser(load(costs, row + branch), lows)
        least = max(least_of(lows), np.float32(-1e30))
        cost += least if abs(least) < 1e29 else 0.0
        sums = zeros = spread(0)
        for newest in range(order):
            for state in range(0, states, WIDTH):
                branch = newest * states + state
                gaps = lesser(load(costs, row + branch) - least, np.float32(_MAX_VECTOR_GAP))
                gaps = 0 - lesser(0 - gaps, zeros)
                weights = exp_minus(gaps) * priors[step, newest]
                store(out, row + branch, weights)
                weights = weights * load(forward, now + state)
                store(paths, branch, weights)
                sums = sums + weights
        total, left = total_of(sums), branches
        while left > states:  # The branches into a state are neighbours.
            left //= 2
            for pair in range(0, left, WIDTH):
                even, odd = deinterleave(load(paths, 2 * pair), load(paths, 2 * pair + WIDTH))
                store(paths, pair, even + odd)
        scale = np.float32(1) / total
        for state in range(0, states, WIDTH):
            store(forward, now + states + state, load(paths, state) * scale + floor)
        product *= total
        if product < 1e-200:
            cost, product = cost - np.log(product), 1.0

    for step in range(steps - 1, -1, -1):
        row, now, size, source = step * branches, step * states, states, backward
        while size < branches:  # Give each branch the value of the state that it enters.
            for first in range(size - WIDTH, -1, -WIDTH):
                low, high = interleave(load(source, first), load(source, first))
                store(paths, 2 * first, low)
                store(paths, 2 * first + WIDTH, high)
            size, source = 2 * size, paths
        sums = joints = zeros = spread(0)
        for state in range(0, states, WIDTH):
            leaving, before = zeros, load(forward, now + state)
            for branch in range(state, branches, states):
                weights = load(paths, branch) * load(out, row + branch)
                store(out, row + branch, weights * before)
                leaving = leaving + weights
            store(backward, state, leaving)
            sums, joints = sums + leaving, joints + leaving * before
        scale = np.float32(1) / total_of(sums)
        for state in range(0, states, WIDTH):
            store(backward, state, load(backward, state) * scale + floor)
        scale = np.float32(1) / total_of(joints)
        for branch in range(row, row + branches, WIDTH):
            store(out, branch, load(out, branch) * scale)
    return cost - np.log(product)


@kernel
def sum_groups(values: Array, groups: int) -> Array:
    """Shape (N, groups): the sums of equal runs of each row."""
    size = values.shape[1] // groups
    sums = np.empty((len(values), groups), np.float32)
    for row in range(len(values)):
        for group in range(groups):
            first, total = (row * groups + group) * size, np.float32(0)
            if size % WIDTH:
                for member in range(group * size, (group + 1) * size):
                    total += values[row, member]
            else:
                lanes = load(values, first)
                for member in range(first + WIDTH, first + size, WIDTH):
                    lanes = lanes + load(values, member)
                total = total_of(lanes)
            sums[row, group] = total
    return sums
