"""A shower's electromagnetic energy, from the height of its Cherenkov ring."""

import math
from typing import Annotated, NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import shared
from wavetag_kernels.pointing.ring import USUAL_CHERENKOV_DEG
from wavetag_kernels.records import Record

# The relative error has this floor, and these shares of the ring's misfit and of the axis's error
# in Cherenkov angles. They were read off the residuals of ZHAireS showers.
_FLOOR, _PER_MISFIT, _PER_AXIS_ERROR = 0.04, 0.55, 0.3
# Outside the calibrated ranges, the error grows by this much for each factor of e: in the energy,
# in the Cherenkov angle and in the magnetic field. Each is about the doubt in that term's slope.
_BEYOND_ENERGY, _BEYOND_AIR, _BEYOND_FIELD = 0.15, 3.0, 0.6
# If the magnetic field is not given, it could be anything from 25 to 60 µT, at any angle.
_UNKNOWN_FIELD_UT, _UNKNOWN_FIELD_SPREAD = 40.0, 0.35
# Hits that show no ring may lie anywhere on it, which adds this much.
_NO_RING_SPREAD = 0.4
# There is no energy beyond this misfit, or beyond this relative error.
_MOST_MISFIT, _MOST_ERROR = 0.6, 0.7


class EnergyModel(Record):
    """The settings of [energy]. `offset` is NaN where there is to be no energy."""

    offset: float
    field_exponent: float
    air_terms: Annotated[Floats, 2]
    error_scale: float
    energy_range_eev: Annotated[Floats, 2]
    cherenkov_range_deg: Annotated[Floats, 2]
    field_range_ut: Annotated[Floats, 2]


class Ring(NamedTuple):
    """What the axis fit has found out about the amplitudes."""

    level: float  # ln(amplitude × distance in metres) on the ring itself
    belief: float  # the probability that there is a ring
    misfit: float
    cherenkov_deg: float
    axis_error_deg: float


@shared
def _within(value: float, bounds: Floats) -> float:
    return float(min(max(value, bounds[0]), bounds[1]))


@shared
def log_energy_over_level(cherenkov_deg: float, field_ut: float, model: EnergyModel) -> float:
    """The energy scale, which the simulation runs the other way. `field_ut` is as below."""
    field_ut = _UNKNOWN_FIELD_UT if math.isnan(field_ut) else max(field_ut, 1e-3)

    # ln E = A + offset − p ln(B sin α) + c₁ u + c₂ u²,  where u = ln(ω_c / 0.6°) stands for the air
    u = math.log(_within(cherenkov_deg, model.cherenkov_range_deg) / USUAL_CHERENKOV_DEG)
    air = model.air_terms[0] * u + model.air_terms[1] * u * u
    return float(model.offset - model.field_exponent * math.log(field_ut) + air)


@shared
def energy_eev(ring: Ring, field_ut: float, model: EnergyModel) -> tuple[float, float]:
    """The energy and its error, or NaN twice. `field_ut` is B sin α, the magnetic field across the
    axis, or NaN if that is not known."""
    if not (ring.misfit < _MOST_MISFIT and model.offset < math.inf):
        return math.nan, math.nan
    log_energy = ring.level + log_energy_over_level(ring.cherenkov_deg, field_ut, model)
    is_known, field_ut = not math.isnan(field_ut), max(field_ut, 1e-3)
    cherenkov_deg = _within(ring.cherenkov_deg, model.cherenkov_range_deg)
    energy = math.exp(min(max(log_energy, -100.0), 100.0))

    axis_error = _PER_AXIS_ERROR * ring.axis_error_deg / ring.cherenkov_deg
    variance = model.error_scale**2 * (_FLOOR**2 + (_PER_MISFIT * ring.misfit) ** 2 + axis_error**2)
    variance += (_NO_RING_SPREAD * (1.0 - ring.belief)) ** 2
    variance += (_BEYOND_ENERGY * math.log(energy / _within(energy, model.energy_range_eev))) ** 2
    variance += (_BEYOND_AIR * math.log(ring.cherenkov_deg / cherenkov_deg)) ** 2
    if is_known:
        variance += (
            _BEYOND_FIELD * math.log(field_ut / _within(field_ut, model.field_range_ut))
        ) ** 2
    elif model.field_exponent:
        variance += _UNKNOWN_FIELD_SPREAD**2
    if not variance < _MOST_ERROR**2:
        return math.nan, math.nan
    return energy, energy * math.sqrt(variance)
