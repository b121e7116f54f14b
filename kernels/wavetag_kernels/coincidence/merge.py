"""Holds the antennas' batches until it is safe to release their hits in time order.

The horizon is the time on the DAQ's clock before which all hits have been released. It moves up to
what every live antenna has passed, or to what a quorum of antennas had passed one wait ago. No
single antenna can move it, so a wild clock harms only its own hits.
"""

from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Integers, Record, Records
from wavetag_kernels.coincidence.ordering import EARLIEST_NS, LATEST_NS, STREAM_HIT, sort_hits
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import assign

_MAX_QUORUM = 16

_STATE = np.dtype(
    [
        (name, "i8")
        for name in (
            *("wait_ns", "silent_ns", "quorum"),
            "reach_ns",  # from an event's first hit until nothing more can join it
            *("horizon_ns", "last_arrival_ns", "newest_aged_ns"),
            *("ring_end", "oldest_batch", "next_to_age", "batch_end"),  # these only ever grow
            *("pending", "live", "late", "stray", "overflow", "resets"),
        )
    ]
)
_BATCH = np.dtype(
    [(name, "i8") for name in ("start", "next", "end", "row", "arrival_ns", "last_ns", "held")]
)
_SOURCE = np.dtype(
    [
        ("masked", "i8"),
        ("heard_ns", "i8"),  # when it last sent something of use
        ("passed_ns", "i8"),  # how far its clock has come
        ("aged_ns", "i8"),  # how far it had come one wait ago, ...
        ("aged_arrival_ns", "i8"),  # ... when that batch came, ...
        ("aged_held", "i8"),  # ... and whether it lay far behind the horizon
    ]
)


class Merger(NamedTuple):
    state: Records
    sources: Records  # one for each antenna
    batches: Records  # a ring, in order of arrival
    ring: Records  # their hits
    leaders: Integers


