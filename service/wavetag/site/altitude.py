"""How high the ground is above the sea, which sets how much air a shower has crossed."""

from wavetag.site.layout import Layout
from wavetag_kernels.native.compiler import shared

_MOUNTAIN_M = 300.0  # under this, the two readings of a height hardly differ
_LOWEST_M, _HIGHEST_M = -500.0, 9000.0  # of any ground


@shared
def ground_altitude_m(origin_m: float, up_m: float) -> float:
    """Many surveys give heights above sea level, whatever their origin."""
    is_absolute = origin_m > _MOUNTAIN_M and abs(up_m - origin_m) < 0.5 * origin_m
    return min(max(up_m if is_absolute else origin_m + up_m, _LOWEST_M), _HIGHEST_M)


def zero_altitude_m(origin_m: float, up_m: float) -> float:
    """Of z = 0, as the service takes it for a hit at `up_m`."""
    return ground_altitude_m(origin_m, up_m) - up_m


def layout_zero_m(layout: Layout, site_altitude_m: float) -> float:
    """The same for a whole layout. One that came in degrees knows its own origin."""
    origin_m = layout.origin.altitude_m if layout.origin else site_altitude_m
    return zero_altitude_m(origin_m, float(layout.position_m[:, 2].mean()))
