"""The first step: fit the event, and put each number that a cut may judge into its tag."""

import math
from typing import NamedTuple

from wavetag.site.altitude import ground_altitude_m
from wavetag.trigger.event import first_hit_ns
from wavetag.trigger.state import A_STATE, State
from wavetag.trigger.veto import known_source, observe
from wavetag.wire.fields import FIT_KEYS, TagRecord
from wavetag_kernels.coincidence.chance import chance_per_min
from wavetag_kernels.geometry import Vector, add_scaled, azimuth_deg, tangent_frame, zenith_deg
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.memory import reals_of
from wavetag_kernels.plane.fit import Flag, Mirror, PlaneFit, propagation
from wavetag_kernels.plane.shared import solve
from wavetag_kernels.selection.footprint import Footprint, measure_footprint
from wavetag_kernels.selection.search.tuning import MIN_HITS
from wavetag_kernels.selection.showers import (
    FrontRules,
    distances_km,
    is_good_sphere,
    note_ground,
    residual_share,
)
from wavetag_kernels.selection.sphere import FARTHEST_M, KM, Sphere
from wavetag_kernels.selection.sphere_fit import fit_sphere
from wavetag_kernels.selection.veto.memory import Observation

_FIT_KEYS = len(FIT_KEYS)
_MIRROR_FLAGS = Flag.reflected.value | Flag.mirror_ambiguous.value
# The downward rule passes over an up-going solution without a flag. But showers do come from under
# the horizon, as far as the Earth lets neutrinos through, so within this angle it is still given.
_SKIMMING_DEG = 5.0


class Measured(NamedTuple):
    """What the later steps need beside the tag."""

    fit: PlaneFit
    sphere: Sphere
    seen: Observation


@inline
def _put_front(tag: TagRecord, fit: PlaneFit, sphere: Sphere, rules: FrontRules) -> None:
    reals = reals_of(tag)
    for i in range(_FIT_KEYS):
        reals[i] = fit[i]
    tag.status, tag.n_antennas = int(fit.status_code), int(fit.hit_count)
    tag.flags |= int(fit.flag_bits)

    per_km, rise = fit.curvature_per_km, -fit.k_z
    if is_good_sphere(sphere, rules):
        per_km, rise = sphere.curvature_per_km, sphere.rise
    tag.distance_km = 1.0 / per_km if per_km > KM / FARTHEST_M else math.nan
    tag.height_km = tag.distance_km * rise
    tag.farthest_km, tag.nearest_shower_km = distances_km(fit, sphere, rules)

    # The pointing error is widened by √(χ²/ndf) where the hits scatter more than their errors.
    share, ndf = residual_share(fit, sphere, rules), fit.hit_count - 3.0
    chi2 = fit.chi2 * share * share
    tag.shower_residual_ns = fit.residual_ns * share
    is_on_front = tag.shower_residual_ns <= rules.bad_residual_ns or is_good_sphere(sphere, rules)
    tag.fronts = 0 if fit.hit_count < MIN_HITS else 1 if is_on_front else -1
    tag.pointing_deg = fit.sigma_psi_deg * (math.sqrt(chi2 / ndf) if chi2 > ndf > 0.0 else 1.0)


@inline
def _put_footprint(state: State, footprint: Footprint, origin_m: Vector) -> None:
    tag = state.tag[0]
    centre_m, tag.width_m, tag.length_m = footprint.extent
    tag.centre_north_m, tag.centre_west_m, tag.centre_up_m = add_scaled(origin_m, centre_m, 1.0)
    tag.instant_chi2, tag.slope_chi2 = footprint.instant_chi2, footprint.slope_chi2
    tag.n_places = footprint.places
    tag.flags |= Flag.acausal.value * footprint.acausal


@inline
def _put_mirror(tag: TagRecord, fit: PlaneFit, mirror: Mirror) -> None:
    is_skimming = mirror.fits and abs(fit.zenith_deg - 90.0) < _SKIMMING_DEG
    if is_skimming or int(fit.flag_bits) & _MIRROR_FLAGS:
        frame = tangent_frame(mirror.k)
        tag.mirror_zenith_deg = zenith_deg(frame)
        tag.mirror_azimuth_deg = azimuth_deg(frame)


@inline
def fit_table(state: State, size: int) -> tuple[PlaneFit, Mirror, Footprint]:
    """This also fills in the residuals."""
    settings, scratch = state.settings[0], state.scratch[0].places[:].T
    solution = solve(state.table, size, settings.options)
    are_apart = settings.antennas_are_apart and state.hits[0].row >= 0
    footprint = measure_footprint(
        state.table, size, solution, settings.options, are_apart, state.residuals_ns, scratch
    )
    return solution.fit, solution.mirror, footprint


@part(state=A_STATE)
def measure(state: State, size: int, reference_ns: int) -> Measured:
    """The event is the first `size` rows of the table, whose times count from `reference_ns`."""
    settings, scratch, tag, table = state.settings[0], state.scratch[0], state.tag[0], state.table
    rules = settings.rules
    fit, mirror, footprint = fit_table(state, size)
    note_ground(rules, footprint.extent, ground_altitude_m(settings.altitude_m, state.hits[0].z_m))
    seen, rough = observe(state, size, reference_ns, fit, footprint)

    # An event of a known source has its sphere from the veto.
    sphere = known_source(state, seen, rough)
    if not tag.source:
        sphere = fit_sphere(table, size, fit, seen.ns_per_m, rules.good_residual_ns)

    tag.first_hit_ns = first_hit_ns(state.hits, size, table)
    _put_front(tag, fit, sphere, rules)
    _put_footprint(state, footprint, seen.origin_m)
    _put_mirror(tag, fit, mirror)
    if scratch.rate_per_ns:
        rate, density, k = scratch.rate_per_ns, scratch.antennas_per_m2, propagation(fit)
        tag.chance_per_min = chance_per_min(
            table, size, k, rate, density, tag.shower_residual_ns, seen.ns_per_m
        )
    return Measured(fit, sphere, seen)
