"""The veto on repeats: an event, put to the memory of sources or to the cone."""

import math

from wavetag.trigger.state import State
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Record
from wavetag_kernels.geometry import DEG_PER_RAD, Vector, add_scaled, smaller
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import least, zeros
from wavetag_kernels.native.sweeps import load, store, sweep
from wavetag_kernels.plane.fit import PlaneFit
from wavetag_kernels.plane.moments import weigh
from wavetag_kernels.plane.table import FIRST_WEIGHT, TIME, WEIGHT
from wavetag_kernels.selection.cone import Cone, follow_clock, is_repeat, stamp
from wavetag_kernels.selection.memory import Sighting
from wavetag_kernels.selection.showers import is_nearby
from wavetag_kernels.selection.sources import meet, recognise
from wavetag_kernels.selection.sphere import Sphere, no_sphere

_AMONG_PER_KM = 0.2
_SURE_HITS, _SURE_CHI2 = 6, 16.0


@kernel
def _is_in_a_cone(cone: Cone, veto: Record, fit: PlaneFit, time_ns: float) -> bool:
    follow_clock(cone, time_ns)
    if fit.status_code:
        return False
    repeat = is_repeat(cone, fit.zenith_deg, fit.azimuth_deg, time_ns)
    # Chance coincidences point anywhere, and would only fill the sky. Three hits have no residual.
    if fit.residual_ns <= veto.max_residual_ns:
        stamp(cone, fit.zenith_deg, fit.azimuth_deg, time_ns)
    return repeat


@inline
def sight(state: State, size: int, reference_ns: int, fit: PlaneFit) -> Sighting:
    """The event as the veto sees it, before any hit is dropped."""
    table, first = state.table, state.hits[0]
    centre, earliest = weigh(table, size, 0.0), zeros()
    for i in sweep(table, size):
        store(table, (i, size), FIRST_WEIGHT, load(table, (i, size), WEIGHT))
        earliest = smaller(load(table, (i, size), TIME), earliest)
    earliest_ns = least(earliest)
    # The time is that of most hits: an antenna whose clock reads zero cannot hide the event.
    time_ns = float(reference_ns)
    no_clock = abs(time_ns + earliest_ns) <= NO_CLOCK_NS and abs(time_ns) < 1000 * NO_CLOCK_NS
    no_clock |= abs(time_ns) <= NO_CLOCK_NS or size == 0
    origin_m = Vector(first.x_m, first.y_m, first.z_m)
    centre_m, sigma_ns = (
        add_scaled(origin_m, centre.position_m, 1.0),
        math.sqrt(centre.used / centre.weight),
    )
    explained = (fit.curvature_per_km / fit.sigma_curvature_per_km) ** 2
    chi2 = fit.chi2 - (explained if explained > 0.0 else 0.0) if fit.chi2 >= 0.0 else math.inf
    settings = state.settings[0]
    # A wrong hit can feign a near source, so only a small event, or a very plain one, is given up.
    plainly_near = is_nearby(fit, settings.rules) and fit.curvature_per_km > _AMONG_PER_KM
    enough = size >= settings.cuts.min_antennas and not plainly_near
    # Only a front that fits has no wrong hit to turn it.
    sure = size >= _SURE_HITS and chi2 < _SURE_CHI2 * (size - 4) and not plainly_near
    across = max(abs(fit.k_z) * fit.sigma_zenith_deg, fit.sigma_azimuth_deg)
    doubt = 6.0 * math.sqrt(max(chi2 / size, 1.0)) * across / DEG_PER_RAD if sure else math.inf
    time_ns, bearing = math.nan if no_clock else time_ns, (-fit.k_x, -fit.k_y, doubt)
    return Sighting(size, origin_m, centre_m, time_ns, sigma_ns, chi2, enough, bearing)


@inline
def known_source(state: State, seen: Sighting) -> tuple[int, Sphere]:
    """As `recognise`. Nearly every event ends here, and is spared the search for a shower."""
    settings = state.settings[0]
    if settings.veto.uses_cone or not settings.veto.enabled:
        return 0, no_sphere()
    return recognise(state.sources, state.table, seen, settings.options.ns_per_m)


@inline
def repeats(state: State, seen: Sighting, fit: PlaneFit, sphere: Sphere) -> bool:
    """For any other event, once the tag holds the cuts' verdict. This may give it a source."""
    tag, settings = state.tag[0], state.settings[0]
    if not settings.veto.enabled or math.isnan(seen.time_ns):
        return False
    if settings.veto.uses_cone:
        return _is_in_a_cone(state.cone, settings.veto, fit, seen.time_ns)
    size, origin_m, centre_m, time_ns, sigma_ns, chi2, _, bearing = seen
    chi2 = min(chi2, sphere.chi2) if sphere.chi2 >= 0.0 and not tag.dropped_count else chi2
    seen = Sighting(size, origin_m, centre_m, time_ns, sigma_ns, chi2, tag.reasons == 0, bearing)
    ns_per_m = settings.options.ns_per_m
    tag.source = meet(state.sources, state.table, seen, sphere, fit, ns_per_m)
    return bool(tag.source)
