"""The dates of a layout's rows."""

import re

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import InputError
from wavetag.tables.cells import CellError, Cells, is_empty
from wavetag.tables.names import Column
from wavetag.tables.times import iso_time
from wavetag_kernels.aliases import Integers

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[Tt ]+(\d\d?):(\d\d)(:\d\d)?(.*))?")
_ADVICE = "write it as 2026-06-02 or 2026-06-02T12:30:00Z"


def _time_ns(text: str) -> int:
    text = re.sub(r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1", text)  # with dots, the day is first
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}", text):
        raise CellError(f"does not say which is the day and which the month; {_ADVICE}")
    if re.fullmatch(r"[\d.,]+(e[-+]?\d+)?", text, re.IGNORECASE):
        raise CellError(
            f"is a bare number, as of a spreadsheet's days or a clock's seconds; {_ADVICE}"
        )
    if not (match := _YEAR_FIRST.fullmatch(text)):
        raise CellError(f"is not a date; {_ADVICE}")
    year, month, day, hour, minute, second, rest = match.groups("")
    clock = f"{hour:0>2}:{minute or '00'}{second or ':00'}"
    try:
        return iso_time(f"{year}-{month:0>2}-{day:0>2}T{clock}{rest}")[0]
    except ValueError:
        raise CellError(f"is not a date; {_ADVICE}") from None


def dates_ns(cells: Cells, column: Column, blank_ns: int) -> Integers:
    """As Unix times. A date alone is its midnight in UTC."""
    values = cells.numbers(column)
    if values and values.array.dtype.kind == "i" and (factor := cells.own_factor(column, "ns")):
        times_ns = values.array * int(factor)  # a data frame's own dates
        return times_ns if values.missing is None else np.where(values.missing, blank_ns, times_ns)
    parsed = cells.each(column, column.name, lambda t: blank_ns if is_empty(t) else _time_ns(t))
    return np.fromiter(parsed, np.int64, len(cells))


def check_periods(rows: NDArray[np.void], source: str) -> None:
    """Each has its `line`, `id` and `valid_ns`."""
    rows = rows[np.lexsort((rows["valid_ns"][:, 0], rows["id"]))]
    starts_ns, stops_ns = rows["valid_ns"].T
    if len(empty := rows[starts_ns >= stops_ns]):
        raise InputError(f"{source}, line {empty[0]['line']}: valid_until is not after valid_from")
    overlaps = np.flatnonzero((np.diff(rows["id"]) == 0) & (starts_ns[1:] < stops_ns[:-1]))
    if len(overlaps):
        first, second = sorted(rows["line"][overlaps[0] : overlaps[0] + 2])
        raise InputError(
            f"{source}, lines {first} and {second}: the periods of id {rows['id'][overlaps[0]]} "
            "overlap. An antenna has one row at a time"
        )
