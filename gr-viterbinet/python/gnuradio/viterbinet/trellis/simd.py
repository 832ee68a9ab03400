"""Eight floats at a time inside Numba kernels.

Numba does not vectorise short loops by itself. These operations emit plain LLVM vector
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
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"viterbinet.floats{width}")


@register_model(_Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.width))


_FLOATS = _Floats(WIDTH)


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
