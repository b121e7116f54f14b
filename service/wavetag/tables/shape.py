"""The first step for a table of hits: decide what each column is, from its first rows."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wavetag.errors import WARNING, InputError, Notes
from wavetag.site.energy import field_factor, unit_in
from wavetag.site.layout import Origin
from wavetag.tables.cells import Cells
from wavetag.tables.names import TIME_UNITS_NS, Column, words_of
from wavetag.tables.positions import HORIZONTAL, Positions
from wavetag.tables.sheets import Sheet, by_position
from wavetag.tables.times import (
    TimeUnit,
    has_zone,
    holds_dates,
    is_in_the_future,
    read_times,
)
from wavetag_kernels.pointing.sky import EPOCHS_S

GRAND, TREND, NAMED = "GRAND table", "TREND table", "table with a header"
_SAMPLED_ROWS = 2000
_SAMPLED_OWN_ROWS = 20
_MAY_MATTER = re.compile(
    r"\b(time\w*|\w*stamp|t|dt|sec|seconds?|nano\w*|[mun]s|clock|ticks?|delay|offset|date|mask\w*)\b"
)


class Shape(NamedTuple):
    """Which column holds what. The columns of `times` add up; one without a unit holds dates."""

    family: str
    event: Column | None
    key: Column | None
    times: list[tuple[Column, TimeUnit | None]]
    width: int = 0
    second: Column | None = None  # TREND's
    sigma: Column | None = None
    amplitude: Column | None = None
    run: Column | None = None
    arms: Sequence[Column] = ()  # the amplitudes north, west and up
    own: Sequence[Column] = ()  # the further columns of numbers
    positions: Positions | None = None
    amplitude_unit: str | None = None  # after the factors
    amplitude_factors: Mapping[Column, float] = {}
    clock: str | None = None  # the time scale, if the table states it
    epoch_ns: int = 0  # it is subtracted from each time


def _plain_shape(cells: Cells, time_unit: str | None) -> Shape:
    """TREND's second column is the antenna and its fourth the event; GRAND's second is the
    event."""
    at, sample = by_position, cells.head(_SAMPLED_ROWS)

    def changes(position: int) -> int:
        return sum(a != b for a, b in itertools.pairwise(sample.texts(at(position))))

    if cells.width >= 5 and changes(1) > max(changes(3), len(sample) // 2):
        unit, width = ("5ns", 12) if cells.width >= 12 else ("ns", 5)
        return Shape(TREND, at(3), at(1), [(at(4), TimeUnit(time_unit or unit))], width, at(0))
    times: list[tuple[Column, TimeUnit | None]] = [(at(2), TimeUnit(time_unit or "s"))]
    amplitude = at(3) if cells.width >= 4 else None
    return Shape(GRAND, at(1), at(0), times, min(cells.width, 4), amplitude=amplitude)


def _unit_of(sheet: Sheet, column: Column, given: str | None) -> TimeUnit | None:
    if holds_dates(sheet.first, column):
        return None
    own = sheet.first.own_factor(column, "ns")
    stated = f"{own:.14g}ns" if own else column.unit
    if not (given or stated in TIME_UNITS_NS or own):
        raise sheet.fault(
            f"the time column has no unit; rename {column.name!r} to time_ns or time_s, or give "
            "--time-unit"
        )
    if given and stated and TimeUnit(given).ns != TimeUnit(stated).ns:
        raise sheet.fault(f"the header says {stated}, but --time-unit {given}")
    return TimeUnit(given or str(stated))


def _time_parts(sheet: Sheet, given: str | None) -> list[tuple[Column, TimeUnit | None]]:
    """One time, or whole seconds and what follows them; and perhaps a reference time."""
    columns = sheet.all_of("time")
    if not columns:
        raise sheet.lacks("time")
    parts = [(c, _unit_of(sheet, c, None if c.unit and columns[1:] else given)) for c in columns]
    if len(parts) > 1:
        sample = sheet.first.head(_SAMPLED_ROWS)
        found = [read_times(sample, *part) for part in parts]
        good = np.isfinite(sum(times.rest_ns for times in found))
        seconds = [not (t.whole_ns[good] % 10**9 + t.rest_ns[good]).any() for t in found]
        small = [np.median(np.abs(np.r_[t.whole_ns[good], 0])) < 1.5e9 for t in found]
        units = {unit and unit.ns for _, unit in parts}
        pair = (seconds[0] and small[1]) or (seconds[1] and small[0])
        if len(parts) > 2 or len(units) < 2 or not pair:
            raise sheet.fault(
                f"columns {columns[0].name!r} and {columns[1].name!r} both hold times, and are not "
                "whole seconds and their fraction. Drop one, with --column NAME=ignore"
            )
    if reference := sheet.find("t0"):
        parts.append((reference, _unit_of(sheet, reference, None if reference.unit else given)))
    return parts


def _is_grands_comment(sheet: Sheet, time_unit: str | None) -> bool:
    """A comment that names a GRAND table's own columns, whose times are in seconds."""
    if not sheet.header_is_comment or len(sheet.columns) < 3 or sheet.has(*HORIZONTAL):
        return False
    _, event, time = sheet.columns[:3]
    plain_time = time.meaning == "time" and time.unit in (None, "s", time_unit)
    alone = sum(column.meaning in ("time", "t0", "sigma") for column in sheet.columns) == 1
    return event.meaning == "event" and plain_time and alone and not holds_dates(sheet.first, time)


