"""The fit on a caller's arrays: one event, or many, eight at a time."""

from typing import Any

from numpy.typing import NDArray

from wavetag_kernels.compiler import inline, kernel
from wavetag_kernels.fit import Flag, PlaneFit, fit_plane
from wavetag_kernels.geometry import Vector, add_scaled
from wavetag_kernels.hits import MAX_TIME_NS, clear_hit, is_position, set_hit
from wavetag_kernels.lanes import WIDTH, Floats, Integers, load, store

FIELDS = len(PlaneFit._fields)
FLAG_BITS = PlaneFit._fields.index("flag_bits")
HIT_FAULTS = Flag.unknown_antenna | Flag.bad_time
MAX_LANE_HITS = 256  # larger events go one at a time: their lanes would not stay in cache


@inline
def _row(positions_m: Floats, i: int) -> Vector:
    return Vector(positions_m[i, 0], positions_m[i, 1], positions_m[i, 2])


@inline
def _faults(p: Vector, time_ns: float) -> int:
    unknown = 0 if is_position(p) else Flag.unknown_antenna.value
    return unknown | (0 if abs(time_ns) <= MAX_TIME_NS else Flag.bad_time.value)


@inline
def _stage(
    positions_m: Floats, times_ns: Floats, sigmas_ns: Floats, start: int, stop: int, hits: Floats
) -> int:
    """Copy an event into `hits`, relative to its first usable hit. Returns the flags raised."""
    first = start
    while first < stop and _faults(_row(positions_m, first), times_ns[first]):
        first += 1
    origin, t0_ns = Vector(0.0, 0.0, 0.0), 0.0
    if first < stop:
        origin, t0_ns = _row(positions_m, first), times_ns[first]
    flags = 0
    for row in range(stop - start):
        i = max(start, 0) + row  # provably not negative, which spares Numba's wrap-around
        p = _row(positions_m, i)
        if is_position(p) & (abs(times_ns[i]) <= MAX_TIME_NS):
            set_hit(hits, row, add_scaled(p, origin, -1.0), times_ns[i] - t0_ns, sigmas_ns[i] ** 2)
        else:
            flags |= _faults(p, times_ns[i])
            clear_hit(hits, row)
    return flags


@kernel
def _fit_rows(
    positions_m: Floats,
    times_ns: Floats,
    sigmas_ns: Floats,
    start: int,
    stop: int,
    options: NDArray[Any],
    hits: Floats,
) -> tuple[float, ...]:
    flags = _stage(positions_m, times_ns, sigmas_ns, start, stop, hits)
    fit = fit_plane(hits, stop - start, options[0])
    return fit[:FLAG_BITS] + (fit.flag_bits + flags,)  # noqa: RUF005


def fit_event(
    positions_m: Floats, times_ns: Floats, sigmas_ns: Floats, options: NDArray[Any], hits: Floats
) -> tuple[float, ...]:
    """The fields of PlaneFit. `hits` is scratch space of at least as many rows as the event."""
    return _fit_rows(positions_m, times_ns, sigmas_ns, 0, len(times_ns), options, hits)


def fit_events(
    positions_m: Floats,
    times_ns: Floats,
    sigmas_ns: Floats,
    offsets: Integers,
    options: NDArray[Any],
    hits: Floats,
    lanes: Floats,
    out: Floats,
    first_group: int,
    end_group: int,
) -> None:
    """Fill out[field, group, lane] for event `group * WIDTH + lane`."""
    events = len(offsets) - 1
    for group in range(first_group, end_group):
        longest = 0
        for event in range(group * WIDTH, min((group + 1) * WIDTH, events)):
            longest = max(longest, offsets[event + 1] - offsets[event])
        for lane in range(WIDTH):
            event = group * WIDTH + lane
            start, stop = offsets[min(event, events)], offsets[min(event + 1, events)]
            if longest > MAX_LANE_HITS:
                one = _fit_rows(positions_m, times_ns, sigmas_ns, start, stop, options, hits)
                for field in range(FIELDS):
                    out[field, group, lane] = one[field]
            else:
                table = lanes[:, :, lane]
                flags = _stage(positions_m, times_ns, sigmas_ns, start, stop, table)
                out[FLAG_BITS, group, lane] = flags
                for row in range(stop - start, longest):
                    clear_hit(table, row)
        if longest <= MAX_LANE_HITS:
            fit = fit_plane(lanes, longest, options[0])
            for field in range(FLAG_BITS):
                store(out, field, group, fit[field])
            store(out, FLAG_BITS, group, load(out, FLAG_BITS, group) + fit.flag_bits)
