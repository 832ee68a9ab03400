"""The Viterbi algorithm's loops, compiled for each trellis whose order is a power of two.

They do what `survivors.advance` and `survivors.trace_back` do for any order, with the same
decisions. The arguments are described there.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir

from ..base.native import (
    BYTE,
    INT,
    Value,
    at,
    compile_functions,
    lesser,
    new_function,
    repeat,
    repeat_while,
    shuffle,
)
from .butterflies import Butterflies
from .survivors import RENORMALISE_STEPS

_FLOATS, _BYTES, _WORD = ir.FloatType().as_pointer(), BYTE.as_pointer(), ir.IntType(32)
# A table with rows of this many costs is not in the cache, and samples pick its rows at random.
_FETCHED_BRANCHES, _STEPS_AHEAD, _CACHE_LINE_FLOATS = range(32, 257), 16, 16


@cache
def compiled(order: int, states: int) -> tuple[Callable[..., int], Callable[..., int], int]:
    """`advance`, `trace_back`, and the bytes of `choices` for each step.

    advance(metrics, choices, filled, capacity, depth, table, rows, has_rows, count, out) returns
    the symbols written. Without `has_rows`, step t reads row t, and `rows` points at a zero.
    trace_back(metrics, choices, count, out). Arrays are given by address.
    """
    module, shape = ir.Module(), Butterflies(order, states)
    trace_back = _trace_back(module, shape)
    functions = compile_functions(module, _advance(module, shape, trace_back), trace_back)
    return functions[0], functions[1], shape.record_bytes


def _advance(module: Any, shape: Butterflies, trace_back: Any) -> Any:
    types = _FLOATS, _BYTES, INT, INT, INT, _FLOATS, _WORD.as_pointer(), INT, INT, _BYTES
    function, b = new_function(module, "advance", *types)
    metrics, choices, filled, capacity, depth, table, rows, has_rows, count, out = function.args
    spare, period = b.alloca(ir.FloatType(), shape.states), INT(RENORMALISE_STEPS)
    row_mask, record_bytes = b.neg(has_rows), INT(shape.record_bytes)

    def costs_at(step: Value) -> Value:
        listed = b.sext(b.load(at(b, rows, b.and_(step, row_mask))), INT)
        row = b.add(listed, b.and_(step, b.not_(row_mask)))
        return at(b, table, b.mul(row, INT(shape.branches)))

    def stretch(done: Value, filled: Value, written: Value) -> list[Value]:
        """Up to the next renormalisation, and the traceback if that is due."""
        steps = _minimum(b, b.sub(count, done), b.sub(period, b.urem(filled, period)))

        def step(index: Value, *held: Value) -> Any:
            now = b.add(done, index)
            if shape.branches in _FETCHED_BRANCHES:
                ahead = _minimum(b, b.add(now, INT(_STEPS_AHEAD)), b.sub(count, INT(1)))
                _prefetch(b, costs_at(ahead), shape.branches)
            record = at(b, choices, b.mul(b.add(filled, index), record_bytes))
            if shape.is_held:
                return shape.select(b, held, costs_at(now), record, INT(0))
            return _step_in_memory(b, shape, metrics, spare, costs_at(now), record)

        held = shape.load(b, metrics, shape.states) if shape.is_held else []
        shape.store(b, metrics, repeat(b, steps, step, *held))
        filled = b.add(filled, steps)
        with b.if_then(b.icmp_signed("==", b.urem(filled, period), INT(0))):
            _renormalise(b, shape, metrics)
        is_full = b.icmp_signed("==", filled, capacity)
        decided = b.select(is_full, b.sub(capacity, depth), INT(0))
        with b.if_then(is_full):
            b.call(trace_back, [metrics, choices, capacity, at(b, out, written)])
            kept = at(b, choices, b.mul(decided, record_bytes))
            _copy(b, choices, kept, b.mul(depth, record_bytes), RENORMALISE_STEPS)
        return [b.add(done, steps), b.sub(filled, decided), b.add(written, decided)]

    start = [INT(0), filled, INT(0)]
    b.ret(repeat_while(b, lambda done, *_: b.icmp_signed("<", done, count), stretch, start)[2])
    return function


def _step_in_memory(
    b: Any, shape: Butterflies, metrics: Value, spare: Value, costs: Value, record: Value
) -> list[Value]:
    branches = shape.group * shape.order

    def group(index: Value) -> list[Value]:
        first = b.mul(index, INT(branches))
        left = at(b, metrics, b.and_(first, INT(shape.states - 1)))
        old = shape.load(b, left, min(branches, shape.states))
        new = shape.select(b, old, at(b, costs, first), record, index)
        shape.store(b, at(b, spare, b.mul(index, INT(shape.group))), new)
        return []

    repeat(b, shape.states // shape.group, group)
    _copy(b, b.bitcast(metrics, _BYTES), b.bitcast(spare, _BYTES), INT(4 * shape.states), 64)
    return []


def _renormalise(b: Any, shape: Butterflies, metrics: Value) -> None:
    lanes = shape.metric_lanes

    def vector(index: Value) -> Value:
        return shape.load(b, at(b, metrics, b.mul(index, INT(lanes))), lanes)[0]

    def lower(index: Value) -> list[Value]:
        shape.store(b, at(b, metrics, b.mul(index, INT(lanes))), [b.fsub(vector(index), least)])
        return []

    count = shape.states // lanes
    (least,) = repeat(b, count, lambda k, least: [lesser(b, vector(k), least)], vector(INT(0)))
    for bit in range(lanes.bit_length() - 1):
        swapped = shuffle(b, least, least, [lane ^ 1 << bit for lane in range(lanes)])
        least = lesser(b, swapped, least)
    repeat(b, count, lower)


def _trace_back(module: Any, shape: Butterflies) -> Any:
    function, b = new_function(module, "trace_back", _FLOATS, _BYTES, INT, _BYTES)
    metrics, choices, count, out = function.args

    def better(state: Value, best: Value) -> list[Value]:
        values = (b.load(at(b, metrics, one)) for one in (state, best))
        return [b.select(b.fcmp_ordered("<", *values), state, best)]

    def back(index: Value, path: Value) -> list[Value]:
        """The low bits of `path` are the state. Masking them would lengthen the wait for it."""
        step = b.sub(b.sub(count, INT(1)), index)
        record = at(b, choices, b.mul(step, INT(shape.record_bytes)))
        for start, bits in reversed(list(zip(shape.round_starts, shape.round_bits, strict=True))):
            word = _word_with_bit(b, at(b, record, start), bits, path)
            odd_won = b.and_(b.lshr(word, b.and_(path, INT(63))), INT(1))
            path = b.or_(b.shl(path, INT(1)), odd_won)  # In the end, the branch.
        symbol = b.and_(b.lshr(path, INT(shape.states.bit_length() - 1)), INT(shape.order - 1))
        b.store(b.trunc(symbol, BYTE), at(b, out, step))
        return [path]

    b.ret(repeat(b, count, back, *repeat(b, shape.states, better, INT(0)))[0])
    return function


def _word_with_bit(b: Any, record: Value, bits: int, place: Value) -> Value:
    """64 bits, of which bit `place` % 64 is the record's bit `place` % `bits`."""
    if bits > 64:
        index = b.lshr(b.and_(place, INT(bits - 1)), INT(6))
        return b.load(at(b, b.bitcast(record, INT.as_pointer()), index), align=1)
    word = b.zext(b.load(at(b, record, 0, ir.IntType(max(bits, 8))), align=1), INT)
    repeated = sum(1 << shift for shift in range(0, 64, bits))
    return b.mul(word, INT(repeated if bits > 1 else -1))


def _minimum(b: Any, first: Value, second: Value) -> Value:
    return b.select(b.icmp_signed("<", first, second), first, second)


def _copy(b: Any, target: Value, source: Value, size: Value, unit: int) -> None:
    """`size` bytes: a multiple of `unit`, with no overlap."""
    piece = ir.VectorType(BYTE, unit)

    def move(index: Value) -> list[Value]:
        places = [at(b, one, b.mul(index, INT(unit)), piece) for one in (source, target)]
        b.store(b.load(places[0], align=1), places[1], align=1)
        return []

    repeat(b, b.udiv(size, INT(unit)), move)


def _prefetch(b: Any, floats: Value, count: int) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, _WORD, _WORD, _WORD])
    function = b.module.declare_intrinsic("llvm.prefetch", [_BYTES], kind)
    for offset in range(0, count + 1, _CACHE_LINE_FLOATS):
        # To read, to keep, as data.
        b.call(function, [at(b, floats, offset, BYTE), _WORD(0), _WORD(3), _WORD(1)])
