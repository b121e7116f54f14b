"""Whether the configuration's site and the antennas' own coordinates are one place."""

import math

from wavetag.errors import InputError
from wavetag.site.layout import Origin

_EARTH_KM = 6371.0
# The vertical turns by 1° in 111 km. Sub-arrays may share one site, so the limit is generous.
_FARTHEST_KM, NEAR_KM = 100.0, 20.0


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
