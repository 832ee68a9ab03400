"""Eight floats at a time inside Numba kernels.

Numba does not vectorise short loops by itself. These operations emit plain LLVM vector
code, which becomes AVX2, SSE or NEON, whichever the machine has. Vectors take `+`, `-`, `*` and
`/`, lane by lane, and a number on either side stands for eight of itself.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from . import native

WIDTH = 8
FORBIDDEN = 1e30  # Stands for an infinite cost, and still leaves sums finite.

_VECTOR, _WORDS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_EXP_TERMS = 7  # Of the Taylor series. Within half an octave, they give float32's precision.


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


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each number spread over the lanes."""
    vectors, empty = [], ir.Constant(_VECTOR, ir.Undefined)
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind != _FLOATS:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(empty, number, ir.IntType(32)(0))
            value = native.shuffle(builder, first, empty, [0] * WIDTH)
        vectors.append(value)
    return vectors


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _as_vectors(context, builder, signature, arguments)
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    def result_type(first: Any, second: Any) -> Any:
        return _FLOATS if _FLOATS in (first, second) else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: result_type)
        for kinds in ((_Floats, _Floats), (_Floats, types.Number), (types.Number, _Floats)):
            lower_builtin(symbol, *kinds)(emit)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Eight of one number."""
    return _FLOATS(value), lambda *call: _as_vectors(*call)[0]


@intrinsic
def lesser(_: Any, first: Any, second: Any) -> Any:
    """The smaller in each lane, or the second where the first is NaN."""
    return _FLOATS(first, second), lambda *call: native.lesser(call[1], *_as_vectors(*call))


@intrinsic
def where_less(_: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `left < right`, and `other` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _as_vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", *vectors[:2]), *vectors[2:])

    return _FLOATS(left, right, chosen, other), emit


def _across_lanes(operation: Any) -> Any:
    @intrinsic
    def reduce(_: Any, values: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (result,) = arguments
            for distance in (4, 2, 1):
                others = native.shuffle(
                    builder, result, result, [k ^ distance for k in range(WIDTH)]
                )
                result = operation(builder, result, others)
            return builder.extract_element(result, ir.IntType(32)(0))

        return types.float32(values), emit

    return reduce


total_of, least_of = _across_lanes(ir.IRBuilder.fadd), _across_lanes(native.lesser)


@intrinsic
def sum_pairs(_: Any, first: Any, second: Any) -> Any:
    """The sum of each neighbouring pair in 16 floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, high = arguments
        even, odd = (native.shuffle(builder, low, high, range(k, 2 * WIDTH, 2)) for k in (0, 1))
        return builder.fadd(even, odd)

    return first(first, second), emit


@intrinsic
def repeat_each(_: Any, values: Any) -> Any:
    """Each of eight floats twice in a row, as two vectors."""
    result = types.UniTuple(values, 2)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [[(first + k) // 2 for k in range(WIDTH)] for first in (0, WIDTH)]
        both = [native.shuffle(builder, arguments[0], arguments[0], one) for one in lanes]
        return context.make_tuple(builder, result, both)

    return result(values), emit


@intrinsic
def exp_minus(_: Any, values: Any) -> Any:
    """exp(-values), for values from 0 to 80."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def constant(value: float) -> Any:
            return ir.Constant(floats, [value] * WIDTH)

        floats = arguments[0].type
        octaves = builder.fmul(arguments[0], constant(1 / math.log(2)))
        whole = builder.fptosi(builder.fadd(octaves, constant(0.5)), _WORDS)
        rest, series = builder.fsub(builder.sitofp(whole, floats), octaves), constant(0.0)
        for power in reversed(range(_EXP_TERMS)):
            term = constant(math.log(2) ** power / math.factorial(power))
            series = builder.fadd(
                builder.fmul(series, rest, flags=["contract"]), term, flags=["contract"]
            )
        exponents = builder.shl(whole, ir.Constant(_WORDS, [23] * WIDTH))
        return builder.bitcast(builder.sub(builder.bitcast(series, _WORDS), exponents), floats)

    return values(values), emit
