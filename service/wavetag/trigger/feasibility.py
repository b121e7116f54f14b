"""Whether a site's cuts let its showers pass."""

import math
from collections.abc import Iterator

import numpy as np

from wavetag.errors import WARNING
from wavetag.site.altitude import layout_zero_m
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag_kernels.atmosphere import distance_to_depth_m
from wavetag_kernels.coincidence.neighbours import most_neighbours
from wavetag_kernels.geometry import C_M_PER_NS
from wavetag_kernels.selection import tuning

_MAGNETIC_EQUATOR_DEG = 20.0  # it lies nowhere further than this from the true one


def why_nothing_can_pass(config: Config, layout: Layout) -> str | None:
    """Judged by the best case: a vertical shower that lights every antenna."""
    position_m, cuts = layout.position_m[~layout.masked], config.cuts
    places = len(np.unique(position_m.round(), axis=0))
    if places < cuts.min_antennas:
        return (
            f"no event can pass: the layout has {places} distinct places that are not masked, "
            f"and cuts.min_antennas is {cuts.min_antennas}"
        )
    sigma_ns = np.nan_to_num(layout.sigma_ns[~layout.masked], nan=config.fit.sigma_ns)
    centred_m = position_m - np.average(position_m, axis=0, weights=sigma_ns**-2.0)
    spreads = np.linalg.svd(centred_m / (C_M_PER_NS * sigma_ns[:, None]), compute_uv=False)
    if spreads[1] <= 1e-6 * spreads[0]:
        return "no event can pass: the layout's antennas lie on one line"
    floors_deg = config.fit.floor_zenith_deg, config.fit.floor_across_deg
    best_deg = math.hypot(*np.degrees(1.0 / spreads[:2]), *floors_deg)
    if best_deg > cuts.max_sigma_psi_deg:
        across_m = np.ptp(position_m[:, :2], axis=0).max()
        return (
            f"no event can pass: the layout is {across_m:.3g} m across, so it points to "
            f"{best_deg:.2g}° "
            f"at best, and cuts.max_sigma_psi_deg is {cuts.max_sigma_psi_deg:g}. Is it in metres?"
        )
    return None


def why_steep_showers_fail(config: Config, layout: Layout) -> str | None:
    """Fixed limits on the distance can lie above the showers that a dense array sees."""
    position_m, cuts = layout.position_m[~layout.masked], config.cuts
    if cuts.distance_rule != "fixed" or not len(position_m):
        return None
    ground_m = layout_zero_m(layout, config.site.altitude_m) + position_m[:, 2].mean()
    height_km = distance_to_depth_m(1.0, ground_m, tuning.USUAL_DEPTH_G_PER_CM2)[0] / 1000
    if height_km >= min(cuts.min_height_km, cuts.min_distance_km):
        return None
    if most_neighbours(position_m, tuning.LIT_RADIUS_M) + 1 < cuts.min_antennas:
        return None
    return (
        f"the distance cut will reject steep showers: at {ground_m:,.0f} m their maximum is about "
        f"{height_km:.1f} km up, and cuts.min_height_km is {cuts.min_height_km:g}. Set "
        'cuts.distance_rule = "shower"'
    )


def settings_notes(config: Config) -> Iterator[str]:
    """On settings that are valid, and may yet not do what was meant."""
    site, up_ut = config.site, config.site.field_ut(0.0)[2]
    latitude_deg = site.origin.latitude_deg if site.origin else 0.0
    if abs(latitude_deg) > _MAGNETIC_EQUATOR_DEG and up_ut * latitude_deg > 0.0:
        yield (
            f"{WARNING}site.magnetic_field_ut points {'up' if up_ut > 0 else 'down'}, which is the "
            f"wrong way at latitude {latitude_deg:g}°. It is north, west and up; field models give "
            "north, east and down"
        )
    if not config.veto.enabled or config.veto.method == "cone":
        why = "its method is the cone" if config.veto.enabled else "that is off"
        yield f"the cut 'burst' is off, since it is a part of the veto, and {why}"


def layout_warning(config: Config, layout: Layout) -> str | None:
    return why_nothing_can_pass(config, layout) or why_steep_showers_fail(config, layout)
