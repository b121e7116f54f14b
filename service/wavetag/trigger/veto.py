"""The veto on repeats: an event, put to the tracker or to the cone."""

import math

from wavetag.trigger.calendar import is_odd
from wavetag.trigger.state import State
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.geometry import Vector, add_scaled, smaller
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import least, zeros
from wavetag_kernels.native.sweeps import load, store, sweep
from wavetag_kernels.plane.fit import Flag, PlaneFit
from wavetag_kernels.plane.table import FIRST_WEIGHT, TIME, WEIGHT
from wavetag_kernels.selection.footprint import Footprint
from wavetag_kernels.selection.showers import is_at_shower_distance, is_nearby
from wavetag_kernels.selection.sphere import Sphere, no_sphere, position_of, ray_to
from wavetag_kernels.selection.tuning import FITS_CHI2
from wavetag_kernels.selection.veto import cone, learning, tuning
from wavetag_kernels.selection.veto.association import direction_sr
from wavetag_kernels.selection.veto.gating import rough_place
from wavetag_kernels.selection.veto.innovation import sample_of
from wavetag_kernels.selection.veto.kalman import place_of, speed_m_per_s
from wavetag_kernels.selection.veto.memory import Match, Observation, RoughPlace
from wavetag_kernels.selection.veto.tracker import match_seeds, match_tracks

_LONGEST_EVENT_NS = 1000 * NO_CLOCK_NS


@inline
def observe(
    state: State, size: int, reference_ns: int, fit: PlaneFit, footprint: Footprint
) -> tuple[Observation, RoughPlace]:
    """The event as the veto sees it."""
    table, first, settings = state.table, state.hits[0], state.settings[0]
    centre, earliest = footprint.centre, zeros()
    hits = int(centre.used)
    for i in sweep(table, size):
        store(table, (i, size), FIRST_WEIGHT, load(table, (i, size), WEIGHT))
        earliest = smaller(load(table, (i, size), TIME), earliest)

    # The time is that of most hits: an antenna whose clock reads zero cannot hide the event.
    time_ns = float(reference_ns)
    no_clock = abs(time_ns + least(earliest)) <= NO_CLOCK_NS and abs(time_ns) < _LONGEST_EVENT_NS
    no_clock |= abs(time_ns) <= NO_CLOCK_NS or size == 0
    if not no_clock and is_odd(state.scratch[0].calendar, time_ns):
        state.tag[0].flags |= Flag.odd_date.value
        no_clock = True

    # The curved front's χ² is the plane's, less (κ/σκ)².
    explained = (fit.curvature_per_km / fit.sigma_curvature_per_km) ** 2
    chi2 = fit.chi2 - (explained if explained > 0.0 else 0.0) if fit.chi2 >= 0.0 else math.inf

    if state.tag[0].choice_error_deg > 0.0:  # a doubtful hit may have pulled it
        chi2 = math.inf

    # A wrong hit can feign a near source, so only a small event, or a very plain one, is given up.
    among = fit.curvature_per_km > tuning.AMONG_ANTENNAS_PER_KM and is_nearby(fit, settings.rules)
    may_pass = hits >= settings.cuts.min_antennas and not among
    is_clean = may_pass and chi2 < FITS_CHI2 * hits
    seems_far = is_clean and is_at_shower_distance(
        fit.curvature_per_km, fit.sigma_curvature_per_km, -fit.k_z, settings.rules.altitude_m
    )

    origin_m = Vector(first.x_m, first.y_m, first.z_m)
    seen = Observation(
        size=size,
        hits=hits,
        sample=sample_of(table, size, hits),
        origin_m=origin_m,
        centre_m=add_scaled(origin_m, centre.position_m, 1.0),
        time_ns=math.nan if no_clock else time_ns,
        altitude_m=settings.rules.altitude_m,
        sigma_ns=math.sqrt(centre.used / centre.weight),
        ns_per_m=settings.options.ns_per_m,
        chi2=chi2,
        may_pass=may_pass,
        seems_far=seems_far,
        own_sr=direction_sr(fit) if seems_far else 0.0,
    )
    return seen, rough_place(fit, footprint, seen, among)


@kernel
def _put_source(tag: TagRecord, match: Match, source: int) -> None:
    tag.source = source
    if source:
        place_m = position_of(ray_to(place_of(match.motion)))
        tag.source_chi2, tag.source_gate_chi2 = max(match.chi2, 0.0), match.gate_chi2
        tag.source_north_m, tag.source_west_m, tag.source_up_m = place_m
        tag.source_speed_m_per_s = speed_m_per_s(match.motion)


@inline
def known_source(state: State, seen: Observation, rough: RoughPlace) -> Sphere:
    """Give the tag its source, if that has a track. Returns a sphere as `match_tracks` does."""
    veto, source, sphere = state.settings[0].veto, variable(0), no_sphere()
    if veto.enabled and not veto.uses_cone:
        source, sphere = match_tracks(state.tracker, state.table, seen, rough)
    _put_source(state.tag[0], state.tracker.state[0].match, source)
    return sphere


@inline
def refined(state: State, seen: Observation, sphere: Sphere) -> Observation:
    """With what the sphere fit and the built-in cuts have since found."""
    return Observation(
        size=seen.size,
        hits=seen.hits,
        sample=seen.sample,
        origin_m=seen.origin_m,
        centre_m=seen.centre_m,
        time_ns=seen.time_ns,
        altitude_m=seen.altitude_m,
        sigma_ns=seen.sigma_ns,
        ns_per_m=seen.ns_per_m,
        chi2=min(seen.chi2, sphere.chi2) if sphere.chi2 >= 0.0 else seen.chi2,
        may_pass=state.tag[0].reasons == 0 and state.tag[0].status == 0,
        seems_far=seen.seems_far,
        own_sr=seen.own_sr,
    )


@inline
def measure_repeats(state: State, seen: Observation, fit: PlaneFit, sphere: Sphere) -> None:
    """For an event of no known source: look among the seeds, or count the events in its cone."""
    tag, veto, time_ns = state.tag[0], state.settings[0].veto, seen.time_ns
    if not veto.enabled or math.isnan(time_ns):
        return
    if not veto.uses_cone:
        source = match_seeds(state.tracker, state.table, seen, sphere, fit)
        _put_source(tag, state.tracker.state[0].match, source)
        return
    cone.follow_clock(state.cone, time_ns)
    if not fit.status_code:
        counts = cone.count_repeats(state.cone, fit.zenith_deg, fit.azimuth_deg, time_ns)
        tag.cone_events, tag.cone_limit = counts


@inline
def learn(state: State, seen: Observation, fit: PlaneFit, sphere: Sphere) -> None:
    """The third step. What it learns depends on no custom cut."""
    veto = state.settings[0].veto
    if not veto.enabled or math.isnan(seen.time_ns):
        return
    if not veto.uses_cone:
        learning.learn(state.tracker, seen, sphere, fit, state.tag[0].source)
    # Chance coincidences point anywhere, and would only fill the sky. Three hits have no residual.
    elif fit.residual_ns <= veto.max_residual_ns:
        cone.stamp(state.cone, fit.zenith_deg, fit.azimuth_deg, seen.time_ns)
