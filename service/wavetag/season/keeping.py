"""Finished tags that cannot be made again, because their files have gone to tape.

Before an outdated slice is removed, such tags are copied to a slice of their own, as they are.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray
from pyarrow import compute, parquet

from wavetag.files.season_index import HITS, TAGS, checksums_of
from wavetag.season.store import digest_of, drafting
from wavetag.tags.parquet import empty_tables, new_writer
from wavetag.wire.format import NO_CLOCK_NS, Message

KEPT = "kept"  # begins the name of such a slice
# Two versions may leave out different hits, and so differ in an event's time. No DAQ makes two
# events within this.
_SAME_EVENT_NS = 100_000
_TELLING = ["file", "first_hit_ns"]
# Given a table with those columns, it says which of its rows stay.
Choice = Callable[[Any], NDArray[np.bool_]]


def _times_ns(table: Any) -> NDArray[np.int64]:
    return np.asarray(table["first_hit_ns"].fill_null(0))


def of_files(is_kept: Callable[[str], bool]) -> Choice:
    def choose(table: Any) -> NDArray[np.bool_]:
        names = [name for name in table["file"].unique().to_pylist() if is_kept(name)]
        return np.asarray(compute.is_in(table["file"], pyarrow.array(names, pyarrow.string())))

    return choose


def not_among(paths: list[Path]) -> Choice:
    """The events that these slices lack. A file that was only moved has all its events there."""
    tables = [parquet.read_table(path, columns=_TELLING, partitioning=None) for path in paths]
    made_ns = np.sort(np.concatenate([np.zeros(1, np.int64), *map(_times_ns, tables)]))
    names = {Path(name).name for table in tables for name in table["file"].unique().to_pylist()}
    of_other_names = of_files(lambda name: Path(name).name not in names)

    def choose(table: Any) -> NDArray[np.bool_]:
        times_ns = _times_ns(table)
        first, last = (made_ns.searchsorted(times_ns + side * _SAME_EVENT_NS) for side in (-1, 1))
        return np.where(np.abs(times_ns) > NO_CLOCK_NS, first == last, of_other_names(table))

    return choose


def _with_columns_of(table: Any, example: Any) -> Any:
    """Other programs read a folder only if all its files have the same columns."""
    columns = [
        table[field.name].cast(field.type)
        if field.name in table.column_names
        else pyarrow.nulls(len(table), field.type)
        for field in example.schema
    ]
    return pyarrow.table(columns, schema=example.schema)


def _chosen(folder: Path, name: str, stays: NDArray[np.bool_]) -> Iterator[tuple[Any, Any]]:
    """Tags and their hits, a few thousand at a time."""
    new_rows, start = stays.cumsum() - 1, 0
    with parquet.ParquetFile(folder / TAGS / name) as file:
        for group in range(file.num_row_groups):
            tags = file.read_row_group(group)
            stop = start + len(tags)
            own = [("tag", ">=", start), ("tag", "<", stop)]
            hits = parquet.read_table(folder / HITS / name, filters=own, partitioning=None)
            hits = hits.filter(stays[np.asarray(hits["tag"])])
            owners = pyarrow.array(new_rows[np.asarray(hits["tag"])])
            if stays[start:stop].any():
                column = hits.column_names.index("tag")
                yield tags.filter(stays[start:stop]), hits.set_column(column, "tag", owners)
            start = stop


def _add_up(found: Message, tags: Any) -> None:
    unreadable = len(tags) - tags["error"].null_count
    accepted = int(np.sum(np.asarray(tags["accept"])))
    found["counts"].update(events=len(tags), accepted=accepted, unreadable=unreadable)
    for reasons in tags.filter(tags["error"].is_null())["reasons"].to_pylist():
        found["failed"].update(reasons)
        found["first"].update(reasons[:1])
    if "marks" in tags.column_names:
        for marks, reasons in zip(
            tags["marks"].to_pylist(), tags["reasons"].to_pylist(), strict=True
        ):
            found["marked"].update(marks or ())
            found["passing"].update(() if reasons else marks or ())
    for row in tags.group_by(["software", "config"]).aggregate([]).to_pylist():
        maker = f"wavetag {row['software']} with the settings {row['config']}"
        found["made_by"] = sorted({*found["made_by"], maker})


def keep(
    folder: Path, name: str, choose: Choice, before: Message, extras: list[str]
) -> dict[str, Message]:
    """Copy the chosen tags of a slice. Returns the new slice's name and its description, or nothing
    if no tag stays. `before` describes the old one, and has the `cuts` that it was made with."""
    telling = parquet.read_table(folder / TAGS / name, columns=_TELLING, partitioning=None)
    if not (stays := choose(telling)).any():
        return {}
    examples = empty_tables(extras)
    is_current = parquet.read_schema(folder / TAGS / name).equals(examples[0].schema)
    if stays.all() and is_current and "counts" in before:
        return {name: before}
    first_ns = max(int(_times_ns(telling)[stays][0]), 0)
    new = f"{KEPT}-{first_ns:019d}-{digest_of(name, stays.tobytes(), extras)[:12]}.parquet"
    found: Message = {
        key: Counter[str]() for key in ("counts", "failed", "first", "marked", "passing")
    }
    found |= {"made_by": [], "notes": [], "cuts": before.get("cuts")}
    found["spells"] = before.get("spells", [])
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(drafting(folder / part / new)) for part in (TAGS, HITS)]
        writers = [
            stack.enter_context(new_writer(file, example.schema))
            for file, example in zip(files, examples, strict=True)
        ]
        for tables in _chosen(folder, name, stays):
            _add_up(found, tables[0])
            for writer, table, example in zip(writers, tables, examples, strict=True):
                writer.write_table(_with_columns_of(table, example))
    return {new: found | {"checksums": checksums_of(folder, new)}}
