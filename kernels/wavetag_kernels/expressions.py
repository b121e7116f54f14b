"""A stack machine for arithmetic and logic, so that a new expression needs no compilation.

True is 1.0 and false is 0.0. NaN is a number that was not measured, and any comparison with it is
NaN too: unknown. `and` and `or` give a known result only if the unknown side cannot change it.
"""

import math
from enum import IntEnum
from typing import Annotated

import numpy as np

from wavetag_kernels.aliases import Bytes, Floats
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.records import Record

MAX_STEPS = 256


class Op(IntEnum):
    # These push a number.
    constant = 0
    variable = 1
    # These replace the top one.
    abs = 2
    log = 3
    sin = 4
    isnan = 5
    # These replace the top two by one.
    add = 6
    subtract = 7
    multiply = 8
    divide = 9
    modulo = 10
    power = 11
    min = 12
    max = 13
    less = 14
    equal = 15
    both = 16


class Program(Record):
    """An expression in postfix order."""

    steps: int
    divided_by_zero: bool  # ever
    ops: Annotated[Bytes, MAX_STEPS]
    operands: Annotated[Floats, MAX_STEPS]  # a constant, or the index of a variable
    stack: Annotated[Floats, MAX_STEPS]


@inline
def _unary(op: int, x: float) -> float:
    if op == Op.abs.value:
        return abs(x)
    if op == Op.log.value:
        return math.log(x)
    return math.sin(x) if op == Op.sin.value else 1.0 if math.isnan(x) else 0.0


@inline
def _binary(op: int, a: float, b: float) -> float:
    if op == Op.both.value:
        return 0.0 if a == 0.0 or b == 0.0 else a * b
    if math.isnan(a) or math.isnan(b):
        return math.nan
    if op == Op.less.value or op == Op.equal.value:
        return 1.0 if (a < b if op == Op.less.value else a == b) else 0.0
    if op == Op.min.value or op == Op.max.value:
        return a if (a < b) == (op == Op.min.value) else b
    if op == Op.add.value or op == Op.subtract.value:
        return a + b if op == Op.add.value else a - b
    if op == Op.multiply.value or op == Op.divide.value:
        return a * b if op == Op.multiply.value else a / b
    return a % b if op == Op.modulo.value else float(a**b)


@part(variables=np.zeros(1))
def evaluate(program: Program, variables: Floats) -> float:
    stack, top = program.stack, -1
    for step in range(program.steps):
        op, operand = program.ops[step], program.operands[step]
        if op <= Op.variable.value:
            top += 1
            stack[top] = operand if op == Op.constant.value else variables[int(operand)]
        elif op <= Op.isnan.value:
            stack[top] = _unary(op, stack[top])
        else:
            top -= 1
            divides = op == Op.divide.value or op == Op.modulo.value
            program.divided_by_zero |= divides and stack[top + 1] == 0.0
            stack[top] = _binary(op, stack[top], stack[top + 1])
    return float(stack[0])
