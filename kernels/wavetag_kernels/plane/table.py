"""The table that a fit reads: a row for each hit, with a third axis when it holds lanes."""

import math
from typing import Any

from numpy.typing import NDArray

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import where, zeros
from wavetag_kernels.native.sweeps import Rows, empty_table, least_and_row, load, store, sweep

# Metres and nanoseconds from a reference near the event, the timing variance in ns², and the
# weight in 1/ns², which the fit fills in. A row of infinite variance counts for nothing. The veto
# keeps the weight that each hit had in the fit, since it leaves out more of them.
X, Y, Z, TIME, VARIANCE, WEIGHT, FIRST_WEIGHT = range(7)
COLUMNS = 7

# Inside these limits no sum of the fit overflows or underflows.
MAX_POSITION_M = 1e12
MAX_TIME_NS = 2.0**63
MIN_SIGMA_NS = 1e-9
MAX_SIGMA_NS = 1e15


def new_table(rows: int) -> Floats:
    return empty_table(rows, COLUMNS)


@inline
def vector_in(table: Floats, rows: Rows, column: int) -> Vector:
    """From this column and the next two, of any table."""
    x, y = load(table, rows, column), load(table, rows, column + 1)
    return Vector(x, y, load(table, rows, column + 2))


@inline
def position(table: Floats, rows: Rows) -> Vector:
    return vector_in(table, rows, X)


@inline
def set_hit(table: Floats, row: int, position_m: Vector, time_ns: float, variance: float) -> None:
    store(table, row, X, position_m.x)
    store(table, row, Y, position_m.y)
    store(table, row, Z, position_m.z)
    store(table, row, TIME, time_ns)
    store(table, row, VARIANCE, variance)


@inline
def clear_hit(table: Floats, row: int) -> None:
    set_hit(table, row, Vector(0.0, 0.0, 0.0), 0.0, math.inf)


@inline
def is_position(p: Vector) -> bool:
    return abs(p.x) + abs(p.y) + abs(p.z) < MAX_POSITION_M


@inline
def is_sigma(sigma_ns: float) -> bool:
    return (sigma_ns >= MIN_SIGMA_NS) & (sigma_ns <= MAX_SIGMA_NS)


@inline
def elapsed_ns(later: int, earlier: int) -> float:
    """The difference of two int64 times: exact where it is small, and never wrapped around."""
    high, low = (later >> 32) - (earlier >> 32), (later & 0xFFFFFFFF) - (earlier & 0xFFFFFFFF)
    return high * 2.0**32 + low


@inline
def copy_row(source: NDArray[Any], row: int, target: NDArray[Any], target_row: int) -> None:
    for column in range(WEIGHT):
        target[target_row, column] = source[row, column]


@inline
def earliest_row(table: Floats, n: int) -> int:
    """Of those that count; -1 if none does."""
    steps, earliest_ns = zeros(), zeros() + math.inf
    for i in sweep(table, n):
        variance, time_ns = load(table, (i, n), VARIANCE), load(table, (i, n), TIME)
        earlier = (variance > 0.0) & (variance < math.inf) & (time_ns < earliest_ns)
        steps, earliest_ns = where(earlier, float(i), steps), where(earlier, time_ns, earliest_ns)
    first_ns, row = least_and_row(earliest_ns, steps)
    return row if first_ns < math.inf else -1
