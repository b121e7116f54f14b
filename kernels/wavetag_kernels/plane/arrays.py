"""The fit on a caller's arrays: one event, or many, four at a time."""

import math

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import Vector, add_scaled
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import WIDTH, any_of, where
from wavetag_kernels.native.sweeps import gather, load, prefetch, store
from wavetag_kernels.plane.fit import FitOptions, Flag, PlaneFit, fit_plane
from wavetag_kernels.plane.table import MAX_TIME_NS, WEIGHT, clear_hit, is_position, set_hit
from wavetag_kernels.records import Records

FIELDS = len(PlaneFit._fields)
FLAG_BITS = PlaneFit._fields.index("flag_bits")
HIT_FAULTS = Flag.unknown_antenna | Flag.bad_time
EPOCH_NS, INSTANT_NS = 1e15, 0.05  # a time this large, or a lag this small, deserves a look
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
    positions_m: Floats, times_ns: Floats, sigmas_ns: Floats, start: int, stop: int, table: Floats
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
            set_hit(table, row, add_scaled(p, origin, -1.0), times_ns[i] - t0_ns, sigmas_ns[i] ** 2)
        else:
            flags |= _faults(p, times_ns[i])
            clear_hit(table, row)
    return flags


@kernel
def _fit_rows(
    positions_m: Floats,
    times_ns: Floats,
    sigmas_ns: Floats,
    start: int,
    stop: int,
    options: Records[FitOptions],
    table: Floats,
) -> tuple[float, ...]:
    flags = _stage(positions_m, times_ns, sigmas_ns, start, stop, table)
    fit = fit_plane(table, stop - start, options[0])
    return fit[:FLAG_BITS] + (fit.flag_bits + flags,)  # noqa: RUF005


def fit_event(
    positions_m: Floats,
    times_ns: Floats,
    sigmas_ns: Floats,
    options: Records[FitOptions],
    table: Floats,
    unchecked: bool,
) -> tuple[float, ...] | None:
    """The fields of PlaneFit; or None if the shapes disagree, the scratch is too small, or the
    input is `unchecked` and has numbers that may be in the wrong unit."""
    count = len(times_ns)
    if positions_m.shape != (count, 3) or count > min(len(table), len(sigmas_ns)):
        return None
    if unchecked and count > 1:
        lag_ns, far = abs(times_ns[1] - times_ns[0]), abs(positions_m[0, 2]) > 1e4
        if far or not (abs(times_ns[0]) < EPOCH_NS and (lag_ns > INSTANT_NS or lag_ns == 0.0)):
            return None
    return _fit_rows(positions_m, times_ns, sigmas_ns, variable(0), count, options, table)


@inline
def _gather_position(positions_m: Floats, bounds: Integers, row: int) -> Vector:
    x, y = gather(positions_m, bounds, row, 0), gather(positions_m, bounds, row, 1)
    return Vector(x, y, gather(positions_m, bounds, row, 2))


@kernel
def _stage_lanes(
    positions_m: Floats, times_ns: Floats, sigmas_ns: Floats, bounds: Integers, lanes: Floats
) -> int:
    """Copy a group of events into `lanes`. Returns the rows in use, or 0 if the group is not
    plain: short of events, or with one that is empty, very large or has a bad hit."""
    shortest, longest = MAX_LANE_HITS, 0
    for lane in range(len(bounds) - 1):
        size = bounds[lane + 1] - bounds[lane]
        shortest, longest = min(shortest, size), max(longest, size)
        lanes[0, WEIGHT, lane] = size
    if len(bounds) <= WIDTH or shortest == 0 or longest > MAX_LANE_HITS:
        return 0
    sizes, t0_ns = load(lanes, 0, WEIGHT), gather(times_ns, bounds, 0, 0)
    origin, faults = _gather_position(positions_m, bounds, variable(0)), 0.0
    one_sigma = sigmas_ns.strides[0] == 0
    for row in range(longest):
        # The lanes jump about too much for the hardware to foresee the next group.
        ahead = bounds[WIDTH] + row * WIDTH
        prefetch(times_ns, ahead)
        prefetch(positions_m, 3 * ahead)
        prefetch(positions_m, 3 * ahead + 3 * WIDTH // 2)
        p, time_ns = _gather_position(positions_m, bounds, row), gather(times_ns, bounds, row, 0)
        sigma_ns = sigmas_ns[0] if one_sigma else gather(sigmas_ns, bounds, row, 0)
        plain = is_position(p) & (abs(time_ns) <= MAX_TIME_NS)
        faults += where(plain, 0.0, 1.0)
        variance = where(sizes > row, sigma_ns * sigma_ns, math.inf)
        set_hit(lanes, row, add_scaled(p, origin, -1.0), time_ns - t0_ns, variance)
    return 0 if any_of(faults > 0.0) else longest


def fit_events(
    positions_m: Floats,
    times_ns: Floats,
    sigmas_ns: Floats,
    offsets: Integers,
    options: Records[FitOptions],
    table: Floats,
    lanes: Floats,
    out: Floats,
    first_group: int,
    end_group: int,
) -> None:
    """Fill out[field, group, lane] for event `group * WIDTH + lane`."""
    for group in range(first_group, end_group):
        bounds = offsets[group * WIDTH : (group + 1) * WIDTH + 1]
        rows = _stage_lanes(positions_m, times_ns, sigmas_ns, bounds, lanes)
        if rows:
            for field in range(FIELDS):  # the fit hides the wait for these
                prefetch(out, (field * out.shape[1] + group) * WIDTH)
            fit = fit_plane(lanes, rows, options[0])
            for field in range(FIELDS):
                store(out, field, group, fit[field])
            continue
        for lane in range(len(bounds) - 1):
            start, stop = bounds[lane], bounds[lane + 1]
            one = _fit_rows(positions_m, times_ns, sigmas_ns, start, stop, options, table)
            for field in range(FIELDS):
                out[field, group, lane] = one[field]
