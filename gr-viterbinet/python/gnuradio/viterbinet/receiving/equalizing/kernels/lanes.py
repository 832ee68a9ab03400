"""What the equalizer needs beside `trellis.simd`, on the same vectors of eight floats."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ....base.native import shuffle
from ....trellis.simd import WIDTH

_WORD = ir.IntType(32)


@intrinsic
def minus(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fsub(*arguments)

    return first(first, second), emit


@intrinsic
def times_j(_: Any, values: Any) -> Any:
    """Four complex numbers, each turned by a quarter of a cycle."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [lane - 1 if lane % 2 else WIDTH + lane + 1 for lane in range(WIDTH)]
        return shuffle(builder, arguments[0], builder.fneg(arguments[0]), lanes)

    return values(values), emit


@intrinsic
def where_less(_: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `left < right`, and `other` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return left(left, right, chosen, other), emit


@intrinsic
def permute(_: Any, values: Any, places: Any) -> Any:
    """`values[places]`, for places from 0 to 7, which are rounded down."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = source = arguments[0]
        indices = builder.fptosi(arguments[1], ir.VectorType(_WORD, WIDTH))
        if "+avx2" in context.codegen().magic_tuple()[2]:  # LLVM does not find it by itself.
            kind = ir.FunctionType(source.type, [source.type, indices.type])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.permps")
            return builder.call(function, [source, indices])
        for lane in map(_WORD, range(WIDTH)):
            value = builder.extract_element(source, builder.extract_element(indices, lane))
            result = builder.insert_element(result, value, lane)
        return result

    return values(values, places), emit
