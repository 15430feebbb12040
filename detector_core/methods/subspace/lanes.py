"""A Numba number that holds eight floats, so that scalar code solves eight problems at once.

`Lanes` is LLVM's portable vector type, which becomes whatever vector instructions the machine
has. No arithmetic mixes lanes, so a lane's result never depends on its neighbours. The functions
here exist only inside compiled kernels.
"""

# Numba's extension interface and llvmlite are mostly untyped.
# mypy: disable-error-code="no-untyped-call, import-untyped"

import operator
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from detector_core.arrays import Floats

LANES = 8

Operand: TypeAlias = "Lanes | float"
LaneArray: TypeAlias = Any  # a Numba array of Lanes, which has no counterpart in Python


class Mask(Protocol):
    """One truth value a lane."""

    def __and__(self, other: "Mask") -> "Mask": ...
    def __or__(self, other: "Mask") -> "Mask": ...


class Lanes(Protocol):
    """One float a lane. A plain number as the other operand counts in every lane."""

    def __add__(self, other: Operand) -> "Lanes": ...
    def __sub__(self, other: Operand) -> "Lanes": ...
    def __mul__(self, other: Operand) -> "Lanes": ...
    def __truediv__(self, other: Operand) -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __rmul__(self, other: float) -> "Lanes": ...
    def __rtruediv__(self, other: float) -> "Lanes": ...
    def __neg__(self) -> "Lanes": ...
    def __abs__(self) -> "Lanes": ...
    def __gt__(self, other: Operand) -> Mask: ...
    def __le__(self, other: Operand) -> Mask: ...


class _VectorType(types.Type):
    """What Numba knows of Lanes and Mask."""


_LANES, _MASK = _VectorType("lanes"), _VectorType("lane_mask")
_FLOATS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_INDEX = ir.IntType(32)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS if numba_type == _LANES else _BITS)


def _widen(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if isinstance(numba_type, _VectorType):
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _define(function: Any, result: Any, emit: Callable[..., Any], *signatures: Any) -> None:
    """Teach Numba `function` on vectors: `emit` gets the builder and the widened arguments."""

    def infer(*given: Any) -> Any:
        kinds = tuple(types.Number if isinstance(kind, types.Number) else kind for kind in given)
        return result if kinds in signatures else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_widen(context, builder, kind, value) for kind, value in pairs))

    # Numba reads the number of arguments from the signature of the function that infers.
    typers: list[Callable[..., Any]] = [
        lambda: infer(),
        lambda a: infer(a),
        lambda a, b: infer(a, b),
        lambda a, b, c: infer(a, b, c),
    ]
    type_callable(function)(lambda context: typers[len(signatures[0])])
    for signature in signatures:
        lower_builtin(function, *signature)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-add, but no reordering.
    return lambda builder, *values: getattr(builder, name)(*values, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
        symbol = f"llvm.{name}.v{LANES}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, symbol), values
        )

    return emit


def spread(value: float) -> Lanes:
    """The same value in every lane."""
    raise NotImplementedError


def lane_numbers() -> Lanes:
    """0, 1, 2, ..."""
    raise NotImplementedError


def sqrt(value: Lanes) -> Lanes:
    """The square root."""
    raise NotImplementedError


def maximum(left: Lanes, right: Operand) -> Lanes:
    """The larger of the two; `right` where either is NaN."""
    raise NotImplementedError


def where(mask: Mask, if_true: Operand, if_false: Operand) -> Lanes:
    """Choose lane by lane."""
    raise NotImplementedError


def any_lane(mask: Mask) -> bool:
    """Whether the mask holds in some lane."""
    raise NotImplementedError


def _emit_maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _emit_any(builder: Any, mask: Any) -> Any:
    packed = builder.bitcast(mask, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


_PAIRS = (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)
for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _operator in _operators:
        _define(_operator, _LANES, _instruction(_name), *_PAIRS)
_define(operator.neg, _LANES, _instruction("fneg"), (_LANES,))
_define(operator.gt, _MASK, _comparison(">"), *_PAIRS)
_define(operator.le, _MASK, _comparison("<="), *_PAIRS)
_define(operator.and_, _MASK, ir.IRBuilder.and_, (_MASK, _MASK))
_define(operator.or_, _MASK, ir.IRBuilder.or_, (_MASK, _MASK))
_define(abs, _LANES, _llvm_function("fabs"), (_LANES,))
_define(sqrt, _LANES, _llvm_function("sqrt"), (_LANES,))
_define(maximum, _LANES, _emit_maximum, *_PAIRS)
_define(any_lane, types.boolean, _emit_any, (_MASK,))
_define(spread, _LANES, lambda builder, value: value, (types.Number,))
_define(lane_numbers, _LANES, lambda builder: _FLOATS([float(n) for n in range(LANES)]), ())
_CHOICES = [(_MASK, *pair) for pair in (*_PAIRS, (types.Number, types.Number))]
_define(where, _LANES, ir.IRBuilder.select, *_CHOICES)


def _view(typing_context: Any, floats: Any, in_lanes: bool) -> Any:
    """A view of a C-ordered array that holds no reference, and so costs nothing to slice."""
    if floats.layout != "C" or floats.dtype != types.float64:
        return None
    result = types.Array(_LANES if in_lanes else types.float64, floats.ndim, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(floats)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        shape = cgutils.unpack_tuple(builder, source.shape)
        strides = cgutils.unpack_tuple(builder, source.strides)
        if in_lanes:
            shape[-1] = builder.udiv(shape[-1], shape[-1].type(LANES))
            strides[-1] = strides[-1].type(8 * LANES)
        data = builder.bitcast(source.data, view.data.type)
        populate_array(view, data, shape, strides, strides[-1], meminfo=None)
        return view._getvalue()

    return result(floats), emit


# Both views are valid only while the caller of the kernel holds the array.
as_lanes = cast(
    "Callable[[Floats], LaneArray]", intrinsic(lambda context, floats: _view(context, floats, True))
)
borrow = cast(
    "Callable[[Floats], Floats]", intrinsic(lambda context, floats: _view(context, floats, False))
)
