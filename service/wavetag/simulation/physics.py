"""Directions, and the arrival times of plane and spherical waves."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.atmosphere import distance_to_depth_m, mean_refractive_index
from wavetag_kernels.geometry import C_M_PER_NS

MIN_ANTENNAS = 5
_DEPTH_G_PER_CM2 = 750.0
# Where the ground cuts a shower off before its maximum, the pulse comes from this height. Nature's
# comes from higher up, which is easier to accept.
CUT_OFF_M = 150.0


def toward(zenith_deg: float, azimuth_deg: float) -> Floats:
    """The unit vector to where a wave comes from."""
    zenith, azimuth = math.radians(zenith_deg), math.radians(azimuth_deg)
    flat = math.sin(zenith)
    return np.array([flat * math.cos(azimuth), flat * math.sin(azimuth), math.cos(zenith)])


def angles_deg(vector: Floats) -> tuple[float, float]:
    x, y, z = vector
    return math.degrees(math.atan2(math.hypot(x, y), z)), math.degrees(math.atan2(y, x)) % 360


def shower_maximum(
    core_m: Floats, axis: Floats, depth_g_per_cm2: float = _DEPTH_G_PER_CM2, zero_m: float = 0.0
) -> Floats:
    """Where a shower that lands at `core_m` has crossed that much air, and emits most.

    `zero_m` is the altitude of z = 0.
    """
    distance_m = distance_to_depth_m(axis[2], zero_m + core_m[2], depth_g_per_cm2)[0]
    maximum: Floats = core_m + axis * max(distance_m, CUT_OFF_M / max(axis[2], 0.1))
    return maximum


def plane_times_ns(position_m: Floats, axis: Floats, index: float = 1.00014) -> Floats:
    delay_ns: Floats = -(position_m - position_m.mean(axis=0)) @ axis * index / C_M_PER_NS
    return delay_ns


def spherical_times_ns(position_m: Floats, source_m: Floats, index: float | None) -> Floats:
    """With no `index`, each path has the atmosphere's own."""
    indices = mean_refractive_index(source_m, position_m) if index is None else index
    offset_m = position_m - source_m
    delay_ns: Floats = np.sqrt((offset_m * offset_m).sum(axis=1)) * (indices / C_M_PER_NS)
    return delay_ns
