"""A season from a generator that shares no code with `wavetag.simulate`. It has the energy
estimator's formula and table, an atmosphere of its own, and no response of the antennas."""

import numpy as np
import pandas as pd

from reference import EPOCH_NS, propagation, sphere_times
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag_kernels.pointing.ring import KNOTS

LAYOUT, THRESHOLD, FIELD_UT = hexagonal_array(64), 110, np.array([27.3, 0.0, -49.4])
SITE = {"magnetic_field_ut": FIELD_UT.tolist(), "latitude_deg": 41.0, "longitude_deg": 94.0}
SETTINGS = {"site": SITE, "energy": {"amplitude_unit": "uV/m"}}
ZENITH_DEG, HALF_M = (65, 80), 16e3
LIVE_S = (0, 1500), (2400, 3600)
DOWN, DOWN_S = list(range(1, 64, 3)), (600, 3000)
TRANSMITTER_M = np.array([9e3, 4e3, 1900])
_SCALE_M, _EARTH_M = 7600.0, 6371e3


def _maximum(zenith_deg, depth):
    """Its distance from the core, and its altitude."""
    along_m = np.linspace(0, 400e3, 400)
    height_m = 1230 + np.outer(np.cos(np.radians(zenith_deg)), along_m) + along_m**2 / _EARTH_M / 2
    density = 1030 / _SCALE_M * np.exp(-height_m / _SCALE_M)
    left = (density[:, ::-1].cumsum(axis=1)[:, ::-1] - density / 2) * along_m[1]
    pairs = zip(depth, left, height_m, strict=True)
    return np.array(
        [(np.interp(-x, -own, along_m), np.interp(-x, -own, h)) for x, own, h in pairs]
    ).T


def thrown(rng, count, energies_eev=(0.1, 10)):
    """On a square of level ground, evenly in the logarithm of the energy."""
    squares = rng.uniform(*np.sin(np.radians(ZENITH_DEG)) ** 2, count)
    showers = {"energy_eev": np.exp(rng.uniform(*np.log(energies_eev), count))}
    showers["zenith_deg"] = np.degrees(np.arcsin(np.sqrt(squares)))
    showers["azimuth_deg"] = rng.uniform(0, 360, count)
    showers["core_north_m"], showers["core_west_m"] = rng.uniform(-HALF_M, HALF_M, (2, count))
    return pd.DataFrame(showers | {"t0_ns": live_times_ns(rng, count)})


def thrown_over():
    """In km² sr yr."""
    aperture = np.pi * np.ptp(np.sin(np.radians(ZENITH_DEG)) ** 2) * (2e-3 * HALF_M) ** 2
    return aperture * np.diff(LIVE_S).sum() / (365.25 * 86400)


def live_times_ns(rng, count):
    seconds = rng.uniform(0, np.diff(LIVE_S).sum(), count)
    seconds += (seconds > LIVE_S[0][1]) * (LIVE_S[1][0] - LIVE_S[0][1])
    return EPOCH_NS + np.sort(1e9 * seconds).astype(int)


def hits_of(rng, showers):
    energy, zenith_deg, azimuth_deg, north_m, west_m, t0_ns = (
        showers[c].to_numpy() for c in showers
    )
    toward = -np.array([propagation(*own) for own in zip(zenith_deg, azimuth_deg, strict=True)])
    distance_m, height_m = _maximum(zenith_deg, rng.normal(700 + 55 * np.log10(energy), 55))
    source_m = np.c_[north_m, west_m, 0 * west_m + 1230] + distance_m[:, None] * toward
    cherenkov = np.sqrt(2 * 325e-6 * np.exp(-height_m / 8210))
    rays_m = source_m[:, None] - LAYOUT.position_m
    length_m = np.linalg.norm(rays_m, axis=2)
    omega = np.arccos(np.minimum(np.einsum("ijk,ik->ij", rays_m, toward) / length_m, 1))
    u, across = (
        np.log(np.degrees(cherenkov) / 0.6),
        np.linalg.norm(np.cross(toward, FIELD_UT), axis=1),
    )
    level = np.log(0.87 * energy) + 15.56 + 0.564 * np.log(across) - 0.57 * u - 1.54 * u * u
    ring = np.interp(
        omega / cherenkov[:, None], [*KNOTS, 3.5, 8, 50], [*Config().axis.profile, -5.4, -7.4, -20]
    )
    amplitude = np.exp(level[:, None] + rng.normal(ring, 0.12)) / length_m
    event, row = np.nonzero(amplitude > THRESHOLD)
    time_ns = rng.normal((length_m[event, row] - distance_m[event]) * 1.0002 / 0.299792458, 7)
    columns = event, row, t0_ns[event], time_ns, amplitude[event, row]
    return pd.DataFrame(
        dict(zip(("event", "antenna", "t0_ns", "time_ns", "amplitude"), columns, strict=True))
    )


def as_recorded(rng, hits, transmitter_hz=3.0):
    """With a transmitter, without the antennas that are down, and with five hits for an event."""
    t0_ns = live_times_ns(rng, count := int(transmitter_hz * np.diff(LIVE_S).sum()))
    event, row = np.nonzero(rng.random((count, len(LAYOUT))) < 0.3)
    time_ns = rng.normal(sphere_times(LAYOUT.position_m, TRANSMITTER_M)[row], 7)
    pulses = {"event": 10**7 + event, "antenna": row, "t0_ns": t0_ns[event], "time_ns": time_ns}
    hits = pd.concat(
        [hits, pd.DataFrame(pulses | {"amplitude": THRESHOLD + rng.exponential(50, len(row))})]
    )
    hits = hits[~(hits.antenna.isin(DOWN) & (1e-9 * (hits.t0_ns - EPOCH_NS)).between(*DOWN_S))]
    return hits[hits.groupby("event").antenna.transform("size") >= 5].sort_values(
        "t0_ns", kind="stable"
    )
