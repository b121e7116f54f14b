"""The memory of sources behind the veto on repeats: places, learnt from the stream.

An event that fits a point and matches no source is kept in one of two rings, by whether it may
have been a shower. A second event there makes it a track. A match stands only if the odds of
meeting so close a one by chance are small, so a flood of showers cannot blind the sky.
"""

import math
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Record, Records
from wavetag_kernels.geometry import Vector, add_scaled, dot
from wavetag_kernels.matrices import Matrix, plus, put_vector, quadratic, times, vector_at
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.selection.matching import Blur, Trial, blur_of, patch_sr, screen, try_source
from wavetag_kernels.selection.showers import is_at_shower_distance
from wavetag_kernels.selection.sphere import KM, MIN_HITS, Place, Sight, Sphere, no_sphere, sight_of
from wavetag_kernels.selection.tracks import (
    SPEED_M_PER_S,
    TRACK,
    Kind,
    correct,
    forecast,
    is_at_rest,
    start_track,
)

MAX_LISTED, TRACKS, RING = 64, 128, 64
FIRST_LEARNT_ID = 1001
_MAX_TRIALS = 8  # for one event
_GLANCE_CHI2, _AMONG_PER_M = 40.0, 2e-4
_BRIEF_S = 2.5  # within this a source may have moved; after it, it is first tried at rest
_COAST_S, _SHOWER_LIFE_S = 20.0, 30.0
_LONGEST_STEP_S = 10.0
_BUSY_SKY_SR = 1.5  # where showers and transmitters come from
# By what an event may be: the gate in χ² of three degrees of freedom, and the odds of a chance
# match that it may run with a source seen once, with one seen more often, and with a confirmed one.
REJECTED, PASSING, SHOWER_LIKE = range(3)
_RISKS = np.array(
    [[50.0, np.inf, np.inf, np.inf], [36.0, 5e-3, 2e-2, 0.3], [24.0, 5e-4, 3e-3, 0.05]]
)
_WIDEST_SR = 0.1
_MOST_RIVALS = 100  # after so many showers, no match would be a surprise
_EVIDENCE_COST = 3.0  # many have a try at each source
_CONFIRMED_EVIDENCE = 15.0
_QUIETEST_HZ, _RATE_S = 0.02, 60.0
PROBES = 16

_STATE = np.dtype(
    [
        ("forget_s", "f8"),
        ("max_residual_ns", "f8"),
        ("last_ns", "f8", 2),
        ("newest_ns", "f8"),
        ("clock_s", "f8"),  # event time without its jumps
        ("scatter", "f8"),  # that of all sources' events
        ("tracks", "i8"),
        ("next_id", "i8"),
        ("births", "i8", 2),  # of others, and of those like showers ...
        ("birth_hz", "f8", 2),  # ... and their recent rate
        ("now_ns", "f8"),
        ("trials", "i8"),  # fits made for the event in hand
    ],
    align=True,
)
# All that a first look at a ring needs, in one cache line. The variances are in rad² and 1/m².
_GLANCE = np.dtype(
    [
        ("until_s", "f8"),
        ("last_ns", "f8"),
        ("anchor_m", "f8", 3),
        ("toward", "f4", 3),
        ("per_m", "f4"),
        ("across_variance", "f4"),
        ("along_variance", "f4"),
    ]
)
# A recent event like a shower, as a probe of what the sources hide.
_PROBE = np.dtype([("centre_m", "f8", 3), ("blur", "f8", 3), ("sigma_per_km", "f8")])


class Sources(NamedTuple):
    state: Records
    tracks: Records  # first `state.tracks` of TRACKS, the busiest first; the two rings; a spare
    glances: Records
    probes: Records
    weights: Floats


class Sighting(NamedTuple):
    """An event, as the memory sees it."""

    size: int
    origin_m: Vector  # of the table's positions
    centre_m: Vector
    time_ns: float  # NaN without a clock
    sigma_ns: float
    chi2: float  # of the best front through all its hits, or more
    may_pass: bool  # the cuts, as far as is known yet


