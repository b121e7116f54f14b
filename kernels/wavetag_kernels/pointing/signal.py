"""A shower's pulse at each antenna: the ring and the energy scale of the fit, run forward."""

import math
from typing import Annotated

from wavetag_kernels.aliases import Floats
from wavetag_kernels.atmosphere import EARTH_RADIUS_M
from wavetag_kernels.geometry import C_M_PER_NS, DEG_PER_RAD, Vector, add_scaled, cross, dot
from wavetag_kernels.matrices import vector_at
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.pointing.emission import mean_refractivity, refractivity
from wavetag_kernels.pointing.energy import EnergyModel, log_energy_over_level
from wavetag_kernels.records import Record, Records

# The source is about this wide. That matters only for steep showers, whose ring would be narrower.
_SOURCE_M = 30.0
# Where the shower runs along the magnetic field, its excess of charge still radiates this much.
_CHARGE_EXCESS_UT = 4.0


class Shower(Record):
    energy_eev: float  # the electromagnetic one
    source_m: Annotated[Floats, 3]  # its maximum
    toward: Annotated[Floats, 3]  # where it comes from
    ground_distance_m: float
    # `find_rings` fills in these
    ring_rad: float
    level: float  # ln(amplitude × distance) on the ring


class Signal(Record):
    shower: int
    row: int
    time_ns: float  # since the emission
    amplitude: float


def find_rings(
    showers: Records[Shower], scale: Records[EnergyModel], field_ut: Floats, zero_m: float
) -> None:
    """`zero_m` is the altitude of z = 0."""
    for i in range(len(showers)):
        shower = showers[i]
        p, across = vector_at(shower.source_m), cross(vector_at(shower.toward), vector_at(field_ut))
        above_sea_m = zero_m + p.z + (p.x * p.x + p.y * p.y) * (0.5 / EARTH_RADIUS_M)
        cherenkov = math.sqrt(2.0 * refractivity(above_sea_m))
        across_ut = math.sqrt(dot(across, across) + _CHARGE_EXCESS_UT**2)
        shower.ring_rad = math.hypot(cherenkov, _SOURCE_M / shower.ground_distance_m)
        shower.level = math.log(shower.energy_eev * cherenkov / shower.ring_rad)
        shower.level -= log_energy_over_level(DEG_PER_RAD * cherenkov, across_ut, scale[0])


@inline
def _profile_at(profile: Floats, x: float) -> float:
    """Its two rows are the knots and the levels there. It goes on straight after the last."""
    i = 1
    while i < profile.shape[1] - 1 and x > profile[0, i]:
        i += 1
    share = (x - profile[0, i - 1]) / (profile[0, i] - profile[0, i - 1])
    return float(profile[1, i - 1] + share * (profile[1, i] - profile[1, i - 1]))


def light(
    showers: Records[Shower],
    widest_rad: Floats,
    position_m: Floats,
    profile: Floats,
    zero_m: float,
    out: Records[Signal],
) -> int:
    """At the antennas within each shower's widest angle. `out` has room for all. Returns how
    many."""
    count = 0
    for i in range(len(showers)):
        shower, least_cosine = showers[i], math.cos(widest_rad[i])
        source_m, toward = vector_at(shower.source_m), vector_at(shower.toward)
        for row in range(len(position_m)):
            place_m = Vector(position_m[row, 0], position_m[row, 1], position_m[row, 2])
            ray = add_scaled(source_m, place_m, -1.0)
            distance_m = math.sqrt(dot(ray, ray))
            if dot(ray, toward) > least_cosine * distance_m:
                # amplitude × distance = exp(level + profile(ω / ω_c))
                x = math.acos(min(dot(ray, toward) / distance_m, 1.0)) / shower.ring_rad
                signal, count = out[count], count + 1
                signal.shower, signal.row = i, row
                signal.amplitude = math.exp(shower.level + _profile_at(profile, x)) / distance_m
                index = 1.0 + mean_refractivity(place_m, ray, zero_m)
                signal.time_ns = index * distance_m / C_M_PER_NS
    return count
