"""How often random hits make an event like a given one."""

import math

from wavetag_kernels.aliases import Floats
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.geometry import Vector
from wavetag_kernels.native.compiler import part
from wavetag_kernels.plane.moments import moments, weigh
from wavetag_kernels.plane.shared import A_TABLE

_NS_PER_MIN = 60e9


@part(table=A_TABLE)
def chance_per_min(
    table: Floats,
    n: int,
    k: Vector,
    rate_per_ns: float,
    antennas_per_m2: float,
    residual_ns: float,
    ns_per_m: float,
) -> float:
    """For each hundred antennas: events of as many hits, no more spread out, that fit as well.

    One hit sets the time, two more the direction, and each other must land on the front. A shower
    lights most antennas in its footprint, and chance picks a few among many. A shower is also
    narrow about its axis, so a wide event counts for more. This ranks events and follows the fifth
    power of the rate, but is good only to a factor of ten.
    """
    centre = weigh(table, n, 0.0)
    if not (3.0 < centre.used <= tuning.MOST_CHANCE_HITS and rate_per_ns > 0.0):
        return 0.0
    # R = N r · (A / c²) · (width / usual width)⁴ · C(M − 1, n − 1) rⁿ⁻¹ · Δtⁿ⁻³, for n hits of the
    # rate r among the M antennas of an area A, each within Δt of the front.
    m, _ = moments(table, n, centre, 1.0)
    area_m2 = 4.0 * math.pi * math.sqrt(abs(m.xx * m.yy - m.xy * m.xy)) / centre.weight
    choices, scatter_ns = (
        centre.used + antennas_per_m2 * area_m2,
        math.sqrt(centre.used / centre.weight),
    )
    rate = _NS_PER_MIN * tuning.REFERENCE_ANTENNAS * rate_per_ns * area_m2 * ns_per_m * ns_per_m
    along_m2 = m.xx * k.x**2 + m.yy * k.y**2 + m.zz * k.z**2
    along_m2 += 2.0 * (m.xy * k.x * k.y + m.xz * k.x * k.z + m.yz * k.y * k.z)
    rate *= ((m.xx + m.yy + m.zz - along_m2) / (centre.weight * tuning.USUAL_WIDTH_M**2)) ** 2
    for i in range(1, int(centre.used)):
        rate *= (
            rate_per_ns
            * (choices - i)
            / i
            * (tuning.WINDOW_RESIDUALS * max(residual_ns, scatter_ns) if i > 2 else 1.0)
        )
    return rate
