"""Putting an event to the `memory` of sources: recognising it, and learning from it."""

import math

from wavetag_kernels.aliases import Floats, Record
from wavetag_kernels.geometry import Vector, add_scaled
from wavetag_kernels.matrices import plus, put_vector, times
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.native.memory import assign
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.selection.glances import is_elsewhere, note, ring_row, spreads, worth_a_fit
from wavetag_kernels.selection.matching import Blur, Trial, blur_of, patch_sr, screen, try_source
from wavetag_kernels.selection.memory import (
    COAST_S,
    PROBES,
    RATE_S,
    REJECTED,
    SHOWER_LIFE_S,
    SHOWER_LIKE,
    TRACKS,
    Glance,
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
from wavetag_kernels.selection.sphere import MIN_HITS, Place, Sphere, no_sphere, sight_of
from wavetag_kernels.selection.tracks import (
    Kind,
    correct,
    forecast,
    start_track,
)

_MAX_TRIALS = 8  # for one event
_EVIDENCE_COST = 3.0  # many have a try at each source
_CONFIRMED_EVIDENCE = 15.0
_SOME = new_sources()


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


@part(state=_SOME.state[0], track=_SOME.tracks[0], table=A_TABLE)
def _attempt(
    state: Record,
    track: Record,
    table: Floats,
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
        assign(tracks[spare], tracks[slot])
        assign(tracks[slot], tracks[slot - 1])
        assign(tracks[slot - 1], tracks[spare])
    return number


@inline
def _precedes(track: Record, other: Record, state: Record) -> bool:
    return bool(track.events > other.events + 4 or state.clock_s - other.last_s > 3.0 * COAST_S)


@kernel
def _remember(sources: Sources, seen: Sighting, sphere: Sphere, fit: PlaneFit, stake: int) -> None:
    state, kind = sources.state[0], int(stake == SHOWER_LIKE)
    birth = state.births[kind]
    if kind:
        probe = sources.probes[birth % PROBES]
        put_vector(probe.centre_m, seen.centre_m)
        probe.blur[0], probe.blur[1], probe.blur[2] = blur_of(fit)
        probe.sigma_per_km = sphere.sigma_curvature_per_km
    state.births[kind] += 1
    state.birth_hz[kind] += 1.0 / RATE_S
    row, place = ring_row(kind, birth), _shifted(sphere.place, seen.origin_m, 1.0)
    track = sources.tracks[TRACKS + row]
    track.scatter_ndf = fit.hit_count
    track.scatter = (4.0 * max(state.scatter, 1.0) + sphere.chi2) / track.scatter_ndf
    covariance = times(sphere.covariance, max(track.scatter, 1.0))
    start_track(track, place, covariance, seen.time_ns)
    track.kind = Kind.shower_like.value if kind else Kind.other.value
    track.shower_like, track.id, track.events, track.evidence = kind, 0, 1, 0.0
    track.births[0], track.births[1] = state.births[0], state.births[1]
    track.first_s, track.last_s, track.gap_s = state.clock_s, state.clock_s, 0.0
    note(sources.glances, row, sight_of(place), covariance, seen.time_ns, birth)
    life_s = SHOWER_LIFE_S if kind else state.forget_s
    sources.glances[row, Glance.until_s.value] = state.clock_s + life_s


@part(sources=_SOME, table=A_TABLE)
def recognise(
    sources: Sources, table: Floats, seen: Sighting, ns_per_m: float
) -> tuple[int, Sphere]:
    """The id of the known source that this event is from, or 0; and a sphere, as `_attempt`'s."""
    state, has_clock = sources.state[0], not math.isnan(seen.time_ns)
    state.trials = 0
    if has_clock:
        follow_clock(state, seen.time_ns)
    for slot in range(state.tracks if seen.size >= MIN_HITS - 1 else 0):
        track = sources.tracks[slot]
        if is_elsewhere(track, seen):
            continue
        affordable = state.trials < _MAX_TRIALS * (1 + (track.kind >= Kind.confirmed.value))
        if track.kind == Kind.listed.value or (
            has_clock and affordable and is_alive(state, track, seen.time_ns)
        ):
            found, sphere = _attempt(state, track, table, seen, ns_per_m)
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
    spread = spreads(times(sphere.covariance, scatter), own.toward)
    state.trials = 0
    blur = blur_of(fit)
    own_sr = math.pi * scatter * math.sqrt(blur.zenith * blur.across - blur.mixed * blur.mixed)
    others = worth_a_fit(sources, variable(0), seen.time_ns, own, spread, own_sr, stake)
    showers = worth_a_fit(sources, variable(1), seen.time_ns, own, spread, own_sr, stake)
    while others | showers and state.trials < _MAX_TRIALS:  # the newest first
        newer = lowest_bit(others | showers)
        kind = 1 - (others >> newer & 1)
        others, showers = others & ~(1 << newer), showers & ~(kind << newer)
        row = ring_row(kind, state.births[kind] - 1 - newer)
        track = sources.tracks[TRACKS + row]
        vetoes = may_veto(track, seconds_since(state, track, seen.time_ns))
        if (
            is_alive(state, track, seen.time_ns)
            and _attempt(state, track, table, seen, ns_per_m)[0]
        ):
            slot = _make_room(sources, seen.time_ns)
            assign(sources.tracks[slot], track)
            track.kind, sources.glances[row, Glance.until_s.value] = Kind.empty.value, -1.0
            if vetoes:
                return _identify(sources.tracks[slot], state)
            break
    _remember(sources, seen, sphere, fit, stake)
    return 0
