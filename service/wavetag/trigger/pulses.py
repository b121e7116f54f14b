"""A tag as the score sees it. Nothing else is needed, so an archive can be scored again."""

import math

from wavetag.wire.fields import TagRecord
from wavetag_kernels.aliases import Integers
from wavetag_kernels.geometry import DEG_PER_RAD, Vector, scaled
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.plane.fit import Flag
from wavetag_kernels.scoring import history, tuning
from wavetag_kernels.scoring.neighbours import Pulse
from wavetag_kernels.selection.sphere import KM, PARAMETERS


@kernel
def scatter_of(tag: TagRecord) -> float:
    """The hits' χ²/ndf about their curved front, and at least 1."""
    parabola_chi2 = tag.chi2 - (tag.curvature_per_km / tag.sigma_curvature_per_km) ** 2
    scatter = (parabola_chi2 + PARAMETERS) / tag.n_antennas
    of_sphere = tag.pointing_deg / tag.sigma_psi_deg
    scatter = scatter if scatter < of_sphere**2 or math.isnan(of_sphere) else of_sphere**2
    return 1.0 if scatter < 1.0 else scatter


@part()
def pulse_of(tag: TagRecord) -> Pulse:
    zenith = tag.zenith_deg / DEG_PER_RAD
    azimuth = tag.azimuth_deg / DEG_PER_RAD
    scatter = scatter_of(tag)
    flat, widest = math.sin(zenith), tuning.WIDEST_ERROR_RAD
    across = min(tag.sigma_psi_deg, tag.sigma_azimuth_deg * flat) / DEG_PER_RAD
    per_km, variance = 1.0 / tag.distance_km, scatter * tag.sigma_curvature_per_km**2
    per_km = tag.curvature_per_km if math.isnan(per_km) else per_km
    if math.isnan(per_km + variance):  # the hits lie on a ring, or are too few: any distance
        per_km, variance = 0.0, 1.0
    choice = min(tag.choice_error_deg / DEG_PER_RAD, widest) if tag.choice_error_deg > 0.0 else 0.0
    return Pulse(
        time_ns=float(tag.first_hit_ns),
        centre_km=scaled(Vector(tag.centre_north_m, tag.centre_west_m, tag.centre_up_m), 1.0 / KM),
        toward=Vector(flat * math.cos(azimuth), flat * math.sin(azimuth), math.cos(zenith)),
        per_km=per_km,
        curvature_variance=variance,
        across_variance=scatter * min(across, widest) ** 2 + choice**2,
        zenith_variance=scatter * min(tag.sigma_zenith_deg / DEG_PER_RAD, widest) ** 2 + choice**2,
        weight=tuning.VETOED_WEIGHT if tag.source else 1.0,
        may_move=0.0 if tag.source_speed_m_per_s == 0.0 else 1.0,
    )


@inline
def is_remembered(tag: TagRecord, periods: Integers) -> bool:
    """For an event with a clock. Rejected events count too, if they fit a point."""
    if tag.flags & (Flag.odd_date.value | Flag.forced.value):
        return False
    if math.isnan(tag.score):
        fits = tag.n_antennas >= tuning.LEAST_HITS and scatter_of(tag) < tuning.MOST_SCATTER
        if not fits or tag.slope_chi2 >= 0.0:  # that is measured only for hits at one instant
            return False
    may_move = 0.0 if tag.source_speed_m_per_s == 0.0 else 1.0
    return not tag.source or history.is_due(periods, tag.source, float(tag.first_hit_ns), may_move)
