"""The expression of a custom cut: parsed with Python's grammar, and never executed.

It becomes a program for the stack machine of `wavetag_kernels.expressions`.
"""

import ast
import difflib
import functools
import itertools
import keyword
import math
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from wavetag.wire.fields import CANDIDATE_KEYS, REAL_KEYS
from wavetag.wire.format import MAX_EXTRAS
from wavetag_kernels.expressions import MAX_STEPS, Op, Program
from wavetag_kernels.plane.fit import Flag

Steps: TypeAlias = list[tuple[Op, float]]

WHOLE_NAMES = (
    "n_antennas",
    "n_places",
    "n_dropped",
    "ndf",
    "source",
    "event",
    "first_hit_ns",
    "run",
)
FLAG_NAMES = tuple(flag.name for flag in Flag)
VARIABLES = (*REAL_KEYS, *WHOLE_NAMES, *FLAG_NAMES)  # in the order of `judging.gather_variables`
_NAMES = [name for name in VARIABLES if name not in CANDIDATE_KEYS]  # those come too late
VARIABLE_COUNT = len(VARIABLES) + MAX_EXTRAS  # the keys of [extra] come last
_TOO_LONG = "it is too long; split it into several cuts"


def _number(value: float) -> Steps:
    return [(Op.constant, value)]


def _apply(op: Op, *arguments: Steps) -> Steps:
    steps = [*itertools.chain(*arguments), (op, 0.0)]
    if len(steps) > MAX_STEPS:
        raise ValueError(_TOO_LONG)
    return steps


def _not(a: Steps) -> Steps:
    return _apply(Op.subtract, _number(1.0), a)


def _times(a: Steps, factor: float) -> Steps:
    return _apply(Op.multiply, a, _number(factor))


def _power(a: Steps, exponent: float) -> Steps:
    return _apply(Op.power, a, _number(exponent))


def _cos(a: Steps) -> Steps:
    return _apply(Op.sin, _apply(Op.add, a, _number(math.pi / 2)))


def _floor(a: Steps) -> Steps:
    return _apply(Op.subtract, a, _apply(Op.modulo, a, _number(1.0)))


def _folded(op: Op) -> Callable[..., Steps]:
    return lambda a, b, *more: functools.reduce(functools.partial(_apply, op), (a, b, *more))


_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_FUNCTIONS: dict[str, Callable[..., Steps]] = {
    "abs": lambda a: _apply(Op.abs, a),
    "min": _folded(Op.min),
    "max": _folded(Op.max),
    "sqrt": lambda a: _power(a, 0.5),
    "hypot": lambda a, b: _power(_apply(Op.add, _power(a, 2.0), _power(b, 2.0)), 0.5),
    "exp": lambda a: _apply(Op.power, _number(math.e), a),
    "log": lambda a: _apply(Op.log, a),
    "log10": lambda a: _times(_apply(Op.log, a), 1.0 / math.log(10.0)),
    "sin": lambda a: _apply(Op.sin, a),
    "cos": _cos,
    "tan": lambda a: _apply(Op.divide, _apply(Op.sin, a), _cos(a)),
    "radians": lambda a: _times(a, math.pi / 180.0),
    "degrees": lambda a: _times(a, 180.0 / math.pi),
    "isnan": lambda a: _apply(Op.isnan, a),
}
_ARITHMETIC: dict[type, Callable[[Steps, Steps], Steps]] = {
    ast.Add: _folded(Op.add),
    ast.Sub: _folded(Op.subtract),
    ast.Mult: _folded(Op.multiply),
    ast.Div: _folded(Op.divide),
    ast.FloorDiv: lambda a, b: _floor(_apply(Op.divide, a, b)),
    ast.Mod: _folded(Op.modulo),
    ast.Pow: _folded(Op.power),
}
_COMPARISONS: dict[type, Callable[[Steps, Steps], Steps]] = {
    ast.Lt: _folded(Op.less),
    ast.Gt: lambda a, b: _apply(Op.less, b, a),
    ast.LtE: lambda a, b: _not(_apply(Op.less, b, a)),
    ast.GtE: lambda a, b: _not(_apply(Op.less, a, b)),
    ast.Eq: _folded(Op.equal),
    ast.NotEq: lambda a, b: _not(_apply(Op.equal, a, b)),
}


class Comparison(NamedTuple):
    """One within an expression, for `explain`."""

    text: str
    value: Steps
    limit: Steps
    holds: Steps


class Expression(NamedTuple):
    steps: Steps
    comparisons: list[Comparison]


