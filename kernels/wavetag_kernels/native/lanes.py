"""Four numbers that behave as one: four hits of an event, or one number of four events.

Kernels are written for `Real` values. Given floats, Numba compiles plain code. Given `Lanes`, each
operation becomes one SIMD instruction. Such code cannot branch on a value: it chooses with `where`
and loops with `any_of`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from wavetag_kernels.native import plain
from wavetag_kernels.native.compiler import instruction

Real: TypeAlias = float
Mask: TypeAlias = bool

WIDTH = plain.WIDTH
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_SCALARS = (types.Float, types.Integer)


class Lanes(types.Type):
    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _SCALARS) else None

    def unify(self, _context: Any, other: Any) -> Any:
        return self if isinstance(other, _SCALARS) else None


class LaneMask(types.Type):
    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Boolean) else None


LANES, _mask = Lanes("Lanes"), LaneMask("LaneMask")


@register_model(Lanes)
@register_model(LaneMask)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        native = VECTOR if kind == LANES else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, native)


@lower_cast(types.Float, Lanes)
@lower_cast(types.Integer, Lanes)
@lower_cast(types.Boolean, LaneMask)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    if target == LANES:
        value = context.cast(builder, value, source, types.float64)
    vector = context.get_value_type(target)(ir.Undefined)
    vector = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(operation: Any, operands: tuple[Any, ...], result: Any, emit: Any) -> None:
    """Teach Numba `operation` on lanes. A scalar operand is broadcast."""

    class Typing(AbstractTemplate):
        def generic(self, args: Any, _keywords: Any) -> Any:
            return signature(result, *operands) if operands[0] in args else None

    infer_global(operation)(Typing)
    lower_builtin(operation, *operands)(lambda _c, builder, _s, args: emit(builder, *args))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        shape = ir.FunctionType(VECTOR, [VECTOR] * len(args))
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, args)

    return emit


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operation in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define(_operation, (LANES, LANES), LANES, getattr(ir.IRBuilder, _code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(
        getattr(operator, _name),
        (LANES, LANES),
        _mask,
        lambda builder, a, b, code=_code: builder.fcmp_ordered(code, a, b),
    )
_define(operator.and_, (_mask, _mask), _mask, ir.IRBuilder.and_)
_define(operator.or_, (_mask, _mask), _mask, ir.IRBuilder.or_)
_define(operator.invert, (_mask,), _mask, ir.IRBuilder.not_)
_define(operator.neg, (LANES,), LANES, ir.IRBuilder.fneg)
_define(abs, (LANES,), LANES, _llvm("fabs"))
_define(math.sqrt, (LANES,), LANES, _llvm("sqrt"))
_define(math.copysign, (LANES, LANES), LANES, _llvm("copysign"))


@instruction
def where(_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    wide = condition == _mask or LANES in (if_true, if_false)
    choice, real = (_mask, LANES) if wide else (types.boolean, types.float64)
    return real(choice, real, real), lambda _c, builder, _s, args: builder.select(*args)


@instruction
def any_of(_context: Any, condition: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if condition != _mask:
            return args[0]
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(condition), emit


@instruction
def bits_of(_context: Any, _condition: Any) -> Any:
    """Bit i is set where the condition holds in lane i."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(_mask), emit


@instruction
def lowest_bit(_context: Any, _bits: Any) -> Any:
    """Its index; 64 if none is set."""
    defined = ir.IntType(1)(0)
    return types.int64(types.int64), lambda _c, builder, _s, args: builder.cttz(args[0], defined)


@instruction
def zeros(_context: Any) -> Any:
    return LANES(), lambda *_: VECTOR(None)


def fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """By halves, so that every processor adds in the same order."""
    while (half := vector.type.count // 2) > 0:
        order = ir.VectorType(ir.IntType(32), half)
        halves = (order(list(range(start, start + half))) for start in (0, half))
        vector = combine(*(builder.shuffle_vector(vector, vector, part) for part in halves))
    return builder.extract_element(vector, ir.IntType(32)(0))


@instruction
def least(_context: Any, _values: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def smaller(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered("<", a, b), a, b)

        return fold(builder, args[0], smaller)

    return types.float64(LANES), emit