def _amplitude_columns(sheet: Sheet, frame: str | None) -> tuple[Column | None, list[Column]]:
    """The plain amplitude; and those of the arms north, west and up, if all three are there."""
    columns = [column for column in sheet.columns if column.meaning == "amplitude"]
    compass = {"x": "west", "y": "north"} if frame == "enu" else {"x": "north", "y": "west"}
    by_arm = {compass.get(str(column.arm), column.arm): column for column in columns}
    if not {"north", "west", "up"} <= by_arm.keys() or len(by_arm) < len(columns):
        return sheet.find("amplitude"), []
    sheet.use(*columns)
    return by_arm.get(None), [by_arm[arm] for arm in ("north", "west", "up")]


def _columns_of(sheet: Sheet, time_unit: str | None, frame: str | None, note: Notes) -> Shape:
    if not sheet.columns or _is_grands_comment(sheet, time_unit):
        shape = _plain_shape(sheet.first, time_unit)
        used = 5 if shape.family == TREND else 4
        if sheet.first.width > used:
            note(f"{sheet.source}: ignoring all after column {used}")
        return shape
    event, key = sheet.find("event"), sheet.find("antenna", "id", "channel")
    if not (key or sheet.has(*HORIZONTAL)):
        raise sheet.lacks("the antenna or its position")
    sigma, (amplitude, arms) = sheet.find("sigma"), _amplitude_columns(sheet, frame)
    times, width = _time_parts(sheet, time_unit), len(sheet.columns)
    return Shape(NAMED, event, key, times, width, None, sigma, amplitude, sheet.find("run"), arms)


def _clock_of(sheet: Sheet, shape: Shape, note: Notes) -> tuple[str | None, int]:
    """The time scale that the table states; and for GPS dates, what turns them into GPS time."""
    sample = sheet.first.head(_SAMPLED_ROWS)
    sizes_s = [
        1e-9 * np.median(np.r_[read_times(sample, *part).whole_ns[:99], 0][: max(len(sample), 1)])
        for part in shape.times
    ]
    column, unit = shape.times[int(np.argmax(sizes_s))]  # the one that holds the epoch
    if unit is None or getattr(sample.numbers(column), "is_date", False):
        clock = "unix" if unit is None and has_zone(sample, column) else column.clock or "unix"
        return clock, 10**9 * EPOCHS_S["gps"] * (clock == "gps")
    if column.clock == "gps" and is_in_the_future("gps", max(sizes_s)):
        note(
            f"{WARNING}{sheet.source}: as GPS time, {column.name!r} would be in the future. It is "
            "taken for Unix time, which some GPS receivers give"
        )
        return "unix", 0
    return column.clock, 0


def _refuse_unknown(sheet: Sheet, note: Notes) -> None:
    for column in sheet.unused():
        if _MAY_MATTER.search(" ".join(words_of(column.name))):
            raise sheet.fault(
                f"the column {column.name!r} is unknown, and could change the answer. Rename "
                f"it, or pass it over with --column {column.name}=ignore"
            )
    sheet.note_unused(note)


def _holds_numbers(sheet: Sheet, column: Column) -> bool:
    sample = sheet.first.head(_SAMPLED_OWN_ROWS)
    try:
        sample.reals(column, column.name)
    except (InputError, KeyError):
        return column.is_wanted and column.position in sample.content
    return True


def shape_of(
    sheet: Sheet,
    time_unit: str | None,
    frame: str | None,
    origin: Origin | None,
    amplitude_unit: str | None,
    note: Notes,
) -> Shape:
    """A field is to be converted to `amplitude_unit`, if its header states another."""
    shape = _columns_of(sheet, time_unit, frame, note)
    factors = {}
    for column in filter(None, (*shape.arms, shape.amplitude)):
        stated = unit_in(column.name)
        factor = field_factor(stated, amplitude_unit)
        factors[column] = factor or 1.0
        shape = shape._replace(amplitude_unit=amplitude_unit if factor else stated)
        if factors[column] != 1.0:
            note(f"{sheet.source}: converting {column.name[:40]!r} to {amplitude_unit}")
    axes = sum(column.meaning in HORIZONTAL for column in sheet.columns)
    if axes >= 2 or not shape.key:  # a stray n, e or w is no position
        shape = shape._replace(positions=Positions(sheet, frame, note, origin))
    if shape.family == NAMED:
        own = [column for column in sheet.columns if column.own and _holds_numbers(sheet, column)]
        shape = shape._replace(own=own)
        sheet.use(*(column for column in own if column.is_wanted))
        _refuse_unknown(sheet, note)
    clock, epoch_ns = _clock_of(sheet, shape, note)
    return shape._replace(amplitude_factors=factors, clock=clock, epoch_ns=epoch_ns)