def new_sources(capacity: int) -> Sources:
    state, glances = np.zeros(1, _STATE), np.zeros(2 * RING, _GLANCE)
    state["scatter"], state["next_id"], glances["until_s"] = 1.0, FIRST_LEARNT_ID, -1.0
    state["last_ns"] = state["newest_ns"] = math.nan
    probes = np.zeros(PROBES, _PROBE)
    probes["blur"], probes["sigma_per_km"] = (1e-5, 2e-6, 0.0), 0.01  # until a shower has come
    return Sources(
        state, np.zeros(TRACKS + 2 * RING + 1, TRACK), glances, probes, np.zeros(capacity)
    )


_SOME = new_sources(1)


@inline
def _follow_clock(state: Record, time_ns: float) -> None:
    """By the median of three times, so that one absurd time moves nothing."""
    a, b = state.last_ns[0], state.last_ns[1]
    median_ns = time_ns if math.isnan(b) else max(min(a, b), min(max(a, b), time_ns))
    state.last_ns[0], state.last_ns[1], state.now_ns = time_ns, a, time_ns
    step_s = (median_ns - state.newest_ns) * 1e-9
    if step_s > 0.0:
        step_s = min(step_s, _LONGEST_STEP_S)
        state.clock_s += step_s
        for kind in range(2):
            state.birth_hz[kind] *= 1.0 - step_s / _RATE_S
    if not -_LONGEST_STEP_S < step_s <= 0.0:
        state.newest_ns = median_ns


@inline
def seconds_since(state: Record, track: Record, time_ns: float) -> float:
    """After the clock has stepped back, old times come round again: the memory's own tells."""
    return float(
        max(abs(time_ns - track.last_ns) * 1e-9, state.clock_s - track.last_s - _LONGEST_STEP_S)
    )


@kernel
def is_alive(state: Record, track: Record, time_ns: float) -> bool:
    if track.kind == Kind.listed.value or track.kind == Kind.empty.value:
        return bool(track.kind == Kind.listed.value)
    if track.kind == Kind.confirmed.value and is_at_rest(track):
        return bool(state.clock_s - track.last_s < state.forget_s)
    if (
        track.shower_like
        and state.births[1] - track.births[1] > _MOST_RIVALS
        and track.kind < Kind.confirmed.value
    ):
        return False
    life_s = _SHOWER_LIFE_S if track.shower_like else state.forget_s
    return bool(
        seconds_since(state, track, time_ns)
        < min(life_s if is_at_rest(track) else _COAST_S, state.forget_s)
    )


@kernel
def allowance(state: Record, track: Record, age_s: float, stake: int) -> tuple[float, float, float]:
    """The gate, the largest patch of sky that a match may claim, and the odds of chance in 1 sr.

    Those odds grow with the events that came since, unexplained. On a quiet sky they fall with
    the time since.
    """
    rivals, rate_hz = state.births[0] - track.births[0], state.birth_hz[0]
    if stake == SHOWER_LIKE or track.shower_like:
        rivals, rate_hz = rivals + state.births[1] - track.births[1], rate_hz + state.birth_hz[1]
    per_sr = max(rivals + min(max(rate_hz, _QUIETEST_HZ) * age_s, 1.0), 1e-3) / _BUSY_SKY_SR
    confirmed = track.kind >= Kind.confirmed.value
    chance = _RISKS[stake, 3 if confirmed else min(track.events, 2)]
    widest_sr = math.inf if stake == REJECTED else _WIDEST_SR
    return (
        _RISKS[stake, 0],
        widest_sr if confirmed and track.fixed else min(chance / per_sr, widest_sr),
        per_sr,
    )


@kernel
def seems_fixed(track: Record, age_s: float) -> bool:
    """Whether to try it at rest first. A busy source that is merely late may be coming head-on."""
    slow = track.events < 3 or track.gap_s > _BRIEF_S or age_s > _COAST_S
    return bool(track.fixed or (age_s > _BRIEF_S and slow and is_at_rest(track)))


@inline
def _stake(sphere: Sphere, may_pass: bool) -> int:
    if not may_pass:
        return REJECTED
    return SHOWER_LIKE if is_at_shower_distance(sphere) else PASSING


