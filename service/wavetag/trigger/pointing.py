"""The rest of the first step: a tag's amplitudes, axis, energy, error and place on the sky."""

import math

from wavetag.site.altitude import ground_altitude_m
from wavetag.trigger.state import A_STATE, State
from wavetag.wire.decoded import CLIPPED, LACKS_ARM
from wavetag.wire.fields import AXIS_KEYS, REAL_KEYS, SKY_KEYS
from wavetag_kernels.geometry import Vector, cross, dot, larger, smaller
from wavetag_kernels.matrices import vector_at
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.memory import reals_of
from wavetag_kernels.plane.fit import Flag, PlaneFit, propagation
from wavetag_kernels.plane.table import VARIANCE
from wavetag_kernels.pointing.axis import fit_axis, is_amplitude
from wavetag_kernels.pointing.energy import energy_eev
from wavetag_kernels.pointing.error import shared_error_deg
from wavetag_kernels.pointing.polarisation import insert, median_of, share_along
from wavetag_kernels.pointing.ring import MAX_HITS as SAMPLED_HITS
from wavetag_kernels.pointing.sky import on_the_sky

_FIRST_AXIS, _FIRST_SKY = REAL_KEYS.index(AXIS_KEYS[0]), REAL_KEYS.index(SKY_KEYS[0])
_LEAST_SEEN = 0.25  # of a pulse's power. With less, a real arm's response decides the rest


@inline
def _use_arms(state: State, size: int) -> None:
    """Measure the polarisation. A hit without an amplitude gets the length of its three arms'."""
    scratch, field_ut, count = state.scratch[0], vector_at(state.settings[0].field_ut), 0
    shares, stride = scratch.axis.amplitude[:], 1 + (size - 1) // SAMPLED_HITS
    for i in range(size):
        hit, given = state.hits[i], scratch.packet.arms
        arms = Vector(given[hit.index, 0], given[hit.index, 1], given[hit.index, 2])
        if math.isnan(hit.amplitude):
            hit.amplitude = math.sqrt(dot(arms, arms))
        share = share_along(arms, field_ut)
        if share >= 0.0 and state.table[i, VARIANCE] < math.inf and i % stride == 0:
            insert(shares, count, share)
            count += 1
    state.tag[0].polarisation = median_of(shares, count)


@inline
def _put_amplitudes(state: State, size: int) -> bool:
    """Over the antennas' gains. Returns whether any hit of the fit has one."""
    amplitude, tag = state.scratch[0].amplitude, state.tag[0]
    count, least, most, total, squares = 0, math.inf, 0.0, 0.0, 0.0
    for i in range(size):
        hit = state.hits[i]
        value = amplitude[i] = hit.amplitude
        if is_amplitude(value) and state.table[i, VARIANCE] < math.inf:
            value = amplitude[i] = value / (state.antennas[hit.row].gain if hit.row >= 0 else 1.0)
            count, least, most = count + 1, smaller(least, value), larger(most, value)
            total, squares = total + value, squares + value * value
    if count:
        tag.max_amplitude, tag.min_amplitude, tag.mean_amplitude = most, least, total / count
        tag.std_amplitude = math.sqrt(max(squares / count - tag.mean_amplitude**2, 0.0))
    return count > 0


@inline
def _allow_for_limits(state: State, size: int, k: Vector) -> None:
    """The axis and the energy do without a clipped amplitude. One that lacks an arm is made whole,
    since a shower's field lies along k × B, unless that arm had most of it."""
    packet, amplitude = state.scratch[0].packet, state.scratch[0].amplitude
    field = cross(k, vector_at(state.settings[0].layout_field_ut))
    for i in range(size):
        index, seen = state.hits[i].index, 0.0
        if packet.limits[index] == CLIPPED:
            state.tag[0].flags |= Flag.clipped.value * (state.table[i, VARIANCE] < math.inf)
        elif packet.limits[index] == LACKS_ARM and packet.has_arms:
            for arm in range(3):
                seen += 0.0 if math.isnan(packet.arms[index, arm]) else field[arm] ** 2
        if packet.limits[index]:
            share = seen / dot(field, field)
            amplitude[i] = amplitude[i] / math.sqrt(share) if share > _LEAST_SEEN else math.nan