def new_merger(antennas: int, capacity: int) -> Merger:
    """The rings' sizes are powers of two, of at least `capacity` hits."""
    size = 1 << max(capacity - 1, 15).bit_length()
    state, sources = np.zeros(1, _STATE), np.zeros(antennas, _SOURCE)
    for name in ("horizon_ns", "last_arrival_ns", "newest_aged_ns"):
        state[name] = EARLIEST_NS
    sources["passed_ns"] = sources["aged_arrival_ns"] = EARLIEST_NS
    batches, ring = np.zeros(size // 4, _BATCH), np.zeros(size, STREAM_HIT)
    return Merger(state, sources, batches, ring, np.zeros(_MAX_QUORUM, np.int64))


@inline
def _at(ring: Records, position: int) -> Record:
    return ring[position & (len(ring) - 1)]


@inline
def _wait_for_all(sources: Records, now_ns: int) -> None:
    for row in range(len(sources)):
        sources[row].heard_ns = now_ns


@kernel
def _store(
    merger: Merger, hits: Records, row: int, now_ns: int, held: np.bool_, last_ns: int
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
        assign(merger.ring[(batch.start + i) & (len(merger.ring) - 1)], hits[i])
    state.ring_end, state.batch_end = batch.end, state.batch_end + 1
    state.pending += len(hits)


@kernel
def add_batch(merger: Merger, row: int, hits: Records, passed_ns: int, now_ns: int) -> None:
    """Take one antenna's hits, in time order. `passed_ns` is how far an empty batch vouches."""
    state, source = merger.state[0], merger.sources[row]
    if state.last_arrival_ns < now_ns - state.wait_ns:
        _wait_for_all(merger.sources, now_ns)
    state.last_arrival_ns = now_ns
    far = late = 0
    for i in range(len(hits)):
        far += hits[i].time_ns < state.horizon_ns - state.wait_ns
        late += hits[i].time_ns < state.horizon_ns
    # Hits far in the past are held: they may be the first of a clock that has restarted.
    if far:
        _store(merger, hits[:far], row, now_ns, np.bool_(True), hits[far - 1].time_ns)
    state.late += late - far
    source.passed_ns = hits[-1].time_ns if len(hits) else max(source.passed_ns, passed_ns)
    if late < len(hits) or (len(hits) == 0 and passed_ns > state.horizon_ns):
        _store(merger, hits[late:], row, now_ns, np.bool_(False), source.passed_ns)
    if late < len(hits) or (len(hits) == 0 and passed_ns > EARLIEST_NS):
        source.heard_ns = now_ns


@inline
def _passed_by_all_ns(state: Record, sources: Records, now_ns: int) -> int:
    passed_ns, live, unmasked = LATEST_NS, 0, 0
    for row in range(len(sources)):
        source = sources[row]
        unmasked += not source.masked
        if not source.masked and source.heard_ns >= now_ns - state.silent_ns:
            passed_ns, live = min(passed_ns, source.passed_ns), live + 1
    state.live = live
    if 2 * live < unmasked or live < state.quorum:  # a quiet DAQ, and not a few dead antennas
        _wait_for_all(sources, now_ns)
        return EARLIEST_NS
    return passed_ns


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
        if waiting and _fullness(merger, state.next_to_age) < 0.75:
            break
        source = merger.sources[batch.row]
        source.aged_ns, source.aged_held = batch.last_ns, batch.held
        source.aged_arrival_ns = state.newest_aged_ns = batch.arrival_ns
        state.next_to_age += 1


@inline
def _waited_for_ns(state: Record, sources: Records, leaders: Integers) -> tuple[int, bool]:
    """The horizon that the wait forces, and whether most antennas' clocks have stepped back."""
    quorum = min(state.quorum, _MAX_QUORUM)
    for place in range(quorum):
        leaders[place] = EARLIEST_NS
    recent = held = 0
    for row in range(len(sources)):
        source = sources[row]
        if source.aged_arrival_ns > max(state.newest_aged_ns - state.wait_ns, EARLIEST_NS):
            recent, held, time_ns = recent + 1, held + source.aged_held, source.aged_ns
            for place in range(quorum if time_ns > leaders[quorum - 1] else 0):
                leaders[place], time_ns = max(leaders[place], time_ns), min(leaders[place], time_ns)
    forced_ns = leaders[quorum - 1] + state.reach_ns if recent >= quorum else EARLIEST_NS
    return forced_ns, held >= quorum and 2 * held > recent


@inline
def _restart_clock(merger: Merger) -> None:
    state = merger.state[0]
    for row in range(len(merger.sources)):
        source = merger.sources[row]
        if not source.aged_held:
            source.aged_arrival_ns = EARLIEST_NS
        source.passed_ns, source.aged_held = EARLIEST_NS, 0
    for index in range(state.oldest_batch, state.batch_end):
        _at(merger.batches, index).held = 0
    state.horizon_ns, state.resets = EARLIEST_NS, state.resets + 1


@inline
def _release(merger: Merger, horizon_ns: int, out: Records, size: int) -> int:
    state = merger.state[0]
    for index in range(state.oldest_batch, state.batch_end):
        batch = _at(merger.batches, index)
        position, end = batch.next, batch.next if batch.held else batch.end
        while position < end and _at(merger.ring, position).time_ns < horizon_ns:
            if size < len(out):
                assign(out[size], _at(merger.ring, position))
                size += 1
            else:
                state.overflow += 1
            position += 1
        state.pending -= position - batch.next
        batch.next = position
    state.horizon_ns = horizon_ns
    return size


@inline
def _retire(merger: Merger, before_ns: int) -> None:
    """Free the aged batches that are spent, or that two waits or a full ring did not release."""
    state = merger.state[0]
    while state.oldest_batch < state.next_to_age:
        batch = _at(merger.batches, state.oldest_batch)
        left = batch.end - batch.next
        if left and batch.arrival_ns > before_ns and _fullness(merger, state.oldest_batch) < 0.9:
            break
        state.late += left if batch.held else 0
        state.stray += 0 if batch.held else left
        state.pending -= left
        state.oldest_batch += 1


@kernel
def advance(
    merger: Merger, now_ns: int, flush: bool, out: Records, spare: Records, size: int
) -> tuple[int, int]:
    """Append what is due to the first `size` hits of `out`, in time order.

    Returns the new size, and the time before which no further hit will follow these.
    """
    state = merger.state[0]
    _age(merger, LATEST_NS if flush else now_ns)
    forced_ns, stepped_back = _waited_for_ns(state, merger.sources, merger.leaders)
    if stepped_back:
        _restart_clock(merger)
        return size, LATEST_NS
    horizon_ns = max(forced_ns, _passed_by_all_ns(state, merger.sources, now_ns))
    start = size
    if horizon_ns > state.horizon_ns:
        size = _release(merger, horizon_ns, out, size)
        sort_hits(out, spare, start, size)
    _retire(merger, LATEST_NS if flush else now_ns - 2 * state.wait_ns)
    return size, LATEST_NS if flush else state.horizon_ns
