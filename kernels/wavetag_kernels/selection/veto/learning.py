"""What the tracker learns from an event: it updates a track, or else it makes a seed."""

import math

from wavetag_kernels.matrices import put_vector, times
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.memory import assign
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.selection.sphere import PARAMETERS, Sphere, shifted
from wavetag_kernels.selection.veto import tuning
from wavetag_kernels.selection.veto.association import angular_covariance, class_of
from wavetag_kernels.selection.veto.gating import note_place
from wavetag_kernels.selection.veto.kalman import start
from wavetag_kernels.selection.veto.memory import (
    MAX_TRACKS,
    OTHER_RING,
    PROBES,
    SHOWER_RING,
    Column,
    EventClass,
    Observation,
    Status,
    Track,
    Tracker,
    TrackerState,
    is_alive,
    seed_slot,
)
from wavetag_kernels.selection.veto.tracker import A_TRACKER, is_point_source

_STATUS_WORTH = 1e9  # more than any number of seconds: the status decides first


@inline
def _add_event(state: TrackerState, track: Track) -> None:
    match = state.match
    assign(track.motion, match.motion)
    track.events += 1
    track.shower_like &= match.event_class == EventClass.shower_like.value
    track.clutter[0], track.clutter[1] = state.clutter[0], state.clutter[1]
    gap_s = state.clock_s - track.last_s
    track.gap_s += (gap_s - track.gap_s) / min(track.events - 1, tuning.GAP_EVENTS)
    track.last_s = state.clock_s

    # A running mean of χ²/ndf, weighted by the degrees of freedom.
    if match.own_ndf > 0.0:
        scatter = min(match.own_chi2 / match.own_ndf, tuning.MOST_SCATTER * max(track.scatter, 1.0))
        track.scatter_ndf = min(track.scatter_ndf, tuning.SCATTER_NDF) + match.own_ndf
        track.scatter += (scatter - track.scatter) * match.own_ndf / track.scatter_ndf
        state.scatter += (scatter - state.scatter) * tuning.ARRAY_SCATTER_GAIN

    # evidence = Σ [−ln P(false match) − cost]
    if track.status < Status.confirmed.value:
        track.evidence += max(-math.log(match.false_match) - tuning.EVIDENCE_COST, 0.0)
        sure = track.events >= tuning.CONFIRMED_EVENTS
        sure &= track.evidence > tuning.CONFIRMED_EVIDENCE
        track.status = Status.confirmed.value if sure else Status.tentative.value


@inline
def _free_slot(tracker: Tracker, time_ns: float) -> int:
    """A dead track's, a new one, or that of the track which is worth least."""
    state, weakest, least = tracker.state[0], 0, math.inf
    for slot in range(state.tracks):
        track = tracker.tracks[slot]
        if not is_alive(state, track, time_ns):
            return slot
        # A track may stay silent for as long as it took to learn.
        learnt_s = min(track.events, tuning.WORTH_EVENTS) * max(track.gap_s, 1.0)
        worth = track.status * _STATUS_WORTH + learnt_s + track.last_s
        if worth < least:
            weakest, least = slot, worth
    if state.tracks == MAX_TRACKS:
        return weakest
    state.tracks += 1
    return state.tracks - 1


@inline
def _move_up(tracker: Tracker, slot: int) -> None:
    """Busier tracks are tried first. So of two tracks of one source, one gets all the events."""
    track, ahead, spare = tracker.tracks[slot], tracker.tracks[slot - 1], tracker.tracks[-1]
    busier = track.events > ahead.events + tuning.OVERTAKING_EVENTS
    silent = tracker.state[0].clock_s - ahead.last_s > tuning.OVERTAKING_S
    if ahead.status != Status.listed.value and (busier or silent):
        assign(spare, track)
        assign(track, ahead)
        assign(ahead, spare)
        note_place(tracker, slot - 1)


@inline
def _make_seed(tracker: Tracker, seen: Observation, sphere: Sphere, fit: PlaneFit) -> None:
    state, shower_like = tracker.state[0], class_of(sphere, seen) == EventClass.shower_like.value
    ring = SHOWER_RING if shower_like else OTHER_RING
    number = state.clutter[ring]
    if shower_like:
        probe, own = tracker.probes[number % PROBES], angular_covariance(fit)
        put_vector(probe.centre_m, seen.centre_m)
        probe.angular_covariance[0], probe.angular_covariance[1], probe.angular_covariance[2] = own
        probe.sigma_per_km, probe.altitude_m = sphere.sigma_curvature_per_km, seen.altitude_m
    state.clutter[ring] += 1
    state.clutter_hz[ring] += 1.0 / tuning.CLUTTER_TIME_S

    # The array's scatter stands in for the degrees of freedom that the fit has used up.
    slot, place = seed_slot(ring, number), shifted(sphere.place, seen.origin_m, 1.0)
    seed = tracker.tracks[slot]
    seed.scatter_ndf = fit.hit_count
    seed.scatter = (PARAMETERS * max(state.scatter, 1.0) + sphere.chi2) / seed.scatter_ndf
    covariance = times(sphere.covariance, max(seed.scatter, 1.0))
    start(seed.motion, place, covariance, seen.time_ns)
    seed.status, seed.shower_like = Status.seed.value, shower_like
    seed.id, seed.events, seed.evidence = 0, 1, 0.0
    seed.clutter[0], seed.clutter[1] = state.clutter[0], state.clutter[1]
    seed.first_s, seed.last_s, seed.gap_s = state.clock_s, state.clock_s, 0.0

    note_place(tracker, slot)
    life_s = tuning.SHOWER_LIFE_S if shower_like else state.forget_s
    tracker.places[slot, Column.until_s.value] = state.clock_s + life_s
    tracker.places[slot, Column.number.value] = number


@part(tracker=A_TRACKER)
def learn(tracker: Tracker, seen: Observation, sphere: Sphere, fit: PlaneFit, source: int) -> None:
    """For an event with a clock, after both searches. `source` is the id that they gave it."""
    state = tracker.state[0]
    slot = state.match.slot
    if slot >= 0:
        track = tracker.tracks[slot]
        _add_event(state, track)
        if source and not track.id:
            track.id, state.next_id = source, source + 1
        if slot >= MAX_TRACKS:  # the seed has become a track
            tracker.places[slot, Column.until_s.value] = -1.0
            slot = _free_slot(tracker, seen.time_ns)
            assign(tracker.tracks[slot], track)
            track.status = Status.empty.value
        elif slot:
            _move_up(tracker, slot)
        note_place(tracker, slot)
    if not source and is_point_source(state, seen, sphere):
        _make_seed(tracker, seen, sphere, fit)
