"""The tags of many events, as columns."""

import contextlib
import math
import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.events.blocks import NO_ID, Block
from wavetag.frames.tabular import Columns, Tabular, name_lists, nullable, objects
from wavetag.site.cuts import BUILT_IN, Cuts
from wavetag.site.description import Setup, restore
from wavetag.site.layout import AXES, Layout
from wavetag.trigger.column_stages import CAUSES, DROPPED, USED
from wavetag.wire.fields import (
    AXIS_KEYS,
    CANDIDATE_KEYS,
    FIT_KEYS,
    GROUPS,
    REAL_KEYS,
    SKY_KEYS,
    TagRecord,
)
from wavetag.wire.format import DROPPED_IN_RECORD, Message, Tag
from wavetag_kernels.plane.fit import Flag, Status

_STATUS_NAMES = np.array([status.name for status in Status])
_FIRST_KEYS = (
    *("seq", "topic_seq", "event", "first_hit_ns", "status", "n_antennas"),
    *FIT_KEYS,
    *("ndf", "dropped", "flags", "accept", "reasons", "source", "latency_ns"),
    *AXIS_KEYS,
    *SKY_KEYS,
)
_KEYS = tuple(
    dict.fromkeys([*_FIRST_KEYS, "n_places", "dropped_residual_ns", *REAL_KEYS, "neighbour_event"])
)
_WHOLE_KEYS = ("seq", "topic_seq", "first_hit_ns", "latency_ns", "source", "n_antennas", "n_places")
_UNRANKED_KEYS = tuple(key for key in _KEYS if key not in CANDIDATE_KEYS)
DROPPED_KEYS = ("dropped", "dropped_residual_ns")
_NOT_REAL = ("run", "error", "event_name", "antenna", "time_ns", "wait_ns")
_KEY_SET, _CHUNK = frozenset(_KEYS), 4096


def _bits(event: int | None) -> tuple[int, bool]:
    """An id as an int64, and whether that holds the bits of a uint64."""
    is_huge = (event or 0) >= 2**63
    return (event or 0) - 2**64 * is_huge, is_huge


def _ids(bits: NDArray[Any], is_huge: NDArray[np.bool_]) -> NDArray[Any]:
    if not is_huge.any():
        return bits
    unsigned = (is_huge | (bits >= 0)).all()
    return bits.view(np.uint64) if unsigned else bits + is_huge.astype(object) * 2**64


def fill_record(record: TagRecord, tag: Message, cut_names: list[str]) -> Message:
    """From a tag as it was published. Returns its keys that a TagRecord has no room for.

    A reason that is not among `cut_names` is added to them.
    """
    dropped = tag["dropped"]
    reasons = [name for name in tag["reasons"] if name != Status.bad_packet.name]
    record.event, record.event_is_huge = _bits(tag["event"])
    record.neighbour_event, record.neighbour_is_huge = _bits(tag.get("neighbour_event"))
    for key in _WHOLE_KEYS:
        record[key] = tag.get(key) or 0
    reals = np.frombuffer(np.asarray(record).data, float, len(REAL_KEYS))
    reals[:] = [tag.get(key) for key in REAL_KEYS]
    record.status, record.accept = Status[tag["status"]], tag["accept"]
    record.dropped_count = len(dropped)
    residuals_ns = tag.get("dropped_residual_ns", [None] * len(dropped))
    if len(dropped) <= DROPPED_IN_RECORD:
        record.dropped[: len(dropped)] = dropped
        record.dropped_residual_ns[: len(dropped)] = residuals_ns
    record.flags = sum(flag for flag in Flag if flag.name in tag["flags"])
    cut_names += [str(name) for name in reasons if name not in cut_names]
    cut_names += [str(name) for name in tag.get("marks") or () if name not in cut_names]
    record.reasons = sum(1 << cut_names.index(name) for name in reasons)
    return long_lists(tag) | {
        key: value
        for key, value in tag.items()
        if key not in _KEY_SET or (key == "event" and value is None)
    }


