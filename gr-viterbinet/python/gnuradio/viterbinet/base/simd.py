"""Eight numbers at a time inside Numba kernels.

Numba does not vectorise short loops by itself. These operations emit plain LLVM vector code, which
becomes AVX2, SSE or NEON, whichever the machine has. A vector holds float32 or int32. It takes the
arithmetic operators lane by lane, and integers take the bitwise ones too. A number on either side
stands for eight of itself, and integers that meet floats become floats.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from . import native

WIDTH = 8
FORBIDDEN = 1e30  # Stands for an infinite cost, and still leaves sums finite.
_EXP_TERMS = 7  # Of the Taylor series. Within half an octave, they give float32's precision.


class _Vector(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(name=f"viterbinet.{item}x{WIDTH}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        lane = manager.lookup(kind.item).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, WIDTH))


_FLOATS, _INTEGERS = _Vector(types.float32), _Vector(types.int32)
_FLOAT_LANES, _INTEGER_LANES = (
    ir.VectorType(one, WIDTH) for one in (ir.FloatType(), ir.IntType(32))
)


def _common(*kinds: Any) -> _Vector:
    has_floats = any(kind == _FLOATS or isinstance(kind, types.Float) for kind in kinds)
    return _INTEGERS if _INTEGERS in kinds and not has_floats else _FLOATS


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values as vectors of their common type."""
    vectors, wanted = [], _common(*kinds)
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    for value, kind in zip(values, kinds, strict=True):
        if not isinstance(kind, _Vector):
            number = context.cast(builder, value, kind, wanted.item)
            first = builder.insert_element(empty, number, ir.IntType(32)(0))
            value = native.shuffle(builder, first, empty, [0] * WIDTH)
        elif kind != wanted:
            value = builder.sitofp(value, _FLOAT_LANES)
        vectors.append(value)
    return vectors


