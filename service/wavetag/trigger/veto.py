"""The veto on repeats: an event, put to the tracker or to the cone."""

import math

from wavetag.trigger.state import State
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.geometry import DEG_PER_RAD, Vector, add_scaled, smaller
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import least, zeros
from wavetag_kernels.native.sweeps import load, store, sweep
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.moments import weigh
from wavetag_kernels.plane.table import FIRST_WEIGHT, TIME, WEIGHT
from wavetag_kernels.selection.showers import is_nearby
from wavetag_kernels.selection.sphere import PARAMETERS, Sphere, no_sphere
from wavetag_kernels.selection.veto import cone, learning, tuning
from wavetag_kernels.selection.veto.memory import Observation
from wavetag_kernels.selection.veto.tracker import match_seeds, match_tracks

_LONGEST_EVENT_NS = 1000 * NO_CLOCK_NS


@inline
def observe(state: State, size: int, reference_ns: int, fit: PlaneFit) -> Observation:
    """The event as the veto sees it, before any hit is dropped."""
    table, first, settings = state.table, state.hits[0], state.settings[0]
    centre, earliest = weigh(table, size, 0.0), zeros()
    for i in sweep(table, size):
        store(table, (i, size), FIRST_WEIGHT, load(table, (i, size), WEIGHT))
        earliest = smaller(load(table, (i, size), TIME), earliest)

    # The time is that of most hits: an antenna whose clock reads zero cannot hide the event.
    time_ns = float(reference_ns)
    no_clock = abs(time_ns + least(earliest)) <= NO_CLOCK_NS and abs(time_ns) < _LONGEST_EVENT_NS
    no_clock |= abs(time_ns) <= NO_CLOCK_NS or size == 0

    # The curved front's χ² is the plane's, less (κ/σκ)².
    explained = (fit.curvature_per_km / fit.sigma_curvature_per_km) ** 2
    chi2 = fit.chi2 - (explained if explained > 0.0 else 0.0) if fit.chi2 >= 0.0 else math.inf

    # A wrong hit can feign a near source, so only a small event, or a very plain one, is given up.
    among = is_nearby(fit, settings.rules) and fit.curvature_per_km > tuning.AMONG_ANTENNAS_PER_KM
    may_pass = size >= settings.cuts.min_antennas and not among

    # Only a front that fits has no wrong hit to turn its bearing.
    fits = size >= tuning.TRUSTED_HITS and chi2 < tuning.TRUSTED_CHI2 * (size - PARAMETERS)
    error_deg = max(abs(fit.k_z) * fit.sigma_zenith_deg, fit.sigma_azimuth_deg)
    margin = tuning.BEARING_SIGMAS * math.sqrt(max(chi2 / size, 1.0)) * error_deg / DEG_PER_RAD

    origin_m = Vector(first.x_m, first.y_m, first.z_m)
    return Observation(
        size=size,
        origin_m=origin_m,
        centre_m=add_scaled(origin_m, centre.position_m, 1.0),
        time_ns=math.nan if no_clock else time_ns,
        sigma_ns=math.sqrt(centre.used / centre.weight),
        ns_per_m=settings.options.ns_per_m,
        chi2=chi2,
        may_pass=may_pass,
        bearing=(-fit.k_x, -fit.k_y, margin if fits and not among else math.inf),
    )


@inline
def known_source(state: State, seen: Observation) -> tuple[int, Sphere]:
    """As `match_tracks`. Nearly every event ends here, and is spared the search for a shower."""
    veto = state.settings[0].veto
    if veto.uses_cone or not veto.enabled:
        return 0, no_sphere()
    return match_tracks(state.tracker, state.table, seen)


@inline
def refined(state: State, seen: Observation, sphere: Sphere) -> Observation:
    """With what the sphere fit and the cuts have since found."""
    size, origin_m, centre_m, time_ns, sigma_ns, ns_per_m, chi2, _, bearing = seen
    tag = state.tag[0]
    chi2 = min(chi2, sphere.chi2) if sphere.chi2 >= 0.0 and not tag.dropped_count else chi2
    passes = tag.reasons == 0
    return Observation(size, origin_m, centre_m, time_ns, sigma_ns, ns_per_m, chi2, passes, bearing)


@inline
def repeats(state: State, seen: Observation, fit: PlaneFit, sphere: Sphere) -> bool:
    """For an event of no known source. This may give it one."""
    tag, veto = state.tag[0], state.settings[0].veto
    if not veto.enabled or math.isnan(seen.time_ns):
        return False
    if veto.uses_cone:
        cone.follow_clock(state.cone, seen.time_ns)
        return not fit.status_code and cone.is_repeat(
            state.cone, fit.zenith_deg, fit.azimuth_deg, seen.time_ns
        )
    tag.source = match_seeds(state.tracker, state.table, seen, sphere, fit)
    return tag.source != 0


@inline
def learn(state: State, seen: Observation, fit: PlaneFit, sphere: Sphere) -> None:
    veto = state.settings[0].veto
    if not veto.enabled or math.isnan(seen.time_ns):
        return
    if not veto.uses_cone:
        learning.learn(state.tracker, seen, sphere, fit, state.tag[0].source)
    # Chance coincidences point anywhere, and would only fill the sky. Three hits have no residual.
    elif fit.residual_ns <= veto.max_residual_ns:
        cone.stamp(state.cone, fit.zenith_deg, fit.azimuth_deg, seen.time_ns)
