"""Places on the Earth, and the frame that touches it at a site."""

import math

import numpy as np

from wavetag.errors import InputError
from wavetag.site.layout import Origin
from wavetag_kernels.aliases import Floats

_EARTH_KM = 6371.0
_WGS84 = 1  # ERFA's number for that ellipsoid
# The vertical turns by 1° in 111 km. Sub-arrays may share one site, so the limit is generous.
_FARTHEST_KM, NEAR_KM = 100.0, 20.0


def from_degrees(latitude_deg: Floats, longitude_deg: Floats, height_m: Floats) -> Floats:
    """To metres from the Earth's centre."""
    import erfa

    with np.errstate(invalid="ignore"):
        place: Floats = erfa.gd2gc(_WGS84, *np.radians([longitude_deg, latitude_deg]), height_m)
    return place


def origin_below(geocentric_m: Floats) -> Origin:
    """At height zero, so that z stays an altitude. Rounded, so that one more antenna seldom moves
    it."""
    import erfa

    longitude, latitude, _ = erfa.gc2gd(_WGS84, np.nanmedian(geocentric_m, axis=0))
    return Origin(round(math.degrees(latitude), 3), round(math.degrees(longitude), 3), 0.0)


def _axes(origin: Origin) -> Floats:
    """North, west and up there, as rows."""
    (sin_lat, sin_lon), (cos_lat, cos_lon) = (f(np.radians(origin[:2])) for f in (np.sin, np.cos))
    north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
    return np.array(
        [north, [sin_lon, -cos_lon, 0.0], [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]]
    )


def in_degrees(position_m: Floats, origin: Origin) -> dict[str, Floats]:
    """The columns from which these positions would be read again."""
    import erfa

    longitude, latitude, height_m = erfa.gc2gd(
        _WGS84, position_m @ _axes(origin) + from_degrees(*np.array(origin))
    )
    return {
        "latitude_deg": np.degrees(latitude),
        "longitude_deg": np.degrees(longitude),
        "altitude_m": height_m,
    }


def in_tangent_frame(geocentric_m: Floats, origin: Origin) -> Floats:
    local_m: Floats = (geocentric_m - from_degrees(*np.array(origin))) @ _axes(origin).T
    return local_m


def tangent_positions(degrees: Floats, origin: Origin | None) -> tuple[Floats, Origin]:
    """From rows of latitude, longitude and height. Without an origin, one is chosen below them."""
    geocentric_m = from_degrees(*degrees.T)
    origin = origin or origin_below(geocentric_m)
    return in_tangent_frame(geocentric_m, origin), origin


def apart_km(a: Origin, b: Origin) -> float:
    (lat_a, lon_a), (lat_b, lon_b) = (map(math.radians, place[:2]) for place in (a, b))
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_a - lon_b) / 2) ** 2
    return 2 * _EARTH_KM * math.asin(min(math.sqrt(math.sin((lat_a - lat_b) / 2) ** 2 + across), 1))


def check_site(site: Origin, antennas: Origin, source: str) -> None:
    if (distance_km := apart_km(site, antennas)) > _FARTHEST_KM:
        ours, theirs = (f"latitude {p[0]:g}°, longitude {p[1]:g}°" for p in (antennas, site))
        raise InputError(
            f"{source}: the antennas are at {ours}, but [site] is at {theirs}, {distance_km:,.0f} "
            "km away. West and south are negative. Correct one of them, or leave the site out"
        )