@inline
def _put_core(state: State, source_m: Vector, k: Vector) -> None:
    """The ground is taken to be level, at the hits' mean height."""
    tag, origin = state.tag[0], state.hits[0]
    if k.z < 0.0:
        path_m = (tag.centre_up_m - origin.z_m - source_m.z) / k.z
        tag.core_north_m = origin.x_m + source_m.x + path_m * k.x
        tag.core_west_m = origin.y_m + source_m.y + path_m * k.y


@inline
def _clocks_deg2(state: State, size: int, fit: PlaneFit) -> float:
    """The errors of the clocks' offsets move a direction as the timing errors do:
    σ²_clocks = σ²_fit × mean(e² / σ²)."""
    options, total = state.settings[0].options, 0.0
    for i in range(size):
        if state.hits[i].row >= 0:
            total += (
                state.antennas[state.hits[i].row].offset_error_ns ** 2 / state.table[i, VARIANCE]
            )
    noise2 = fit.sigma_psi_deg**2 - options.floor_zenith_deg**2 - options.floor_across_deg**2
    return max(noise2, 0.0) * total / fit.hit_count


@part(state=A_STATE)
def point(state: State, size: int, fit: PlaneFit) -> None:
    """Only an event that passes the built-in cuts gets an axis, which costs most."""
    settings, scratch, tag = state.settings[0], state.scratch[0], state.tag[0]
    reals, options, ground_m = reals_of(tag), settings.options, settings.rules.altitude_m
    lit_share = tag.n_antennas / settings.working_antennas if state.hits[0].row >= 0 else 0.0
    shared2 = shared_error_deg(fit, tag.width_m, tag.length_m, lit_share, ground_m) ** 2

    # A calibration's floors stand for the shared error too, so only what exceeds them is added.
    k, errors_deg = propagation(fit), (fit.sigma_zenith_deg, fit.sigma_azimuth_deg, fit.correlation)
    sigma_deg = fit.sigma_psi_deg
    covered2 = options.floor_zenith_deg**2 + options.floor_across_deg**2
    if scratch.packet.has_arms:
        _use_arms(state, size)
    has_amplitudes = _put_amplitudes(state, size)
    if scratch.packet.has_limits:
        _allow_for_limits(state, size, k)
    if has_amplitudes and not (tag.reasons or tag.status) and settings.finds_axis:
        origin_m = ground_altitude_m(settings.altitude_m, state.hits[0].z_m)
        axis = fit_axis(
            state.table, scratch.amplitude[:], size, k, origin_m, settings.axis, scratch.axis
        )
        if math.isfinite(axis.misfit + axis.zenith_deg + axis.sigma_psi_deg):
            # The ring takes out the shared error, but only as far as the axis was sought.
            errors_deg = axis.sigma_zenith_deg, axis.sigma_azimuth_deg, axis.correlation
            k, sigma_deg, covered2 = axis.k, axis.sigma_psi_deg, axis.prior_deg**2
            _put_core(state, axis.emission.source_m, k)
            numbers = axis[:7]
            for i in range(len(numbers)):
                reals[_FIRST_AXIS + i] = numbers[i]
            field_ut = vector_at(settings.layout_field_ut)
            across_ut = math.sqrt(abs(dot(field_ut, field_ut) - dot(field_ut, k) ** 2))
            tag.energy_eev, tag.sigma_energy_eev = energy_eev(axis.ring, across_ut, settings.energy)
    choice2 = tag.choice_error_deg**2 if tag.choice_error_deg > 0.0 else 0.0
    clocks2 = _clocks_deg2(state, size, fit) if settings.has_offset_errors else 0.0
    tag.error_deg = math.sqrt(sigma_deg**2 + max(shared2 - covered2, 0.0) + choice2 + clocks2)
    if len(state.slow_terms):
        ellipse_deg = errors_deg[0], errors_deg[1], errors_deg[2], tag.error_deg
        sky = on_the_sky(settings.observer, state.slow_terms, tag.first_hit_ns, k, ellipse_deg)
        for i in range(len(sky)):
            reals[_FIRST_SKY + i] = sky[i]
