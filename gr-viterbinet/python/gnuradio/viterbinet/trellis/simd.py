"""Eight floats at a time inside Numba kernels.

Numba does not vectorise an add-compare-select by itself. These operations emit plain LLVM vector
code, which becomes AVX2, SSE or NEON, whichever the machine has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 8
FORBIDDEN = 1e30  # Stands for an infinite cost, and still leaves sums finite.

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Floats(types.Type):
    def __init__(self) -> None:
        super().__init__(name="viterbinet.floats")


@register_model(_Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_FLOATS = _Floats()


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


@intrinsic
def add_costs(_: Any, metrics: Any, costs: Any) -> Any:
    """`metrics + costs`, where a cost that is not finite forbids its branch."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        high, low = (ir.Constant(_VECTOR, [limit] * WIDTH) for limit in (FORBIDDEN, -FORBIDDEN))
        costs = builder.select(builder.fcmp_ordered("<", arguments[1], high), arguments[1], high)
        costs = builder.select(builder.fcmp_ordered(">", costs, low), costs, low)
        return builder.fadd(arguments[0], costs)

    return _FLOATS(_FLOATS, _FLOATS), emit


@intrinsic
def select_pairs(_: Any, first: Any, second: Any) -> Any:
    """The lesser of each neighbouring pair in 16 floats, and a bit for each: set if the odd won."""
    result = types.Tuple((_FLOATS, types.uint8))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.VectorType(ir.IntType(32), WIDTH)
        even, odd = (
            builder.shuffle_vector(*arguments, ir.Constant(lanes, list(range(k, 2 * WIDTH, 2))))
            for k in (0, 1)
        )
        odd_won = builder.fcmp_ordered("<", odd, even)
        values = [builder.select(odd_won, odd, even), builder.bitcast(odd_won, ir.IntType(WIDTH))]
        return context.make_tuple(builder, result, values)

    return result(_FLOATS, _FLOATS), emit
