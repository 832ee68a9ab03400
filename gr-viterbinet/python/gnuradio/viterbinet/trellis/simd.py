"""Eight floats at a time inside Numba kernels.

Numba does not vectorise an add-compare-select by itself. These operations emit plain LLVM vector
code, which becomes AVX2, SSE or NEON, whichever the machine has.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
FORBIDDEN = 1e30  # Stands for an infinite cost, and still leaves sums finite.

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Floats(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"viterbinet.floats{width}")


@register_model(_Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.width))


_FLOATS, _HALVES = _Floats(WIDTH), types.UniTuple(_Floats(WIDTH // 2), 2)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset : offset + 8]` of a contiguous float32 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _FLOATS(array, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start bringing the cache line that holds `array.flat[offset]` from memory."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(_address(context, builder, signature, arguments), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])  # To read, to keep, as data.

    return types.void(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _FLOATS), emit


@intrinsic
def scaled_distance(_: Any, value: Any, means: Any, scales: Any) -> Any:
    """`(value - means) * scales`, for one float32 value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(WIDTH):
            values = builder.insert_element(values, arguments[0], ir.IntType(32)(lane))
        return builder.fmul(builder.fsub(values, arguments[1]), arguments[2])

    return _FLOATS(types.float32, _FLOATS, _FLOATS), emit


@intrinsic
def sum_of_squares(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*(builder.fmul(values, values) for values in arguments))

    return _FLOATS(_FLOATS, _FLOATS), emit


def _limited(builder: Any, costs: Any) -> Any:
    high, low = (ir.Constant(_VECTOR, [limit] * WIDTH) for limit in (FORBIDDEN, -FORBIDDEN))
    costs = builder.select(builder.fcmp_ordered("<", costs, high), costs, high)
    return builder.select(builder.fcmp_ordered(">", costs, low), costs, low)


def _pick(builder: Any, vectors: Sequence[Any], lanes: range) -> Any:
    """These lanes of one vector, or of two laid end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(vectors[0], vectors[-1], mask)


@intrinsic
def add_costs(_: Any, metrics: Any, costs: Any) -> Any:
    """`metrics + costs`, where a cost that is not finite forbids its branch."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], _limited(builder, arguments[1]))

    return _FLOATS(_FLOATS, _FLOATS), emit


@intrinsic
def select_pairs(_: Any, first: Any, second: Any) -> Any:
    """The lesser of each neighbouring pair in 16 floats, and a bit for each: set if the odd won."""
    result = types.Tuple((_FLOATS, types.uint8))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        even, odd = (_pick(builder, arguments, range(k, 2 * WIDTH, 2)) for k in (0, 1))
        odd_won = builder.fcmp_ordered("<", odd, even)
        values = [builder.select(odd_won, odd, even), builder.bitcast(odd_won, ir.IntType(WIDTH))]
        return context.make_tuple(builder, result, values)

    return result(_FLOATS, _FLOATS), emit


@intrinsic
def halves(_: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [_pick(builder, arguments, range(k, k + 4)) for k in (0, 4)]
        return context.make_tuple(builder, _HALVES, parts)

    return _HALVES(_FLOATS), emit


@intrinsic
def whole(_: Any, both: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pick(builder, cgutils.unpack_tuple(builder, arguments[0]), range(WIDTH))

    return _FLOATS(_HALVES), emit


@intrinsic
def step_halves(_: Any, metrics: Any, first: Any, second: Any) -> Any:
    """`select_pairs` of eight metrics plus `first`, and plus `second`, with the metrics in halves.

    Each step waits for the one before, and a shuffle across a whole vector is slow to answer.
    """
    result = types.Tuple((_HALVES, types.uint8))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held, pairs = cgutils.unpack_tuple(builder, arguments[0]), [range(k, 8, 2) for k in (0, 1)]
        best, odd_won = [], []
        for costs in (_limited(builder, one) for one in arguments[1:]):
            even, odd = (
                builder.fadd(_pick(builder, held, lanes), _pick(builder, [costs], lanes))
                for lanes in pairs
            )
            odd_won.append(builder.fcmp_ordered("<", odd, even))
            best.append(builder.select(odd_won[-1], odd, even))
        bits = builder.bitcast(_pick(builder, odd_won, range(WIDTH)), ir.IntType(WIDTH))
        both = context.make_tuple(builder, _HALVES, best)
        return context.make_tuple(builder, result, [both, bits])

    return result(_HALVES, _FLOATS, _FLOATS), emit
