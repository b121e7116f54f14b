"""Layout files: a row for each antenna, or for each row of a GRAND table."""

import contextlib
import csv
import difflib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import WARNING, InputError, Notes
from wavetag.events.blocks import NO_ID
from wavetag.files.saving import replacing
from wavetag.site.geography import in_degrees
from wavetag.site.layout import AXES, DATES, EVER_NS, OPTIONAL, ROW, Layout, Origin, hexagonal_array
from wavetag.site.settings import Config
from wavetag.tables import names
from wavetag.tables.cells import CellError, Cells, Numbering
from wavetag.tables.dates import check_periods, dates_ns
from wavetag.tables.names import TIME_UNITS_NS, Column, Vocabulary
from wavetag.tables.positions import Positions
from wavetag.tables.sheets import Sheet, by_position, frame_sheet, open_sheet
from wavetag_kernels.aliases import Floats
from wavetag_kernels.plane.table import MAX_SIGMA_NS, MIN_SIGMA_NS

# A row of the file. `antenna` is the real id, where `id` is only a row counter; or else NO_ID.
PLACE = np.dtype([("line", "i8"), ("antenna", "i8"), *ROW.descr])
_TRUTHS = dict.fromkeys(("1", "1.0", "true", "yes", "y"), True)
_TRUTHS |= dict.fromkeys(("0", "0.0", "false", "no", "n", "", "nan"), False)
_MAX_OFFSET_NS = 1e15
_FAR_ABOVE_ZERO_M = 300.0
_MAY_MATTER = re.compile(
    "gain|delay|offset|clock|corr|enabled|active|dead|bad|status|date|valid|since|until|start|^from$",
    re.IGNORECASE,
)


