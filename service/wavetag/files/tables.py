"""Event tables: GRAND's, TREND's, and CSV with a header. Read as a stream, one event at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wavetag.errors import InputError
from wavetag.files import layouts
from wavetag.files.layouts import Notes, Place, Position
from wavetag.files.rows import Row, Sheet, whole
from wavetag.files.times import UNITS_NS, TimeUnit, doubt_about
from wavetag.site.layout import Layout
from wavetag.wire.format import Message
from wavetag_kernels.aliases import Floats

EVENT_NAMES = ("event", "event_id", "eventid", "evt", "evt_id", "event_number", "coinc_id")
_TIME_NAMES = ("time", "t", "peak_time", "hit_time")
_COLUMNS = {
    **layouts.SHARED_COLUMNS,
    **dict.fromkeys(EVENT_NAMES, "event"),
    **{name + unit: "time" for name in _TIME_NAMES for unit in ("", *(f"_{u}" for u in UNITS_NS))},
    "t0_ns": "t0_ns",
}
_GRAND, _TREND, _NAMED = "GRAND table", "TREND table", "table with a header"
_LOOK_AHEAD_ROWS = 2000
_LOOK_AHEAD_EVENTS = 200
_SECONDS, _NANOSECONDS = TimeUnit("s"), TimeUnit("ns")


@dataclass
class TableEvent:
    """An event with either ids or positions, or both. Its lists have one item for each hit."""

    event: int
    t0_ns: int
    time_ns: list[float]
    antenna: list[int] | None
    position_m: list[Position] | None
    sigma_ns: list[float] | None = None

    def packet(self) -> Message:
        return {key: value for key, value in vars(self).items() if value is not None}

    def placed(self, layout: Layout | None, default_sigma_ns: float) -> "TableEvent":
        """With the layout's positions, offsets, errors and mask applied, to need no layout."""
        if self.position_m is not None or self.antenna is None or layout is None:
            return self
        ids = np.array(self.antenna)
        rows = np.minimum(layout.ids.searchsorted(ids), len(layout) - 1)
        known = layout.ids[rows] == ids
        keep = ~(known & layout.masked[rows])
        position_m = np.where(known[:, None], layout.position_m[rows], math.nan)
        time_ns = np.array(self.time_ns) - known * layout.offset_ns[rows]
        sigma_ns = np.array(self.sigma_ns or layout.sigma_ns[rows])[keep]
        given = None if np.isnan(sigma_ns).all() else np.nan_to_num(sigma_ns, nan=default_sigma_ns)
        times, antennas, places = (column[keep].tolist() for column in (time_ns, ids, position_m))
        errors = None if given is None else given.tolist()
        return TableEvent(self.event, self.t0_ns, times, antennas, places, errors)

    def arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.position_m, float).reshape(-1, 3), np.array(self.time_ns, float)


class _Shape(NamedTuple):
    """Which column holds what."""

    name: str
    event: int
    time: int
    key: int | None
    unit: str | None
    width: int = 0
    t0: int | None = None
    t0_unit: TimeUnit = _NANOSECONDS
    sigma: int | None = None


def _changes(rows: list[Row], column: int) -> int:
    return sum(a[1][column] != b[1][column] for a, b in itertools.pairwise(rows))


def _shape_of(sheet: Sheet, rows: list[Row]) -> _Shape:
    unit_is_missing = "time" in sheet.header and sheet.header["time"][1] == "time"
    if sheet.header and not (sheet.header_is_comment and unit_is_missing):
        sheet.require("event", "time", *("xyz" if "x" in sheet.header else ["antenna"]))
        (time, name), at = sheet.header["time"], sheet.position_of
        unit = name.rpartition("_")[2] if name not in _TIME_NAMES else None
        event, t0, sigma = sheet.header["event"][0], at("t0_ns"), at("sigma_ns")
        return _Shape(_NAMED, event, time, at("antenna"), unit, t0=t0, sigma=sigma)
    # TREND's second column is the antenna and its fourth the event; GRAND's second is the event.
    wide = [row for row in rows if len(row[1]) >= 5]
    if len(wide) > len(rows) // 2 and _changes(wide, 1) > max(_changes(wide, 3), len(wide) // 2):
        twelve = len(wide[0][1]) >= 12
        unit, width = ("5ns", 12) if twelve else ("ns", 5)
        return _Shape(_TREND, 3, 4, 1, unit, width, 0, _SECONDS)
    return _Shape(_GRAND, 1, 2, 0, "s", min(len(rows[0][1]), 4))


