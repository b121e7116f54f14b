"""Tags and hits as Parquet, as `wavetag process` stores them.

The folder has format version 1. Its `_season.json` lists the slices in their order. Each slice is a
file of that name in `tags/`, and one in `_hits/`. All but the tags starts with an underscore, which
makes pandas and pyarrow pass over it.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from wavetag.events.blocks import ARM_COLUMNS, NO_ID, Block
from wavetag.frames.tabular import name_lists
from wavetag.site.layout import AXES
from wavetag.site.settings import Config
from wavetag.tags.container import (
    DROPPED_KEYS,
    Context,
    Tagged,
    Tags,
)
from wavetag.trigger.column_stages import CAUSES, HitResult
from wavetag.wire.fields import CANDIDATE_KEYS, REAL_KEYS, TagRecord
from wavetag.wire.format import DROPPED_IN_RECORD, Message
from wavetag.wire.tag import constant_fields
from wavetag_kernels.plane.fit import Flag, Status

_REALS = [key for key in REAL_KEYS if key not in CANDIDATE_KEYS]
WHOLES = ("first_hit_ns", "n_antennas", "n_places", "source", "neighbour_event")
FLAGS, STATUSES = [str(flag.name) for flag in Flag], [status.name for status in Status]
_LONG_INTEGERS = ("event", "run", "first_hit_ns", "source", "neighbour_event")
_TEXTS = ["file", "status", "config", "instance", "software"]
_TEXTS += ["reasons.list.element", "flags.list.element"]
RESIDUALS = ("residual_ns", "front_residual_ns")


def _numbers(column: Any) -> Any:
    """A NaN, or a masked integer, becomes null."""
    import pyarrow

    values = np.ascontiguousarray(np.ma.getdata(column))
    missing = np.isnan(values) if values.dtype.kind == "f" else np.ma.getmaskarray(column)
    return (
        pyarrow.nulls(len(values), pyarrow.from_numpy_dtype(values.dtype))
        if missing.all()
        else pyarrow.array(values, mask=missing)
    )


def _dropped_lists(tags: Tags, key: str) -> Any:
    import pyarrow

    counts, listed = tags.records["dropped_count"], tags.records[key]
    if counts.max(initial=0) > DROPPED_IN_RECORD:
        items = np.array([item for each in tags.column(key) for item in each], listed.dtype)
    else:
        items = listed[np.arange(DROPPED_IN_RECORD) < counts[:, None]]
    offsets = pyarrow.array(np.r_[0, counts.cumsum()], pyarrow.int32())
    return pyarrow.ListArray.from_arrays(offsets, _numbers(items))


def _name_lists(bits: NDArray[Any], known: Sequence[str]) -> Any:
    """Bit i stands for `known[i]`. Each list is made only once."""
    import pyarrow

    values, which = np.unique(bits, return_inverse=True)
    return pyarrow.array(name_lists(values, known), pyarrow.list_(pyarrow.string())).take(which)


def tags_table(tags: Tags, files: Any, run: NDArray[Any], remarks: Sequence[Message | None]) -> Any:
    """`files` is an Arrow array. A remark may have an `event_name`, an `error` and an `event`."""
    import pyarrow
    import pyarrow.compute

    records, text = tags.records, pyarrow.string()
    unread = records["status"] == Status.bad_packet

    def remarked(key: str) -> Any:
        return pyarrow.array([remark and remark.get(key) for remark in remarks], text)

    no_id = [bool(remark) and remark.get("event", 0) is None for remark in remarks]  # type: ignore[union-attr]
    cuts = tags.context.cut_names
    columns = {
        "event": _numbers(np.ma.array(records["event"], mask=no_id)),
        "event_name": remarked("event_name"),
        "run": _numbers(np.ma.masked_equal(run, NO_ID)),
        "file": files,
        "status": pyarrow.array(STATUSES).take(records["status"]),
        "accept": pyarrow.array(records["accept"]),
        "reasons": pyarrow.compute.if_else(
            unread, pyarrow.scalar([Status.bad_packet.name]), _name_lists(records["reasons"], cuts)
        ),
        "flags": _name_lists(records["flags"], FLAGS),
    }
    columns |= {key: _numbers(tags.column(key)) for key in (*WHOLES, "ndf", *_REALS)}
    columns |= {key: _dropped_lists(tags, key) for key in DROPPED_KEYS}
    constants = {
        key: pyarrow.repeat(value, len(tags)) for key, value in tags.context.constants.items()
    }
    return _for_pandas(pyarrow.table(columns | {"error": remarked("error")} | constants))


def with_optional(table: Any, records: NDArray[Any], config: Config, extras: Sequence[str]) -> Any:
    """The marks, and a column for each of `extras`. What these settings lack is null."""
    import pyarrow

    is_read = records["status"] != Status.bad_packet
    marks = pyarrow.nulls(len(table), pyarrow.list_(pyarrow.string()))
    if config.cuts.shadow:
        marks = _name_lists(records["marks"] * is_read, config.cuts.names)
    table = table.append_column("marks", marks)
    for name in extras:
        values = np.full(len(table), np.nan)
        if name in config.extra:
            values[is_read] = records["extras"][is_read, config.extras.index(name)]
        table = table.append_column(name, _numbers(values))
    return table


def hits_table(tags: Tags, table: Any, first_row: int) -> Any:
    """Of the accepted among the tags, whose own `table` starts at this row of its file."""
    import pyarrow

    accepted = np.flatnonzero(tags.records["accept"])
    hits, owners = (chosen := tags[accepted]).hits, accepted[np.asarray(chosen.hits.tag, np.int64)]
    block: Any = chosen.tagged.block
    first_ns, none = tags.records["first_hit_ns"][owners], np.full(len(owners), np.nan)
    columns = {key: table[key].take(owners) for key in ("event", "run", "file", "first_hit_ns")}
    numbers = {"tag": first_row + owners, "antenna": block.hits.antenna}
    numbers["time_ns"] = (block.hits.whole_ns - first_ns) + block.hits.rest_ns
    for key in (
        *AXES,
        "sigma_ns",
        "amplitude",
        *ARM_COLUMNS,
        *RESIDUALS,
        "used",
        "dropped",
        *CAUSES,
    ):
        numbers[key] = hits[key] if key in hits else none  # noqa: SIM401
    columns |= {key: _numbers(column) for key, column in numbers.items()}
    return _for_pandas(pyarrow.table(columns))


def empty_tables(extras: Sequence[str]) -> tuple[Any, Any]:
    """Of tags and of hits, with the columns of this version."""
    import pyarrow

    block = Block.join([])
    block = replace(block, hits=replace(block.hits, antenna=block.event))
    tagged = Tagged(np.asarray(TagRecord.array(0)), None, block, np.asarray(HitResult.array(0)))
    tags = Tags(tagged, Context(constant_fields("", ""), None))
    table = tags_table(tags, pyarrow.array([], pyarrow.string()), block.event, [])
    return with_optional(table, tags.records, Config(), extras), hits_table(tags, table, 0)


def new_writer(file: BinaryIO, schema: Any) -> Any:
    from pyarrow import parquet

    return parquet.ParquetWriter(
        file, schema, compression="zstd", use_dictionary=_TEXTS, write_page_checksum=True
    )


def _for_pandas(table: Any) -> Any:
    """pandas would load integers with nulls as floats, which cannot hold an epoch's nanoseconds.
    This asks for its own integers instead."""
    columns = [
        {"name": name, "field_name": name, "pandas_type": "int64", "numpy_type": "Int64"}
        for name in _LONG_INTEGERS
        if name in table.column_names
    ]
    about = {
        "index_columns": [],
        "column_indexes": [],
        "columns": [c | {"metadata": None} for c in columns],
    }
    return table.replace_schema_metadata({"pandas": json.dumps(about)})
