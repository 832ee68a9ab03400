"""Sums, products and exponentials on the vectors of `simd`: what BCJR needs beside Viterbi."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..base import native
from .simd import WIDTH

_WORDS = ir.VectorType(ir.IntType(32), WIDTH)
_EXP_TERMS = 7  # Of the Taylor series. Within half an octave, they give float32's precision.


def _spread(builder: Any, value: Any, vector_type: Any) -> Any:
    empty = ir.Constant(vector_type, ir.Undefined)
    return native.shuffle(
        builder, builder.insert_element(empty, value, ir.IntType(32)(0)), empty, [0] * WIDTH
    )


def _lane_by_lane(operation: Any) -> Any:
    """An operation on two vectors, or on a vector and a float32."""

    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            left, right = arguments
            right = right if second == first else _spread(builder, right, left.type)
            return operation(builder, left, right)

        return first(first, second if second == first else types.float32), emit

    return apply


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


plus, times = _lane_by_lane(ir.IRBuilder.fadd), _lane_by_lane(ir.IRBuilder.fmul)
lesser = _lane_by_lane(native.lesser)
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
