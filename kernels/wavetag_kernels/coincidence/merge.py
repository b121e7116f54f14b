"""Holds the antennas' batches until it is safe to release their hits in time order.

The watermark is the time on the DAQ's clock before which all hits have been released. It moves up
to what every live antenna has passed, or to what a quorum of antennas had passed one wait ago.
While hits keep coming, it stays behind most clocks, so a minority harms only its own hits.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from wavetag_kernels.aliases import Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.ordering import (
    EARLIEST_NS,
    LATEST_NS,
    Arrived,
    StreamHit,
    bin_of,
    bins_per_ns,
    tick_of,
)
from wavetag_kernels.coincidence.rates import AntennaRate, Pace, note_rate
from wavetag_kernels.native.compiler import inline, kernel, unsigned, variable
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Record, Records

_MAX_QUORUM = 16
_STEADY_REPORTS = 3  # after so many without a silence, an antenna is taken to be in the run
# The watermark may lead most clocks by this share of the wait, since their senders' delays differ.
_LEAD_SHARE = 0.25
_HITS_PER_BATCH = 4  # at least, on average, or the ring of batches fills before that of the hits
# Shares of the buffers: from the first on the wait is cut short, and from the second hits give way.
_HURRY_FULLNESS, _DISCARD_FULLNESS = 0.75, 0.9


class MergeState(Record):
    wait_ns: int
    silent_ns: int
    quorum: int
    reach_ns: int  # from an event's first hit until nothing more can join it
    watermark_ns: int
    last_arrival_ns: int
    newest_aged_ns: int
    ring_end: int  # this and the next four only ever grow
    oldest_batch: int
    oldest_unspent: int  # the batches before it have no hits left
    next_to_age: int
    batch_end: int
    since_ns: int  # the first hit that was ever released, ...
    earlier: int  # ... how many were before the latest release, ...
    released: int  # ... and how many with it
    pending: int  # this and the rest are for the metrics
    live: int
    late: int
    stray: int
    overflow: int
    resets: int


class Batch(Record):
    """One packet's hits in the ring."""

    start: int
    next: int  # the first that is not yet released
    due: int  # the first that is not to be released now
    end: int
    row: int
    arrival_ns: int
    last_ns: int
    held: int  # it lies far behind the watermark


class AntennaClock(Record):
    masked: int
    heard_ns: int  # when it last sent something of use
    reports: int  # such packets, since it was last silent
    passed_ns: int  # how far its clock has come, ...
    reported_ns: int  # ... and when it said so
    aged_ns: int  # how far it had come one wait ago, ...
    aged_arrival_ns: int  # ... when that batch came, ...
    aged_held: int  # ... and whether it was held


class Merger(NamedTuple):
    state: Records[MergeState]
    clocks: Records[AntennaClock]  # one for each antenna
    batches: Records[Batch]  # a ring, in order of arrival
    ring: Records[Arrived]  # their hits
    rates: Records[AntennaRate]
    leaders: Integers
    slices: Integers  # where each slice of the latest release starts, and where the last one ends


_Item = TypeVar("_Item")


