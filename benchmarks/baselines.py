"""The paper's semi-analytical method as a careful NumPy user would write it."""

import math

import numpy as np
from scipy.optimize import brentq

C_M_PER_NS = 0.299792458


def numpy_fit(position_m, time_ns, sigma_ns=10.0, index=1.00014):
    """Zenith and azimuth in degrees, their covariance in rad², and χ².

    It checks no argument and knows no special case, and its scalar work uses plain floats.
    """
    speed = C_M_PER_NS / index
    weight = np.full(len(time_ns), (speed * sigma_ns) ** -2.0)
    share = weight / weight.sum()
    p, t = position_m - share @ position_m, speed * (time_ns - share @ time_ns)
    weighted = p.T * weight
    matrix = weighted @ p
    values, vectors = np.linalg.eigh(matrix)
    beta, gaps = (weighted @ t) @ vectors, values - values[0]
    (b3, b2, b1), (_, g2, g1) = beta.tolist(), gaps.tolist()
    b3 = beta[0] = math.copysign(max(abs(b3), 1e-12), b3)

    def excess(shift):
        return (b1 / (g1 + shift)) ** 2 + (b2 / (g2 + shift)) ** 2 + (b3 / shift) ** 2 - 1.0

    k = vectors @ (
        beta / (gaps + brentq(excess, abs(b3), 1.001 * math.hypot(b1, b2, b3), xtol=1e-20))
    )
    if k[2] > 0:
        reflected = k - 2 * (k @ vectors[:, 0]) * vectors[:, 0]
        k = reflected if reflected[2] < k[2] else k
    zenith, azimuth = math.atan2(math.hypot(k[0], k[1]), -k[2]), math.atan2(-k[1], -k[0])
    sin_t, cos_t, sin_p, cos_p = (
        math.sin(zenith),
        math.cos(zenith),
        math.sin(azimuth),
        math.cos(azimuth),
    )
    turn = np.array(
        [[-cos_t * cos_p, sin_t * sin_p], [-cos_t * sin_p, -sin_t * cos_p], [sin_t, 0.0]]
    )
    covariance = np.linalg.inv(turn.T @ matrix @ turn)
    return math.degrees(zenith), math.degrees(azimuth) % 360, covariance, weight @ (t - p @ k) ** 2