def _quoted(node: ast.AST) -> str:
    return repr(ast.unparse(node)[:60])


def _unknown(name: str, kind: str, known: list[str]) -> ValueError:
    starting = [other for other in known if other.startswith(f"{name.lower()}_")]
    close = starting[:1] or difflib.get_close_matches(name.lower(), known, 1, 0.55)
    hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(known)}"
    return ValueError(f"{name[:60]!r} is not {kind}; {hint}")


def _is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Name(name):
            return name in FLAG_NAMES
        case ast.Constant(value):
            return isinstance(value, bool)
        case ast.Call(ast.Name("isnan")) | ast.UnaryOp(ast.Not()) | ast.BoolOp() | ast.Compare():
            return True
    return False


class _Translator:
    def __init__(self, extras: tuple[str, ...]) -> None:
        self._extras = extras
        self.comparisons: list[Comparison] = []

    def condition(self, node: ast.expr) -> Steps:
        steps = self.number(node)
        if not _is_condition(node):
            raise ValueError(
                f"{_quoted(node)} is a number and no condition; compare it with < or >"
            )
        return steps

    def number(self, node: ast.expr) -> Steps:
        match node:
            case ast.Constant(int() | float() as value):
                return _number(float(value))
            case ast.Name(name) if name in _CONSTANTS:
                return _number(_CONSTANTS[name])
            case ast.Name(name) if name in _NAMES:
                return [(Op.variable, VARIABLES.index(name))]
            case ast.Name(name) if name.lower() in (lowered := [e.lower() for e in self._extras]):
                return [(Op.variable, len(VARIABLES) + lowered.index(name.lower()))]
            case ast.Name(name):
                raise _unknown(name, "a number of the tag", [*_NAMES, *self._extras])
            case ast.UnaryOp(ast.Not(), operand):
                return _not(self.condition(operand))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return _times(self.number(operand), -1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self.number(left), self.number(right))
            case ast.BoolOp(ast.And(), values):
                return _folded(Op.both)(*map(self.condition, values))
            case ast.BoolOp(ast.Or(), values):
                return _not(_folded(Op.both)(*(_not(self.condition(v)) for v in values)))
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                links = map(self._compare, [left, *rest], ops, rest)
                return functools.reduce(_folded(Op.both), links)
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, [self.number(argument) for argument in arguments])
        raise ValueError(
            f"{_quoted(node)} cannot be part of a cut. Use numbers, + - * / % **, comparisons, "
            f"and, or, not, and the functions {', '.join(_FUNCTIONS)}"
        )

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Steps:
        a, b = self.number(left), self.number(right)
        holds = _COMPARISONS[type(op)](a, b)
        value, limit = (a, b) if any(step == Op.variable for step, _ in a) else (b, a)
        text = ast.unparse(ast.Compare(left, [op], [right]))
        self.comparisons.append(Comparison(text, value, limit, holds))
        return holds

    def _call(self, name: str, arguments: list[Steps]) -> Steps:
        if name not in _FUNCTIONS:
            raise _unknown(name, "a function that a cut can use", list(_FUNCTIONS))
        try:
            return _FUNCTIONS[name](*arguments)
        except TypeError:
            raise ValueError(f"{name} cannot take {len(arguments)} arguments") from None


def is_reserved(name: str) -> bool:
    return name in (*VARIABLES, *_CONSTANTS, *_FUNCTIONS) or keyword.iskeyword(name)


def extras_in(text: str) -> tuple[str, ...]:
    """The names in an expression that can only be keys of [extra]."""
    names = re.findall(r"(?<![\w.])[A-Za-z_]\w*", re.sub("#.*", "", text))
    return tuple(dict.fromkeys(name for name in names if not is_reserved(name)))[:MAX_EXTRAS]


@functools.lru_cache(maxsize=256)
def parse(text: str, extras: tuple[str, ...] = ()) -> Expression:
    """Raises ValueError with the cause and the fix."""
    translator = _Translator(extras)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(f"({text}\n)", mode="eval")  # in brackets it may span lines
        return Expression(translator.condition(tree.body), translator.comparisons)
    except SyntaxError as error:
        example = "n_antennas < 8 and zenith_deg > 80"
        raise ValueError(f"it cannot be read ({error.msg}); write it like {example}") from None
    except (RecursionError, MemoryError, OverflowError):
        raise ValueError(_TOO_LONG) from None


def load(program: Program, steps: Steps) -> None:
    program.steps = len(steps)
    program.ops[: len(steps)], program.operands[: len(steps)] = zip(*steps, strict=True)
