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
from wavetag.site.layout import AXES, Layout, Origin, hexagonal_array
from wavetag.site.settings import Config
from wavetag.tables import names
from wavetag.tables.cells import CellError, Cells, Numbering
from wavetag.tables.names import TIME_UNITS_NS, Column, Vocabulary
from wavetag.tables.positions import Positions
from wavetag.tables.sheets import Sheet, by_position, frame_sheet, open_sheet
from wavetag_kernels.aliases import Floats
from wavetag_kernels.plane.table import MAX_SIGMA_NS, MIN_SIGMA_NS

PLACE = np.dtype(
    [
        ("line", "i8"),
        ("key", "i8"),
        ("antenna", "i8"),  # the real id, where the key is only a row counter; or NO_ID
        ("position_m", "f8", 3),
        ("sigma_ns", "f8"),
        ("offset_ns", "f8"),
        ("masked", "?"),
        ("gain", "f8"),
    ]
)
_TRUTHS = dict.fromkeys(("1", "1.0", "true", "yes", "y"), True)
_TRUTHS |= dict.fromkeys(("0", "0.0", "false", "no", "n", "", "nan"), False)
_MAX_OFFSET_NS = 1e15
_FAR_ABOVE_ZERO_M = 300.0
_MAY_MATTER = re.compile(
    "gain|delay|offset|clock|corr|enabled|active|dead|bad|status", re.IGNORECASE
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
        sheet.all_of("offset_error")  # what `align` writes for the reader's information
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
                column.name.lower(), ("masked", "offset_ns", "sigma_ns"), 1, 0.7
            )
            if close and not sheet.has(close[0].removesuffix("_ns")):
                raise sheet.fault(f"unknown column {column.name!r}; is it {close[0]}?")
            if _MAY_MATTER.search(column.name):
                self._note(
                    f"{WARNING}{sheet.source}: the column {column.name!r} is not applied. Only "
                    "offset_ns corrects a clock, gain scales amplitudes, and masked leaves an "
                    "antenna out"
                )
        sheet.note_unused(self._note)
        if not sheet.columns and sheet.first.width > 4 + self._has_real_ids:
            self._note(f"{sheet.source}: ignoring all after column {4 + self._has_real_ids}")

    def __iter__(self) -> Iterator[NDArray[Any]]:
        for cells in self._sheet:
            rows = np.zeros(len(cells), PLACE)
            rows["line"], rows["position_m"] = cells.lines, self._positions(cells)
            rows["key"] = cells.ids(self._key, "antenna id", self.numbering)
            rows["antenna"], rows["sigma_ns"], rows["gain"] = NO_ID, np.nan, 1.0
            cells.require(rows["key"] != NO_ID, self._key, "antenna id", "is missing")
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
            yield rows

    def layout(self, pieces: Iterable[NDArray[Any]]) -> Layout:
        rows = np.concatenate(list(pieces))
        if (negative := rows[rows["key"] < 0]).size:
            line, key = negative[0]["line"], negative[0]["key"]
            raise InputError(f"{self.source}, line {line}: the id {key} is negative")
        rows = self._present(self._distinct(rows))
        fields = (
            rows[name] for name in ("key", "position_m", "sigma_ns", "offset_ns", "masked", "gain")
        )
        if named := self.numbering.ids:
            shown = ", ".join(f"{name[:40]!r} is {n}" for name, n in list(named.items())[:2])
            self._note(
                f"{self.source}: in packets and tags the antennas have numbers: {shown}, ..."
            )
        is_open = bool(self._sheet.rows and self._sheet.rows.ends_within_line)
        return replace(
            Layout.of(*fields), names=dict(named), origin=self.origin, ends_within_line=is_open
        )

    def _distinct(self, rows: NDArray[Any]) -> NDArray[Any]:
        _, firsts, which = np.unique(rows["key"], return_index=True, return_inverse=True)
        twins = rows[firsts[which]]
        for name in PLACE.names[3:] if PLACE.names else ():
            ours, theirs = rows[name].reshape(len(rows), -1), twins[name].reshape(len(rows), -1)
            if (
                differ := ((ours != theirs) & ((ours == ours) | (theirs == theirs))).any(axis=1)
            ).any():
                row, twin = rows[differ.argmax()], twins[differ.argmax()]
                raise InputError(
                    f"{self.source}, line {row['line']}: id {row['key']} is already on line "
                    f"{twin['line']}, with "
                    f"{'another position' if name == 'position_m' else 'other settings'}. "
                    "A layout needs one row for each antenna"
                )
        return rows[firsts]

    def _present(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Zeros mark an absent antenna, but one antenna may well stand at its survey's origin."""
        empty, zeros = np.isnan(rows["position_m"]).any(axis=1), ~rows["position_m"].any(axis=1)
        heights_m = np.abs(rows["position_m"][~zeros & ~empty, 2])
        if zeros.sum() == 1 and not (heights_m.size and heights_m.min() > _FAR_ABOVE_ZERO_M):
            zeros = zeros & False
        for absent, start, what in (
            (zeros, "", "at 0 0 0"),
            (empty, WARNING, "without a position"),
        ):
            if absent.any():
                shown = ", ".join(map(str, rows["key"][absent][:12]))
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
    return read_layout(array.layout, array.frame, note, config.site.origin, array.columns)


def write_layout(path: Path, layout: Layout, offset_error_ns: Floats, note: Notes) -> None:
    """As CSV. One that was read in degrees is written in degrees, and so keeps its origin."""
    columns = layout.columns()
    if layout.origin:
        rest = {name: column for name, column in columns.items() if name not in (*AXES, "id")}
        columns = {"id": columns["id"], **in_degrees(layout.position_m, layout.origin), **rest}
    columns |= {"masked": layout.masked.astype(int), "offset_error_ns": offset_error_ns.round(2)}
    # A spreadsheet would run such a name as a formula.
    ids = zip(map(str, columns["id"]), layout.ids.astype(str), strict=True)
    columns["id"] = np.array([name if name[0].isalnum() else number for name, number in ids])
    with replacing(path, note) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow("" if cell != cell else cell for cell in row)
