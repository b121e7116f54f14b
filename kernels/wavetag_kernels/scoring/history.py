"""The score's memory of earlier pulses, bounded in size and in the time of a look-up.

Pulses are filed by their direction as seen from the middle of the array. Nothing expires: an old
pulse only counts for less. So times may come in any order, and a jump of the clock harms nothing.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import add_scaled, dot
from wavetag_kernels.matrices import put_vector, vector_at
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Record, Records
from wavetag_kernels.scoring import tuning
from wavetag_kernels.scoring.neighbours import (
    COLUMNS,
    Column,
    Pulse,
    count_company,
    find_neighbours,
    frame_of,
    new_pulses,
    put_pulse,
    with_prior,
)

_SIDE = round(2.0 / tuning.CELL)
_CELL_ROWS = tuning.RECENT + tuning.OLDER
_LATEST = _SIDE * _SIDE * _CELL_ROWS  # the first of the rows that hold the latest pulses of all
_SOURCE_SLOTS = 1024  # far more than the veto has tracks


class Cell(Record):
    pulses: int  # how many have come, ...
    older: int  # ... and how many of those went on to its older rows
    last_ns: float


class Label(Record):
    """What goes with a row of the table."""

    event: int
    event_is_huge: bool
    lasts: bool  # it will go on to the older rows


class HistoryState(Record):
    pulses: int
    centre_km: Annotated[Floats, 3]


class History(Bundle):
    state: Records[HistoryState]
    cells: Records[Cell]
    table: Floats
    labels: Records[Label]
    periods: Integers  # for `is_due`


class Past(NamedTuple):
    rate: float  # as in `Neighbours`
    row: int  # of the strongest neighbour, or −1


def new_periods() -> Integers:
    return np.zeros((_SOURCE_SLOTS, 2), np.int64)


def new_history() -> History:
    rows, cells = _LATEST + 2 * tuning.BRANCH_PULSES, Cell.array(_SIDE * _SIDE)
    table, labels = new_pulses(rows), Label.array(rows)
    table[:] = labels["event"] = 0  # or a shower from a new square would wait for pages of memory
    return History(HistoryState.array(), cells, table, labels, new_periods())


@inline
def is_due(periods: Integers, source: int, time_ns: float, may_move: float) -> bool:
    """Whether this is a known source's first pulse in a period, which is then noted."""
    period = int(time_ns * 1e-9 / (tuning.MOVING_PERIOD_S if may_move else tuning.FIXED_PERIOD_S))
    slot = source & (_SOURCE_SLOTS - 1)
    due = periods[slot, 0] != source or periods[slot, 1] != period
    periods[slot, 0], periods[slot, 1] = source, period
    return bool(due)


@kernel
def _on_the_grid(history: History, pulse: Pulse, inward: float) -> tuple[int, int]:
    """The square that holds the pulse's direction, after a shift by `inward` squares."""
    middle_km = vector_at(history.state[0].centre_km)
    baseline_km = add_scaled(pulse.centre_km, middle_km, -1.0)
    v = add_scaled(pulse.toward, baseline_km, with_prior(pulse)[0])
    per_cell, last = 1.0 / (tuning.CELL * math.sqrt(dot(v, v))), _SIDE - 1.0 - 2.0 * inward
    x, y = v.x * per_cell + 0.5 * _SIDE - inward, v.y * per_cell + 0.5 * _SIDE - inward
    return int(min(x, last) if x > 0.0 else 0.0), int(min(y, last) if y > 0.0 else 0.0)


@inline
def remember(history: History, pulse: Pulse, event: int, event_is_huge: bool, lasts: bool) -> None:
    """`lasts` is false if the veto knew the pulse, so that steady sources push out no rare one."""
    state, table, labels = history.state[0], history.table, history.labels
    latest = _LATEST + state.pulses % tuning.BRANCH_PULSES
    put_pulse(table, latest, pulse)
    put_pulse(table, latest + tuning.BRANCH_PULSES, pulse)  # twice, so that no sweep wraps round
    state.pulses += 1
    middle_km, share = vector_at(state.centre_km), 1.0 / min(state.pulses, tuning.CENTRE_PULSES)
    step_km = add_scaled(pulse.centre_km, middle_km, -1.0)
    put_vector(state.centre_km, add_scaled(middle_km, step_km, share))

    x, y = _on_the_grid(history, pulse, 0.0)
    cell, first = history.cells[x * _SIDE + y], (x * _SIDE + y) * _CELL_ROWS
    row = first + cell.pulses % tuning.RECENT
    if labels[row].lasts:
        older = first + tuning.RECENT + cell.older % tuning.OLDER
        for column in range(COLUMNS):
            table[older, column] = table[row, column]
        assign(labels[older], labels[row])
        cell.older += 1
    put_pulse(table, row, pulse)
    label = labels[row]
    label.event, label.event_is_huge = event, event_is_huge
    label.lasts = lasts and abs(pulse.time_ns - cell.last_ns) > 1e9 * tuning.ALONE_S
    cell.pulses, cell.last_ns = cell.pulses + 1, pulse.time_ns


@inline
def look_back(history: History, event: Pulse) -> Past:
    (x, y), rate, strongest, row = _on_the_grid(history, event, 0.5), 0.0, 0.0, -1
    frame = frame_of(event)
    for corner in range(4):
        index = (x + corner // 2) * _SIDE + y + corner % 2
        cell, first = history.cells[index], index * _CELL_ROWS
        if cell.pulses:
            stop = first + min(cell.pulses, tuning.RECENT) + min(cell.older, tuning.OLDER)
            found = find_neighbours(history.table, first, stop, event, frame, math.inf)
            rate += found.rate
            if found.strongest > strongest:
                strongest, row = found.strongest, found.row
    return Past(rate, row)


@inline
def age_s(history: History, row: int, event: Pulse) -> float:
    return float(1e-9 * (event.time_ns - history.table[row, Column.time_ns.value]))


@kernel
def _gathering(
    history: History, event: Pulse, pulses: int, chi2: float, shower_share: float
) -> tuple[float, float]:
    stop = _LATEST + history.state[0].pulses % tuning.BRANCH_PULSES + tuning.BRANCH_PULSES
    found = count_company(history.table, stop - pulses, stop, event, frame_of(event), chi2)

    # P(n or more of N) ≤ C(N, n) pⁿ
    chance = 1.0
    for i in range(int(found.near) if found.near >= tuning.LEAST_COMPANY else 0):
        chance *= (found.recent - i) / (i + 1.0) * shower_share * found.expected / found.recent
    return found.near, min(chance, 1.0)


@inline
def burst_of(history: History, event: Pulse, score_distance: float) -> tuple[float, float]:
    """How many of the latest pulses are within a flash of the event, and the probability of so many
    if they were showers from all over the sky. That does not grow with the rate of events."""
    share = min(max(math.exp(score_distance), tuning.LEAST_SHOWER_SHARE), 1.0)
    flash = _gathering(history, event, variable(tuning.BURST_PULSES), tuning.BURST_CHI2, share)
    if flash[0] < tuning.LEAST_COMPANY:
        return flash
    branch = _gathering(history, event, variable(tuning.BRANCH_PULSES), tuning.BRANCH_CHI2, share)
    return branch if branch[1] < flash[1] else flash
