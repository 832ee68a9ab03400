"""One add-compare-select step as LLVM vector code, for a trellis whose order is a power of two.

The branches into a state are neighbours, so log2(order) rounds of pairwise minima leave the
survivors. Each comparison is recorded as a bit: set where the odd one won.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from llvmlite import ir

from ..base.native import INT, Value, at, lesser, shuffle
from ..base.simd import FORBIDDEN

Vectors = Sequence[Value]  # Laid end to end.

# With more branches, a step is a loop over groups of states, with the metrics in memory. Unrolling
# them all would take longer to compile, and gain nothing.
_MOST_UNROLLED = 512
_GROUP_BRANCHES = 64  # At least, in a group. More only take longer to compile.


class Butterflies:
    def __init__(self, order: int, states: int) -> None:
        self.order, self.states, self.branches = order, states, order * states
        self.is_held = self.branches <= _MOST_UNROLLED or states <= 16
        self.group = states if self.is_held else max(_GROUP_BRANCHES // order, 16)
        # In a small trellis each step waits for the last, and a wide shuffle is slow to answer.
        self._lanes = 4 if self.branches <= 16 else 16
        self.metric_lanes = min(self._lanes, states)
        self.round_bits = [self.branches >> done for done in range(1, order.bit_length())]
        sizes = [max(bits // 8, 1) for bits in self.round_bits]
        *self.round_starts, self.record_bytes = accumulate(sizes, initial=0)

    def load(self, builder: Any, floats: Value, count: int, lanes: int = 0) -> list[Value]:
        kind = ir.VectorType(ir.FloatType(), min(lanes or self._lanes, count))
        places = range(0, count, kind.count)
        return [builder.load(at(builder, floats, place, kind), align=4) for place in places]

    def store(self, builder: Any, floats: Value, vectors: Vectors) -> None:
        for index, vector in enumerate(vectors):
            builder.store(vector, at(builder, floats, index * vector.type.count, vector.type), 4)

    def select(
        self, builder: Any, metrics: Vectors, costs: Value, record: Value, group: Value
    ) -> Vectors:
        """The new metrics of one group of states.

        `metrics` are those that its branches leave, `costs` points at its first branch's cost,
        and `record` at the step's bits.
        """
        count = self.group * self.order
        loaded = self.load(builder, costs, count, max(self._lanes, 8))  # No step waits for these.
        limited = [_limited(builder, vector) for vector in loaded]
        even, odd = (self._every_other(builder, limited, first, count) for first in (0, 1))
        if self.states > 1:  # One state's metric changes no decision.
            even, odd = (
                list(map(builder.fadd, self._every_other(builder, metrics, first, count), side))
                for first, side in enumerate((even, odd))
            )
        for start in self.round_starts:
            count //= 2
            odd_won = [builder.fcmp_ordered("<", *pair) for pair in zip(odd, even, strict=True)]
            best = list(map(builder.select, odd_won, odd, even))
            place = builder.add(INT(start), builder.mul(group, INT(count // 8)))
            _store_bits(builder, at(builder, record, place), odd_won)
            if count > self.group:
                even, odd = (self._every_other(builder, best, first, count) for first in (0, 1))
        return best

    def _every_other(self, builder: Any, vectors: Vectors, first: int, count: int) -> list[Value]:
        """Lanes `first`, `first` + 2, ... below `count`. The vectors repeat if they are fewer."""
        width, lanes = vectors[0].type.count, min(self._lanes, count // 2)
        picked = []
        for start in range(first, count, 2 * lanes):
            places = [place % (width * len(vectors)) for place in range(start, count, 2)[:lanes]]
            low, high = min(places) // width, max(places) // width
            within = [place - low * width for place in places]
            picked.append(shuffle(builder, vectors[low], vectors[high], within))
        return picked


def _limited(builder: Any, costs: Value) -> Value:
    """A cost that is not finite forbids its branch."""
    high, low = (ir.Constant(costs.type, [x] * costs.type.count) for x in (FORBIDDEN, -FORBIDDEN))
    costs = lesser(builder, costs, high)
    return builder.select(builder.fcmp_ordered(">", costs, low), costs, low)


def _store_bits(builder: Any, address: Value, masks: Vectors) -> None:
    while masks[0].type.count < 8 and len(masks) > 1:
        lanes = range(2 * masks[0].type.count)
        masks = [shuffle(builder, masks[k], masks[k + 1], lanes) for k in range(0, len(masks), 2)]
    for index, mask in enumerate(masks):
        count = mask.type.count
        word = ir.IntType(max(count, 8))
        bits = builder.zext(builder.bitcast(mask, ir.IntType(count)), word)
        builder.store(bits, at(builder, address, index * count // 8, word), align=1)
