"""Tables of hits: GRAND's, TREND's, and any with named columns. Read a stretch at a time."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wavetag.errors import WARNING, InputError, Notes
from wavetag.files.blocks import Block, HitRows
from wavetag.files.cells import NO_ID, Cells, Numbering
from wavetag.files.joining import Beside
from wavetag.files.layouts import Places, timing_errors
from wavetag.files.names import TIME_UNITS_NS, Column, words_of
from wavetag.files.positions import HORIZONTAL, Positions
from wavetag.files.sheets import Sheet, by_position
from wavetag.files.times import (
    Times,
    TimeUnit,
    doubt_about,
    has_zone,
    holds_dates,
    is_in_the_future,
    read_times,
)
from wavetag.site.energy import field_factor, unit_in
from wavetag.site.layout import Layout, Origin
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.pointing.sky import EPOCHS_S

_GRAND, _TREND, _NAMED = "GRAND table", "TREND table", "table with a header"
_SAMPLED_ROWS, _SAMPLED_EVENTS = 2000, 200
_MAY_MATTER = re.compile(
    r"\b(time\w*|\w*stamp|t|dt|sec|seconds?|nano\w*|[mun]s|clock|ticks?|delay|offset|date|mask\w*)\b"
)


class _Shape(NamedTuple):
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


def _plain_shape(cells: Cells, time_unit: str | None) -> _Shape:
    """TREND's second column is the antenna and its fourth the event; GRAND's second is the
    event."""
    at, sample = by_position, cells.head(_SAMPLED_ROWS)

    def changes(position: int) -> int:
        return sum(a != b for a, b in itertools.pairwise(sample.texts(at(position))))

    if cells.width >= 5 and changes(1) > max(changes(3), len(sample) // 2):
        unit, width = ("5ns", 12) if cells.width >= 12 else ("ns", 5)
        return _Shape(_TREND, at(3), at(1), [(at(4), TimeUnit(time_unit or unit))], width, at(0))
    times: list[tuple[Column, TimeUnit | None]] = [(at(2), TimeUnit(time_unit or "s"))]
    amplitude = at(3) if cells.width >= 4 else None
    return _Shape(_GRAND, at(1), at(0), times, min(cells.width, 4), amplitude=amplitude)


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


def _shape_of(sheet: Sheet, time_unit: str | None, frame: str | None, note: Notes) -> _Shape:
    if not sheet.columns or _is_grands_comment(sheet, time_unit):
        shape = _plain_shape(sheet.first, time_unit)
        used = 5 if shape.family == _TREND else 4
        if sheet.first.width > used:
            note(f"{sheet.source}: ignoring all after column {used}")
        return shape
    event, key = sheet.find("event"), sheet.find("antenna", "id", "channel")
    if not (key or sheet.has(*HORIZONTAL)):
        raise sheet.lacks("the antenna or its position")
    sigma, (amplitude, arms) = sheet.find("sigma"), _amplitude_columns(sheet, frame)
    times, width = _time_parts(sheet, time_unit), len(sheet.columns)
    return _Shape(_NAMED, event, key, times, width, None, sigma, amplitude, sheet.find("run"), arms)


def _clock_of(sheet: Sheet, shape: _Shape, note: Notes) -> tuple[str | None, int]:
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


class Table:
    """Iterate over it once. `layout` is None unless the hits name their antennas by its ids."""

    def __init__(
        self,
        sheet: Sheet,
        places: Places | Layout | None,
        time_unit: str | None,
        frame: str | None,
        note: Notes,
        origin: Origin | None = None,
        amplitude_unit: str | None = None,
    ) -> None:
        """A field is converted to `amplitude_unit`, if its header states another."""
        self._sheet, self._note = sheet, note
        self._shape = shape = _shape_of(sheet, time_unit, frame, note)
        self._wanted_unit, self.amplitude_unit = amplitude_unit, None
        for column in filter(None, (*shape.arms, shape.amplitude)):
            own = unit_in(column.name)
            self.amplitude_unit = amplitude_unit if field_factor(own, amplitude_unit) else own
            if field_factor(own, amplitude_unit) not in (None, 1.0):
                note(f"{sheet.source}: converting {column.name[:40]!r} to {amplitude_unit}")
        # A stray n, e or w is no position.
        has_axes = (
            sum(column.meaning in HORIZONTAL for column in sheet.columns) >= 2 or not shape.key
        )
        self._inline = Positions(sheet, frame, note, origin) if has_axes else None
        self.origin = self._inline.origin if self._inline else None
        if shape.family == _NAMED:
            self._check_unused()
        self.layout: Layout | None = None
        self._beside: Beside | None = None
        self._open = NO_ID, 0  # a TREND event that may go on in the next stretch, and its second
        self.antennas, self.events, self._runs = Numbering(), Numbering(), Numbering()
        self.clock, self._epoch_ns = _clock_of(sheet, shape, note)
        joined = self._join(places)
        names = (unit.text if unit else "dates" for _, unit in shape.times)
        units = " and ".join(dict.fromkeys(names))
        scale = f", on the {self.clock.upper()} clock" if self.clock in ("gps", "tai") else ""
        note(f"{sheet.source}: a {shape.family}, {joined}; times in {units}{scale}")

    def _check_unused(self) -> None:
        sheet = self._sheet
        for column in sheet.unused():
            if _MAY_MATTER.search(" ".join(words_of(column.name))):
                raise sheet.fault(
                    f"the column {column.name!r} is unknown, and could change the answer. Rename "
                    f"it, or pass it over with --column {column.name}=ignore"
                )
        sheet.note_unused(self._note)

    def _join(self, places: Places | Layout | None) -> str:
        """Decide whether the second file runs row by row with this one, or is a true layout."""
        first, key = self._sheet.first, self._shape.key
        if self._inline or places is None or key is None:
            unused = ", so the layout is not used" * (places is not None)
            return f"with positions of its own{unused}" if self._inline else "with antenna ids"
        if isinstance(places, Layout):
            self.layout, name = places, "the layout"
        else:
            beside, name = Beside(places, self._note), places.source
            # Only GRAND's keys may be row counters.
            if self._shape.family == _GRAND and beside.is_in_step(
                first.ids(key, "antenna", Numbering())
            ):
                self._beside, self.origin = beside, places.origin
                return f"row by row with {name}"
            self.layout = beside.as_layout()
        self.antennas = Numbering(self.layout.names)
        unknown = self.layout.rows_of(first.ids(key, "antenna", self.antennas)) < 0
        if 2 * unknown.sum() > len(unknown):
            advice = "" if isinstance(places, Layout) else places.advice_on_ids()
            text = first.texts(key)[row := int(unknown.argmax())]
            raise first.fault(row, f"antenna {text[:40]}, like most here, is not in {name}{advice}")
        return f"joined by id to {name}"

    def _hits(self, cells: Cells) -> HitRows:
        shape = self._shape
        cells.require_width(shape.width)
        # Without a header, a word among the ids is a fault and not a name.
        naming = (self.events,) if shape.family == _NAMED else ()
        event = cells.ids(shape.event, "event id", *naming) if shape.event else 0 * cells.lines
        times = read_times(cells, *shape.times[0])
        for part in shape.times[1:]:
            times = times.plus(read_times(cells, *part))
        if self._epoch_ns:
            times = times._replace(whole_ns=times.whole_ns - self._epoch_ns)
        if shape.second:
            times = times.plus(self._first_seconds(cells, shape.second, event))
        hits = HitRows(
            *(cells.lines, event, *times),
            antenna=cells.ids(shape.key, "antenna", self.antennas) if shape.key else None,
            position_m=self._inline(cells) if self._inline else None,
            sigma_ns=timing_errors(cells, shape.sigma) if shape.sigma else None,
            amplitude=self._amplitudes(cells, shape.amplitude) if shape.amplitude else None,
            run=cells.ids(shape.run, "run", self._runs) if shape.run else None,
        )
        if shape.arms:
            arms = np.column_stack([self._amplitudes(cells, column) for column in shape.arms])
            length = np.linalg.norm(arms, axis=1)
            amplitude = length if hits.amplitude is None else hits.amplitude
            hits = replace(hits, amplitude=amplitude, arm_amplitudes=arms)
        if self._beside and hits.antenna is not None:
            position_m, antenna = self._beside.take(cells, hits.antenna)
            hits = replace(hits, position_m=position_m, antenna=antenna)
        if shape.family == _TREND:
            return hits[(event != 0) | (hits.whole_ns != 0)]  # the end marker
        if (orphans := event == NO_ID).any():
            where = cells.fault(int(orphans.argmax()), "this row has no event id")
            self._note(f"{WARNING}{where}; leaving out {orphans.sum()} such rows")
            return hits[~orphans]
        return hits

    def _amplitudes(self, cells: Cells, column: Column) -> Floats:
        try:
            factor = field_factor(unit_in(column.name), self._wanted_unit) or 1.0
            return factor * cells.reals(column, "amplitude")
        except InputError as error:  # a bad amplitude never costs an event
            self._note(f"{WARNING}{error}; reading these rows without amplitudes")
            return np.full(len(cells), np.nan)

    def _first_seconds(self, cells: Cells, column: Column, event: Integers) -> Times:
        """TREND stamps each antenna's own second, yet counts all times from one instant."""
        whole_ns, rest_ns = read_times(cells, column, TimeUnit("s"))
        whole_ns = np.r_[self._open[1], whole_ns + np.rint(np.nan_to_num(rest_ns)).astype(np.int64)]
        starts = np.r_[event[0] != self._open[0], event[1:] != event[:-1]]
        whole_ns = whole_ns[np.maximum.accumulate(starts * np.arange(1, len(event) + 1))]
        self._open = event[-1], whole_ns[-1]
        return Times(whole_ns, np.zeros(len(cells)))

    def __iter__(self) -> Iterator[HitRows]:
        for index, cells in enumerate(self._sheet):
            hits = self._hits(cells)
            if index == 0 and not self._shape.event:
                self._check_single(hits)
            yield hits

    def _check_single(self, hits: HitRows) -> None:
        places = hits.antenna if hits.position_m is None else hits.position_m
        if places is not None and len(np.unique(places, axis=0)) <= 0.6 * len(hits):
            raise self._sheet.lacks("the event, though the antennas repeat,")
        self._note(f"{self._sheet.source}: no column names the event, so all the rows are event 0")

    def check_unit(self, block: Block, layout: Layout | None) -> None:
        """Warn if the first events do not last about as long as light needs to cross them."""
        block, (column, unit) = block[:_SAMPLED_EVENTS].placed(layout), self._shape.times[0]
        if unit and (position_m := block.hits.position_m) is not None:
            time_ns, bounds = block.relative_ns(), itertools.pairwise(block.offsets)
            is_stated = bool(column.unit or self._sheet.first.own_factor(column, "ns"))
            events = ((position_m[a:b], time_ns[a:b]) for a, b in bounds)
            if doubt := doubt_about(unit, is_stated, events):
                self._note(f"{WARNING}{self._sheet.source}: {doubt}")
