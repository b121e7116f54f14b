"""The refractive index along a path (appendix B), and the depth of air."""

import numpy as np
from numpy.typing import ArrayLike

from wavetag_kernels.aliases import Floats

EARTH_RADIUS_M = 6_371_000.0
SEA_LEVEL_REFRACTIVITY = 325e-6  # the ZHAireS atmosphere
DECAY_PER_M = 0.1218e-3
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_SEA_LEVEL_DENSITY, SCALE_HEIGHT_M = 0.1225, 8400.0  # g/cm² for each metre, as it falls off
_PATH_M = np.geomspace(2e6, 1.0, 400)


def height_m(distance_m: ArrayLike, rise: ArrayLike, altitude_m: float) -> Floats:
    """Above sea level, along a line whose zenith angle has the cosine `rise`."""
    radius_m, distance = EARTH_RADIUS_M + altitude_m, np.asarray(distance_m)
    from_centre_m: Floats = np.sqrt(radius_m**2 + distance**2 + 2 * radius_m * distance * rise)
    return from_centre_m - EARTH_RADIUS_M


def distance_to_depth_m(rise: ArrayLike, altitude_m: float, depth_g_per_cm2: float) -> Floats:
    """From the ground to where a shower has crossed that much air; 1 m if that is underground."""
    heights_m = height_m(_PATH_M, np.reshape(rise, (-1, 1)), altitude_m)
    density = _SEA_LEVEL_DENSITY * np.exp(-np.maximum(heights_m, 0.0) / SCALE_HEIGHT_M)
    depths = np.cumsum(0.5 * (density[:, 1:] + density[:, :-1]) * -np.diff(_PATH_M), axis=1)
    return np.array([np.interp(depth_g_per_cm2, row, _PATH_M[1:]) for row in depths])


def mean_refractive_index(source_m: ArrayLike, antennas_m: ArrayLike) -> Floats:
    """The air's mean refractive index on the straight path from a source to each antenna.

    It uses the atmosphere of ZHAireS over a round Earth, as in appendix B of the paper.

    Parameters:
        source_m: The source's x, y and z in metres. At x = y = 0, z is the height above sea level.
        antennas_m: A row for each antenna, in the same frame.

    Returns:
        An array with an index for each antenna.

    Examples:
        >>> import wavetag
        >>> wavetag.mean_refractive_index([50e3, 0, 10e3], [[0, 0, 1200]]).round(5).tolist()
        [1.00017]
    """
    source, antennas = np.asarray(source_m, float), np.asarray(antennas_m, float)
    for name, points in (("source_m", source), ("antennas_m", antennas)):
        if points.shape[-1:] != (3,):
            raise ValueError(f"{name} must have shape (3,) or (n, 3), not {points.shape}")
    share = (0.5 + 0.5 * _NODES)[:, None]
    path = antennas[..., None, :] + share * (source - antennas)[..., None, :]
    above_m = np.linalg.norm(path + np.array([0, 0, EARTH_RADIUS_M]), axis=-1) - EARTH_RADIUS_M
    index: Floats = 1.0 + SEA_LEVEL_REFRACTIVITY * np.exp(-DECAY_PER_M * above_m) @ _WEIGHTS / 2
    return index
