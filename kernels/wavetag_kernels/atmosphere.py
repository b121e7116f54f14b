"""The refractive index along a path (appendix B)."""

import numpy as np
from numpy.typing import ArrayLike

from wavetag_kernels.aliases import Floats

EARTH_RADIUS_M = 6_371_000.0
_SEA_LEVEL_REFRACTIVITY = 325e-6  # the ZHAireS atmosphere
_DECAY_PER_M = 0.1218e-3
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def mean_refractive_index(source_m: ArrayLike, antennas_m: ArrayLike) -> Floats:
    """The mean index on the straight path from a source to each antenna, over a spherical Earth.

    Both are (x, y, z) in metres, with z the height above sea level at x = y = 0.
    """
    source, antennas = np.asarray(source_m, float), np.asarray(antennas_m, float)
    for name, points in (("source_m", source), ("antennas_m", antennas)):
        if points.shape[-1:] != (3,):
            raise ValueError(f"{name} must have shape (3,) or (n, 3), not {points.shape}")
    share = (0.5 + 0.5 * _NODES)[:, None]
    path = antennas[..., None, :] + share * (source - antennas)[..., None, :]
    height_m = np.linalg.norm(path + np.array([0, 0, EARTH_RADIUS_M]), axis=-1) - EARTH_RADIUS_M
    index: Floats = 1.0 + _SEA_LEVEL_REFRACTIVITY * np.exp(-_DECAY_PER_M * height_m) @ _WEIGHTS / 2
    return index
