"""The score again, with the pulses that came after the event as well as those before.

The past is already in the tag, as `score_history`. So the result does not depend on where the
reading began, nor on how the tags were cut into batches.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.tags.container import Tagged
from wavetag.trigger.pulses import is_remembered, pulse_of, scatter_of
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.native.compiler import entry, inline
from wavetag_kernels.plane.fit import Flag
from wavetag_kernels.records import Records
from wavetag_kernels.scoring import tuning
from wavetag_kernels.scoring.history import Label, new_periods
from wavetag_kernels.scoring.neighbours import (
    Column,
    find_neighbours,
    frame_of,
    new_pulses,
    put_pulse,
)
from wavetag_kernels.scoring.shape import new_curvature_density, new_hz_per_sr

AHEAD_S = tuning.AHEAD_S
_BATCH = 8192


def _note_pulses(
    tags: Records[TagRecord],
    periods: Integers,
    table: Floats,
    labels: Records[Label],
    count: int,
    next_rows: Integers,
) -> int:
    """Append the tags' pulses to the first `count` rows. Returns the new count."""
    for i in range(len(tags)):
        tag = tags[i]
        if abs(tag.first_hit_ns) > NO_CLOCK_NS and is_remembered(tag, periods):
            put_pulse(table, count, pulse_of(tag))
            labels[count].event, labels[count].event_is_huge = tag.event, tag.event_is_huge
            count += 1
        next_rows[i] = count
    return count


@inline
def _window_end(table: Floats, start: int, count: int, time_ns: float) -> int:
    """Where the pulses ahead end, or −1 if more may come. It takes two in a row that are too late,
    so that one absurd time ends nothing."""
    late = 0
    for row in range(start, min(start + tuning.AHEAD_PULSES, count)):
        late = late + 1 if abs(table[row, Column.time_ns.value] - time_ns) > 1e9 * AHEAD_S else 0
        if late == 2:
            return row
    return start + tuning.AHEAD_PULSES if start + tuning.AHEAD_PULSES <= count else -1


def _look_ahead(
    waiting: Records[TagRecord],
    next_rows: Integers,
    table: Floats,
    labels: Records[Label],
    count: int,
    overdue: int,
) -> int:
    """Score the first `overdue` of the waiting events, and as many more as have their whole window.
    Returns how many that makes."""
    for i in range(len(waiting)):
        tag = waiting[i]
        pulse = pulse_of(tag)
        stop = _window_end(table, next_rows[i], count, pulse.time_ns)
        if stop < 0 and i >= overdue:
            return i
        tag.score_at_once = tag.score
        if not math.isnan(tag.score_history):
            found = find_neighbours(
                table, next_rows[i], count if stop < 0 else stop, pulse, frame_of(pulse), AHEAD_S
            )
            # score_history = −ln(1 + (B_before + B_after) / B_new)
            new = new_hz_per_sr(
                tag.n_antennas, scatter_of(tag), tag.front_chance
            ) * new_curvature_density(pulse)
            before, after = math.exp(-tag.score_history) - 1.0, found.rate / new
            change = -math.log(1.0 + after / (1.0 + before))
            tag.score, tag.score_history = tag.score + change, tag.score_history + change
            if after > max(before, tuning.NAMED_SHARE):
                label = labels[found.row]
                tag.neighbour_event, tag.neighbour_is_huge = label.event, label.event_is_huge
                tag.neighbour_age_s = 1e-9 * (
                    pulse.time_ns - table[found.row, Column.time_ns.value]
                )
    return len(waiting)


def is_candidate(records: NDArray[Any]) -> NDArray[np.bool_]:
    """Accepted on its merits, and neither by the prescale nor by force."""
    passed: NDArray[np.bool_] = records["accept"] & (records["reasons"] == 0)
    passed &= records["flags"] & Flag.forced == 0
    return passed


class Hindsight:
    """Takes a stream of tags, and gives back the accepted ones some ten seconds later, in order."""

    def __init__(self) -> None:
        rows = tuning.AHEAD_PULSES + _BATCH
        self._table, self._labels, self._count = new_pulses(rows), Label.array(rows), 0
        self._periods, self._next_rows = new_periods(), np.zeros(0, np.int64)
        self._waiting = Tagged(np.asarray(TagRecord.array(0)))
        tags, memory = self._waiting.records, (self._table, self._labels, 0)
        self._note_pulses = entry(
            _note_pulses, tags, self._periods, *memory, self._next_rows, nogil=True
        )
        self._look_ahead = entry(_look_ahead, tags, self._next_rows, *memory, 0, nogil=True)

    @property
    def waiting(self) -> int:
        return len(self._next_rows)

    def add(self, tagged: Tagged, wanted: NDArray[np.bool_] | None = None) -> Tagged:
        """Returns the candidates that are now due; or those of the `wanted` tags."""
        due, wanted = [], is_candidate(tagged.records) if wanted is None else wanted
        for start in range(0, max(len(tagged.records), 1), _BATCH):
            part = (
                tagged
                if len(tagged.records) <= _BATCH
                else tagged.take(slice(start, start + _BATCH))
            )
            records = np.ascontiguousarray(part.records, TagRecord.DTYPE)
            next_rows = np.zeros(len(records), np.int64)
            chosen = np.flatnonzero(wanted[start : start + _BATCH])
            memory = self._table, self._labels, self._count
            self._count = self._note_pulses(records, self._periods, *memory, next_rows)
            new = part.take(chosen)
            self._waiting = Tagged.join([self._waiting, new]) if self.waiting else new
            self._next_rows = np.r_[self._next_rows, next_rows[chosen]]
            due.append(self.release(0))
        return Tagged.join(due)

    def release(self, overdue: int) -> Tagged:
        """Those that are due, and the first `overdue` in any case: for a stream that has paused."""
        records, memory = self._waiting.records, (self._table, self._labels, self._count)
        done = self._look_ahead(records, self._next_rows, *memory, overdue)
        due, self._waiting = (self._waiting.take(s) for s in (slice(done), slice(done, None)))
        self._next_rows = self._next_rows[done:]

        # Forget the pulses that no waiting event looks at.
        first = int(self._next_rows[0]) if self.waiting else self._count
        for rows in (self._table, self._labels):
            rows[: self._count - first] = rows[first : self._count]
        self._count, self._next_rows = self._count - first, self._next_rows - first
        return due
