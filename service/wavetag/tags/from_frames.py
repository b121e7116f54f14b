"""Tags from a data frame."""

import re
from typing import Any

import numpy as np

from wavetag.errors import InputError, listed
from wavetag.frames.columns import columns_of, values_of
from wavetag.tags.archive import TagCollector
from wavetag.tags.container import Tagged, Tags
from wavetag.wire.fields import USUAL_KEYS

_LISTS = ("reasons", "flags", "dropped", "dropped_residual_ns", "antenna", "time_ns", "marks")
_NEEDED = ("event", "first_hit_ns", "status", "accept", "n_antennas", "source", *_LISTS[:3])


def _items(cell: Any) -> list[Any]:
    if isinstance(cell, str):
        return re.findall(r"[^\s,]+", cell)
    if np.ndim(cell) == 0:  # a spreadsheet's empty cell, or its one number
        return [cell] if isinstance(cell, int | float) and cell == cell else []
    return list(cell)


def _cells(name: str, column: Any) -> list[Any]:
    """As a tag has them. A flat table has its lists as text."""
    if name in _LISTS:
        cells = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        if name == "dropped_residual_ns":
            return [[None if x == "None" else x for x in _items(cell)] for cell in cells]
        return [_items(cell) for cell in cells]
    values = values_of(column)
    cells = np.ma.array(values.array, mask=False if values.missing is None else values.missing)
    return [None if cell != cell else cell for cell in cells.tolist()]


def tags_in_frame(frame: Any) -> Tags:
    """From `Tags.to_pandas` or its like, in the order in which they were made."""
    if (named := columns_of(frame)) is None:
        raise TypeError(f"give tags, or a data frame of them, and not a {type(frame).__name__}")
    columns = {name: _cells(name, column) for name, column in named}
    if lacking := [key for key in (*_NEEDED, *USUAL_KEYS) if key not in columns]:
        raise InputError(f"this table of tags lacks the columns {listed(lacking)}")
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    has_seq = "seq" in columns and len(set(columns["seq"])) == len(rows)
    rows.sort(key=lambda row: row["seq" if has_seq else "first_hit_ns"] or 0)
    collector = TagCollector()
    collector.context.is_ranked = "false_per_day" in columns
    parts = []
    for row in rows:
        collector.add(row)
        if collector.is_full:
            parts.append(collector.take())
    return Tags(Tagged.join([*parts, collector.take()]), collector.context)
