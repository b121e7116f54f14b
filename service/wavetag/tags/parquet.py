"""Tags and hits as Parquet, as `wavetag process` stores them, and the way back.

The folder has format version 1. Its `_season.json` lists the slices in their order. Each slice is a
file of that name in `tags/`, and one in `_hits/`. All but the tags starts with an underscore, which
makes pandas and pyarrow pass over it.
"""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import WARNING, InputError, Notes
from wavetag.events.blocks import ARM_COLUMNS, NO_ID, Block, HitRows, Times
from wavetag.extras import require_extra
from wavetag.files.season_index import (
    HITS,
    TAGS,
    is_sound,
    kept_sentence,
    read_descriptions,
    read_index,
)
from wavetag.frames.tabular import name_lists, objects
from wavetag.metrics.spells import Spell
from wavetag.site.cuts import Cuts
from wavetag.site.description import describe
from wavetag.site.layout import AXES, hexagonal_array
from wavetag.site.settings import Config
from wavetag.tables.layouts import read_layout
from wavetag.tags.container import (
    DROPPED_KEYS,
    Context,
    Tagged,
    Tags,
    with_columns,
    with_long_lists,
)
from wavetag.trigger.column_stages import CAUSES, DROPPED, USED, HitResult
from wavetag.wire.fields import CANDIDATE_KEYS, REAL_KEYS, TagRecord
from wavetag.wire.format import ACCEPT, DROPPED_IN_RECORD, ERROR, REJECT, Message
from wavetag.wire.tag import constant_fields
from wavetag_kernels.plane.fit import Flag, Status

_REALS = [key for key in REAL_KEYS if key not in CANDIDATE_KEYS]
_WHOLES = ("first_hit_ns", "n_antennas", "n_places", "source", "neighbour_event")
_SHARED = ("v", "config", "instance", "software", "file", "run")
_FLAGS, _STATUSES = [str(flag.name) for flag in Flag], [status.name for status in Status]
_LONG_INTEGERS = ("event", "run", "first_hit_ns", "source", "neighbour_event")
_TEXTS = ["file", "status", "config", "instance", "software"]
_TEXTS += ["reasons.list.element", "flags.list.element"]
_RESIDUALS = ("residual_ns", "front_residual_ns")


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


def tags_table(tags: Tags, files: Any, run: NDArray[Any], remarks: Sequence[Message | None]) -> Any:
    """`files` is an Arrow array. A remark may have an `event_name`, an `error` and an `event`."""
    import pyarrow
    import pyarrow.compute

    records, text = tags.records, pyarrow.string()
    unread = records["status"] == Status.bad_packet

    def names(bits: NDArray[Any], known: Sequence[str]) -> Any:
        values, which = np.unique(bits, return_inverse=True)
        lists = [[name for i, name in enumerate(known) if v >> i & 1] for v in values.tolist()]
        return pyarrow.array(lists, pyarrow.list_(text)).take(which)

    def remarked(key: str) -> Any:
        return pyarrow.array([remark and remark.get(key) for remark in remarks], text)

    no_id = [bool(remark) and remark.get("event", 0) is None for remark in remarks]  # type: ignore[union-attr]
    cuts = tags.context.cut_names
    columns = {
        "event": _numbers(np.ma.array(records["event"], mask=no_id)),
        "event_name": remarked("event_name"),
        "run": _numbers(np.ma.masked_equal(run, NO_ID)),
        "file": files,
        "status": pyarrow.array(_STATUSES).take(records["status"]),
        "accept": pyarrow.array(records["accept"]),
        "reasons": pyarrow.compute.if_else(
            unread, pyarrow.scalar([Status.bad_packet.name]), names(records["reasons"], cuts)
        ),
        "flags": names(records["flags"], _FLAGS),
    }
    columns |= {key: _numbers(tags.column(key)) for key in (*_WHOLES, "ndf", *_REALS)}
    columns |= {key: _dropped_lists(tags, key) for key in DROPPED_KEYS}
    constants = {
        key: pyarrow.repeat(value, len(tags)) for key, value in tags.context.constants.items()
    }
    return _for_pandas(pyarrow.table(columns | {"error": remarked("error")} | constants))


def with_optional(table: Any, records: NDArray[Any], config: Config, extras: Sequence[str]) -> Any:
    """The marks, and a column for each of `extras`. What these settings lack is null."""
    import pyarrow

    is_read = records["status"] != Status.bad_packet
    kind = pyarrow.list_(pyarrow.string())
    marks = pyarrow.nulls(len(table), kind)
    if config.cuts.shadow:
        marks = pyarrow.array(name_lists(records["marks"] * is_read, config.cuts.names), kind)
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
        *_RESIDUALS,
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


