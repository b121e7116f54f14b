"""The bridge's list of detector units."""

from pathlib import Path
from typing import NamedTuple

from wavetag.errors import Notes
from wavetag.tables.cells import CellError, Numbering
from wavetag.tables.names import Vocabulary
from wavetag.tables.sheets import open_sheet
from wavetag.wire.endpoints import check_endpoint

_NAMES = {"id": "id antenna duid", "unit": "unit", "listen": "listen"}


class Address(NamedTuple):
    id: int
    unit: str  # the unit's own endpoint
    listen: str  # where the centre finds it now


def _endpoint(text: str) -> str:
    try:
        return check_endpoint(text if "://" in text else f"tcp://{text}")
    except ValueError as error:
        raise CellError(f"is no endpoint: {error}") from None


def read_units(path: Path, note: Notes) -> list[Address]:
    units, seen = list[Address](), set[object]()
    with open_sheet(path, Vocabulary(_NAMES), note) as sheet:
        key, unit, listen = (sheet.find(meaning) for meaning in _NAMES)
        if not (key and unit and listen):
            raise sheet.lacks("each of id, unit and listen")
        sheet.note_unused(note)
        for cells in sheet:
            ids = cells.ids(key, "id", Numbering())
            cells.require(ids >= 0, key, "id", "is missing or negative")
            ends = (cells.each(column, "endpoint", _endpoint) for column in (unit, listen))
            for row, values in enumerate(zip(ids.tolist(), *ends, strict=True)):
                for value in values:
                    if value in seen:  # two connections to one unit would share its data
                        raise cells.fault(row, f"{value} is given twice")
                    seen.add(value)
                units.append(Address(*values))
    return units
