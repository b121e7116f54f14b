"""Footprints and arrival times of air showers and of man-made sources."""

import math
from typing import NamedTuple

import numpy as np

from wavetag.errors import InputError
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.atmosphere import distance_to_depth_m, mean_refractive_index
from wavetag_kernels.geometry import C_M_PER_NS

MIN_ANTENNAS = 5
_RING_WIDTH = 2.0
HIGHEST_ZENITH_DEG = 87.5
_DEPTH_G_PER_CM2, _DEPTH_SPREAD = 750.0, 60.0
# Where the ground cuts a shower off before its maximum, the pulse comes from this height. Nature's
# comes from higher up, which is easier to accept.
_CUT_OFF_M = 150.0
# A shower triggers antennas within this radius and this cone about its axis, added in quadrature.
_LIT_M, _LIT_DEG = (150.0, 300.0), (0.8, 1.5)
_CORE_SPREAD = 0.5  # about an antenna, in distances to its neighbour
_MOST_TRIES = 5000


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
    maximum: Floats = core_m + axis * max(distance_m, _CUT_OFF_M / max(axis[2], 0.1))
    return maximum


class Shower(NamedTuple):
    axis: Floats  # toward where it comes from
    source_m: Floats
    rows: Integers  # of the antennas that trigger


def seen_shower(
    rng: np.random.Generator,
    position_m: Floats,
    zenith_deg: float | None = None,
    zero_m: float = 0.0,
    size: int | None = None,
) -> Shower:
    """One that triggers enough antennas. With `size`, it gets that many, the nearest to its axis.

    Without `zenith_deg` all zenith angles are tried alike, so the array chooses what it can see.
    """
    for _ in range(_MOST_TRIES):
        zenith = rng.uniform(0, HIGHEST_ZENITH_DEG) if zenith_deg is None else zenith_deg
        axis = toward(zenith, rng.uniform(0, 360))
        near_m = position_m[rng.integers(len(position_m))]
        spacing_m = np.partition(np.linalg.norm(position_m - near_m, axis=1), 1)[1]
        core_m = near_m + np.append(rng.normal(0, _CORE_SPREAD * spacing_m, 2), 0.0)
        source_m = shower_maximum(core_m, axis, rng.normal(_DEPTH_G_PER_CM2, _DEPTH_SPREAD), zero_m)
        along_m = (source_m - position_m) @ axis
        aside_m = np.linalg.norm(source_m - position_m - np.outer(along_m, axis), axis=1)
        lit_m = np.hypot(rng.uniform(*_LIT_M), along_m * math.radians(rng.uniform(*_LIT_DEG)))
        if (lit := int(np.sum(aside_m < lit_m))) >= MIN_ANTENNAS:
            return Shower(axis, source_m, np.argsort(aside_m / lit_m)[: size or lit])
    where = "" if zenith_deg is None else f" from a zenith angle of {zenith_deg:g}°"
    raise InputError(f"no shower{where} triggers {MIN_ANTENNAS} antennas of this layout")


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
