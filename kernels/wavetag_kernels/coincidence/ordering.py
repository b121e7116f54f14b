"""A hit in the stream, and the sort that puts hits in time order."""

from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Float32, Int32, Record, Records, Uint32


class StreamHit(Record):
    time_ns: int  # corrected for the antenna's clock offset
    rest_ns: float  # what to add to get the time as the antenna gave it
    row: Int32
    arrival: Uint32  # in units of ARRIVAL_TICK_NS, wrapping around
    pause_ns: Float32  # since its antenna's hit before, ...
    rate_per_ns: Float32  # ... and that antenna's recent rate


ARRIVAL_TICK_NS = 10_000
# Times stay this far inside int64, so that adding any span to one cannot overflow.
LIMIT_NS = 2**63 - 2**55
EARLIEST_NS, LATEST_NS = -LIMIT_NS - 2**54, LIMIT_NS + 2**54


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


@kernel
def sort_hits(hits: Records[StreamHit], spare: Records[StreamHit], start: int, stop: int) -> None:
    """A natural merge sort: O(n log batches), and one look at hits that are in order already."""
    runs = 1 if _run_end(hits, start, stop) == stop else 2
    while runs > 1:
        _merge_pass(hits, spare, start, stop)
        runs = _merge_pass(spare, hits, start, stop)