def long_lists(tag: Message) -> Message:
    """A tag's lists of dropped hits, if they are too long for its record. They are extra keys."""
    return (
        {key: tag[key] for key in DROPPED_KEYS} if len(tag["dropped"]) > DROPPED_IN_RECORD else {}
    )


def with_long_lists(
    records: NDArray[Any],
    extras: NDArray[Any] | None,
    starts: NDArray[Any],
    lists: Sequence[NDArray[Any]],
) -> NDArray[Any] | None:
    """The extra keys, with those lists. They begin at `starts` in a column for each key."""
    counts = records["dropped_count"]
    for row in np.flatnonzero(counts > DROPPED_IN_RECORD):
        extras = np.full(len(records), None) if extras is None else extras
        own = (with_nil(items[starts[row] : starts[row] + counts[row]]) for items in lists)
        extras[row] = (extras[row] or {}) | dict(zip(DROPPED_KEYS, own, strict=True))
    return extras


def with_columns(
    extras: NDArray[Any] | None, columns: Mapping[str, list[Any]]
) -> NDArray[Any] | None:
    """The extra keys, and a value from each of these columns."""
    if not columns:
        return extras
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return objects(rows if extras is None else list(map(operator.or_, extras, rows)))


def with_nil(numbers: NDArray[Any]) -> list[Any]:
    return [None if math.isnan(number) else number for number in numbers.tolist()]


class Tagged(NamedTuple):
    """Some events' TagRecord records, and what goes with them."""

    records: NDArray[Any]
    extras: NDArray[Any] | None = None  # for each, None or the keys beyond TagRecord
    block: Block | None = None  # their hits, ...
    results: NDArray[Any] | None = None  # ... and a HitResult for each

    @classmethod
    def join(cls, parts: Sequence["Tagged"]) -> "Tagged":
        if len(parts) == 1:
            return parts[0]
        records, extras, blocks, results = zip(*parts, strict=True)
        filled = (
            np.full(len(part.records), None) if part.extras is None else part.extras
            for part in parts
        )
        return cls(
            np.concatenate(records),
            None if all(each is None for each in extras) else np.concatenate(list(filled)),
            None if blocks[0] is None else Block.join(blocks),
            None if results[0] is None else np.concatenate(results),
        )

    def take(self, rows: Any) -> "Tagged":
        extras = None if self.extras is None else self.extras[rows]
        if self.block is None or self.results is None:
            return Tagged(self.records[rows], extras)
        results = self.results[self.block.rows_of(rows)]
        return Tagged(self.records[rows], extras, self.block[rows], results)


@dataclass
class Context:
    """What all the tags of one run share."""

    constants: Message
    layout: Layout | None
    notes: Sequence[str] = ()
    event_names: Mapping[str, int] = field(default_factory=dict)
    cut_names: Sequence[str] = BUILT_IN  # in the order of their bits
    cuts: Mapping[str, Cuts] = field(default_factory=dict)  # by the tags' `config`, if known
    source_names: Mapping[int, str] = field(default_factory=dict)  # of listed sources
    is_ranked: bool = False
    descriptions: Mapping[str, Message] = field(default_factory=dict)  # also by `config`

    def setup_of(self, digest: object) -> Setup | None:
        """The settings and the layout behind a tag's `config`, if they are known."""
        with contextlib.suppress(KeyError, ValueError):
            return restore(self.descriptions[str(digest)])
        return None


