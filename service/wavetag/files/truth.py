"""True directions: GRAND's `input_simus.txt`, or CSV with a header."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wavetag.errors import InputError
from wavetag.files.rows import Sheet, finite, whole
from wavetag.files.tables import EVENT_NAMES
from wavetag.files.text import read_lines
from wavetag_kernels.aliases import Floats

_ANGLES = {"zenith": ("zenith", "theta"), "azimuth": ("azimuth", "phi")}
_COLUMNS = dict.fromkeys(EVENT_NAMES, "event") | {
    start + name + unit: angle
    for angle, names in _ANGLES.items()
    for name in names
    for start in ("", "true_")
    for unit in ("", "_deg")
}


def read_truth(path: Path, events: Sequence[int]) -> Floats:
    """(zenith, azimuth) in degrees for `events`: in order, since ids may repeat, or by id."""
    sheet = Sheet(read_lines(path), path, _COLUMNS)
    if sheet.header:
        sheet.require("event", "zenith", "azimuth")
    at = [sheet.header[n][0] for n in ("event", "zenith", "azimuth")] if sheet.header else [0, 1, 2]
    ids, angles = [], []
    for row in sheet:
        ids.append(sheet.cell(row, at[0], "event id", whole))
        angles.append([sheet.cell(row, column, "angle", finite) for column in at[1:]])
        if not 0 <= angles[-1][0] <= 180:
            raise sheet.fault(row[0], f"the zenith {angles[-1][0]:g} is not from 0 to 180 degrees")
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
