"""The way back from the Parquet files of a season to its tags and hits."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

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
from wavetag.frames.tabular import objects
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
    with_columns,
    with_long_lists,
)
from wavetag.tags.parquet import FLAGS, RESIDUALS, STATUSES, WHOLES
from wavetag.trigger.column_stages import CAUSES, DROPPED, USED, HitResult
from wavetag.wire.fields import REAL_KEYS, TagRecord
from wavetag.wire.format import ACCEPT, DROPPED_IN_RECORD, ERROR, REJECT, Message

_SHARED = ("v", "config", "instance", "software", "file", "run")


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
    for key in (*REAL_KEYS, *WHOLES, "event", "accept"):
        records[key] = _array(table[key]) if key in present else np.nan
    records["status"] = _codes(table["status"], STATUSES)
    for key, known in (("reasons", cut_names), ("flags", FLAGS)):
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
    for key in RESIDUALS:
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
