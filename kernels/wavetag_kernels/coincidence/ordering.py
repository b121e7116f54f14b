"""A hit in the stream, and the sort that puts hits in time order."""

import numpy as np
from numpy.typing import NDArray

from wavetag_kernels.native.compiler import inline, kernel, part, unsigned
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Float32, Record, Records, Uint32


class Arrived(Record):
    """A hit in its antenna's batch. Its fields are those of a `StreamHit`."""

    time_ns: int
    rest_ns: float


class StreamHit(Record):
    time_ns: int  # corrected for the antenna's clock offset
    rest_ns: float  # what to add to get the time as the antenna gave it
    row: Uint32
    arrival: Uint32  # in units of ARRIVAL_TICK_NS, wrapping around
    pause_ns: Float32  # since its antenna's hit before, ...
    rate_per_ns: Float32  # ... and that antenna's recent rate


_INSERTED = 64  # a bin of more hits than this is not left to the insertion sort
ARRIVAL_TICK_NS = 10_000
# Times stay this far inside int64, so that adding any span to one cannot overflow.
LIMIT_NS = 2**63 - 2**55
EARLIEST_NS, LATEST_NS = -LIMIT_NS - 2**54, LIMIT_NS + 2**54


@inline
def tick_of(time_ns: int) -> int:
    return (time_ns // ARRIVAL_TICK_NS) & 0xFFFFFFFF


@inline
def _is_before(a: StreamHit, b: StreamHit) -> bool:
    """Ties go by antenna, so that the order never depends on which packet came first."""
    return bool((a.time_ns < b.time_ns) | ((a.time_ns == b.time_ns) & (a.row < b.row)))


@inline
def _run_end(hits: Records[StreamHit], start: int, stop: int) -> int:
    end = min(start + 1, stop)
    while end < stop and not _is_before(hits[end], hits[end - 1]):
        end += 1
    return end


@kernel
def _merge_pass(
    source: Records[StreamHit], target: Records[StreamHit], start: int, stop: int
) -> int:
    """Merge the ascending runs in pairs. Returns how many runs are left."""
    runs = 0
    while start < stop:
        middle = _run_end(source, start, stop)
        end = _run_end(source, middle, stop)
        left, right, out = start, middle, start
        while left < middle and right < end:
            takes_right = _is_before(source[right], source[left])
            assign(target[out], source[right if takes_right else left])
            left, right, out = left + (not takes_right), right + takes_right, out + 1
        for i in range(end - out):
            assign(target[out + i], source[(left if left < middle else right) + i])
        start, runs = end, runs + 1
    return runs


@part()
def sort_hits(hits: Records[StreamHit], spare: Records[StreamHit], start: int, stop: int) -> None:
    """A natural merge sort: O(n log batches), and one look at hits that are in order already."""
    runs = 1 if _run_end(hits, start, stop) == stop else 2
    while runs > 1:
        _merge_pass(hits, spare, start, stop)
        runs = _merge_pass(spare, hits, start, stop)


@inline
def bin_of(time_ns: int, first_ns: int, bins_per_ns: float) -> int:
    """It never falls as the time rises. Halving first keeps the difference inside int64."""
    return unsigned(int(((time_ns >> 1) - (first_ns >> 1)) * 2.0 * bins_per_ns))


@inline
def bins_per_ns(first_ns: int, last_ns: int, bins: int) -> float:
    return (bins - 0.01) / (((last_ns >> 1) - (first_ns >> 1)) * 2.0 + 1.0)


@kernel
def sort_slice(hits: Records[StreamHit], out: Records[StreamHit], ends: NDArray[np.uint32]) -> None:
    """From `hits`, which it spoils, to `out`. It takes O(n) where the times are spread evenly: they
    are dealt into as many bins as there are hits, and then only neighbours are out of order."""
    first_ns, last_ns, bins = LATEST_NS, EARLIEST_NS, min(2 * len(hits), len(ends) - 1)
    for i in range(len(hits)):
        first_ns, last_ns = min(first_ns, hits[i].time_ns), max(last_ns, hits[i].time_ns)
    scale, fullest = bins_per_ns(first_ns, last_ns, bins), 0
    for i in range(bins + 1):
        ends[i] = 0
    for i in range(len(hits)):
        ends[bin_of(hits[i].time_ns, first_ns, scale) + 1] += 1
    for i in range(bins):
        fullest, ends[i + 1] = max(fullest, ends[i + 1]), ends[i + 1] + ends[i]
    for i in range(len(hits)):
        own = bin_of(hits[i].time_ns, first_ns, scale)
        assign(out[ends[own]], hits[i])
        ends[own] += 1
    if fullest > _INSERTED:
        sort_hits(out, hits, 0, len(hits))
    for i in range(1, len(hits)):
        if _is_before(out[i], out[i - 1]):
            assign(hits[0], out[i])
            at = i
            while at and _is_before(hits[0], out[at - 1]):
                assign(out[at], out[at - 1])
                at -= 1
            assign(out[at], hits[0])