def _on_vectors(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's form of a code generator, from one that takes a builder and vectors."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return operation(builder, *_vectors(context, builder, signature.args, arguments))

    return emit


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # Loops over vectors are short. Unrolling them, as LLVM otherwise would, only slows them.
    builder.function.attributes.add("optsize")
    kind, place = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    if isinstance(place, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, arguments[1]), place, strict=True)
        indices = [context.cast(builder, value, one, types.intp) for value, one in parts]
        first = cgutils.get_item_pointer(context, builder, kind, array, indices)
    else:
        first = builder.gep(array.data, [context.cast(builder, arguments[1], place, types.intp)])
    return builder.bitcast(first, context.get_value_type(_Vector(kind.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    """Eight items of a contiguous array, unchecked. `place` is an index or a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Vector(array.dtype)(array, place), emit


@intrinsic
def store(_: Any, array: Any, place: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, place, _Vector(array.dtype)), emit


def _define_operator(symbols: tuple[Any, ...], on_floats: str, on_integers: str) -> None:
    def apply(builder: Any, first: Any, second: Any) -> Any:
        if first.type == _INTEGER_LANES:
            return getattr(builder, on_integers)(first, second)
        return getattr(builder, on_floats)(first, second, flags=["contract"])

    def result_type(first: Any, second: Any) -> Any:
        has_vector = isinstance(first, _Vector) or isinstance(second, _Vector)
        return _common(first, second) if has_vector else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: result_type)
        for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(symbol, *kinds)(_on_vectors(apply))


_define_operator((operator.add, operator.iadd), "fadd", "add")
_define_operator((operator.sub, operator.isub), "fsub", "sub")
_define_operator((operator.mul, operator.imul), "fmul", "mul")
_define_operator((operator.truediv,), "fdiv", "")
_define_operator((operator.and_,), "", "and_")
_define_operator((operator.lshift,), "", "shl")
_define_operator((operator.rshift,), "", "ashr")


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Eight floats of one value."""
    return _FLOATS(value), _on_vectors(lambda _, vector: vector)


@intrinsic
def lanes(_: Any) -> Any:
    """The integers from 0 to 7."""
    return _INTEGERS(), lambda *_: ir.Constant(_INTEGER_LANES, list(range(WIDTH)))


@intrinsic
def lesser(_: Any, first: Any, second: Any) -> Any:
    """The smaller float in each lane, or the second where the first is NaN."""
    return _FLOATS(first, second), _on_vectors(native.lesser)


@intrinsic
def where_less(_: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `left < right`, and `other` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compared = _vectors(context, builder, signature.args[:2], arguments[:2])
        compare = builder.fcmp_ordered if _common(left, right) == _FLOATS else builder.icmp_signed
        choices = _vectors(context, builder, signature.args[2:], arguments[2:])
        return builder.select(compare("<", *compared), *choices)

    return _common(chosen, other)(left, right, chosen, other), emit


@intrinsic
def permute(_: Any, values: Any, places: Any) -> Any:
    """In each lane, the lane of `values` that the lowest three bits of its place name."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = source = arguments[0]
        if "+avx2" in context.codegen().magic_tuple()[2].split(","):  # LLVM would not find this.
            name = "llvm.x86.avx2." + ("permps" if values == _FLOATS else "permd")
            kind = ir.FunctionType(source.type, [source.type, _INTEGER_LANES])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, name), arguments
            )
        wanted = builder.and_(arguments[1], ir.Constant(_INTEGER_LANES, [WIDTH - 1] * WIDTH))
        for lane in map(ir.IntType(32), range(WIDTH)):
            value = builder.extract_element(source, builder.extract_element(wanted, lane))
            result = builder.insert_element(result, value, lane)
        return result

    return values(values, _INTEGERS), emit


@intrinsic
def square_root(_: Any, values: Any) -> Any:
    def apply(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_FLOAT_LANES, [_FLOAT_LANES])
        root = cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v8f32")
        return builder.call(root, [vector])

    return _FLOATS(values), _on_vectors(apply)


def _across_lanes(operation: Any) -> Any:
    def apply(builder: Any, result: Any) -> Any:
        for distance in (4, 2, 1):
            others = native.shuffle(builder, result, result, [k ^ distance for k in range(WIDTH)])
            result = operation(builder, result, others)
        return builder.extract_element(result, ir.IntType(32)(0))

    @intrinsic
    def reduce(_: Any, values: Any) -> Any:
        return types.float32(values), _on_vectors(apply)

    return reduce


total_of, least_of = _across_lanes(ir.IRBuilder.fadd), _across_lanes(native.lesser)


def _two_shuffles(first_lanes: range | list[int], second_lanes: range | list[int]) -> Any:
    @intrinsic
    def shuffles(_: Any, low: Any, high: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            one, other = arguments
            both = [native.shuffle(builder, one, other, k) for k in (first_lanes, second_lanes)]
            return context.make_tuple(builder, signature.return_type, both)

        return types.UniTuple(low, 2)(low, high), emit

    return shuffles


# Of two vectors laid end to end, the even lanes and the odd ones; and the inverse of that.
deinterleave = _two_shuffles(range(0, 2 * WIDTH, 2), range(1, 2 * WIDTH, 2))
interleave = _two_shuffles([0, 8, 1, 9, 2, 10, 3, 11], [4, 12, 5, 13, 6, 14, 7, 15])


@intrinsic
def exp_minus(_: Any, values: Any) -> Any:
    """exp(-values), for values from 0 to 80."""

    def apply(builder: Any, vector: Any) -> Any:
        def constant(value: float) -> Any:
            return ir.Constant(_FLOAT_LANES, [value] * WIDTH)

        octaves = builder.fmul(vector, constant(1 / math.log(2)))
        whole = builder.fptosi(builder.fadd(octaves, constant(0.5)), _INTEGER_LANES)
        rest, series = builder.fsub(builder.sitofp(whole, _FLOAT_LANES), octaves), constant(0.0)
        for power in reversed(range(_EXP_TERMS)):
            term = constant(math.log(2) ** power / math.factorial(power))
            series = builder.fadd(
                builder.fmul(series, rest, flags=["contract"]), term, flags=["contract"]
            )
        exponents = builder.shl(whole, ir.Constant(_INTEGER_LANES, [23] * WIDTH))
        scaled = builder.sub(builder.bitcast(series, _INTEGER_LANES), exponents)
        return builder.bitcast(scaled, _FLOAT_LANES)

    return _FLOATS(values), _on_vectors(apply)
