"""Putting an event to the `memory` of sources: recognising it, and learning from it."""

import math

from wavetag_kernels.aliases import Floats, Record
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled
from wavetag_kernels.matrices import Matrix, plus, put_vector, quadratic, times, vector_at
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.selection.matching import Blur, Trial, blur_of, patch_sr, screen, try_source
from wavetag_kernels.selection.memory import (
    BUSY_SKY_SR,
    COAST_S,
    PROBES,
    RATE_S,
    REJECTED,
    RING,
    RISKS,
    SHOWER_LIFE_S,
    SHOWER_LIKE,
    TRACKS,
    WIDEST_SR,
    Sighting,
    Sources,
    allowance,
    follow_clock,
    is_alive,
    may_veto,
    new_sources,
    seconds_since,
    seems_fixed,
    stake_of,
)
from wavetag_kernels.selection.sphere import KM, MIN_HITS, Place, Sight, Sphere, no_sphere, sight_of
from wavetag_kernels.selection.tracks import (
    SPEED_M_PER_S,
    Kind,
    correct,
    forecast,
    start_track,
)

_MAX_TRIALS = 8  # for one event
_GLANCE_CHI2, _AMONG_PER_M = 40.0, 2e-4
_FASTEST_M_PER_NS = 6e-7
_SKEW_M = 2000.0  # from the hits' centre, to where a lopsided footprint's plane is tangent
_EVIDENCE_COST = 3.0  # many have a try at each source
_CONFIRMED_EVIDENCE = 15.0
_SOME = new_sources(1)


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
    for guess in range(0 if at_rest else 1, 1 if track.fixed or age_s > COAST_S else 2):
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
        stake = stake_of(own, seen.may_pass)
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
    return bool(track.events > other.events + 4 or state.clock_s - other.last_s > 3.0 * COAST_S)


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
    state.birth_hz[kind] += 1.0 / RATE_S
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
    glance.until_s = state.clock_s + (SHOWER_LIFE_S if kind else state.forget_s)


@inline
def _is_elsewhere(track: Record, seen: Sighting) -> bool:
    """By bearing alone, at a fiftieth of the cost of a forecast. In any doubt it is not."""
    m, spread = vector_at(track.m), track.place_covariance
    length = math.sqrt(dot(m, m))
    per_m, base_m = (length - 1.0) / KM, add_scaled(seen.centre_m, vector_at(track.anchor_m), -1.0)
    toward = add_scaled(scaled(m, 1.0 / length), base_m, -per_m)
    nearer = 1.0 / math.sqrt(dot(toward, toward))
    blur = 6.0 * math.sqrt(spread[0] + spread[4] + spread[8])
    most_per_m = abs(per_m) + blur / KM
    flown_m = 0.0 if track.fixed else _FASTEST_M_PER_NS * abs(seen.time_ns - track.last_ns)
    doubt = blur * (1.0 + math.sqrt(dot(base_m, base_m)) / KM) + (flown_m + _SKEW_M) * most_per_m
    x, y, own = seen.bearing
    miss = (toward.x * nearer - x) ** 2 + (toward.y * nearer - y) ** 2
    return bool(miss > (0.03 + own + doubt * nearer) ** 2)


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
        follow_clock(state, seen.time_ns)
    for slot in range(state.tracks if seen.size >= MIN_HITS - 1 else 0):
        track = sources.tracks[slot]
        if _is_elsewhere(track, seen):
            continue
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
    own, stake = (
        sight_of(_shifted(sphere.place, seen.origin_m, 1.0)),
        stake_of(sphere, seen.may_pass),
    )
    across, along = _spreads(times(sphere.covariance, scatter), own.toward)
    state.trials = 0
    blur = blur_of(fit)
    own_sr = math.pi * scatter * math.sqrt(blur.zenith * blur.across - blur.mixed * blur.mixed)
    for step in range(2 * RING):
        kind, newer = step & 1, step >> 1
        index = kind * RING + ((state.births[kind] - 1 - newer) & (RING - 1))
        glance, widest_sr = sources.glances[index], RISKS[stake, 1] * BUSY_SKY_SR / (newer + 1e-3)
        if widest_sr < own_sr or state.trials >= _MAX_TRIALS:  # nothing older could be a surprise
            break
        if glance.until_s < state.clock_s:
            continue
        widest_sr = min(widest_sr, WIDEST_SR)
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