def _array(column: Any, blank: Any = 0) -> NDArray[Any]:
    is_real = str(column.type) == "double"
    return np.asarray(column.fill_null(blank) if column.null_count and not is_real else column)


def _items(column: Any) -> tuple[NDArray[Any], Any]:
    """Of a column of lists: each item's row, and the items."""
    lists = column.combine_chunks()
    return np.asarray(lists.value_parent_indices()), lists.flatten()


def _codes(column: Any, known: Sequence[str]) -> NDArray[Any]:
    """Each name's place among those known, or −1."""
    import pyarrow.compute

    return _array(pyarrow.compute.index_in(column, pyarrow.array(known)), -1).astype(np.int64)


def _records(table: Any, cut_names: Sequence[str]) -> NDArray[Any]:
    records, present = np.asarray(TagRecord.array(len(table))), set(table.column_names)
    for key in (*REAL_KEYS, *_WHOLES, "event", "accept"):
        records[key] = _array(table[key]) if key in present else np.nan
    records["status"] = _codes(table["status"], _STATUSES)
    for key, known in (("reasons", cut_names), ("flags", _FLAGS)):
        rows, items = _items(table[key])
        codes, bits = _codes(items, known), np.zeros(len(table), np.int64)
        np.bitwise_or.at(bits, rows[codes >= 0], 1 << codes[codes >= 0])
        records[key] = bits
    for key in DROPPED_KEYS:
        rows, items = _items(table[key])
        places = np.arange(len(rows)) - rows.searchsorted(rows)
        has_room = places < DROPPED_IN_RECORD
        records[key][rows[has_room], places[has_room]] = _array(items)[has_room]
        records["dropped_count"] = np.bincount(rows, minlength=len(table))
    return records


def _extras(table: Any, records: NDArray[Any], own_keys: Sequence[str]) -> NDArray[Any]:
    """Most events share theirs with the others of their file and run."""
    files = np.asarray(table["file"].combine_chunks().dictionary_encode().indices)
    runs = np.unique(_array(table["run"], NO_ID), return_inverse=True)[1]
    _, firsts, which = np.unique(runs * len(table) + files, return_index=True, return_inverse=True)
    extras = objects(table.select(_SHARED).take(firsts).to_pylist())[which]
    for key in ("event_name", "error"):
        rows = np.flatnonzero(np.asarray(table[key].is_valid()))
        for row, text in zip(rows, table[key].take(rows).to_pylist(), strict=True):
            if text == str(int(records["event"][row]) + 2**64):
                records["event_is_huge"][row] = True
            else:
                extras[row] = extras[row] | {key: text}
    for row in np.flatnonzero(np.asarray(table["event"].is_null())):
        extras[row] = extras[row] | {"event": None}
    optional = [key for key in own_keys if key in table.column_names]
    if "marks" in table.column_names and table["marks"].null_count < len(table):
        optional.append("marks")
    extras = np.asarray(with_columns(extras, {key: table[key].to_pylist() for key in optional}))
    starts = records["dropped_count"].cumsum() - records["dropped_count"]
    with_long_lists(records, extras, starts, [_array(_items(table[k])[1]) for k in DROPPED_KEYS])
    return extras


def _with_hits(tagged: Tagged, path: Path, first_row: int) -> Tagged:
    from pyarrow import parquet

    count = len(tagged.records)
    table = parquet.read_table(
        path, filters=[("tag", ">=", first_row), ("tag", "<", first_row + count)], partitioning=None
    )
    owners = _array(table["tag"]) - first_row

    def stacked(keys: Sequence[str]) -> NDArray[Any]:
        return np.column_stack([_array(table[key]) for key in keys])

    hits = HitRows(
        np.arange(len(table)),
        _array(table["event"]),
        *Times.of(_array(table["first_hit_ns"]), _array(table["time_ns"])),
        antenna=_array(table["antenna"]),
        position_m=stacked(AXES),
        sigma_ns=_array(table["sigma_ns"]),
        amplitude=_array(table["amplitude"]),
        arm_amplitudes=stacked(ARM_COLUMNS),
    )
    results = np.asarray(HitResult.array(len(table)))
    for key in _RESIDUALS:
        results[key] = _array(table[key])
    results["fate"] = USED * _array(table["used"]) + DROPPED * _array(table["dropped"])
    for key in set(CAUSES) & set(table.column_names):  # an older season lacks them
        results[key] = _array(table[key], False)
    block = Block(tagged.records["event"], owners.searchsorted(np.arange(count + 1)), hits)
    return tagged._replace(block=block, results=results)


