"""The kernels without the compiler, so that a debugger can step through them.

With NUMBA_DISABLE_JIT=1 each kernel runs as the Python that it is. This module gives it the
compiler's arithmetic, and has a plain form of each LLVM `instruction`, under the same name.
"""

import builtins
import math
import time
import types
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

WIDTH = 4  # fills an AVX2 register. With 8 the code is twice as long, and slower.

# --- Arithmetic as in compiled code: 0.0 / 0.0 is NaN and no exception, and integers wrap ---------


def _whole(value: Any) -> np.int64:
    return np.asarray(value).astype(np.int64)[()]  # type: ignore[return-value]


_MATH = types.SimpleNamespace(**vars(math))
_MATH.sqrt, _MATH.log, _MATH.exp, _MATH.copysign = np.sqrt, np.log, np.exp, np.copysign
_MATH.sin, _MATH.cos, _MATH.floor = np.sin, np.cos, lambda x: _whole(np.floor(x))
_MATH.inf, _MATH.nan = np.float64(math.inf), np.float64(math.nan)
_BUILTINS = vars(builtins) | {"float": np.float64, "int": _whole}


def with_compiled_arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same code, with NumPy's numbers for its literals, its casts and its module's `math`."""
    code, scope = function.__code__, function.__globals__
    literals = tuple(np.float64(c) if type(c) is float else c for c in code.co_consts)
    if scope.get("math") is math:
        scope["math"] = _MATH
    usual = scope["__builtins__"]
    scope["__builtins__"] = _BUILTINS  # a function keeps what it finds
    try:
        return types.FunctionType(code.replace(co_consts=literals), scope)
    finally:
        scope["__builtins__"] = usual


# --- lanes ---------------------------------------------------------------------------------------


class Lanes(np.ndarray[Any, Any]):
    """Four numbers. Like a float, they are replaced by `+=` and never changed in place."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other


def _lanes(values: Any) -> Any:
    return np.array(values, float).view(Lanes)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    chosen = _lanes(np.where(condition, if_true, if_false))
    return chosen if chosen.ndim else chosen[()]


def any_of(condition: Any) -> bool:
    return bool(np.any(condition))


def bits_of(condition: Any) -> np.int64:
    return np.int64(sum(1 << i for i in range(WIDTH) if condition[i]))


def lowest_bit(bits: int) -> np.int64:
    return np.int64(next((i for i in range(64) if int(bits) >> i & 1), 64))


def zeros() -> Any:
    return _lanes(np.zeros(WIDTH))


def _fold(values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while len(values) > 1:
        values = combine(*np.split(values, 2))
    return values[0]


def least(values: Any) -> Any:
    return _fold(values, lambda a, b: np.where(a < b, a, b))


# --- sweeps --------------------------------------------------------------------------------------


def _cells(table: Any, rows: Any, column: int) -> tuple[Any, int]:
    if not isinstance(rows, tuple):
        return rows, column
    return rows[0] if table.ndim == 3 else slice(rows[0], rows[0] + WIDTH), column


def load(table: Any, rows: Any, column: int) -> Any:
    values = table[_cells(table, rows, column)]
    if table.ndim == 2 and isinstance(rows, tuple):
        values = np.where(rows[0] + np.arange(WIDTH) < rows[1], values, 0.0)
    return _lanes(values) if values.ndim else values


def store(table: Any, rows: Any, column: int, value: Any) -> None:
    table[_cells(table, rows, column)] = value


def total(table: Any, sums: Any) -> Any:
    return sums if table.ndim == 3 else tuple(_fold(each, np.add) for each in sums)


def zero_like(table: Any) -> Any:
    return zeros() if table.ndim == 3 else np.float64(0.0)


def gather(values: Any, bounds: Any, step: int, column: int) -> Any:
    rows = np.minimum(bounds[:WIDTH] + step, bounds[1 : WIDTH + 1] - 1)
    return _lanes(values[(rows, column)[: values.ndim]])


def prefetch(_values: Any, _index: int) -> None:
    """Only a hint to the processor."""


# --- memory, foreign and stopwatch ---------------------------------------------------------------


def read(bits: int, order: Literal["big", "little"], buffer: Any, at: int) -> np.int64:
    return np.int64(int.from_bytes(bytes(buffer[at : at + bits // 8]), order, signed=bits == 64))


def write(bits: int, buffer: Any, at: int, value: int) -> None:
    buffer[at : at + bits // 8] = list((int(value) % 2**bits).to_bytes(bits // 8))


def copy(target: Any, at: int, source: Any, start: int, size: int) -> None:
    target[at : at + size] = source[start : start + size]


def assign(target: Any, source: Any) -> None:
    for name in target.dtype.names:
        target[name] = source[name]


def reals_of(record: Any) -> Any:
    kinds = [record.dtype[name] for name in record.dtype.names]
    count = next((i for i, kind in enumerate(kinds) if kind != np.float64), len(kinds))
    return np.frombuffer(np.asarray(record).data, np.float64, count)


def as_float64(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


def float_bits(value: float) -> Any:
    return np.float64(value).view(np.int64)


def address_of(buffer: Any) -> Any:
    """Here a buffer stands for its own address."""
    return buffer


def bytes_at(address: Any, size: int) -> Any:
    return np.frombuffer(address, np.uint8, size)


def call(*_: Any) -> None:
    raise RuntimeError("only compiled code can call libzmq: unset NUMBA_DISABLE_JIT")


def read_ns() -> int:
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC)