@inline
def may_veto(track: Record, age_s: float) -> bool:
    """Two showers can come from one place. Unless they also come at one time, wait for a third."""
    return bool(track.kind != Kind.shower_like.value or age_s <= _BRIEF_S)


@inline
def _shifted(place: Place, origin_m: Vector, sign: float) -> Place:
    return Place(add_scaled(place.anchor_m, origin_m, sign), place.m)


@kernel
def _learn(state: Record, track: Record, trial: Trial, stake: int, chance: float) -> None:
    track.events += 1
    track.evidence += max(-math.log(chance) - _EVIDENCE_COST, 2.0 * (stake == REJECTED))
    track.shower_like &= stake == SHOWER_LIKE
    track.births[0], track.births[1] = state.births[0], state.births[1]
    track.gap_s += (state.clock_s - track.last_s - track.gap_s) / min(track.events - 1, 50)
    track.last_s = state.clock_s
    ndf = trial.kept - 4.0
    if ndf > 0.0:
        scatter = min(trial.own.chi2 / ndf, 4.0 * max(track.scatter, 1.0))
        track.scatter_ndf = min(track.scatter_ndf, 500.0) + ndf
        track.scatter += (scatter - track.scatter) * ndf / track.scatter_ndf
        state.scatter += (scatter - state.scatter) * 0.02
    if track.kind < Kind.confirmed.value:
        sure = track.events >= 4 and track.evidence > _CONFIRMED_EVIDENCE
        track.kind = Kind.confirmed.value if sure else Kind.tentative.value


@part(state=_SOME.state[0], track=_SOME.tracks[0], table=A_TABLE, weights=_SOME.weights)
def _attempt(
    state: Record,
    track: Record,
    table: Floats,
    weights: Floats,
    seen: Sighting,
    ns_per_m: float,
) -> tuple[bool, Sphere]:
    """Whether the event is this source's, which then learns from it; and if so, the event's own
    sphere, unless that took leaving out a hit."""
    age_s, scatter = seconds_since(state, track, seen.time_ns), max(track.scatter, 1.0)
    at_rest = seems_fixed(track, age_s)
    slack_ns = 5.0 * seen.sigma_ns * math.sqrt(scatter)
    for guess in range(0 if at_rest else 1, 1 if track.fixed or age_s > _COAST_S else 2):
        before = forecast(track, seen.time_ns, guess == 1)
        place, covariance = _shifted(before.place, seen.origin_m, -1.0), before.place_covariance
        look = screen(table, seen.size, place, covariance, ns_per_m, slack_ns)
        if math.isnan(look[0]):
            continue
        state.trials += 1
        centre_m = add_scaled(seen.centre_m, seen.origin_m, -1.0)
        trial = try_source(
            table,
            seen.size,
            weights,
            place,
            covariance,
            scatter,
            ns_per_m,
            look,
            centre_m,
            seen.chi2,
        )
        own = trial.own
        stake = _stake(own, seen.may_pass)
        gate, allowed_sr, per_sr = allowance(state, track, age_s, stake)
        if not trial.distance <= gate:
            continue
        both = plus(covariance, own.covariance, trial.scale)
        claimed_sr = patch_sr(place, both, centre_m, Blur(0.0, 0.0, 0.0), 0.0)[0]
        claimed_sr *= max(trial.distance, 0.0) + 1.0
        if claimed_sr <= allowed_sr:
            if not math.isnan(seen.time_ns):
                after = times(trial.end.covariance, scatter)
                correct(track, before, trial.end.place.m, after, seen.time_ns, guess == 1)
                _learn(state, track, trial, stake, claimed_sr * per_sr)
            return True, own if trial.kept == seen.size else no_sphere()
    return False, no_sphere()


@kernel
def _make_room(sources: Sources, time_ns: float) -> int:
    """A slot among the tracks: a new one, or that of the least use."""
    state, tracks = sources.state[0], sources.tracks
    weakest, least = 0, math.inf
    for slot in range(state.tracks):
        track = tracks[slot]
        if not is_alive(state, track, time_ns):
            return slot
        worth = track.kind * 1e9 + min(track.events, 100) * max(track.gap_s, 1.0) + track.last_s
        if worth < least:
            weakest, least = slot, worth
    if state.tracks == TRACKS:
        return weakest
    state.tracks += 1
    return int(state.tracks - 1)


