"""Some events of a season, from any files, with what it takes to put them in one order."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, Self

import msgpack
import numpy as np
from numpy.typing import NDArray

from wavetag.events.blocks import NO_ID, Block, HitRows
from wavetag.frames.tabular import objects
from wavetag_kernels.aliases import Integers
from wavetag_kernels.records import Int32, Record

SAME_EVENT_NS = 1_000_000  # no array is 300 km wide
_DERIVED = ("row", "event", "run")  # the columns of hits that are not stored
_LABELS_OF_0_2 = "order", "fingerprint", "file", "copies", "has_positions", "may_be_part"
_SAME_HIT_NS = 1000.0  # two ways of picking a pulse's time agree within this


class Label(Record):
    """What goes with each event."""

    order: int  # its time, or its id if it has no place on a clock
    fingerprint: int  # the same for its copy in another file
    file: Int32  # a number: of two copies, that from the lower one is kept
    copies: Int32  # how many were dropped
    is_gone: bool  # its file was moved or deleted, so any other copy is preferred
    has_positions: bool
    is_forced: bool
    may_be_part: bool  # its other antennas may be in another file


def scrambled(values: NDArray[Any]) -> Integers:
    """Bits that look random, and depend on all the value's own (SplitMix64)."""
    z = np.ascontiguousarray(values).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits: Integers = (z ^ (z >> np.uint64(31))).view(np.int64)
    return bits


def _packed(array: NDArray[Any] | None) -> Any:
    if array is None:
        return None
    return array.dtype.names or array.dtype.str, array.shape, array.tobytes()


def _unpacked(item: Any) -> Any:
    if item is None:
        return None
    kind, shape, data = item
    kind = kind if isinstance(kind, str) else [(name, float) for name in kind]
    return np.frombuffer(data, kind).reshape(shape)


class Stretch(NamedTuple):
    """The block has a `run` and an `antenna` for all. A remark is None, or a map with an event's
    name, an error, or a whole hit packet."""

    labels: NDArray[Any]
    block: Block
    remarks: NDArray[Any]

    @property
    def size(self) -> int:
        """In rows, as a measure of memory."""
        return 4 * len(self.labels) + len(self.block.hits)

    def take(self, rows: Any) -> "Stretch":
        return Stretch(self.labels[rows], self.block[rows], self.remarks[rows])

    def between(self, start: int, stop: int) -> "Stretch":
        """For one that is in order."""
        order = self.labels["order"]
        return self.take(slice(int(np.sum(order < start)), int(np.sum(order < stop))))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> "Stretch":
        labels, blocks, remarks = zip(*parts, strict=True)
        return Stretch(np.concatenate(labels), Block.join(blocks), np.concatenate(remarks))

    def to_bytes(self) -> bytes:
        block, hits = self.block, self.block.hits
        arrays = [self.labels[name] for name in Label.FIELDS] + [
            block.event,
            block.offsets,
            block.run,
        ]
        own = {
            f.name: _packed(getattr(hits, f.name)) for f in fields(hits) if f.name not in _DERIVED
        }
        data: bytes = msgpack.packb([list(map(_packed, arrays)), own, self.remarks.tolist()])
        return data

    @classmethod
    def from_bytes(cls, data: Any) -> "Stretch":
        arrays, own, remarks = msgpack.unpackb(data)
        *columns, event, offsets, run = map(_unpacked, arrays)
        labels = np.asarray(Label.array(len(event)))
        names = Label.FIELDS if len(columns) == len(Label.FIELDS) else _LABELS_OF_0_2
        for name, column in zip(names, columns, strict=True):
            labels[name] = column
        rows = {name: _unpacked(item) for name, item in own.items()}
        hits = HitRows(np.arange(offsets[-1]), np.repeat(event, np.diff(offsets)), **rows)
        return Stretch(labels, Block(event, offsets, hits, run), objects(remarks))

    def by_form(self) -> Iterator["Stretch"]:
        """In runs of events that all have positions of their own, or that all have none."""
        own = self.labels["has_positions"]
        bounds = np.flatnonzero(np.r_[True, own[1:] != own[:-1], True])[: 2 * len(own)]
        for start, stop in itertools.pairwise(bounds.tolist()):
            labels, block, remarks = self.take(slice(start, stop))
            hits = block.hits if own[start] else replace(block.hits, position_m=None)
            yield Stretch(labels, replace(block, hits=hits), remarks)

    def in_order(self, on_clock: bool) -> "Stretch":
        """With each event once. The order depends on nothing but the events themselves."""
        labels, block = self.labels, self.block
        keys = (
            labels["file"],
            block.event,
            block.run == NO_ID,
            labels["fingerprint"],
            labels["order"],
        )
        rows = np.lexsort(np.array(keys))
        is_first = np.diff(labels["fingerprint"][rows]) != 0
        is_first |= np.diff(labels["order"][rows]) != 0
        firsts = np.flatnonzero(np.r_[True, is_first][: len(rows)])
        is_unchanged = len(firsts) == len(rows) and (np.diff(rows) == 1).all()
        if is_unchanged:
            return _with_parts_joined(self) if on_clock else self
        unique = self.take(rows[firsts])
        unique.labels["copies"] = np.add.reduceat(labels["copies"][rows] + 1, firsts) - 1
        return _with_parts_joined(unique) if on_clock else unique


