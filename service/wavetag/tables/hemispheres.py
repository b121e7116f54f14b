"""Latitudes and longitudes whose sign is a letter: in a column of its own, or beside the number."""

import contextlib
import re

import numpy as np

from wavetag.errors import InputError
from wavetag.tables.cells import CellError, Cells, is_empty, real
from wavetag.tables.names import ANGLE_UNITS_DEG, Column
from wavetag.tables.sheets import Sheet
from wavetag_kernels.aliases import Floats

_WORDS = {"latitude": ("north", "south"), "longitude": ("east", "west")}
_LETTERED = re.compile(r"([a-z]?)\s*([-+]?[\d.]+)\s*°?\s*([a-z]?)", re.IGNORECASE)


def _sign(text: str, axis: str) -> float:
    """0 for an empty cell."""
    for word, sign in zip(_WORDS[axis], (1.0, -1.0), strict=True):
        if text.lower() in (word, word[0]):
            return sign
    if is_empty(text):
        return 0.0
    raise CellError("is neither {} nor {}".format(*_WORDS[axis]))


def column_of_signs(sheet: Sheet, axis: str) -> Column | None:
    """Known by what it holds, whatever its name."""
    for column in sheet.unused():
        with contextlib.suppress(CellError, KeyError):
            if any([_sign(text, axis) for text in set(sheet.first.texts(column))]):  # noqa: C419
                sheet.use(column)
                return column
    return None


def degrees_of(cells: Cells, column: Column, signs: Column | None) -> Floats:
    axis = str(column.meaning)

    def lettered(text: str) -> tuple[float, float]:
        match = _LETTERED.fullmatch(text)
        return (float(match[2]), _sign(match[1] + match[3], axis)) if match else (real(text), 0.0)

    try:
        degrees, sign = cells.measures(column, axis, ANGLE_UNITS_DEG, "deg"), np.zeros(len(cells))
    except InputError:
        if column.unit not in (None, "deg") or cells.numbers(column):
            raise
        degrees, sign = np.array(list(cells.each(column, axis, lettered))).T
    if signs:
        sign = np.array(list(cells.each(signs, "hemisphere", lambda text: _sign(text, axis))))
        cells.require((sign != 0) | ~(degrees > 0), signs, "hemisphere", "is missing")
    cause = f"is negative, but said to be {_WORDS[axis][0]}"
    cells.require(~((degrees < 0) & (sign > 0)), column, axis, cause)
    return np.where(sign < 0, -np.abs(degrees), degrees)
