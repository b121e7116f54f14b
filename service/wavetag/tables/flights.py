"""Tables of aircraft's reports, as OpenSky exports them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from wavetag.errors import InputError, Notes
from wavetag.tables.cells import Cells
from wavetag.tables.names import Column, Vocabulary
from wavetag.tables.sheets import open_sheet
from wavetag.tables.times import holds_dates, read_times
from wavetag_kernels.aliases import Floats

_NAMES = {
    "time": "time timestamp",
    "aircraft": "icao24",
    "latitude": "lat latitude",
    "longitude": "lon longitude",
    "geometric": "geoaltitude",
    "barometric": "baroaltitude altitude",
    "updated": "lastposupdate timeposition",
}


class Reports(NamedTuple):
    aircraft: np.ndarray
    time_s: Floats  # Unix time
    degrees: Floats  # latitude, longitude, and the height in metres
    is_barometric: np.ndarray


def _seconds(cells: Cells, column: Column) -> Floats:
    if holds_dates(cells, column):
        times = read_times(cells, column, None)
        return np.asarray(1e-9 * (times.whole_ns + times.rest_ns))
    return cells.reals(column, "time") * (cells.own_factor(column, "s") or 1.0)


def read_reports(path: Path, note: Notes) -> Reports:
    """Those with a place. An export repeats the last place each second, so each counts once."""
    parts = []
    with open_sheet(path, Vocabulary(_NAMES), note) as sheet:
        columns = {meaning: sheet.find(meaning) for meaning in _NAMES}
        for meaning in ("time", "aircraft", "latitude", "longitude"):
            if not columns[meaning]:
                raise sheet.lacks(_NAMES[meaning].split()[0])
        if not (columns["geometric"] or columns["barometric"]):
            raise sheet.lacks("geoaltitude or baroaltitude")
        for cells in sheet:
            numbers = {meaning: np.full(len(cells), np.nan) for meaning in _NAMES}
            for meaning, column in columns.items():
                if column and meaning == "aircraft":
                    names = np.array(cells.texts(column), str)
                elif column:
                    is_time = meaning in ("time", "updated")
                    numbers[meaning] = (
                        _seconds(cells, column) if is_time else cells.reals(column, meaning)
                    )
            time_s = np.where(np.isnan(numbers["updated"]), numbers["time"], numbers["updated"])
            lacks = np.isnan(numbers["geometric"])
            height_m = np.where(lacks, numbers["barometric"], numbers["geometric"])
            degrees = np.column_stack([numbers["latitude"], numbers["longitude"], height_m])
            good = (
                np.isfinite(degrees).all(axis=1) & np.isfinite(time_s) & (abs(degrees[:, 0]) <= 90)
            )
            parts.append(Reports(names[good], time_s[good], degrees[good], lacks[good]))
    reports = Reports(*map(np.concatenate, zip(*parts, strict=True)))
    if not len(reports.time_s):
        raise InputError(f"{path} has no report with a time, a place and a height")
    order = np.lexsort((reports.time_s, reports.aircraft))
    is_new = np.diff(reports.degrees[order, :2], axis=0, prepend=np.nan).any(axis=1)
    is_new &= np.diff(reports.time_s[order], prepend=np.nan) != 0
    return Reports(*(column[order[is_new]] for column in reports))