def _antennas(hits: HitRows, by_place: bool) -> NDArray[Any]:
    if by_place:
        north_m, west_m, _ = np.round(np.asarray(hits.position_m), 1).T
        return np.asarray(north_m + 1j * west_m)
    return np.asarray(hits.antenna)


def _as_one(first: Stretch, second: Stretch) -> Stretch | None:
    """Of two events that share their id and their millisecond. None if they are not the same."""
    ranks = [(not one.labels["is_gone"][0], len(one.block.hits)) for one in (first, second)]
    if ranks[1] > ranks[0]:
        first, second = second, first
    a, b, both = first.block.hits, second.block.hits, np.r_[first.labels, second.labels]
    by_place = bool(both["has_positions"].all())  # their antennas may only be numbered in turn
    of_a, of_b = _antennas(a, by_place), _antennas(b, by_place)
    _, in_a, in_b = np.intersect1d(of_a, of_b, return_indices=True)
    apart_ns = np.abs((a.whole_ns[in_a] - b.whole_ns[in_b]) + (a.rest_ns[in_a] - b.rest_ns[in_b]))
    is_copy = 2 * np.sum(apart_ns < _SAME_HIT_NS) > len(in_a)
    is_replaced = is_copy and both["is_gone"][0] != both["is_gone"][1]
    is_alike = both["has_positions"][0] == both["has_positions"][1]
    are_parts = both["may_be_part"].all() and is_alike and not is_replaced
    if not (is_copy or (are_parts and not len(in_a))):
        return None
    labels = first.labels.copy()
    labels["order"], labels["copies"] = both["order"].min(), both["copies"].sum() + is_copy
    hits = HitRows.join([a, b[np.setdiff1d(np.arange(len(b)), in_b)]]) if are_parts else a
    if by_place and not len(in_a) and np.isin(np.asarray(b.antenna), np.asarray(a.antenna)).any():
        hits = replace(hits, antenna=np.arange(len(hits)))
    block = replace(first.block, offsets=np.array([0, len(hits)]), hits=hits)
    return Stretch(labels, block, first.remarks)


def _with_parts_joined(stretch: Stretch) -> Stretch:
    """An event may go on in the next file, or be in two with slightly different times."""
    labels, block = stretch.labels, stretch.block
    rows = np.argsort(block.event, kind="stable")
    a, b, run = rows[:-1], rows[1:], np.asarray(block.run)
    near = block.event[a] == block.event[b]
    near &= (labels["file"][a] != labels["file"][b]) | labels["may_be_part"][a]
    near &= labels["order"][b] - labels["order"][a] <= SAME_EVENT_NS
    near &= (run[a] == run[b]) | (run[a] == NO_ID) | (run[b] == NO_ID)
    joined, gone = dict[int, Stretch](), list[int]()
    for first, second in zip(a[near].tolist(), b[near].tolist(), strict=True):
        pair = (
            joined.get(first) or stretch.take(slice(first, first + 1)),
            stretch.take(slice(second, second + 1)),
        )
        if one := _as_one(*pair):
            joined.pop(first, None)
            joined[second] = one
            gone += [first, second]
    if not gone:
        return stretch
    whole = Stretch.join([stretch.take(np.setdiff1d(rows, gone)), *joined.values()])
    return whole.take(np.lexsort((whole.labels["fingerprint"], whole.labels["order"])))
