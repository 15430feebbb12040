"""A Numba number that holds several floats, so that scalar code solves several problems at once.

`Lanes` is LLVM's portable vector type, which becomes whatever vector instructions the machine
has. It takes its precision and length from `as_lanes`, and a plain number beside it counts in
every lane. Sums are never reordered, so results repeat exactly. It exists only in kernels.
"""

# Numba's extension interface and llvmlite are mostly untyped.
# mypy: disable-error-code="no-untyped-call, no-untyped-def, import-untyped, untyped-decorator"

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv.castgraph import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)
from numba.np.arrayobj import populate_array

from detector_core.numerics.compiled import part

# These have no counterpart in Python, so Numba checks their use and mypy cannot.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any  # one truth value a lane, from comparing Lanes
LaneArray: TypeAlias = Any

_INDEX = ir.IntType(32)
_intrinsic: Any = intrinsic(prefer_literal=True)


class _VectorType(types.Type):
    def __init__(self, number: Any, count: int) -> None:
        self.number, self.count = number, count
        super().__init__(f"{type(self).__name__}({number} x {count})")


class _MaskType(_VectorType):
    """The outcome of comparing `count` pairs of floats."""


class _LanesType(_VectorType):
    """A variable that starts as a plain number and meets one of these becomes one."""

    def unify(self, context, other):
        return self if isinstance(other, types.Number) else None

    def can_convert_from(self, context, other):
        return Conversion.safe if isinstance(other, types.Number) else None


@register_model(_LanesType)
@register_model(_MaskType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager, kind) -> None:
        element = manager[kind.number if isinstance(kind, _LanesType) else types.boolean]
        super().__init__(manager, kind, ir.VectorType(element.get_value_type(), kind.count))


def _shuffle(builder, left, right, picks):
    return builder.shuffle_vector(left, right, ir.VectorType(_INDEX, len(picks))(picks))


@lower_cast(types.Number, _LanesType)
def _spread(context, builder, source, target, value):
    number = context.cast(builder, value, source, target.number)
    first = builder.insert_element(context.get_value_type(target)(None), number, _INDEX(0))
    return _shuffle(builder, first, first, [0] * target.count)


def _define(function: Any, result: Any, emit: Callable[..., Any], *signatures: Any) -> None:
    """Teach Numba `function` on vectors. `emit` gets the builder, and the arguments as vectors."""

    def shape(kinds):
        return next((kind.number, kind.count) for kind in kinds if isinstance(kind, _VectorType))

    def infer(*kinds):
        if any(all(map(isinstance, kinds, signature)) for signature in signatures):
            return result(*shape(kinds))
        return None

    def lower(context, builder, signature, values):
        lanes = _LanesType(*shape(signature.args))
        vectors = [
            context.cast(builder, value, kind, lanes) if isinstance(kind, types.Number) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *vectors)

    # Numba reads the number of arguments from the signature of the function that infers.
    typers: list[Callable[..., Any]] = [
        lambda a: infer(a),
        lambda a, b: infer(a, b),
        lambda a, b, c: infer(a, b, c),
    ]
    type_callable(function)(lambda context: typers[len(signatures[0]) - 1])
    for signature in signatures:
        lower_builtin(function, *signature)(lower)


def _defined(result: Any, *signatures: Any) -> Callable[[Any], Callable[..., Any]]:
    """Make a function that emits LLVM instructions callable from compiled code."""

    def define(emit: Any) -> Any:
        _define(emit, result, emit, *signatures)
        return emit

    return define


def _instruction(name: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-add, but no reordering.
    return lambda builder, *values: getattr(builder, name)(*values, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


def _call(builder, name, value):
    signature = ir.FunctionType(value.type, [value.type])
    symbol = f"llvm.{name}.v{value.type.count}{value.type.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), [value])


_ONE = (_LanesType,)
_PAIRS = (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)
for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv,),
}.items():
    for _operator in _operators:
        _define(_operator, _LanesType, _instruction(_name), *_PAIRS)
