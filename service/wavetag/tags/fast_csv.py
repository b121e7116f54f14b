"""Many tags as CSV at once, through pyarrow. The cells are those of `tag_printer`."""

import csv
import functools
import io
import itertools
from typing import Any

import numpy as np
import pyarrow
from pyarrow import compute

from wavetag.tags.cells import csv_cell
from wavetag.tags.container import Tags, with_nil
from wavetag.wire.fields import REAL_KEYS

_BY_KIND = (
    *("config", "instance", "software", "status", "flags", "accept", "reasons"),
    *("dropped", "dropped_residual_ns"),
)


# pyarrow's own constructors would import pandas, which takes as long as writing 50,000 tags.
def _numbers(values: Any, missing: Any) -> Any:
    present = pyarrow.py_buffer(np.packbits(~missing, bitorder="little"))
    kind, data = pyarrow.from_numpy_dtype(values.dtype), np.ascontiguousarray(values)
    return pyarrow.Array.from_buffers(kind, len(values), [present, pyarrow.py_buffer(data)])


def _texts(*texts: str) -> Any:
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pyarrow.py_buffer(ends), pyarrow.py_buffer(b"".join(encoded))]
    return pyarrow.Array.from_buffers(pyarrow.string(), len(texts), buffers)


_POINT, _NOTHING, _COMMA, _NEW_LINE = _texts(".0", "", ",", "\n")
_NIL_AS_EMPTY = {"null_handling": "replace"}


@functools.lru_cache(maxsize=4096, typed=True)
def _text(value: Any) -> str:
    """With a second, empty cell, for `csv` would quote an empty one that stands alone."""
    cell = csv_cell(list(value) if isinstance(value, tuple) else value)
    csv.writer(line := io.StringIO(), lineterminator="").writerow([cell, None])
    return line.getvalue()[:-1]


def _cells(column: Any) -> Any:
    kind = column.dtype.kind
    if kind not in "iu":
        values = with_nil(column) if kind == "f" else column.tolist()
        if values.count(values[0]) == len(values):
            values = values[:1]
        texts = [_text(tuple(v) if isinstance(v, list) else v) for v in values]
        return texts[0] if len(texts) == 1 else _texts(*texts)
    numbers, missing = np.ma.getdata(column), np.ma.getmaskarray(column)
    return "" if missing.all() else _numbers(numbers, missing).cast(pyarrow.string())


def _real_cells(tags: Tags) -> dict[str, Any]:
    """All the real numbers at once, since each call costs as much as some hundred of them."""
    count, layout = len(tags), (len(REAL_KEYS), len(tags))
    records = np.ascontiguousarray(tags.records)
    reals = np.ndarray(layout, float, records, strides=(8, records.itemsize)).copy()
    missing = np.isnan(reals)
    used = np.flatnonzero(~missing.all(axis=1))
    reals, cells = reals[used], dict.fromkeys(REAL_KEYS, "")
    whole = (reals == np.floor(reals)) & (np.abs(reals) < 1e10)
    every = _numbers(reals.ravel(), missing[used].ravel()).cast(pyarrow.string())
    for row, (key, has_whole) in enumerate(zip(used, whole.any(axis=1), strict=True)):
        texts = every.slice(row * count, count)
        if has_whole:
            pointed = compute.binary_join_element_wise(texts, _POINT, _NOTHING)
            texts = compute.if_else(_numbers(reals[row], ~whole[row]).is_valid(), pointed, texts)
        cells[REAL_KEYS[key]] = texts
    return cells


def _kinds(tags: Tags) -> Any:
    """Tags of one kind agree in every column of `_BY_KIND`."""
    reasons, records = np.unique(tags.records["reasons"], return_inverse=True)[1], tags.records
    kinds = (reasons << 16 | records["flags"]) << 8 | records["status"] << 1 | records["accept"]
    return np.where(tags.records["dropped_count"] > 0, -1 - np.arange(len(tags)), kinds)


def csv_rows(tags: Tags, columns: list[str]) -> str:
    """There must be a tag, and `event` among the columns."""
    _, first, kind = np.unique(_kinds(tags), return_index=True, return_inverse=True)
    samples, reals, cells = tags[first], _real_cells(tags), list[Any]()
    for name in columns:
        if name in _BY_KIND:
            texts = _cells(samples.column(name))
            cells.append(texts if isinstance(texts, str) else texts.take(_numbers(kind, kind < 0)))
        elif name in reals:
            cells.append(reals[name])
        else:
            cells.append(_cells(tags.column(name)) if name in tags else "")
    joined = list[Any]()  # with each stretch of constant cells as one
    for are_constant, run in itertools.groupby(cells, lambda cell: isinstance(cell, str)):
        stretch = list(run)
        joined += [_texts(",".join(stretch))[0]] if are_constant else stretch
    joined[-1] = compute.binary_join_element_wise(joined[-1], _NOTHING, _NEW_LINE, **_NIL_AS_EMPTY)
    _, ends, text = compute.binary_join_element_wise(*joined, _COMMA, **_NIL_AS_EMPTY).buffers()
    return str(text[: np.frombuffer(ends, np.int32)[len(tags)]], "utf-8")
