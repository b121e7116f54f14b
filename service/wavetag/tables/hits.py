"""The second step for a table of hits: convert its cells, a stretch at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wavetag.errors import WARNING, InputError, Notes
from wavetag.events.blocks import NO_ID, Block, HitRows, Times, named_rows
from wavetag.site.layout import Layout
from wavetag.tables.cells import Cells, Numbering
from wavetag.tables.joining import Beside
from wavetag.tables.layouts import Places, timing_errors
from wavetag.tables.names import Column
from wavetag.tables.shape import GRAND, NAMED, TREND, Shape
from wavetag.tables.sheets import Sheet
from wavetag.tables.times import (
    TimeUnit,
    doubt_about,
    read_times,
)
from wavetag_kernels.aliases import Floats, Integers

_SAMPLED_EVENTS = 200


def _real_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


class Table:
    """Iterate over it once. `layout` is None unless the hits name their antennas by its ids."""

    def __init__(
        self, sheet: Sheet, shape: Shape, places: Places | Layout | None, note: Notes
    ) -> None:
        self._sheet = sheet
        self._shape = shape
        self._note = note
        self.origin = shape.positions.origin if shape.positions else None
        self.layout: Layout | None = None
        self._beside: Beside | None = None
        self._open = NO_ID, 0  # a TREND event that may go on in the next stretch, and its second
        self.antennas = Numbering()
        self.events = Numbering()
        self._runs = Numbering()
        joined = self._join(places)
        names = (unit.text if unit else "dates" for _, unit in shape.times)
        units = " and ".join(dict.fromkeys(names))
        scale = f", on the {shape.clock.upper()} clock" if shape.clock in ("gps", "tai") else ""
        note(f"{sheet.source}: a {shape.family}, {joined}; times in {units}{scale}")

    def _join(self, places: Places | Layout | None) -> str:
        """Decide whether the second file runs row by row with this one, or is a true layout."""
        first, key = self._sheet.first, self._shape.key
        if self._shape.positions:
            unused = "" if places is None else ", so the layout is not used"
            return f"with positions of its own{unused}"
        if places is None or key is None:
            return "with antenna ids"
        if isinstance(places, Layout):
            self.layout, name = places, "the layout"
        else:
            beside, name = Beside(places, self._note), places.source
            # Only GRAND's keys may be row counters.
            if self._shape.family == GRAND and beside.is_in_step(
                first.ids(key, "antenna", Numbering())
            ):
                self._beside, self.origin = beside, places.origin
                return f"row by row with {name}"
            self.layout = beside.as_layout()
        self.antennas = Numbering(self.layout.names)
        unknown = self.layout.rows_of(first.ids(key, "antenna", self.antennas)) < 0
        if 2 * unknown.sum() > len(unknown):
            advice = "" if isinstance(places, Layout) else places.advice_on_ids()
            text = first.texts(key)[row := int(unknown.argmax())]
            raise first.fault(row, f"antenna {text[:40]}, like most here, is not in {name}{advice}")
        return f"joined by id to {name}"

    def _hits(self, cells: Cells) -> HitRows:
        shape = self._shape
        cells.require_width(shape.width)
        # Without a header, a word among the ids is a fault and not a name.
        naming = (self.events,) if shape.family == NAMED else ()
        event = cells.ids(shape.event, "event id", *naming) if shape.event else 0 * cells.lines
        times = read_times(cells, *shape.times[0])
        for part in shape.times[1:]:
            times = times.plus(read_times(cells, *part))
        if shape.epoch_ns:
            times = times._replace(whole_ns=times.whole_ns - shape.epoch_ns)
        if shape.second:
            times = times.plus(self._first_seconds(cells, shape.second, event))
        hits = HitRows(
            *(cells.lines, event, *times),
            antenna=cells.ids(shape.key, "antenna", self.antennas) if shape.key else None,
            position_m=shape.positions(cells) if shape.positions else None,
            sigma_ns=timing_errors(cells, shape.sigma) if shape.sigma else None,
            amplitude=self._amplitudes(cells, shape.amplitude) if shape.amplitude else None,
            run=cells.ids(shape.run, "run", self._runs) if shape.run else None,
            own=named_rows({str(column.own): self._own(cells, column) for column in shape.own}),
        )
        if shape.arms:
            arms = np.column_stack([self._amplitudes(cells, column) for column in shape.arms])
            length = np.linalg.norm(arms, axis=1)
            amplitude = length if hits.amplitude is None else hits.amplitude
            hits = replace(hits, amplitude=amplitude, arm_amplitudes=arms)
        if self._beside and hits.antenna is not None:
            position_m, antenna = self._beside.take(cells, hits.antenna)
            hits = replace(hits, position_m=position_m, antenna=antenna)
        if shape.family == TREND:
            return hits[(event != 0) | (hits.whole_ns != 0)]  # the end marker
        if (orphans := event == NO_ID).any():
            where = cells.fault(int(orphans.argmax()), "this row has no event id")
            self._note(f"{WARNING}{where}; leaving out {orphans.sum()} such rows")
            return hits[~orphans]
        return hits

    def _own(self, cells: Cells, column: Column) -> Floats:
        try:
            return cells.reals(column, column.name)
        except InputError as error:
            if column.is_wanted:
                self._note(f"{WARNING}{error}; reading such cells as empty")
            return np.array([_real_or_nan(text) for text in cells.texts(column)])

    def _amplitudes(self, cells: Cells, column: Column) -> Floats:
        try:
            return self._shape.amplitude_factors[column] * cells.reals(column, "amplitude")
        except InputError as error:  # a bad amplitude never costs an event
            self._note(f"{WARNING}{error}; reading these rows without amplitudes")
            return np.full(len(cells), np.nan)

    def _first_seconds(self, cells: Cells, column: Column, event: Integers) -> Times:
        """TREND stamps each antenna's own second, yet counts all times from one instant."""
        whole_ns, rest_ns = read_times(cells, column, TimeUnit("s"))
        whole_ns = np.r_[self._open[1], whole_ns + np.rint(np.nan_to_num(rest_ns)).astype(np.int64)]
        starts = np.r_[event[0] != self._open[0], event[1:] != event[:-1]]
        whole_ns = whole_ns[np.maximum.accumulate(starts * np.arange(1, len(event) + 1))]
        self._open = event[-1], whole_ns[-1]
        return Times(whole_ns, np.zeros(len(cells)))

    def __iter__(self) -> Iterator[HitRows]:
        for index, cells in enumerate(self._sheet):
            hits = self._hits(cells)
            if index == 0 and not self._shape.event:
                self._check_single(hits)
            yield hits

    def _check_single(self, hits: HitRows) -> None:
        places = hits.antenna if hits.position_m is None else hits.position_m
        if places is not None and len(np.unique(places, axis=0)) <= 0.6 * len(hits):
            raise self._sheet.lacks("the event, though the antennas repeat,")
        self._note(f"{self._sheet.source}: no column names the event, so all the rows are event 0")

    def check_unit(self, block: Block, layout: Layout | None) -> None:
        """Warn if the first events do not last about as long as light needs to cross them."""
        block, (column, unit) = block[:_SAMPLED_EVENTS].placed(layout), self._shape.times[0]
        if unit and (position_m := block.hits.position_m) is not None:
            time_ns, bounds = block.relative_ns(), itertools.pairwise(block.offsets)
            is_stated = bool(column.unit or self._sheet.first.own_factor(column, "ns"))
            events = ((position_m[a:b], time_ns[a:b]) for a, b in bounds)
            if doubt := doubt_about(unit, is_stated, events):
                self._note(f"{WARNING}{self._sheet.source}: {doubt}")
