"""Many tags as CSV at once, through pyarrow. The cells are those of `tag_printer`."""

import csv
import functools
import io
from typing import Any

import numpy as np
import pyarrow
from pyarrow import compute

from wavetag.cli.output import csv_cell
from wavetag.offline.tags import Tags

_BY_KIND: tuple[str, ...] = (
    "config",
    "instance",
    "software",
    "status",
    "flags",
    "accept",
    "reasons",
)
_BY_KIND += ("dropped", "dropped_residual_ns")


@functools.lru_cache(maxsize=4096, typed=True)
def _text(value: Any) -> str:
    """With a second, empty cell, for `csv` would quote an empty one that stands alone."""
    cell = csv_cell(list(value) if isinstance(value, tuple) else value)
    csv.writer(line := io.StringIO(), lineterminator="").writerow([cell, None])
    return line.getvalue()[:-1]


def _cells(column: Any) -> Any:
    kind = column.dtype.kind
    if kind not in "fiu":
        values = column.tolist()
        if values.count(values[0]) == len(values):
            values = values[:1]
        texts = [_text(tuple(v) if isinstance(v, list) else v) for v in values]
        return texts[0] if len(texts) == 1 else pyarrow.array(texts, pyarrow.string())
    numbers = np.ascontiguousarray(np.ma.getdata(column))
    missing = np.isnan(numbers) if kind == "f" else np.ma.getmaskarray(column)
    if missing.all():
        return ""
    texts = pyarrow.array(numbers, mask=missing).cast(pyarrow.string())
    if kind == "f" and (whole := (numbers == np.floor(numbers)) & (np.abs(numbers) < 1e10)).any():
        texts = compute.if_else(whole, compute.binary_join_element_wise(texts, ".0", ""), texts)
    return texts


def _kinds(tags: Tags) -> Any:
    """Tags of one kind agree in every column of `_BY_KIND`."""
    reasons, records = np.unique(tags.records["reasons"], return_inverse=True)[1], tags.records
    kinds = (reasons << 16 | records["flags"]) << 8 | records["status"] << 1 | records["accept"]
    return np.where(tags.records["dropped_count"] > 0, -1 - np.arange(len(tags)), kinds)


def csv_rows(tags: Tags, columns: list[str]) -> str:
    """There must be a tag, and `event` among the columns."""
    _, first, kind = np.unique(_kinds(tags), return_index=True, return_inverse=True)
    samples, cells = tags[first], list[Any]()
    for name in columns:
        if name in _BY_KIND:
            texts = _cells(samples.column(name))
            cells.append(texts if isinstance(texts, str) else texts.take(kind))
        else:
            cells.append(_cells(tags.column(name)) if name in tags else "")
    rows = compute.binary_join_element_wise(*cells, ",", null_handling="replace")
    return "\n".join([*rows.to_pylist(), ""])
