"""True directions and energies: GRAND's `input_simus.txt`, or CSV with a header."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from wavetag.errors import WARNING, InputError, Notes
from wavetag.tables import names
from wavetag.tables.cells import Cells, Numbering
from wavetag.tables.names import ANGLE_UNITS_DEG, Column, Vocabulary
from wavetag.tables.sheets import by_position, open_sheet
from wavetag_kernels.aliases import Floats

_GRANDS_ENERGY = by_position(4)


def _energies(cells: Cells, column: Column | None, note: Notes) -> list[Floats]:
    """As a list of no column or one. A bad energy never costs the directions."""
    try:
        return [cells.reals(column, "energy")] if column else []
    except InputError as error:
        note(f"{WARNING}{error}; reading these rows without energies")
        return [np.full(len(cells), np.nan)]


def read_truth(
    path: Path, events: Sequence[int], note: Notes, event_names: Mapping[str, int] | None = None
) -> Floats:
    """A row for each of `events`: in order, since ids may repeat, or by id. It has the zenith and
    the azimuth in degrees, and then the electromagnetic energy in EeV if the file gives that."""
    ids, angles, numbering = [], [], Numbering(event_names)
    with open_sheet(path, Vocabulary(names.TRUTH), note) as sheet:
        columns = [by_position(position) for position in range(3)]
        for index, meaning in enumerate(("event", "zenith", "azimuth") if sheet.columns else ()):
            if not (found := sheet.find(meaning)):
                raise sheet.lacks(meaning)
            columns[index] = found
        energy = sheet.find("em_energy", "energy")
        if not sheet.columns and sheet.first.width > _GRANDS_ENERGY.position:
            energy = _GRANDS_ENERGY
            note(f"{path}: taking the fifth column for the electromagnetic energy in EeV")
        sheet.note_unused(note)
        for cells in sheet:
            ids += cells.ids(columns[0], "event id", numbering).tolist()
            zenith, azimuth = (
                cells.measures(c, "angle", ANGLE_UNITS_DEG, "deg") for c in columns[1:]
            )
            cells.require(
                (zenith >= 0) & (zenith <= 180), columns[1], "zenith", "is not from 0 to 180°"
            )
            cells.require(np.isfinite(azimuth), columns[2], "azimuth", "is not finite")
            angles += np.column_stack([zenith, azimuth, *_energies(cells, energy, note)]).tolist()
    if ids == list(events):
        return np.array(angles)
    rows: dict[int, list[int]] = {}
    for index, event in enumerate(ids):
        rows.setdefault(event, []).append(index)
    for event in events:
        if len(rows.get(event, ())) != 1:
            raise InputError(
                f"{path}: event {event} has {len(rows.get(event, ()))} rows here. "
                "Give one row for each event, in the table's order or with distinct ids"
            )
    return np.array(angles)[[rows[event][0] for event in events]]
