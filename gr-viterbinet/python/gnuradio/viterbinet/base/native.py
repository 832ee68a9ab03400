"""Machine code straight from LLVM IR, for a loop that is unrolled for each shape of its data.

Numba takes a second to compile such a loop, and this takes a few hundredths, so nothing is cached.
No optimiser runs: the code is as good as the IR.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

Value = Any  # An `llvmlite.ir` value.

INT, BYTE = ir.IntType(64), ir.IntType(8)

_engines: list[Any] = []  # They own the code.


def new_function(module: Any, name: str, *arguments: Any) -> tuple[Any, Any]:
    """A function that returns an `INT`, and a builder at its start."""
    function = ir.Function(module, ir.FunctionType(INT, arguments), name)
    return function, ir.IRBuilder(function.append_basic_block())


def at(builder: Any, pointer: Value, index: Value | int, kind: Any = None) -> Value:
    """The address of `pointer[index]`, as a pointer to `kind` if that is given."""
    address = builder.gep(pointer, [INT(index) if isinstance(index, int) else index])
    return builder.bitcast(address, kind.as_pointer()) if kind else address


def shuffle(builder: Any, first: Value, second: Value, lanes: Sequence[int]) -> Value:
    """These lanes of two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def lesser(builder: Any, first: Value, second: Value) -> Value:
    """The second, if the first is NaN."""
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def repeat_while(
    builder: Any,
    condition: Callable[..., Value],
    body: Callable[..., Sequence[Value]],
    values: Sequence[Value],
) -> list[Value]:
    """`while condition(*values): values = body(*values)`. Returns the last values."""
    before, head, inside, after = builder.block, *(builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    carried = [builder.phi(value.type) for value in values]
    builder.cbranch(condition(*carried), inside, after)
    builder.position_at_end(inside)
    for phi, first, following in zip(carried, values, body(*carried), strict=True):
        phi.add_incoming(first, before)
        phi.add_incoming(following, builder.block)
    builder.branch(head)
    builder.position_at_end(after)
    return carried


def repeat(
    builder: Any, count: Value | int, body: Callable[..., Sequence[Value]], *values: Value
) -> list[Value]:
    """`for index in range(count): values = body(index, *values)`. Returns the last values."""
    end = INT(count) if isinstance(count, int) else count
    return repeat_while(
        builder,
        lambda index, *_: builder.icmp_signed("<", index, end),
        lambda index, *carried: [builder.add(index, INT(1)), *body(index, *carried)],
        [INT(0), *values],
    )[1:]


def compile_functions(module: Any, *functions: Any) -> list[Callable[..., int]]:
    """For this processor. Each takes addresses and integers, and releases the GIL."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system.
        features = ""
    module.triple = binding.get_process_triple()
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=features, jit=True
    )
    parsed = binding.parse_assembly(str(module), context=binding.create_context())
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    _engines.append(engine)
    return [
        ctypes.CFUNCTYPE(ctypes.c_int64, *map(_c_type, function.args))(
            engine.get_function_address(function.name)
        )
        for function in functions
    ]


def _c_type(argument: Value) -> Any:
    return ctypes.c_int64 if argument.type == INT else ctypes.c_void_p