_define(operator.neg, _LanesType, _instruction("fneg"), _ONE)
_define(abs, _LanesType, lambda builder, value: _call(builder, "fabs", value), _ONE)
_define(operator.gt, _MaskType, _comparison(">"), *_PAIRS)
_define(operator.le, _MaskType, _comparison("<="), *_PAIRS)
_define(operator.and_, _MaskType, ir.IRBuilder.and_, (_MaskType, _MaskType))
_define(operator.invert, _MaskType, ir.IRBuilder.not_, (_MaskType,))


@_defined(_LanesType, _ONE)
def sqrt(builder, value):
    """The square root."""
    return _call(builder, "sqrt", value)


@_defined(_LanesType, _ONE)
def exp(builder, value):
    """The exponential."""
    return _call(builder, "exp", value)


@_defined(_LanesType, _ONE)
def log(builder, value):
    """The natural logarithm."""
    return _call(builder, "log", value)


@_defined(_LanesType, *_PAIRS)
def maximum(builder, left, right):
    """The larger of the two; `right` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@_defined(_LanesType, *[(_MaskType, *pair) for pair in (*_PAIRS, (types.Number, types.Number))])
def where(builder, mask, if_true, if_false):
    """Choose lane by lane."""
    return builder.select(mask, if_true, if_false)


@_defined(lambda number, count: types.boolean, (_MaskType,))
def any_lane(builder, mask):
    """Whether the mask holds in some lane."""
    packed = builder.bitcast(mask, ir.IntType(mask.type.count))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


@_defined(_LanesType, _ONE)
def lane_numbers(builder, like):
    """0, 1, 2, ..., in as many lanes as `like` has."""
    return like.type([float(lane) for lane in range(like.type.count)])


@_defined(_LanesType, _ONE)
def running_sum(builder, value):
    """The sum of each lane and those before it."""
    count, shift = value.type.count, 1
    while shift < count:
        picks = [count - shift + lane for lane in range(count)]
        value = builder.fadd(value, _shuffle(builder, value.type(None), value, picks))
        shift *= 2
    return value


def _fold(builder, value, combine):
    distance = value.type.count // 2
    while distance:
        picks = [lane ^ distance for lane in range(value.type.count)]
        value = combine(builder, value, _shuffle(builder, value, value, picks))
        distance //= 2
    return builder.extract_element(value, _INDEX(0))


@_defined(lambda number, count: number, _ONE)
def lane_sum(builder, value):
    """The sum of all lanes, as a plain number."""
    return _fold(builder, value, ir.IRBuilder.fadd)


@_defined(lambda number, count: number, _ONE)
def lane_maximum(builder, value):
    """The largest lane, as a plain number."""
    return _fold(builder, value, maximum)


@_intrinsic
def in_lane(typing_context, value, lane):
    """The float in one lane."""
    return value.number(value, lane), lambda _, builder, __, given: builder.extract_element(*given)


@_intrinsic
def as_lanes(typing_context, floats, count):
    """View each `count` (a power of two) floats along the last axis of a C-ordered array as Lanes.

    The view holds no reference: the caller of the kernel must keep the array alive.
    """
    if not isinstance(count, types.IntegerLiteral) or floats.layout != "C":
        return None
    lanes = count.literal_value
    result = types.Array(_LanesType(floats.dtype, lanes), floats.ndim, "C", aligned=False)

    def emit(context, builder, signature, values):
        source = context.make_array(floats)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        shape = cgutils.unpack_tuple(builder, source.shape)
        strides = cgutils.unpack_tuple(builder, source.strides)
        shape[-1] = builder.udiv(shape[-1], shape[-1].type(lanes))
        strides[-1] = strides[-1].type(floats.dtype.bitwidth // 8 * lanes)
        data = builder.bitcast(source.data, view.data.type)
        populate_array(view, data, shape, strides, strides[-1], meminfo=None)
        return view._getvalue()

    return result(floats, count), emit


@part()
def minimum(left: Lanes, right: Lanes) -> Lanes:
    """The smaller of the two, in each lane."""
    return where(right > left, left, right)