@inline
def _is_in_sight(
    glance: Record, seen: Sighting, own: Sight, across: float, along: float, widest_sr: float
) -> bool:
    """Roughly: the two directions agree, allowing for parallax and motion, and so do the
    distances."""
    base_m = add_scaled(own.anchor_m, vector_at(glance.anchor_m), -1.0)
    toward = add_scaled(vector_at(glance.toward), base_m, -glance.per_m)
    ratio, square = dot(toward, own.toward), dot(toward, toward)
    moved = SPEED_M_PER_S * 1e-9 * (seen.time_ns - glance.last_ns) * (glance.per_m + 5e-6)
    spread = glance.across_variance + across * square + min(moved * moved, widest_sr)
    sideways_m = dot(base_m, own.toward)
    lever = dot(base_m, toward) - sideways_m * ratio  # of the miss, along the parallax
    slack = spread + glance.along_variance * (dot(base_m, base_m) - sideways_m * sideways_m)
    miss = square - ratio * ratio - lever * lever * glance.along_variance / slack
    apart = glance.per_m - own.per_m * ratio
    doubt = glance.along_variance * (1.0 + abs(own.per_m * sideways_m)) ** 2 + along * square
    same_distance = apart * apart < _GLANCE_CHI2 * (doubt + spread * own.per_m**2)
    return bool((ratio > 0.0) & (miss < _GLANCE_CHI2 * spread) & same_distance)


@kernel
def _identify(track: Record, state: Record) -> int:
    if track.id == 0:
        track.id, state.next_id = state.next_id, state.next_id + 1
    return int(track.id)


@kernel
def _promote(sources: Sources, slot: int) -> int:
    """Busier tracks come first. So of two for one source, one gets all the events."""
    tracks, state = sources.tracks, sources.state[0]
    number = _identify(tracks[slot], state)
    if (
        slot
        and tracks[slot - 1].kind != Kind.listed.value
        and _precedes(tracks[slot], tracks[slot - 1], state)
    ):
        spare = len(tracks) - 1
        tracks[spare] = tracks[slot]
        tracks[slot] = tracks[slot - 1]
        tracks[slot - 1] = tracks[spare]
    return number


@inline
def _precedes(track: Record, other: Record, state: Record) -> bool:
    return bool(track.events > other.events + 4 or state.clock_s - other.last_s > 3.0 * _COAST_S)


@inline
def _spreads(covariance: Matrix, toward: Vector) -> tuple[float, float]:
    """The variances of a glance."""
    along = quadratic(covariance, toward)
    return covariance.x.x + covariance.y.y + covariance.z.z - along, along / KM**2


@kernel
def _remember(sources: Sources, seen: Sighting, sphere: Sphere, fit: PlaneFit, stake: int) -> None:
    state, kind = sources.state[0], int(stake == SHOWER_LIKE)
    index = kind * RING + state.births[kind] % RING
    if kind:
        probe = sources.probes[state.births[kind] % PROBES]
        put_vector(probe.centre_m, seen.centre_m)
        probe.blur[0], probe.blur[1], probe.blur[2] = blur_of(fit)
        probe.sigma_per_km = sphere.sigma_curvature_per_km
    state.births[kind] += 1
    state.birth_hz[kind] += 1.0 / _RATE_S
    track, glance = sources.tracks[TRACKS + index], sources.glances[index]
    track.scatter_ndf = fit.hit_count
    track.scatter = (4.0 * max(state.scatter, 1.0) + sphere.chi2) / track.scatter_ndf
    covariance = times(sphere.covariance, max(track.scatter, 1.0))
    start_track(track, _shifted(sphere.place, seen.origin_m, 1.0), covariance, seen.time_ns)
    track.kind = Kind.shower_like.value if kind else Kind.other.value
    track.shower_like, track.id, track.events, track.evidence = kind, 0, 1, 0.0
    track.births[0], track.births[1] = state.births[0], state.births[1]
    track.first_s, track.last_s, track.gap_s = state.clock_s, state.clock_s, 0.0
    sight = sight_of(sphere.place)
    put_vector(glance.toward, sight.toward)
    put_vector(glance.anchor_m, vector_at(track.anchor_m))
    glance.across_variance, glance.along_variance = _spreads(covariance, sight.toward)
    glance.per_m, glance.last_ns = sight.per_m, seen.time_ns
    glance.until_s = state.clock_s + (_SHOWER_LIFE_S if kind else state.forget_s)