def _truth(text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise CellError("must be 1, true or yes to leave the antenna out, or else 0, false or no")
    return _TRUTHS[text.lower()]


def timing_errors(cells: Cells, column: Column) -> Floats:
    return cells.measures(column, "sigma_ns", TIME_UNITS_NS, "ns")


class Places:
    """The rows of a layout, a stretch at a time. Iterate over it once."""

    def __init__(self, sheet: Sheet, frame: str | None, note: Notes, origin: Origin | None) -> None:
        self.source = sheet.source
        self.numbering = Numbering()
        self._sheet = sheet
        self._note = note
        self._positions = Positions(sheet, frame, note, origin)
        self.frame, self.origin = frame, self._positions.origin
        key = sheet.find("antenna", "id", "channel") if sheet.columns else by_position(0)
        if key is None:
            raise sheet.lacks("the antenna's id")
        self._key = key
        self._has_real_ids = not sheet.columns and "withid" in Path(sheet.source).name.lower()
        self._sigma, self._offset = sheet.find("sigma"), sheet.find("offset")
        self._masked, self._gain = sheet.find("masked"), sheet.find("gain")
        self._optional = sheet.find("offset_error"), sheet.find("threshold")
        self._dates = [sheet.find(name) for name in DATES]
        self._report_unused()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self._sheet.columns]

    def advice_on_ids(self) -> str:
        others = ", ".join(repr(column.name[:40]) for column in self._sheet.unused()[:10])
        advice = (
            f". Its ids were taken from {self._key.name[:40]!r}; if they are in one of {others}"
        )
        return f"{advice}, choose that with --column NAME=antenna" if others else ""

    def _report_unused(self) -> None:
        sheet = self._sheet
        for column in sheet.unused():
            # A misspelt mask or offset column would otherwise change the answer.
            close = difflib.get_close_matches(
                column.name.lower(), ("masked", "offset_ns", "sigma_ns", *DATES), 1, 0.7
            )
            if close and not sheet.has(close[0].removesuffix("_ns")):
                raise sheet.fault(f"unknown column {column.name!r}; is it {close[0]}?")
            if _MAY_MATTER.search(column.name):
                self._note(
                    f"{WARNING}{sheet.source}: the column {column.name!r} is not applied. Only "
                    "offset_ns corrects a clock, gain scales amplitudes, masked leaves an "
                    "antenna out, and valid_from and valid_until date a row"
                )
        sheet.note_unused(self._note)
        if not sheet.columns and sheet.first.width > 4 + self._has_real_ids:
            self._note(f"{sheet.source}: ignoring all after column {4 + self._has_real_ids}")

    def __iter__(self) -> Iterator[NDArray[Any]]:
        for cells in self._sheet:
            rows = np.zeros(len(cells), PLACE)
            rows["line"], rows["position_m"] = cells.lines, self._positions(cells)
            rows["id"] = cells.ids(self._key, "antenna id", self.numbering)
            rows["antenna"], rows["sigma_ns"], rows["gain"] = NO_ID, np.nan, 1.0
            cells.require(rows["id"] != NO_ID, self._key, "antenna id", "is missing")
            if self._has_real_ids:
                rows["antenna"] = cells.ids(by_position(4), "real antenna id", self.numbering)
            if self._sigma:
                rows["sigma_ns"] = sigma_ns = timing_errors(cells, self._sigma)
                good = ~((sigma_ns < MIN_SIGMA_NS) | (sigma_ns > MAX_SIGMA_NS))
                cells.require(good, self._sigma, "sigma_ns", "must be a positive time")
            if self._offset:
                offset_ns = cells.measures(self._offset, "offset_ns", TIME_UNITS_NS, "ns")
                good = ~(np.abs(offset_ns) > _MAX_OFFSET_NS)
                cells.require(good, self._offset, "offset_ns", "is too large for a clock offset")
                rows["offset_ns"] = np.nan_to_num(offset_ns)
            if self._gain:
                rows["gain"] = gain = np.nan_to_num(
                    cells.measures(self._gain, "gain", {"": 1.0}, ""), nan=1.0
                )
                cells.require(
                    (gain > 1e-12) & (gain < 1e12),
                    self._gain,
                    "gain",
                    "must be a positive factor, not in dB",
                )
            if self._masked:
                rows["masked"] = list(cells.each(self._masked, "mask", _truth))
            for name, column in zip(OPTIONAL, self._optional, strict=True):
                rows[name] = np.nan if column is None else self._measure(cells, column, name)
            for side, column in enumerate(self._dates):
                blank_ns = EVER_NS[side]
                rows["valid_ns"][:, side] = (
                    dates_ns(cells, column, blank_ns) if column else blank_ns
                )
            yield rows

    def _measure(self, cells: Cells, column: Column, name: str) -> Floats:
        is_time = name.endswith("_ns")
        values = (
            cells.measures(column, name, TIME_UNITS_NS, "ns")
            if is_time
            else cells.reals(column, name)
        )
        cells.require(~((values < 0) | np.isinf(values)), column, name, "must be a positive number")
        return values

    def layout(self, pieces: Iterable[NDArray[Any]]) -> Layout:
        rows = np.concatenate(list(pieces))
        if (negative := rows[rows["id"] < 0]).size:
            line, key = negative[0]["line"], negative[0]["id"]
            raise InputError(f"{self.source}, line {line}: the id {key} is negative")
        if (rows["valid_ns"] == EVER_NS).all():
            rows = self._distinct(rows)
        else:
            check_periods(rows, self.source)
        rows = self._present(rows)[list(ROW.names or ())].astype(ROW)
        if named := self.numbering.ids:
            shown = ", ".join(f"{name[:40]!r} is {n}" for name, n in list(named.items())[:2])
            self._note(
                f"{self.source}: in packets and tags the antennas have numbers: {shown}, ..."
            )
        is_open = bool(self._sheet.rows and self._sheet.rows.ends_within_line)
        about = replace(hexagonal_array(), names=dict(named), origin=self.origin)
        return replace(about, ends_within_line=is_open).with_rows(rows)

    def _distinct(self, rows: NDArray[Any]) -> NDArray[Any]:
        _, firsts, which = np.unique(rows["id"], return_index=True, return_inverse=True)
        twins = rows[firsts[which]]
        for name in PLACE.names[3:] if PLACE.names else ():
            ours, theirs = rows[name].reshape(len(rows), -1), twins[name].reshape(len(rows), -1)
            differ = ((ours != theirs) & ((ours == ours) | (theirs == theirs))).any(axis=1)
            if differ.any():
                row, twin = rows[differ.argmax()], twins[differ.argmax()]
                raise InputError(
                    f"{self.source}, line {row['line']}: id {row['id']} is already on line "
                    f"{twin['line']}, with "
                    f"{'another position' if name == 'position_m' else 'other settings'}. "
                    "A layout needs one row for each antenna, or the columns valid_from and "
                    "valid_until"
                )
        return rows[firsts]

    def _present(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Zeros mark an absent antenna, but one antenna may well stand at its survey's origin."""
        empty, zeros = np.isnan(rows["position_m"]).any(axis=1), ~rows["position_m"].any(axis=1)
        heights_m = np.abs(rows["position_m"][~zeros & ~empty, 2])
        if len(set(rows["id"][zeros])) == 1 and not (
            heights_m.size and heights_m.min() > _FAR_ABOVE_ZERO_M
        ):
            zeros = zeros & False
        for absent, start, what in (
            (zeros, "", "at 0 0 0"),
            (empty, WARNING, "without a position"),
        ):
            if absent.any():
                shown = ", ".join(map(str, rows["id"][absent][:12]))
                self._note(
                    f"{start}{self.source}: taking {absent.sum()} antennas {what} as absent "
                    f"({shown})"
                )
        if (zeros | empty).all():
            raise InputError(f"{self.source}: no antenna has a position")
        return rows[np.flatnonzero(~zeros & ~empty)]


@contextlib.contextmanager
def open_places(
    source: Any,
    frame: str | None,
    note: Notes,
    origin: Origin | None = None,
    renamed: Mapping[str, str] | None = None,
) -> Iterator[Places]:
    """From a path or a data frame."""
    vocabulary = Vocabulary(names.LAYOUT, renamed)
    if isinstance(source, str | os.PathLike):
        with open_sheet(Path(source), vocabulary, note) as sheet:
            yield Places(sheet, frame, note, origin)
    else:
        yield Places(frame_sheet(source, vocabulary, "the layout"), frame, note, origin)


def read_layout(
    source: Any,
    frame: str | None,
    note: Notes,
    origin: Origin | None = None,
    renamed: Mapping[str, str] | None = None,
) -> Layout:
    """From a path, a data frame or a `Layout`; the built-in array from None."""
    if source is None or isinstance(source, Layout):
        return hexagonal_array() if source is None else source
    with open_places(source, frame, note, origin, renamed) as places:
        return places.layout(places)


def layout_of(config: Config, note: Notes) -> Layout:
    array = config.array
    layout = read_layout(array.layout, array.frame, note, config.site.origin, array.columns)
    return replace(layout, clock=config.site.clock)


def write_layout(path: Path, layout: Layout, note: Notes) -> None:
    """As CSV. One that was read in degrees is written in degrees, and so keeps its origin."""
    columns = layout.columns()
    if layout.origin:
        rest = {name: column for name, column in columns.items() if name not in (*AXES, "id")}
        columns = {
            "id": columns["id"],
            **in_degrees(layout.rows()["position_m"], layout.origin),
            **rest,
        }
    columns |= {"masked": columns["masked"].astype(int)}
    # A spreadsheet would run such a name as a formula.
    ids = zip(map(str, columns["id"]), layout.rows()["id"].astype(str), strict=True)
    columns["id"] = np.array([name if name[0].isalnum() else number for name, number in ids])
    with replacing(path, note) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow("" if cell != cell else cell for cell in row)
