"""A tag's axis and its place on the sky. Neither takes part in the decision."""

import math

from wavetag.trigger.state import State
from wavetag.wire.format import AXIS_KEYS, SKY_KEYS
from wavetag_kernels.native.compiler import inline, shared
from wavetag_kernels.plane.fit import PlaneFit, propagation
from wavetag_kernels.pointing.axis import fit_axis
from wavetag_kernels.pointing.sky import on_the_sky

_AXIS, _SKY = len(AXIS_KEYS), len(SKY_KEYS)
_MOUNTAIN_M = 300.0


@shared
def ground_altitude_m(origin_m: float, up_m: float) -> float:
    """Many surveys give heights above sea level, whatever their origin."""
    is_absolute = origin_m > _MOUNTAIN_M and abs(up_m - origin_m) < 0.5 * origin_m
    return min(max(up_m if is_absolute else origin_m + up_m, -500.0), 9000.0)


@inline
def _gather_amplitudes(state: State, size: int) -> bool:
    amplitude, any_given = state.scratch[0].amplitude, False
    for i in range(size):
        any_given |= state.hits[i].amplitude > 0.0
    for i in range(size if any_given else 0):
        hit = state.hits[i]
        amplitude[i] = hit.amplitude / (state.antennas[hit.row].gain if hit.row >= 0 else 1.0)
    return any_given


@inline
def point(state: State, size: int, fit: PlaneFit) -> None:
    settings, scratch, tag = state.settings[0], state.scratch[0], state.tag[0]
    for i in range(_AXIS):
        tag.axis[i] = math.nan
    k, errors_deg = propagation(fit), (fit.sigma_zenith_deg, fit.sigma_azimuth_deg, fit.correlation)
    if tag.reasons == 0 and settings.finds_axis and _gather_amplitudes(state, size):
        ground_m = ground_altitude_m(settings.altitude_m, state.hits[0].z_m)
        axis = fit_axis(
            state.table, scratch.amplitude[:], size, k, ground_m, settings.axis, scratch.axis
        )
        if math.isfinite(axis.misfit + axis.zenith_deg + axis.sigma_psi_deg):
            k, errors_deg = (
                axis.k,
                (axis.sigma_zenith_deg, axis.sigma_azimuth_deg, axis.correlation),
            )
            numbers = axis[:7]
            for i in range(_AXIS):
                tag.axis[i] = numbers[i]
    if len(state.slow_terms):
        sky = on_the_sky(settings.observer, state.slow_terms, tag.first_hit_ns, k, errors_deg)
        for i in range(_SKY):
            tag.sky[i] = sky[i]
    else:
        for i in range(_SKY):
            tag.sky[i] = math.nan