class Table:
    """Iterate over it once. `layout` is None unless the events name their antennas by its ids."""

    def __init__(
        self,
        lines: Iterable[str],
        path: Path,
        layout_path: Path | None,
        time_unit: str | None,
        frame: str | None,
        note: Notes,
    ) -> None:
        self._sheet = sheet = Sheet(lines, path, _COLUMNS)
        self._layout_path, self._frame, self._note = layout_path, frame, note
        rows = iter(sheet)
        start = list(itertools.islice(rows, _LOOK_AHEAD_ROWS))
        self._shape = shape = _shape_of(sheet, start)
        self._unit = self._choose_unit(time_unit)
        self.layout: Layout | None = None
        self._aligned: Iterator[Place] | None = None
        self._by_key: dict[int, Position] | None = None
        self._inline = layouts.position_reader(sheet, frame, note) if "x" in sheet.header else None
        joined = "with positions of its own" if self._inline else self._join(start)
        note(f"{path}: a {shape.name}, {joined}; times in units of {self._unit.text}")
        self._events = self._read(itertools.chain(start, rows))
        self._first = list(itertools.islice(self._events, _LOOK_AHEAD_EVENTS))
        sample = (event.placed(self.layout, 1.0).arrays() for event in self._first)
        if doubt := doubt_about(self._unit, sample):
            note(f"warning: {path}: {doubt}")

    def __iter__(self) -> Iterator[TableEvent]:
        return itertools.chain(self._first, self._events)

    def _choose_unit(self, given: str | None) -> TimeUnit:
        sheet, stated = self._sheet, self._shape.unit
        if not (given or stated):
            cause = "the time column has no unit; name it time_ns or time_s, or give --time-unit"
            raise sheet.fault(sheet.header_line, cause)
        unit = TimeUnit(given or str(stated))
        if self._shape.name == _NAMED and stated and unit.ns != TimeUnit(stated).ns:
            raise sheet.fault(
                sheet.header_line, f"the header says {stated}, but --time-unit {given}"
            )
        return unit

    def _key(self, row: Row) -> int:
        return self._sheet.cell(row, self._shape.key or 0, "antenna", whole)

    def _join(self, start: list[Row]) -> str:
        """Decide whether the second file runs row by row with this one, or is a true layout."""
        path = self._layout_path
        if path is None:
            raise InputError(f"{self._sheet.path} holds no positions; give --layout")
        places = layouts.read_places(path, self._frame, self._note)
        first = list(itertools.islice(places, _LOOK_AHEAD_ROWS))
        places = itertools.chain(first, places)
        keys, their_keys = [self._key(row) for row in start], [place.key for place in first]
        plain = not any(p.masked or p.offset_ns or p.sigma_ns > 0 for p in first)
        # Only GRAND's keys may be row counters.
        in_step = self._shape.name == _GRAND and their_keys[: len(keys)] == keys and plain
        if in_step and (len(first) == len(keys) or len(set(their_keys)) < len(first)):
            self._aligned = places
            return f"row by row with {path}"
        self.layout = layouts.layout_of(places, path, self._note)
        unknown = ~np.isin(keys, self.layout.ids)
        if unknown.mean() > 0.5:
            line, key = start[unknown.argmax()][0], keys[unknown.argmax()]
            raise self._sheet.fault(line, f"antenna {key}, like most here, is not in {path}")
        return f"joined by id to {path}"

    def _beside(self, row: Row, places: Iterator[Place]) -> Place:
        key, path = self._key(row), Path(str(self._layout_path))
        if self._by_key is None:
            place = next(places, None)
            if place and place.key == key:
                return place
            self._note(
                f"{self._sheet.path}, line {row[0]}: out of step with {path}; joining by key"
            )
            layout = layouts.read_layout(path, self._frame or "nwu", self._note)
            self._by_key = dict(zip(layout.ids.tolist(), layout.position_m.tolist(), strict=True))
        if key not in self._by_key:
            raise self._sheet.fault(row[0], f"the key {key} is not in {path}")
        return Place(0, key, self._by_key[key])

    def _read(self, rows: Iterator[Row]) -> Iterator[TableEvent]:
        cell, at = self._sheet.cell, self._shape.event
        for number, group in itertools.groupby(rows, lambda row: cell(row, at, "event id", whole)):
            hits = list(group)
            event = self._event(number, hits)
            all_zeros = not (number or event.t0_ns or any(event.time_ns))
            is_end_marker = self._shape.name == _TREND and len(hits) == 1 and all_zeros
            if not is_end_marker:
                yield event

    def _event(self, number: int, rows: list[Row]) -> TableEvent:
        shape, cell = self._shape, self._sheet.cell
        for line, fields in rows:
            if len(fields) < shape.width:  # a missing value would shift the rest
                raise self._sheet.fault(line, f"{len(fields)} columns, where {shape.width} belong")
        times = [cell(row, shape.time, "time", self._unit.parse) for row in rows]
        t0_ns = sorted(whole_ns for whole_ns, _ in times)[len(times) // 2]
        time_ns = [whole_ns - t0_ns + rest_ns for whole_ns, rest_ns in times]
        if shape.t0 is not None:
            bases = [cell(row, shape.t0, "reference time", shape.t0_unit.parse) for row in rows]
            starts = [w + round(r) if math.isfinite(r) else w for w, r in bases]
            # TREND stamps each antenna's own second, yet counts all times from one instant.
            if shape.name != _TREND:
                time_ns = [t + (s - starts[0]) for t, s in zip(time_ns, starts, strict=True)]
            t0_ns += starts[0]
            if abs(t0_ns) >= 2**63:
                raise self._sheet.fault(rows[0][0], "this time is beyond any clock")
        event = TableEvent(number, t0_ns, time_ns, None, None)
        if self._aligned:
            places = [self._beside(row, self._aligned) for row in rows]
            event.position_m = [place.position_m for place in places]
            ids = [place.antenna for place in places if place.antenna is not None]
            event.antenna = ids if len(ids) == len(rows) else None
        elif shape.key is not None:
            event.antenna = [self._key(row) for row in rows]
        if self._inline:
            event.position_m = [self._inline(row) for row in rows]
        if shape.sigma is not None:
            event.sigma_ns = [cell(row, shape.sigma, "sigma_ns", _given_error) for row in rows]
        return event


def _given_error(text: str) -> float:
    return layouts.timing_error(text or "0")