@part(sources=_SOME, table=A_TABLE)
def recognise(
    sources: Sources, table: Floats, seen: Sighting, ns_per_m: float
) -> tuple[int, Sphere]:
    """The id of the known source that this event is from, or 0; and a sphere, as `_attempt`'s.

    `sources.weights` holds the weights of the event's hits.
    """
    state, has_clock = sources.state[0], not math.isnan(seen.time_ns)
    state.trials = 0
    if has_clock:
        _follow_clock(state, seen.time_ns)
    for slot in range(state.tracks if seen.size >= MIN_HITS - 1 else 0):
        track = sources.tracks[slot]
        affordable = state.trials < _MAX_TRIALS * (1 + (track.kind >= Kind.confirmed.value))
        if track.kind == Kind.listed.value or (
            has_clock and affordable and is_alive(state, track, seen.time_ns)
        ):
            found, sphere = _attempt(state, track, table, sources.weights, seen, ns_per_m)
            if found:
                return _promote(sources, slot), sphere
    return 0, no_sphere()


@part(sources=_SOME, table=A_TABLE)
def meet(
    sources: Sources,
    table: Floats,
    seen: Sighting,
    sphere: Sphere,
    fit: PlaneFit,
    ns_per_m: float,
) -> int:
    """For an event of no known source: look among those seen once, or else remember it.

    Returns the id of the source that vetoes it, or 0.
    """
    state, scatter = sources.state[0], max(sources.state[0].scatter, 1.0)
    # Chance coincidences fit no point, and would only fill the memory.
    limit_ns = min(state.max_residual_ns, 4.0 * seen.sigma_ns * math.sqrt(scatter))
    is_point = sphere.residual_ns <= limit_ns or (seen.may_pass and sphere.chi2 >= 0.0)
    if math.isnan(seen.time_ns) or not is_point:
        return 0
    own, stake = sight_of(_shifted(sphere.place, seen.origin_m, 1.0)), _stake(sphere, seen.may_pass)
    across, along = _spreads(times(sphere.covariance, scatter), own.toward)
    state.trials = 0
    blur = blur_of(fit)
    own_sr = math.pi * scatter * math.sqrt(blur.zenith * blur.across - blur.mixed * blur.mixed)
    for step in range(2 * RING):
        kind, newer = step & 1, step >> 1
        index = kind * RING + ((state.births[kind] - 1 - newer) & (RING - 1))
        glance, widest_sr = sources.glances[index], _RISKS[stake, 1] * _BUSY_SKY_SR / (newer + 1e-3)
        if widest_sr < own_sr or state.trials >= _MAX_TRIALS:  # nothing older could be a surprise
            break
        if glance.until_s < state.clock_s:
            continue
        widest_sr = min(widest_sr, _WIDEST_SR)
        among_antennas = stake == REJECTED and min(glance.per_m, own.per_m) > _AMONG_PER_M
        if not (among_antennas or _is_in_sight(glance, seen, own, across, along, widest_sr)):
            continue
        track = sources.tracks[TRACKS + index]
        vetoes = may_veto(track, seconds_since(state, track, seen.time_ns))
        if (
            is_alive(state, track, seen.time_ns)
            and _attempt(state, track, table, sources.weights, seen, ns_per_m)[0]
        ):
            slot = _make_room(sources, seen.time_ns)
            sources.tracks[slot] = track
            track.kind, glance.until_s = Kind.empty.value, -1.0
            if vetoes:
                return _identify(sources.tracks[slot], state)
            break
    _remember(sources, seen, sphere, fit, stake)
    return 0