def new_merger(antennas: int, capacity: int) -> Merger:
    """The rings' sizes are powers of two, of at least `capacity` hits."""
    size = 1 << max(capacity - 1, 15).bit_length()
    state, clocks = MergeState.array(), AntennaClock.array(antennas)
    for name in ("watermark_ns", "last_arrival_ns", "newest_aged_ns"):
        state[name] = EARLIEST_NS
    clocks["heard_ns"] = clocks["passed_ns"] = clocks["aged_arrival_ns"] = EARLIEST_NS
    clocks["reported_ns"] = EARLIEST_NS
    rates = AntennaRate.array(antennas)
    rates["last_ns"] = EARLIEST_NS
    batches, ring = Batch.array(size // _HITS_PER_BATCH), Arrived.array(size)
    leaders, slices = (np.zeros(n, np.int64) for n in (_MAX_QUORUM, size // tuning.SLICE_HITS + 4))
    return Merger(state, clocks, batches, ring, rates, leaders, slices)


@inline
def _at(ring: Records[_Item], position: int) -> _Item:
    return ring[unsigned(position & (len(ring) - 1))]


@inline
def _wait_for_all(state: MergeState, clocks: Records[AntennaClock], now_ns: int) -> None:
    """At a start, or after a pause. Each antenna has one wait in which to show that it runs."""
    for row in range(len(clocks)):
        clock = clocks[row]
        clock.heard_ns = max(clock.heard_ns, now_ns - state.silent_ns + state.wait_ns)
        clock.reports = 0


@kernel
def _store(
    merger: Merger, hits: Records[Arrived], row: int, now_ns: int, held: int, last_ns: int
) -> None:
    state = merger.state[0]
    stored = state.batch_end - state.oldest_batch
    used = state.ring_end - _at(merger.batches, state.oldest_batch).start if stored else 0
    if stored == len(merger.batches) or used + len(hits) > len(merger.ring):
        state.overflow += len(hits)
        return
    batch = _at(merger.batches, state.batch_end)
    batch.start, batch.next, batch.end = state.ring_end, state.ring_end, state.ring_end + len(hits)
    batch.row, batch.arrival_ns, batch.last_ns, batch.held = row, now_ns, last_ns, held
    for i in range(len(hits)):
        assign(merger.ring[unsigned((batch.start + i) & (len(merger.ring) - 1))], hits[i])
    state.ring_end, state.batch_end = batch.end, state.batch_end + 1
    state.pending += len(hits)


@kernel
def add_batch(
    merger: Merger, row: int, hits: Records[Arrived], passed_ns: int, now_ns: int
) -> None:
    """Take one antenna's hits, in time order. `passed_ns` is how far an empty batch vouches."""
    state, clock = merger.state[0], merger.clocks[row]
    if state.last_arrival_ns < now_ns - max(state.wait_ns, state.silent_ns - 2 * state.wait_ns):
        _wait_for_all(state, merger.clocks, now_ns)
    state.last_arrival_ns = now_ns
    far = late = 0
    for i in range(len(hits)):
        far += hits[i].time_ns < state.watermark_ns - state.wait_ns
        late += hits[i].time_ns < state.watermark_ns
    # Hits far in the past are held: they may be the first of a clock that has restarted.
    if far:
        _store(merger, hits[:far], row, now_ns, variable(True), hits[far - 1].time_ns)
    state.late += late - far
    clock.passed_ns = hits[-1].time_ns if len(hits) else max(clock.passed_ns, passed_ns)
    if len(hits) or passed_ns > EARLIEST_NS:
        clock.reported_ns = now_ns
    if late < len(hits) or (len(hits) == 0 and passed_ns > state.watermark_ns):
        _store(merger, hits[late:], row, now_ns, variable(False), clock.passed_ns)
    if late < len(hits) or (len(hits) == 0 and passed_ns > EARLIEST_NS):
        clock.reports = clock.reports * (clock.heard_ns >= now_ns - state.silent_ns) + 1
        clock.heard_ns = now_ns


@inline
def _passed_by_all_ns(state: MergeState, clocks: Records[AntennaClock], now_ns: int) -> int:
    passed_ns, live, steady, unmasked = LATEST_NS, 0, 0, 0
    for row in range(len(clocks)):
        clock = clocks[row]
        unmasked += not clock.masked
        if not clock.masked and clock.heard_ns >= now_ns - state.silent_ns:
            passed_ns, live = min(passed_ns, clock.passed_ns), live + 1
            steady += clock.reports >= _STEADY_REPORTS
    state.live = live
    # A minority that reports steadily is the whole run. One that does not is only those antennas
    # of a quiet array that had a hit, and they cannot speak for the others.
    is_the_run = 2 * live >= unmasked or 2 * steady > live
    return passed_ns if is_the_run and live >= state.quorum else EARLIEST_NS


@inline
def _fullness(merger: Merger, index: int) -> float:
    """The share of the buffers that this batch and those after it take."""
    state = merger.state[0]
    hits = state.ring_end - _at(merger.batches, index).start
    return float(max(hits / len(merger.ring), (state.batch_end - index) / len(merger.batches)))


@kernel
def _age(merger: Merger, now_ns: int) -> None:
    """Let the batches that have waited long enough vouch for their times.

    Filling buffers cut the wait short: a replay faster than real time then loses nothing.
    """
    state = merger.state[0]
    while state.next_to_age < state.batch_end:
        batch = _at(merger.batches, state.next_to_age)
        waiting = batch.arrival_ns > now_ns - state.wait_ns
        if waiting and _fullness(merger, state.next_to_age) < _HURRY_FULLNESS:
            break
        clock = merger.clocks[batch.row]
        clock.aged_ns, clock.aged_held = batch.last_ns, batch.held
        clock.aged_arrival_ns = state.newest_aged_ns = batch.arrival_ns
        state.next_to_age += 1


@inline
def _waited_for_ns(
    state: MergeState, clocks: Records[AntennaClock], leaders: Integers
) -> tuple[int, bool]:
    """The watermark that the wait forces, and whether most antennas' clocks have stepped back."""
    quorum = min(state.quorum, _MAX_QUORUM)
    for place in range(quorum):
        leaders[place] = EARLIEST_NS
    recent = held = 0
    for row in range(len(clocks)):
        clock = clocks[row]
        if clock.aged_arrival_ns > max(state.newest_aged_ns - state.wait_ns, EARLIEST_NS):
            recent, held, time_ns = recent + 1, held + clock.aged_held, clock.aged_ns
            for place in range(quorum if time_ns > leaders[quorum - 1] else 0):
                leaders[place], time_ns = max(leaders[place], time_ns), min(leaders[place], time_ns)
    forced_ns = leaders[quorum - 1] + state.reach_ns if recent >= quorum else EARLIEST_NS
    return forced_ns, held >= quorum and 2 * held > recent


@kernel
def _most_have_reached(merger: Merger, time_ns: int, then_ns: int) -> bool:
    """Whether half of the clocks that were heard lately showed this time, at our time `then_ns`."""
    state, votes = merger.state[0], 0
    lately_ns = max(state.newest_aged_ns - state.wait_ns, EARLIEST_NS)
    for row in range(len(merger.clocks)):
        clock = merger.clocks[row]
        if clock.reported_ns > lately_ns:
            has_reached = clock.passed_ns + (then_ns - clock.reported_ns) >= time_ns
            if clock.aged_arrival_ns > lately_ns:  # it may have been set back since
                has_reached |= clock.aged_ns + (then_ns - clock.aged_arrival_ns) >= time_ns
            votes += 1 if has_reached else -1
    return votes >= 0


@inline
def _behind_most_ns(merger: Merger, forced_ns: int, now_ns: int) -> int:
    """The forced watermark, held back to the median clock if a quorum runs ahead of that."""
    state = merger.state[0]
    lead_ns = int(_LEAD_SHARE * state.wait_ns) + state.reach_ns
    then_ns = max(now_ns - state.wait_ns, state.newest_aged_ns) + lead_ns
    low_ns, high_ns = state.watermark_ns, forced_ns
    if high_ns <= low_ns or _most_have_reached(merger, high_ns, then_ns):
        return forced_ns
    while high_ns // 2 - low_ns // 2 > lead_ns // 16:  # a bisection, which needs no memory
        middle_ns = low_ns // 2 + high_ns // 2
        if _most_have_reached(merger, middle_ns, then_ns):
            low_ns = middle_ns
        else:
            high_ns = middle_ns
    return low_ns


@inline
def _restart_clock(merger: Merger) -> None:
    state = merger.state[0]
    for row in range(len(merger.clocks)):
        clock = merger.clocks[row]
        if not clock.aged_held:
            clock.aged_arrival_ns = EARLIEST_NS
        clock.passed_ns, clock.reported_ns, clock.aged_held = EARLIEST_NS, EARLIEST_NS, 0
    for index in range(state.oldest_batch, state.batch_end):
        _at(merger.batches, index).held = 0
    state.watermark_ns, state.resets = EARLIEST_NS, state.resets + 1


@inline
def _mark_due(merger: Merger, watermark_ns: int, room: int) -> tuple[int, int, int, int]:
    """Returns the first batch with such hits, their number, and their first and last time."""
    state, ring = merger.state[0], merger.ring
    first, count, first_ns, last_ns = state.batch_end, 0, LATEST_NS, EARLIEST_NS
    state.oldest_unspent = max(state.oldest_unspent, state.oldest_batch)
    for index in range(state.oldest_unspent, state.batch_end):
        batch = _at(merger.batches, index)
        state.oldest_unspent += (index == state.oldest_unspent) & (batch.next == batch.end)
        due, end = batch.next, batch.next if batch.held else batch.end
        if batch.last_ns < watermark_ns:
            due = end
        while due < end and _at(ring, due).time_ns < watermark_ns:
            due += 1
        excess = max(count + due - batch.next - room, 0)
        state.pending, state.overflow = state.pending - (due - batch.next), state.overflow + excess
        batch.next, batch.due = batch.next + excess, due
        if batch.next < due:
            first, count = min(first, index), count + due - batch.next
            first_ns = min(first_ns, _at(ring, batch.next).time_ns)
            last_ns = max(last_ns, _at(ring, due - 1).time_ns)
    return first, count, first_ns, last_ns


@inline
def _release(merger: Merger, watermark_ns: int, out: Records[StreamHit], size: int) -> int:
    """Count the hits of each slice, and then deal them out."""
    state, ring, ends = merger.state[0], merger.ring, merger.slices[1:]
    first, count, first_ns, last_ns = _mark_due(merger, watermark_ns, len(out) - size)
    slices = (count + tuning.SLICE_HITS - 1) // tuning.SLICE_HITS
    scale, state.watermark_ns = bins_per_ns(first_ns, last_ns, slices), watermark_ns
    state.since_ns = state.since_ns if state.released else first_ns
    state.earlier, state.released = state.released, state.released + count
    for i in range(slices + 2):
        merger.slices[i] = size * (i < 2)
    for index in range(first, state.batch_end):
        batch = _at(merger.batches, index)
        for position in range(batch.next, batch.due):
            ends[bin_of(_at(ring, position).time_ns, first_ns, scale) + 1] += 1
    for i in range(slices):
        ends[i + 1] += ends[i]
    for index in range(first, state.batch_end):
        batch = _at(merger.batches, index)
        row, arrival = batch.row, tick_of(batch.arrival_ns)
        rate = merger.rates[row]
        pace = Pace(rate.last_ns, rate.mean_pause_ns, rate.hits)
        for position in range(batch.next, batch.due):
            time_ns, rest_ns = _at(ring, position).time_ns, _at(ring, position).rest_ns
            own = bin_of(time_ns, first_ns, scale)
            hit, ends[own] = out[unsigned(ends[own])], ends[own] + 1
            hit.time_ns, hit.rest_ns, hit.row, hit.arrival = time_ns, rest_ns, row, arrival
            pace = note_rate(hit, pace)
        rate.last_ns, rate.mean_pause_ns, rate.hits = pace
        batch.next = batch.due
    return slices


@inline
def _retire(merger: Merger, before_ns: int) -> None:
    """Free the aged batches that are spent, or that two waits or a full ring did not release."""
    state = merger.state[0]
    while state.oldest_batch < state.next_to_age:
        batch = _at(merger.batches, state.oldest_batch)
        left = batch.end - batch.next
        if (
            left
            and batch.arrival_ns > before_ns
            and _fullness(merger, state.oldest_batch) < _DISCARD_FULLNESS
        ):
            break
        state.late += left if batch.held else 0
        state.stray += 0 if batch.held else left
        state.pending -= left
        state.oldest_batch += 1


@inline
def _one_step_ns(merger: Merger, watermark_ns: int) -> int:
    """After a stall: as far toward the watermark as one release may go."""
    state, due, first_ns = merger.state[0], 0, watermark_ns
    for index in range(max(state.oldest_unspent, state.oldest_batch), state.batch_end):
        batch = _at(merger.batches, index)
        if batch.next < batch.end and not batch.held and batch.last_ns < watermark_ns:
            due += batch.end - batch.next
            first_ns = min(first_ns, _at(merger.ring, batch.next).time_ns)
    if due <= tuning.RELEASE_HITS:
        return watermark_ns
    return (
        first_ns + 1 + int((watermark_ns // 2 - first_ns // 2) * (2.0 * tuning.RELEASE_HITS / due))
    )


@kernel
def advance(
    merger: Merger, now_ns: int, flush: bool, out: Records[StreamHit], size: int
) -> tuple[int, int]:
    """Put what is due after the first `size` hits of `out`, in slices of time, each unsorted.

    Returns the number of slices, and the time before which no further hit will follow these.
    """
    state = merger.state[0]
    _age(merger, LATEST_NS if flush else now_ns)
    forced_ns, stepped_back = _waited_for_ns(state, merger.clocks, merger.leaders)
    if stepped_back:
        _restart_clock(merger)
        return 0, LATEST_NS
    if not flush and state.last_arrival_ns > now_ns - state.wait_ns:
        forced_ns = _behind_most_ns(merger, forced_ns, now_ns)
    watermark_ns = max(forced_ns, _passed_by_all_ns(state, merger.clocks, now_ns))
    is_backlog = state.pending > tuning.RELEASE_HITS and not flush
    step_ns = _one_step_ns(merger, watermark_ns) if is_backlog else watermark_ns
    slices = _release(merger, step_ns, out, size) if step_ns > state.watermark_ns else 0
    stale_ns = now_ns - 2 * state.wait_ns if step_ns == watermark_ns else EARLIEST_NS
    _retire(merger, LATEST_NS if flush else stale_ns)
    return slices, LATEST_NS if flush else state.watermark_ns
