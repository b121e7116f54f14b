"""The traditional estimator: a numerical minimiser of the pairwise loss (section 3.3)."""

import numpy as np
from scipy.optimize import minimize

from wavetag.simulation.physics import angles_deg
from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import C_M_PER_NS


def minimise_pairs(
    position_m: Floats,
    time_ns: Floats,
    sigma_ns: Floats,
    index: float,
    max_zenith_deg: float = 90.0,
) -> tuple[float, float]:
    """Zenith and azimuth in degrees. O(n²) for each step; it shares no code with the kernels."""
    first, second = np.triu_indices(len(time_ns), 1)
    apart_m = position_m[first] - position_m[second]
    lag_m = (time_ns[first] - time_ns[second]) * C_M_PER_NS / index
    weight = (sigma_ns[first] * sigma_ns[second]) ** -2.0
    weight /= weight @ (apart_m**2).sum(axis=1)

    def loss(angles: Floats) -> tuple[float, Floats]:
        (sin_t, sin_p), (cos_t, cos_p) = np.sin(angles), np.cos(angles)
        residual = lag_m + apart_m @ (sin_t * cos_p, sin_t * sin_p, cos_t)
        turns = [[cos_t * cos_p, cos_t * sin_p, -sin_t], [-sin_t * sin_p, sin_t * cos_p, 0.0]]
        return 1e6 * weight @ residual**2, 2e6 * (turns @ ((weight * residual) @ apart_m))

    # From a poor start, a long narrow footprint leads the descent into a false minimum.
    level = np.linalg.solve(apart_m[:, :2].T @ apart_m[:, :2] + np.eye(2), -lag_m @ apart_m[:, :2])
    _, azimuth_deg = angles_deg(np.append(level, 0.0))
    bounds = ((-np.pi / 2, np.radians(max_zenith_deg)), (None, None))
    start = np.radians([60.0, azimuth_deg])
    found = minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-14}
    )
    zenith_deg, azimuth_deg = np.degrees(found.x)
    return abs(zenith_deg), (azimuth_deg + 180.0 * (zenith_deg < 0)) % 360.0
