"""Showing finished tags to the watch, with their hits or without."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.metrics.counters import MAX_ANTENNAS
from wavetag.site.layout import Layout
from wavetag.tags.container import Tags
from wavetag.trigger.accounting import enter_event, shown_in
from wavetag.trigger.column_stages import DROPPED, UNUSABLE, USED, HitResult
from wavetag.trigger.watching import SPARE_SPELLS, Watcher, new_watch
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import DROPPED_IN_RECORD
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.health.beats import note_hit
from wavetag_kernels.health.state import A_WATCH, Watch
from wavetag_kernels.health.tally import Tally
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.records import Records

_IDS = np.zeros(0, np.int64)
_MOVED_M = 50.0  # farther than a GPS fix wanders


def show_events(
    watch: Watch,
    tags: Records[TagRecord],
    runs: Integers,
    offsets: Integers,
    rows: Integers,
    results: Records[HitResult],
    first: int,
) -> int:
    """From the event `first` on. Returns where it stopped, which is early if spells need room."""
    for event in range(first, len(tags)):
        if watch.beat[0].ended > SPARE_SPELLS:
            return event
        start, stop = offsets[event], offsets[event + 1]
        if start == stop and watch.beat[0].sees_hits:  # a season has only the accepted events' hits
            continue
        is_good = enter_event(watch, tags[event], runs[event])
        squares_ns2, sigma_ns = 0.0, math.inf
        for i in range(start, stop):
            if results[i].fate == USED:
                squares_ns2 += results[i].front_residual_ns ** 2
            if rows[i] >= 0:
                watch.tallies[rows[i]].hits += 1
                sigma_ns = min(sigma_ns, watch.stations[rows[i]].sigma_ns)
        shown = shown_in(tags[event], squares_ns2, sigma_ns) if is_good else 0.0
        for i in range(start, stop if is_good else start):
            if rows[i] >= 0 and results[i].fate != UNUSABLE:
                is_left_out = results[i].fate == DROPPED
                note_hit(watch.tallies[rows[i]], is_left_out, results[i].front_residual_ns, shown)
    return len(tags)


def compiled_show_events() -> Any:
    return entry(show_events, A_WATCH, TagRecord.array(), _IDS, _IDS, _IDS, HitResult.array(), 0)


def _left_out(records: NDArray[Any]) -> tuple[Integers, Integers, NDArray[Any]]:
    """All that tags say of their hits: the offsets, the ids and the results."""
    counts = records["dropped_count"] * (records["dropped_count"] <= DROPPED_IN_RECORD)
    listed = np.arange(DROPPED_IN_RECORD) < counts[:, None]
    results = np.asarray(HitResult.array(int(counts.sum())))
    results["fate"], results["front_residual_ns"] = DROPPED, records["dropped_residual_ns"][listed]
    return np.r_[0, counts.cumsum(dtype=np.int64)], records["dropped"][listed], results


class TagWatcher(Watcher):
    """Without a layout, it learns the antennas from their hits."""

    def __init__(self) -> None:
        super().__init__()
        self._show = compiled_show_events()
        self.layout = Layout.of(_IDS, np.zeros((0, 3)))
        self._given: Layout | None = None
        self._has_ids = True  # and not the numbers of rows

    def _use(self, layout: Layout, sigma_ns: float) -> None:
        tallies = Tally.array(min(len(layout), MAX_ANTENNAS))
        tallies["id"] = layout.ids[: len(tallies)]
        _, was, now = np.intersect1d(self.watch.tallies["id"], tallies["id"], return_indices=True)
        tallies[now] = self.watch.tallies[was]
        tallies["masked"] = layout.masked[: len(tallies)]
        self.adopt(new_watch(layout, sigma_ns, tallies))
        self.layout = layout

    def _learn(self, ids: Integers, position_m: Floats, sigma_ns: float) -> None:
        layout = self.layout
        new, firsts = np.unique(ids, return_index=True)
        firsts = firsts[~np.isin(new, layout.ids)]
        if len(firsts):
            all_ids = np.r_[layout.ids, ids[firsts]]
            layout = Layout.of(all_ids, np.r_[layout.position_m, position_m[firsts]])
        moved_m = np.abs(layout.position_m[layout.rows_of(ids), 0] - position_m[:, 0])
        is_new = np.bincount(layout.rows_of(ids), minlength=len(layout)) <= 1
        if 2 * np.sum(moved_m > _MOVED_M) > len(ids) or (len(layout) > 4096 and is_new.all()):
            self._has_ids = False
        elif len(firsts):
            self._use(layout, sigma_ns)

    def add(self, tags: Tags, runs: Integers, layout: Layout | None, sigma_ns: float) -> None:
        records, _, block, results = tags.tagged
        if block is not None and results is not None and block.hits.antenna is not None:
            offsets, ids, position_m = block.offsets, block.hits.antenna, block.hits.position_m
        else:
            self.beat.sees_hits, self.beat.has_places = False, layout is not None
            offsets, ids, results = _left_out(records)
            position_m = None
        if layout is not None and layout is not self._given:
            self._use(layout, sigma_ns)
        elif layout is None and len(ids) and self._has_ids:
            unplaced = np.full((len(ids), 3), np.nan)
            self._learn(ids, unplaced if position_m is None else position_m, sigma_ns)
        self._given = layout
        rows = np.full(len(ids), -1)
        if self._has_ids and len(self.layout):
            rows = self.layout.rows_of(ids)
            rows[rows >= MAX_ANTENNAS] = -1
        self.beat.unheard = 0 if layout or self.beat.sees_hits else self._unheard(records)
        arrays = (np.require(a, None, ["C", "A"]) for a in (records, runs, offsets, rows, results))
        columns, done = tuple(arrays), 0
        while done < len(records):
            done = self._show(self.watch, *columns, done)
            self._ended = self._take_ended()

    def _unheard(self, records: NDArray[Any]) -> int:
        """Tags name only the antennas that were left out. An array is larger than any event."""
        largest = int(np.max(records["n_antennas"] + records["dropped_count"], initial=0))
        return int(max(self.beat.unheard, 2 * largest - len(self.layout), 0))
