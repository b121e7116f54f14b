"""Layout files, and the columns of positions that tables share with them."""

import difflib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

from wavetag.errors import InputError
from wavetag.files.rows import CellError, Row, Sheet, finite, whole
from wavetag.files.text import read_lines
from wavetag.site.layout import Layout, hexagonal_array
from wavetag_kernels.plane.table import MAX_POSITION_M, MAX_SIGMA_NS, MIN_SIGMA_NS

Notes: TypeAlias = Callable[[str], None]  # takes a sentence on what was assumed
Position: TypeAlias = tuple[float, float, float]

_AXES = {
    "x": ("x", "north", "northing", "x_north"),
    "y": ("y", "west", "east", "easting", "y_west"),
    "z": ("z", "up", "z_up", "height", "altitude", "alt", "elevation"),
}
SHARED_COLUMNS = {
    **{name + unit: axis for axis, names in _AXES.items() for name in names for unit in ("", "_m")},
    **dict.fromkeys(("id", "antenna", "antenna_id", "ant", "ant_id", "du", "du_id"), "antenna"),
    **dict.fromkeys(("sigma_ns", "timing_error_ns"), "sigma_ns"),
}
_COLUMNS = {
    **SHARED_COLUMNS,
    **dict.fromkeys(("offset_ns", "clock_offset_ns"), "offset_ns"),
    **dict.fromkeys(("mask", "masked"), "masked"),
}
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False, "": False}
_MAX_OFFSET_NS = 1e15
_FAR_ABOVE_ZERO_M = 300.0


class Place(NamedTuple):
    line: int
    key: int
    position_m: Position
    sigma_ns: float = math.nan
    offset_ns: float = 0.0
    masked: bool = False
    antenna: int | None = None  # the real id, where the key is only a row counter


def _coordinate(text: str) -> float:
    value = finite(text)
    if abs(value) > MAX_POSITION_M / 3:
        raise CellError("is too large for a position in metres")
    return value


def timing_error(text: str) -> float:
    if text and not MIN_SIGMA_NS <= float(text) <= MAX_SIGMA_NS:
        raise CellError("must be a positive number of nanoseconds")
    return float(text or "nan")


def _offset(text: str) -> float:
    if abs(finite(text or "0")) > _MAX_OFFSET_NS:
        raise CellError("is too large for a clock offset")
    return float(text or "0")


def _truth(text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise CellError("must be 1, true or yes to leave the antenna out, or else 0, false or no")
    return _TRUTHS[text.lower()]


def position_reader(sheet: Sheet, frame: str | None, note: Notes) -> Callable[[Row], Position]:
    """Reads a row's position as north, west, up. Columns named for the compass outrank `frame`."""
    x, y, z = (sheet.header[axis][0] for axis in "xyz") if sheet.header else (1, 2, 3)
    names = [sheet.header[axis][1] if sheet.header else axis for axis in "xy"]
    compass = ["north" in names[0], "east" in names[1] or "west" in names[1]]
    if compass[0] != compass[1]:
        raise sheet.fault(sheet.header_line, "name both axes for the compass, or neither")
    if compass[0]:
        north, side, sign = x, y, -1.0 if "east" in names[1] else 1.0
    else:
        north, side, sign = (y, x, -1.0) if frame == "enu" else (x, y, 1.0)
        if frame is None:
            note(f"{sheet.path}: assuming north, west, up in metres (--frame enu for east, north)")

    def read(row: Row) -> Position:
        return (
            sheet.cell(row, north, "position", _coordinate),
            sheet.cell(row, side, "position", _coordinate) * sign,
            sheet.cell(row, z, "height", _coordinate),
        )

    return read


def read_places(path: Path, frame: str | None, note: Notes) -> Iterator[Place]:
    sheet = Sheet(read_lines(path), path, _COLUMNS)
    if sheet.header:
        sheet.require("antenna", "x", "y", "z")
        for name in sheet.other_columns:
            # A misspelt mask or offset column would otherwise be dropped without a word.
            meant = difflib.get_close_matches(
                name.lower(), ("masked", "offset_ns", "sigma_ns"), 1, 0.7
            )
            if meant and meant[0] not in sheet.header:
                raise sheet.fault(sheet.header_line, f"unknown column {name!r}; is it {meant[0]}?")
            note(f"{path}: ignoring the column {name!r}")
    position = position_reader(sheet, frame, note)
    key_at, has_ids = sheet.position_of("antenna") or 0, "withid" in path.name.lower()
    parsers = {"sigma_ns": timing_error, "offset_ns": _offset, "masked": _truth}
    extras = [
        (name, sheet.header[name][0], f) for name, f in parsers.items() if name in sheet.header
    ]
    for row in sheet:
        place = Place(row[0], sheet.cell(row, key_at, "antenna id", whole), position(row))
        for name, at, parse in extras:
            if at < len(row[1]):
                place = place._replace(**{name: sheet.cell(row, at, name, parse)})  # type: ignore[arg-type]
        if has_ids and not sheet.header and len(row[1]) > 4:
            place = place._replace(antenna=sheet.cell(row, 4, "real antenna id", whole))
        yield place


def layout_of(places: Iterable[Place], path: Path, note: Notes) -> Layout:
    known: dict[int, Place] = {}
    for place in places:
        first = known.setdefault(place.key, place)
        if place.key < 0:
            raise InputError(f"{path}, line {place.line}: the id {place.key} is negative")
        if first is not place and repr(first[2:6]) != repr(place[2:6]):
            same_place = first.position_m == place.position_m
            raise InputError(
                f"{path}, line {place.line}: id {place.key} is already on line {first.line}, "
                f"with {'other settings' if same_place else 'another position'}. "
                "A layout needs one row for each antenna"
            )
    # "0 0 0" marks an absent antenna, but one antenna may well stand at the origin of its survey.
    zeros = [key for key, place in known.items() if not any(place.position_m)]
    heights = [abs(place.position_m[2]) for place in known.values() if any(place.position_m)]
    if zeros and (len(zeros) > 1 or min(heights, default=0.0) > _FAR_ABOVE_ZERO_M):
        shown = ", ".join(map(str, itertools.islice(zeros, 12)))
        note(f"{path}: taking {len(zeros)} antennas at 0 0 0 as absent ({shown})")
        for key in zeros:
            del known[key]
    if not known:
        raise InputError(f"{path}: no antenna has a position")
    _, keys, positions, sigmas, offsets, masks, _ = zip(*known.values(), strict=True)
    return Layout.of(keys, positions, sigmas, offsets, masks)


def read_layout(path: Path | None, frame: str | None, note: Notes) -> Layout:
    """The built-in array if there is no path."""
    return layout_of(read_places(path, frame, note), path, note) if path else hexagonal_array()
