"""What the tracker remembers: its tracks, its seeds and its clock."""

import math
from enum import IntEnum
from typing import Annotated, NamedTuple

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import Vector
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import WIDTH
from wavetag_kernels.native.sweeps import empty_table
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.kalman import Motion, is_at_rest

MAX_LISTED, MAX_TRACKS = 64, 128
SEEDS = 64  # in each of two rings: as many as an integer has bits
SLOTS = MAX_TRACKS + 2 * SEEDS
PROBES = 16
FIRST_LEARNT_ID = 1001
# Shower-like seeds have a ring of their own, so that a flood of showers pushes out no others.
OTHER_RING, SHOWER_RING = range(2)


class EventClass(IntEnum):
    """What would be lost if the event were vetoed wrongly."""

    rejected = 0  # nothing: it fails the cuts anyway
    passing = 1  # it passes them, but is nearer than showers usually are
    shower_like = 2


class Status(IntEnum):
    empty = 0
    seed = 1
    tentative = 2
    confirmed = 3
    listed = 4  # in the configuration


class Track(Record):
    status: int
    motion: Motion
    shower_like: bool  # all its events were
    id: int  # 0 until it first vetoes an event
    events: int
    clutter: Annotated[Integers, 2]  # `TrackerState.clutter` at its last event
    evidence: float  # the log of the odds against chance having made it, until it is confirmed
    scatter: float  # its events' χ² for each degree of freedom, ...
    scatter_ndf: float  # ... and how many degrees of freedom that rests on
    first_s: float  # on `TrackerState.clock_s`
    last_s: float
    gap_s: float  # the mean time between its events


class Match(Record):
    """The track that the event in hand belongs to. It waits here until the tracker learns."""

    slot: int  # in `Tracker.tracks`, or -1 for none
    motion: Motion  # the track's, updated with this event
    chi2: float  # of the innovation, ...
    gate_chi2: float  # ... and its limit
    event_class: int
    false_match: float  # the probability that clutter would come as close
    own_chi2: float  # of the event's own best sphere, ...
    own_ndf: float  # ... through the hits that agree with the track


