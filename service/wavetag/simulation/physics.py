"""Footprints and arrival times of air showers and of man-made sources."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.atmosphere import distance_to_depth_m, mean_refractive_index
from wavetag_kernels.geometry import C_M_PER_NS

MIN_ANTENNAS = 5
_RING_WIDTH = 2.0
_LOWEST_MAXIMUM_M = 3200.0  # a lower one lights too few antennas to trigger


def toward(zenith_deg: float, azimuth_deg: float) -> Floats:
    """The unit vector to where a wave comes from."""
    zenith, azimuth = math.radians(zenith_deg), math.radians(azimuth_deg)
    flat = math.sin(zenith)
    return np.array([flat * math.cos(azimuth), flat * math.sin(azimuth), math.cos(zenith)])


def angles_deg(vector: Floats) -> tuple[float, float]:
    x, y, z = vector
    return math.degrees(math.atan2(math.hypot(x, y), z)), math.degrees(math.atan2(y, x)) % 360


def shower_maximum(core_m: Floats, axis: Floats, depth_g_per_cm2: float = 750.0) -> Floats:
    """Where a shower that lands at `core_m` has crossed that much air, and emits most."""
    distance_m = distance_to_depth_m(axis[2], core_m[2], depth_g_per_cm2)[0]
    maximum: Floats = core_m + axis * max(distance_m, _LOWEST_MAXIMUM_M / max(axis[2], 0.1))
    return maximum


def shower_footprint(
    rng: np.random.Generator, position_m: Floats, axis: Floats, size: int | None = None
) -> tuple[Integers, Floats]:
    """The antennas that trigger, and the point of emission. They lie within a cone about the axis,
    a little wider than Cherenkov's; or they are the `size` nearest to it."""
    core_m = position_m[rng.integers(len(position_m))] + np.append(rng.normal(0, 300, 2), 0.0)
    source_m = shower_maximum(core_m, axis, rng.normal(750.0, 50.0))
    rays = source_m - position_m
    cosine = rays @ axis / np.linalg.norm(rays, axis=1)
    inside = int(np.sum(cosine > math.cos(math.radians(rng.uniform(0.8, 1.5)))))
    return np.argsort(-cosine)[: size or max(inside, MIN_ANTENNAS + int(rng.integers(3)))], source_m


def shower_amplitudes(
    rng: np.random.Generator, position_m: Floats, source_m: Floats, axis: Floats
) -> Floats:
    """In µV/m, with GRAND's Lorentzian for the ring (arXiv:2507.04324), and 13% of scatter."""
    rays = source_m - position_m
    distance_m = np.linalg.norm(rays, axis=1)
    refractivity = mean_refractive_index(source_m, source_m) - 1.0
    squared = np.arccos(np.minimum(rays @ axis / distance_m, 1.0)) ** 2 / (2.0 * refractivity)
    ring = 1.0 / (1.0 + (2.0 * (squared - 1.0) / _RING_WIDTH) ** 2)
    amplitude: Floats = 1e7 * ring / distance_m * rng.lognormal(0.0, 0.13, len(rays))
    return amplitude


def plane_times_ns(position_m: Floats, axis: Floats, index: float = 1.00014) -> Floats:
    delay_ns: Floats = -(position_m - position_m.mean(axis=0)) @ axis * index / C_M_PER_NS
    return delay_ns


def spherical_times_ns(position_m: Floats, source_m: Floats, index: float | None) -> Floats:
    """With no `index`, each path has the atmosphere's own."""
    indices = mean_refractive_index(source_m, position_m) if index is None else index
    offset_m = position_m - source_m
    delay_ns: Floats = np.sqrt((offset_m * offset_m).sum(axis=1)) * (indices / C_M_PER_NS)
    return delay_ns
