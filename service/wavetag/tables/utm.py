"""Universal Transverse Mercator coordinates as degrees, by Krüger's series on WGS 84.

Three terms are good to a millimetre within a zone.
"""

import numpy as np

from wavetag.site.geography import NEAR_KM, apart_km
from wavetag.site.layout import Origin
from wavetag_kernels.aliases import Floats

_N = 1.0 / (2.0 * 298.257223563 - 1.0)  # the third flattening
_RADIUS_M = 0.9996 * 6378137.0 / (1.0 + _N) * (1.0 + _N**2 / 4.0 + _N**4 / 64.0)  # on the map
_BETA = (_N / 2 - 2 * _N**2 / 3 + 37 * _N**3 / 96, _N**2 / 48 + _N**3 / 15, 17 * _N**3 / 480)
_DELTA = (2 * _N - 2 * _N**2 / 3 - 2 * _N**3, 7 * _N**2 / 3 - 8 * _N**3 / 5, 56 * _N**3 / 15)
_FALSE_EAST_M, _FALSE_NORTH_M = 5e5, 1e7  # the second is for the southern hemisphere


def from_utm(grid_m: Floats, meridian_deg: float, false_north_m: float) -> Floats:
    """Rows of easting, northing and height become latitude, longitude and height."""
    xi = (grid_m[:, 1] - false_north_m) / _RADIUS_M
    eta = (grid_m[:, 0] - _FALSE_EAST_M) / _RADIUS_M

    # On the conformal sphere:  ζ' = ζ − Σ βⱼ sin 2jζ,  with ζ = ξ + iη
    zeta = xi + 1j * eta
    zeta = zeta - sum(beta * np.sin(2 * j * zeta) for j, beta in enumerate(_BETA, 1))
    chi = np.arcsin(np.sin(zeta.real) / np.cosh(zeta.imag))

    # φ = χ + Σ δⱼ sin 2jχ,   λ = λ₀ + atan(sinh η' / cos ξ')
    latitude = chi + sum(delta * np.sin(2 * j * chi) for j, delta in enumerate(_DELTA, 1))
    longitude_deg = meridian_deg + np.degrees(np.arctan2(np.sinh(zeta.imag), np.cos(zeta.real)))
    return np.column_stack([np.degrees(latitude), longitude_deg, grid_m[:, 2]])


def zone_at(site: Origin, grid_m: Floats) -> tuple[float, float] | None:
    """The meridian and the false northing that put these points at the site, if any do. An array
    near a zone's edge may use the next zone."""
    own_deg = 6.0 * (site.longitude_deg // 6.0) + 3.0
    for meridian_deg in (own_deg, own_deg - 6.0, own_deg + 6.0):
        for false_north_m in (0.0, _FALSE_NORTH_M):
            middle = from_utm(np.median(grid_m, axis=0)[None], meridian_deg, false_north_m)[0]
            if apart_km(site, Origin(*middle)) < NEAR_KM:
                return meridian_deg, false_north_m
    return None
