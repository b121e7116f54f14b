"""Which rows make one event.

Files are often runs joined end to end, whose ids repeat: there an event is a run of rows. Others
are sorted by antenna, or come from several crates: there an event is all the rows with its id.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Literal, TypeAlias

import numpy as np

from wavetag.errors import WARNING, InputError, Notes
from wavetag.events.blocks import Block, HitRows
from wavetag.site.layout import Layout
from wavetag.wire.format import MAX_HITS, NO_CLOCK_NS
from wavetag_kernels.aliases import Floats, Integers

Group: TypeAlias = Literal["auto", "id", "run"]

_LOOK_AHEAD_ROWS = 100_000
_BATCH_ROWS = 4096
_SAMPLED_IDS = 50
_LONGEST_EVENT_NS = 1e6
_ONE_FRONT_NS = 300.0


def _misfit_ns(position_m: Floats, time_ns: Floats) -> float:
    """The typical miss from the plane that fits best."""
    good = np.isfinite(time_ns) & np.isfinite(position_m).all(axis=1)
    if good.sum() < 5:
        return 0.0
    design = np.column_stack([position_m[good, :2] - position_m[good][0, :2], np.ones(good.sum())])
    fitted_ns = design @ np.linalg.lstsq(design, time_ns[good])[0]
    return float(np.median(np.abs(time_ns[good] - fitted_ns)))


def _is_one_event(pieces: Block, layout: Layout | None) -> bool | None:
    """Whether runs with one id belong together; None if nothing tells."""
    hits, middle_ns = pieces.hits, pieces.middle_ns().astype(float)
    position_m = hits.positions(layout)
    places = position_m if hits.position_m is not None else hits.antenna
    if places is not None and len(np.unique(places, axis=0)) <= 0.8 * len(hits):
        return False
    if np.median(np.abs(middle_ns - np.median(middle_ns))) > _LONGEST_EVENT_NS:
        return False
    if np.abs(middle_ns).min() > NO_CLOCK_NS or (len(pieces) > 2 and np.median(pieces.sizes) < 3):
        return True
    if len(hits) < 5:
        return None
    if position_m is None:
        return True if np.sum(pieces.sizes >= 5) < 2 else None
    time_ns = hits.whole_ns + hits.rest_ns
    each_ns = max(
        _misfit_ns(position_m[a:b], time_ns[a:b]) for a, b in itertools.pairwise(pieces.offsets)
    )
    return _misfit_ns(position_m, time_ns) < _ONE_FRONT_NS + 3.0 * each_ns


def _split_ids(runs: Block) -> Integers:
    if (runs.identity[1:] > runs.identity[:-1]).all():
        return runs.identity[:0]
    ids, counts = np.unique(runs.identity, return_counts=True)
    return ids[counts > 1]


def _in_batches(pieces: Iterable[HitRows]) -> Iterator[HitRows]:
    """A reader may give one event at a time, and each piece costs as much as a thousand rows."""
    batch = list[HitRows]()
    rows = 0
    for piece in pieces:
        batch.append(piece)
        rows += len(piece)
        if rows >= _BATCH_ROWS:
            yield HitRows.join(batch)
            batch = []
            rows = 0
    if batch:
        yield HitRows.join(batch)


class Grouper:
    def __init__(self, source: str, group: Group, layout: Layout | None, note: Notes) -> None:
        if group not in ("auto", "id", "run"):
            raise InputError(f"group must be auto, id or run, not {group!r}")
        self._source, self._group, self._layout, self._note = source, group, layout, note

    def _is_scattered(self, runs: Block) -> bool:
        if self._group != "auto" or not len(split := _split_ids(runs)):
            return self._group == "id"
        sample = split[:: -(-len(split) // _SAMPLED_IDS)]
        verdicts = [_is_one_event(runs[runs.identity == event], self._layout) for event in sample]
        together, apart = verdicts.count(True), verdicts.count(False)
        said = f"{self._source}: {len(split)} event ids come back further down"
        if together > 2 * apart:
            self._note(f"{said}; taking all the rows with one id as one event")
            return True
        crumbs = np.median(runs.sizes[np.isin(runs.identity, split)]) < 3
        if crumbs and 2 * len(split) > len(np.unique(runs.identity)):
            raise InputError(
                f"{said}, and their rows are neither together nor those of one event. Give each "
                "event its own id, or say how to group the rows with --group id or --group run"
            )
        doubt = WARNING * (together > 0 or apart == 0)
        self._note(f"{doubt}{said}; taking each run of rows as an event (--group id joins them)")
        return False

    def _checked(self, block: Block) -> Block:
        if block.sizes.max(initial=0) > MAX_HITS:
            event = block.event[block.sizes.argmax()]
            raise InputError(f"{self._source}: event {event} has over {MAX_HITS:,} rows, the limit")
        return block

    @staticmethod
    def _in_time_order(block: Block) -> Block:
        """The veto needs that. Ids that follow the clock keep their own order."""
        if not (block.identity[1:] > block.identity[:-1]).all():
            block = block[np.argsort(block.identity, kind="stable")]
        time_ns = block.hits.whole_ns[block.offsets[:-1]]
        if np.sum(time_ns[1:] < time_ns[:-1]) <= 0.1 * len(block):
            return block
        time_ns = block.middle_ns()
        on_clock = np.median(np.abs(time_ns)) > NO_CLOCK_NS
        follows = np.sum(time_ns[1:] < time_ns[:-1]) <= 0.1 * len(block)
        return block[np.argsort(time_ns, kind="stable")] if on_clock and not follows else block

    def gather(self, pieces: Iterable[HitRows]) -> HitRows:
        """All the rows. One that never ends must not fill the memory first."""
        kept: list[HitRows] = []
        for piece in pieces:
            kept.append(piece)
            self._checked(Block.of_runs(HitRows.join(kept[-2:])))
        return HitRows.join(kept)

    def whole(self, hits: HitRows, any_order: bool = False) -> Block:
        """With `any_order`, as in a data frame, the order of the events is not kept either."""
        runs = Block.of_runs(hits)
        if self._is_scattered(runs):
            runs, any_order = Block.of_runs(hits[np.argsort(hits.identity, kind="stable")]), True
        elif len(_split_ids(runs)) or not len(runs) or abs(hits.whole_ns[0]) <= NO_CLOCK_NS:
            any_order = False
        return self._checked(self._in_time_order(runs) if any_order else runs)

    def stream(self, pieces: Iterable[HitRows]) -> Iterator[Block]:
        """In bounded memory, unless the first rows show that events are scattered."""
        pieces = _in_batches(pieces)
        start = list[HitRows]()
        for piece in pieces:
            start.append(piece)
            if sum(map(len, start)) > _LOOK_AHEAD_ROWS:
                break
        else:
            yield self.whole(HitRows.join(start))
            return
        first = self._checked(Block.of_runs(HitRows.join(start)))
        are_crumbs = self._group == "auto" and np.median(first.sizes) < 2  # only all the rows tell
        if are_crumbs or self._is_scattered(first):
            self._group = self._group if are_crumbs else "id"
            yield self.whole(self.gather(itertools.chain([first.hits], pieces)))
            return
        watched = first[:-1] if self._group == "auto" and not len(_split_ids(first)) else None
        block = first
        for piece in pieces:
            yield block[:-1]
            block = self._checked(Block.of_runs(HitRows.join([block[-1:].hits, piece])))
            if watched is not None and len(
                back := np.flatnonzero(np.isin(block.identity[:-1], watched.identity))
            ):
                self._refuse_late_rows(watched, block[back[:_SAMPLED_IDS]])
                watched = None
        yield block

    def _refuse_late_rows(self, early: Block, late: Block) -> None:
        pairs = (
            Block.join([part[part.identity == e] for part in (early, late)]) for e in late.identity
        )
        if [_is_one_event(pair, self._layout) for pair in pairs].count(True) > 2 * len(late) / 3:
            raise InputError(
                f"{self._source}, row {late.hits.row[0]}: these rows belong to event "
                f"{late.event[0]}, "
                "far above, so the tags so far are of parts of events. Run again with --group id"
            )