def descriptions_in(folder: Path, index: Message) -> dict[str, Message]:
    """By digest. A season of version 0.2 has only its latest settings, in its index."""
    from pyarrow import ArrowException, parquet

    found = read_descriptions(folder)
    with contextlib.suppress(OSError, ValueError, IndexError, ArrowException):
        if not found and not index["kept"]:
            layout = hexagonal_array()
            if (path := folder / "_layout.parquet").exists():
                layout = read_layout(path, None, lambda _: None)
            first = parquet.read_table(
                folder / TAGS / index["slices"][0], columns=["config", "software"]
            )
            made = first.slice(0, 1).to_pylist()[0]
            found[made["config"]] = describe(Config.model_validate(index["config"]), layout) | made
    return found


class Season:
    """Iterate over it once, as over an `OfflineRun`. It holds a few thousand tags at a time.

    Only accepted events have hits. With `event`, it passes over most of the other events.
    """

    def __init__(
        self, folder: Path, note: Notes, hits: bool = False, event: str | None = None
    ) -> None:
        require_extra("a folder of Parquet", "pyarrow")
        self._folder, self._hits, self._event, index = folder, hits, event, read_index(folder)
        self._names = [name for name in index["slices"] if (folder / TAGS / name).exists()]
        if not index["finished"] or self._names != index["slices"]:
            note(f"{WARNING}{folder} is not finished and lacks events; run `wavetag process` again")
        if index["damaged"]:
            note(f"{WARNING}{folder} has {index['damaged']} damaged files; see its _files.parquet")
        self.config, self._cuts = Config.model_validate(index["config"]), dict[str, Any]()
        sources = {i: listed.name for i, listed in enumerate(self.config.veto.sources, 1)}
        self._kept, self._checksums = index["kept"], index["checksums"]
        if sentence := kept_sentence(index):
            note(f"{WARNING}{folder}: {sentence}")
        earlier = (name for each in self._kept.values() for name in each["failed"])
        cut_names = list(dict.fromkeys([*self.config.cuts.names, *earlier]))
        self.context = Context({}, None, (), {}, cut_names, self._cuts, sources)
        self.context.descriptions = descriptions_in(folder, index)
        self._extra_keys = index["extras"]
        self.spells: list[Spell] | None = None  # which version 0.2 did not look for
        if "spells" in index:
            self.spells = [Spell.of(spell) for own in index["spells"].values() for spell in own]

    def _note_cuts(self, name: str, digest: str) -> None:
        if name not in self._kept:
            self._cuts[digest] = self.config.cuts
        elif cuts := self._kept[name]["cuts"]:
            self._cuts[digest] = Cuts.model_validate(cuts)

    def _may_hold_event(self, table: Any) -> bool:
        event = str(self._event).strip()
        is_id = event.removeprefix("-").isdecimal() and abs(int(event)) < 2**63
        has_id = is_id and int(event) in _array(table["event"])
        return has_id or event in table["event_name"].drop_null().to_pylist()

    def _slice(self, name: str, counts: NDArray[Any]) -> Iterator[Tagged]:
        """`counts` has the tags so far on each topic."""
        from pyarrow import parquet

        with parquet.ParquetFile(self._folder / TAGS / name) as file:
            row = 0
            for group in range(file.num_row_groups):
                table = file.read_row_group(
                    group, ["event", "event_name", "accept", "error"], False
                )
                topics = np.where(_array(table["accept"]), ACCEPT, REJECT)
                topics[np.asarray(table["error"].is_valid())] = ERROR
                numbers = counts + (topics[:, None] == np.arange(len(counts))).cumsum(axis=0)
                if self._event is None or self._may_hold_event(table):
                    table = file.read_row_group(group, use_threads=False)
                    records = _records(table, self.context.cut_names)
                    records["seq"] = numbers.sum(axis=1)
                    records["topic_seq"] = np.choose(topics, numbers.T)
                    tagged = Tagged(records, _extras(table, records, self._extra_keys))
                    self._note_cuts(name, table["config"][0].as_py())
                    yield (
                        _with_hits(tagged, self._folder / HITS / name, row)
                        if self._hits
                        else tagged
                    )
                counts[:], row = numbers[-1], row + len(table)

    def __iter__(self) -> Iterator[Tagged]:
        import pyarrow

        counts, is_empty = np.zeros(3, np.int64), True
        for name in self._names:
            try:
                if not is_sound(self._folder, name, self._checksums.get(name)):
                    raise OSError("their checksums are wrong")
                for tagged in self._slice(name, counts):
                    is_empty = False
                    yield tagged
            except (pyarrow.ArrowException, OSError) as error:
                raise InputError(
                    f"{self._folder / TAGS / name} or its hits cannot be read ({error!s:.200}). "
                    "Run `wavetag process` again, which mends it if it can"
                ) from None
        if is_empty:
            yield Tagged(np.asarray(TagRecord.array(0)), objects([]))