class TrackerState(Record):
    forget_s: float  # two settings of [veto]
    max_residual_ns: float
    last_ns: Annotated[Floats, 2]  # the times of the latest event and of the one before
    newest_ns: float  # the event time that `clock_s` has reached
    clock_s: float  # event time without its jumps
    scatter: float  # as a track's, over all sources
    tracks: int  # how many slots are in use
    noted: int  # how many of those `Tracker.places` has
    next_id: int
    clutter: Annotated[Integers, 2]  # the seeds made so far in each ring, ...
    clutter_hz: Annotated[Floats, 2]  # ... and their recent rate
    fits: int  # made for the event in hand
    match: Match
    unlikely: Annotated[Integers, MAX_TRACKS // WIDTH]  # bits for the tracks that it tries last


class Probe(Record):
    """A recent shower-like event. Moved about the sky, it measures what the tracks hide."""

    centre_m: Annotated[Floats, 3]
    angular_covariance: Annotated[Floats, 3]
    sigma_per_km: float
    altitude_m: float


class Column(IntEnum):
    """All that the coarse gates need of a track or a seed."""

    anchor_m = 0  # and the next two
    toward = 3  # likewise
    per_m = 6
    across_variance = 7  # in rad², ...
    along_variance = 8  # ... and in 1/m²
    last_ns = 9
    may_move = 10  # 1 or 0, ...
    is_listed = 11  # ... and likewise
    scatter = 12
    until_s = 13  # only for a seed: the end of its life, ...
    number = 14  # ... and its number among those of its ring


class Tracker(Bundle):
    state: Records[TrackerState]
    tracks: Records[Track]  # MAX_TRACKS, the busiest first; then the two rings; then a spare
    places: Floats  # the same slots again, as a table of `Column`s
    probes: Records[Probe]


class RoughPlace(NamedTuple):
    """Where the plane fit and its curvature put an event's source."""

    apex_m: Vector  # from here, ...
    toward: Vector  # ... the source lies in this direction, ...
    per_m: float  # ... and at this inverse distance
    angular_variance: float  # in rad², for x and for y of `toward`
    curvature_variance: float
    radius_m2: float  # the mean square distance of the hits from the apex
    skew: float  # the error of the apex, in such radii
    scatter: float  # the hits' χ²/ndf about that front, and at least 1
    is_among: bool  # the source seems to stand among the antennas
    leeway: float  # the factor by which a wrong hit may have raised its χ² to the true source


class Observation(NamedTuple):
    """An event as the tracker sees it, beside the table of its hits."""

    size: int  # of the table
    hits: int  # in the fit, ...
    sample: tuple[int, int, int, int, int]  # ... and the rows of five of them
    origin_m: Vector  # of the table's positions
    centre_m: Vector
    time_ns: float  # NaN without a clock
    altitude_m: float
    sigma_ns: float
    ns_per_m: float
    chi2: float  # of the best front through all its hits, or more
    may_pass: bool  # the cuts, as far as is known yet
    seems_far: bool  # it may pass, and all its hits fit a front of a shower's curvature
    own_sr: float  # the 1σ ellipse of its direction, if so


def new_tracker() -> Tracker:
    states, places = TrackerState.array(), empty_table(SLOTS, max(Column) + 1)
    state, probes = states[0], Probe.array(PROBES)
    state.scatter, state.next_id, places[:, Column.until_s] = 1.0, FIRST_LEARNT_ID, -1.0
    state.last_ns[:] = state.newest_ns = math.nan
    probes["angular_covariance"] = tuning.USUAL_ANGULAR_COVARIANCE
    probes["sigma_per_km"] = tuning.USUAL_SIGMA_PER_KM
    return Tracker(states, Track.array(SLOTS + 1), places, probes)


@inline
def seed_slot(ring: int, number: int) -> int:
    """A ring fills backward, so that from its newest slot on, each seed is older."""
    return MAX_TRACKS + ring * SEEDS + (-number & (SEEDS - 1))


@inline
def follow_clock(state: TrackerState, time_ns: float) -> None:
    """The clock follows the median of three times, so that one absurd time moves nothing."""
    a, b = state.last_ns[0], state.last_ns[1]
    median_ns = time_ns if math.isnan(b) else max(min(a, b), min(max(a, b), time_ns))
    state.last_ns[0], state.last_ns[1] = time_ns, a
    step_s = (median_ns - state.newest_ns) * 1e-9
    if step_s > 0.0:
        step_s = min(step_s, tuning.LONGEST_STEP_S)
        state.clock_s += step_s
        for ring in range(2):
            state.clutter_hz[ring] *= 1.0 - step_s / tuning.CLUTTER_TIME_S
    if not -tuning.LONGEST_STEP_S < step_s <= 0.0:
        state.newest_ns = median_ns


@inline
def silence_s(state: TrackerState, track: Track, time_ns: float) -> float:
    """Since the track's last event. After the events' clock has stepped back, old times come round
    again, and only the tracker's own clock can tell."""
    by_own_clock_s = state.clock_s - track.last_s - tuning.LONGEST_STEP_S
    return max(abs(time_ns - track.motion.time_ns) * 1e-9, by_own_clock_s)


@kernel
def is_alive(state: TrackerState, track: Track, time_ns: float) -> bool:
    if track.status == Status.listed.value or track.status == Status.empty.value:
        return track.status == Status.listed.value
    confirmed, silent_s = track.status == Status.confirmed.value, silence_s(state, track, time_ns)
    is_recalled = state.clock_s - track.last_s < state.forget_s
    is_recent = silent_s < min(tuning.COAST_S, tuning.SHOWER_LIFE_S, state.forget_s)
    at_rest = (is_recent and is_recalled) or is_at_rest(track.motion)  # then it is all the same
    if confirmed and at_rest:
        return is_recalled
    showers_since = state.clutter[SHOWER_RING] - track.clutter[SHOWER_RING]
    if track.shower_like and not confirmed and showers_since > tuning.SHOWER_LIFE_EVENTS:
        return False
    life_s = tuning.SHOWER_LIFE_S if track.shower_like else state.forget_s
    life_s = min(life_s if at_rest else tuning.COAST_S, state.forget_s)
    return silent_s < life_s


@kernel
def seems_fixed(track: Track, silent_s: float) -> bool:
    """Whether to try it at rest first. A busy source that is merely late may be coming head-on."""
    sparse = track.events < 3 or track.gap_s > tuning.BURST_S or silent_s > tuning.COAST_S
    return track.motion.fixed or (silent_s > tuning.BURST_S and sparse and is_at_rest(track.motion))


@inline
def may_veto(track: Track, silent_s: float) -> bool:
    """Two showers can come from one place. Unless they also come at one time, wait for a third."""
    one_shower = track.status == Status.seed.value and track.shower_like
    return not one_shower or silent_s <= tuning.BURST_S
