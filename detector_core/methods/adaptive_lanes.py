"""Eight single-precision numbers that compiled code treats as one SIMD register.

Numba vectorises long loops but not short ones, and the adaptive bank does the same small piece of
arithmetic for each of its eight members. Inside a kernel, lanes add, subtract, multiply and divide
with one another and with plain numbers. LLVM splits them up on processors with narrower registers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INDEX = ir.IntType(32)

Lanes = Any  # Exists in compiled code only.
_Emit = Callable[..., Any]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(
    lambda manager, lanes_type: models.PrimitiveModel(manager, lanes_type, _VECTOR)
)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    """Lane i takes lane order[i], where lane WIDTH holds zero."""
    mask = ir.Constant(ir.VectorType(_INDEX, WIDTH), order)
    return builder.shuffle_vector(vector, ir.Constant(_VECTOR, None), mask)


def _as_lanes(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    if value_type == _LANES:
        return value
    number = context.cast(builder, value, value_type, types.float32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _operation(count: int, emit: _Emit, returns: Any = _LANES) -> Callable[..., Any]:
    """A compiled function of `count` operands, each of them lanes or a number for all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *operand) for operand in operands))

    typers = (
        lambda _, a: (returns(a), generate),
        lambda _, a, b: (returns(a, b), generate),
        lambda _, a, b, c: (returns(a, b, c), generate),
    )
    return intrinsic(typers[count - 1])  # type: ignore[no-any-return]


def _llvm(name: str) -> _Emit:
    def emit(builder: Any, *operands: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
        function = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.{name}.v{WIDTH}f32"
        )
        return builder.call(function, operands)

    return emit


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _fold(combine: _Emit) -> _Emit:
    def emit(builder: Any, vector: Any) -> Any:
        for distance in (4, 2, 1):
            partner = _shuffle(builder, vector, [lane ^ distance for lane in range(WIDTH)])
            vector = combine(builder, vector, partner)
        return builder.fpext(builder.extract_element(vector, _INDEX(0)), ir.DoubleType())

    return emit


def _overload_operator(python_operator: Any, emit: _Emit) -> None:
    apply = _operation(2, emit)

    def choose(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None

    overload(python_operator)(choose)


_overload_operator(operator.add, ir.IRBuilder.fadd)
_overload_operator(operator.sub, ir.IRBuilder.fsub)
_overload_operator(operator.mul, ir.IRBuilder.fmul)
_overload_operator(operator.truediv, ir.IRBuilder.fdiv)

spread = _operation(1, lambda builder, a: a)
sqrt = _operation(1, _llvm("sqrt"))
exp = _operation(1, _llvm("exp"))
log = _operation(1, _llvm("log"))
multiply_add = _operation(3, _llvm("fmuladd"))
larger = _operation(2, _larger)
smaller = _operation(2, _smaller)
total = _operation(1, _fold(ir.IRBuilder.fadd), types.float64)
largest = _operation(1, _fold(_larger), types.float64)
# Each lane takes the value of the lane before it; the first takes zero.
previous = _operation(1, lambda builder, a: _shuffle(builder, a, [WIDTH, *range(WIDTH - 1)]))


def _row_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, values[0])
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(table.data, _VECTOR.as_pointer()), [row])


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, table: Any, row: Any) -> Any:
    """A row of a C-order float32 array of shape (n, WIDTH). The row is not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, values), align=4)

    return _LANES(table, row), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, table: Any, row: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.void(table, row, _LANES), generate