class Tags(Tabular):
    """A row for each event, and a column for each key of a tag.

    `tags.accept` or `tags["accept"]` is a column, `tags[3]` is one tag, and `tags[tags.accept]` is
    some of the rows. A nil number is NaN, or is masked in a column of integers. `to_pandas`,
    `to_arrow` and `to_polars` make a data frame of the tags, or of either table below.

    Attributes:
        cut_flow: For each cut, the events that `failed` it, that `failed_first` at it, and that are
            `left` after it. With shadow cuts, it also has those that each `marked`, and those of
            them that failed no other cut, as `marked_passing`.
        hits: A row for each hit. `residual_ns` is its time behind the plane, and
            `front_residual_ns` that behind the curved front. `used` and `dropped` say whether it
            was in the fit, or an outlier. An outlier is `unconfirmed` if it is in time but too far
            from the other hits, or it may lie on an `other_front`. `tag` is its event's row here,
            and `row` is its own row in the input.

    Examples:
        >>> import wavetag
        >>> hits = {"event": [1] * 5, "time_ns": [0, -2715, -1567, 2715, 1567], "up_m": [0] * 5}
        >>> hits |= {"north_m": [0, 1000, 0, -1000, 0], "west_m": [0, 0, 1000, 0, -1000]}
        >>> tags = wavetag.select(hits)
        >>> len(tags[tags.accept]), len(tags.hits)
        (1, 5)
    """

    _headline = (
        "event",
        "n_antennas",
        "zenith_deg",
        "azimuth_deg",
        "sigma_psi_deg",
        "accept",
        "reasons",
    )

    def __init__(self, tagged: Tagged, context: Context) -> None:
        self.tagged, self.context, self.records = tagged, context, tagged.records
        self.layout, self.notes = context.layout, context.notes
        extras = () if tagged.extras is None else filter(None, tagged.extras)
        self._extra_keys = [key for key in {k: 0 for e in extras for k in e} if key not in _KEYS]

    def __len__(self) -> int:
        return len(self.records)

    def keys(self) -> list[str]:
        named = ["event_name"] * bool(self.context.event_names)
        own = _KEYS if self.context.is_ranked else _UNRANKED_KEYS
        return [*self.context.constants, *own, *self._extra_keys, *named]

    def _title(self) -> str:
        return f"Tags({len(self):,} events, {self.records['accept'].sum():,} accepted)"

    def _extra(self, key: str, default: Any = None) -> list[Any]:
        extras = [None] * len(self) if self.tagged.extras is None else self.tagged.extras
        return [extra.get(key, default) if extra else default for extra in extras]

    def _events(self) -> NDArray[Any]:
        ids = _ids(self.records["event"], self.records["event_is_huge"])
        if self.tagged.extras is None:
            return ids
        return nullable(ids, np.array([event is None for event in self._extra("event", 0)], bool))

    def runs(self) -> NDArray[np.int64]:
        """Each event's run, or NO_ID."""
        if "run" not in self._extra_keys:
            return np.full(len(self), NO_ID)
        runs = (run if isinstance(run, int) else NO_ID for run in self._extra("run"))
        return np.fromiter(runs, np.int64, len(self))

    def column(self, name: str) -> NDArray[Any]:
        records, unread = self.records, self.records["status"] == Status.bad_packet
        if name in self.context.constants:
            return np.full(len(self), self.context.constants[name])
        match name:
            case "event":
                return self._events()
            case "event_name":
                names = {number: text for text, number in self.context.event_names.items()}
                return objects([names.get(event) for event in records["event"].tolist()])
            case "first_hit_ns":
                return nullable(records[name], records["n_antennas"] == 0)
            case "n_places":  # an archive from before it was measured has none
                return nullable(records[name], (records[name] == 0) & (records["n_antennas"] > 0))
            case "neighbour_event":
                ids = _ids(records[name], records["neighbour_is_huge"])
                return nullable(ids, np.isnan(records["neighbour_age_s"]))
            case "source":
                return nullable(records[name], records[name] == 0)
            case "status":
                return _STATUS_NAMES[records[name]]  # type: ignore[no-any-return]
            case "ndf":
                return nullable(records["n_antennas"] - 3, records["status"] != Status.ok)
            case "flags":
                return name_lists(records[name], [flag.name for flag in Flag])
            case "reasons":
                reasons = name_lists(records[name], self.context.cut_names)
                for row in np.flatnonzero(unread):
                    reasons[row] = [Status.bad_packet.name]
                return reasons
            case "dropped" | "dropped_residual_ns":
                dropped = objects([[] for _ in range(len(self))])
                counts, long = records["dropped_count"], self._extra(name)
                for row in np.flatnonzero(counts):
                    dropped[row] = long[row] or with_nil(records[name][row, : counts[row]])
                return dropped
            case "run" if None not in (runs := self._extra(name)):
                return np.array(runs)
            case "marks":
                return objects([list(marks or ()) for marks in self._extra(name)])
        if name in _KEYS:
            return records[name]
        cells = self._extra(name)
        is_real = name not in _NOT_REAL and all(isinstance(c, float | None) for c in cells)
        return np.array(cells, float) if is_real else objects(cells)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return super().__getitem__(key)
        if isinstance(key, int | np.integer):
            return next(iter(Tags(Tagged(*self.tagged[:2]).take([key]), self.context)))
        return Tags(
            self.tagged.take(key if isinstance(key, slice) else np.asarray(key)), self.context
        )

    def __iter__(self) -> Iterator[Tag]:
        """Each as the service would publish it."""
        for start in range(0, len(self), _CHUNK):
            part = Tags(Tagged(*self.tagged[:2]).take(slice(start, start + _CHUNK)), self.context)
            keys = [key for key in part.keys() if key not in part._extra_keys]  # noqa: SIM118
            columns = [part.column(key).tolist() for key in keys]
            for index, key in enumerate(keys):
                if key in REAL_KEYS:
                    columns[index] = [None if math.isnan(x) else x for x in columns[index]]
            extras = [None] * len(part) if part.tagged.extras is None else part.tagged.extras
            for row, extra in zip(zip(*columns, strict=True), extras, strict=True):
                tag = Tag(zip(keys, row, strict=True), **(extra or {}))
                for group in GROUPS:
                    for key in group if tag.get(group[0], 0) is None else ():
                        del tag[key]
                yield tag

    @property
    def cut_flow(self) -> Columns:
        """For each cut: how many events failed it, failed it first, and are left after it."""
        bits = self.records["reasons"][self.records["status"] != Status.bad_packet]
        names = np.array(self.context.cut_names)
        failed, first = (
            np.array([np.sum(b >> i & 1) for i in range(len(names))]) for b in (bits, bits & -bits)
        )
        left = len(bits) - first.cumsum()
        columns = {"cut": names, "failed": failed, "failed_first": first, "left": left}
        if "marks" in self._extra_keys:
            marks = self.column("marks")
            for key, lists in (
                ("marked", marks),
                ("marked_passing", marks[self.records["reasons"] == 0]),
            ):
                counts = Counter(name for each in lists for name in each)
                columns[key] = np.array([counts[name] for name in self.context.cut_names])
        return Columns("CutFlow", columns)

    @property
    def layout_then(self) -> Layout | None:
        """At the time of the first event."""
        return self.layout and self.layout.at(int(self.records["first_hit_ns"][0]))

    @property
    def has_hits(self) -> bool:
        return self.tagged.block is not None

    @property
    def hits(self) -> Columns:
        """A row for each hit. `tag` is its event's row here, and `row` its own in the input.

        `residual_ns` is its time behind the plane, and `front_residual_ns` behind the curved front.
        A hit is `used` in the fit, or `dropped` as an outlier, or was unusable.
        """
        _, _, block, results = self.tagged
        if block is None or results is None:
            raise ValueError("these tags were made with hits=False")
        columns = {"tag": block.owners, "row": block.hits.row, **block.columns()}
        if (position_m := block.hits.positions(self.layout)) is not None:
            columns |= dict(zip(AXES, position_m.T, strict=True))
        columns |= {name: results[name] for name in ("residual_ns", "front_residual_ns")}
        fates = {"used": results["fate"] == USED, "dropped": results["fate"] == DROPPED}
        return Columns("Hits", columns | fates | {name: results[name] for name in CAUSES})
