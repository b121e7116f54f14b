"""A GRAND table's second file, which is a true layout or runs row by row with the first."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import Notes
from wavetag.events.blocks import NO_ID
from wavetag.site.layout import EVER_NS, Layout
from wavetag.tables.cells import Cells
from wavetag.tables.layouts import PLACE, Places, read_layout
from wavetag_kernels.aliases import Floats, Integers

_COMPARED_ROWS = 2000


class Beside:
    def __init__(self, places: Places, note: Notes) -> None:
        self._places, self._pieces, self._note = places, iter(places), note
        self._rows = np.zeros(0, PLACE)
        self._by_key: Layout | None = None

    def _ahead(self, count: int) -> NDArray[Any]:
        while len(self._rows) < count and (piece := next(self._pieces, None)) is not None:
            self._rows = np.concatenate([self._rows, piece])
        return self._rows[:count]

    def is_in_step(self, keys: Integers) -> bool:
        keys, first = keys[:_COMPARED_ROWS], self._ahead(_COMPARED_ROWS)
        plain = not (
            first["masked"]
            | (first["offset_ns"] != 0)
            | (first["sigma_ns"] > 0)
            | (first["gain"] != 1)
            | (first["valid_ns"] != EVER_NS).any(axis=1)
        ).any()
        repeats = len(np.unique(first["id"])) < len(first)
        same = np.array_equal(first["id"][: len(keys)], keys)
        return plain and same and (len(first) == len(keys) or repeats)

    def as_layout(self) -> Layout:
        return self._places.layout(itertools.chain([self._rows], self._pieces))

    def take(self, cells: Cells, keys: Integers) -> tuple[Floats, Integers | None]:
        """The next rows' positions, and their real antenna ids if the file has those."""
        places = self._places
        if self._by_key is None:
            rows = self._ahead(len(keys))
            self._rows = self._rows[len(keys) :]
            if np.array_equal(rows["id"], keys):
                named = (rows["antenna"] != NO_ID).all()
                return rows["position_m"].copy(), rows["antenna"].copy() if named else None
            row = int(np.argmin(np.r_[rows["id"] == keys[: len(rows)], False]))
            self._note(str(cells.fault(row, f"out of step with {places.source}; joining by key")))
            self._by_key = read_layout(
                places.source, places.frame or "nwu", self._note, places.origin
            )
        rows = self._by_key.rows_of(keys)
        if (rows < 0).any():
            row = int(rows.argmin())
            raise cells.fault(row, f"the key {keys[row]} is not in {places.source}")
        return self._by_key.position_m[rows], None
