"""Calculations that share nothing with the kernels: slow, and written from the paper."""

import numpy as np
from scipy.optimize import least_squares

C = 0.299792458
INDEX = 1.00014
EPOCH_NS = 1_800_000_000_123_456_789


def propagation(zenith_deg, azimuth_deg):
    zenith, azimuth = np.radians(zenith_deg), np.radians(azimuth_deg)
    flat = np.sin(zenith)
    return -np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.cos(zenith)], axis=-1)


def angle_deg(a, b):
    return np.degrees(2 * np.arcsin(np.linalg.norm(np.subtract(a, b), axis=-1) / 2))


def apart_deg(tag, zenith_deg, azimuth_deg):
    ours = propagation(tag["zenith_deg"], tag["azimuth_deg"])
    return angle_deg(ours, propagation(zenith_deg, azimuth_deg))


def plane_times(position_m, zenith_deg, azimuth_deg, index=INDEX):
    return position_m @ propagation(zenith_deg, azimuth_deg) * index / C


def sphere_times(position_m, source_m):
    time_ns = np.linalg.norm(position_m - source_m, axis=1) * INDEX / C
    return time_ns - time_ns.min()


def array(rng, count, kind="relief", size_m=3000.0):
    position_m = rng.uniform(-size_m, size_m, (count, 3))
    thickness = {"flat": 0, "nearly flat": 1e-7, "relief": 0.02, "sloped": 0.003, "solid": 1}
    position_m[:, 2] *= thickness[kind]
    if kind == "sloped":
        position_m[:, 2] += 0.15 * position_m[:, 0]
    return position_m


def residuals(position_m, time_ns, sigma_ns, k, index=INDEX):
    weight = np.broadcast_to(sigma_ns, len(time_ns)) ** -2.0
    miss = time_ns - (position_m - position_m[0]) @ k * index / C
    return (miss - np.average(miss, weights=weight)) * np.sqrt(weight)


def chi2(*arguments):
    return np.sum(residuals(*arguments) ** 2)


def minimise(misses):
    """The lowest χ² over the whole sphere, from many starts, and its direction."""
    starts = [(z, a) for z in (30, 80, 100, 150) for a in (10, 130, 250)]
    fits = [
        least_squares(lambda x: misses(propagation(*x)), s, method="lm", xtol=1e-14, ftol=1e-14)
        for s in starts
    ]
    best = min(fits, key=lambda fit: fit.cost)
    return 2 * best.cost, propagation(*best.x)


def covariance(position_m, covariance_ns2, zenith_deg, azimuth_deg):
    """Of the two angles in deg², from the Fisher matrix of them and t₀, by finite differences."""
    columns = [np.ones(len(position_m))]
    for step in np.eye(2) * 1e-4:
        ahead, behind = (np.array([zenith_deg, azimuth_deg]) + s for s in (step, -step))
        columns.append((plane_times(position_m, *ahead) - plane_times(position_m, *behind)) / 2e-4)
    jacobian = np.column_stack(columns)
    return np.linalg.inv(jacobian.T @ np.linalg.solve(covariance_ns2, jacobian))[1:, 1:]


def mean_index(low_m, high_m):
    rise = 0.1218e-3 * (high_m - low_m) + 1e-9
    return 1 + 325e-6 * np.exp(-0.1218e-3 * low_m) * (1 - np.exp(-rise)) / rise
