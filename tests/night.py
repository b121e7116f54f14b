"""Streams with faults, on an array unlike GRAND's. They share no code with our simulator."""

import numpy as np
import pandas as pd

from reference import EPOCH_NS, plane_times, sphere_times
from wavetag.site.layout import Layout

_rng = np.random.default_rng(64)
_GRID_M = 600.0 * np.mgrid[:8, :8].reshape(2, -1).T + _rng.normal(0, 80, (64, 2))
LAYOUT = Layout.of(100 + np.arange(64), np.c_[_GRID_M, _rng.normal(1200, 15, 64)].round(1))
_TRANSMITTERS_M = np.array([[60e3, 9e3, 2500.0], [-20e3, -45e3, 2000.0]])


def events(rng, times_s, shower_share=1.0, random_hz=0.0, size=(6, 16)):
    """A table of showers, and of the pulses of two transmitters, each on a patch of antennas."""
    parts = []
    for number, time_s in enumerate(times_s):
        centre_m = rng.uniform(-200, 4400, 2)
        rows = np.argsort(np.hypot(*(_GRID_M - centre_m).T) * rng.lognormal(0, 0.2, 64))
        rows = rows[: rng.integers(*size)]
        position_m = LAYOUT.position_m[rows]
        if rng.random() < shower_share:
            time_ns = plane_times(position_m, rng.uniform(55, 80), rng.uniform(0, 360))
        else:
            time_ns = sphere_times(position_m, _TRANSMITTERS_M[rng.integers(2)])
        time_ns = time_ns - time_ns.min() + rng.normal(0, 7, len(rows))
        strays = rng.poisson(64 * random_hz * 30e-6)
        rows = np.r_[rows, rng.integers(64, size=strays)]
        time_ns = np.r_[time_ns, rng.uniform(-10e3, 20e3, strays)]
        whole_ns = EPOCH_NS + round(time_s * 1e9) + time_ns.round().astype(int)
        parts.append(np.c_[np.full(len(rows), number), LAYOUT.ids[rows], whole_ns])
    return pd.DataFrame(np.concatenate(parts), columns=["event", "antenna", "time_ns"])


def poisson_s(rng, rate_hz, length_s):
    return np.sort(rng.uniform(0, length_s, rng.poisson(rate_hz * length_s)))


def during(table, start_s, stop_s):
    return (table.time_ns - EPOCH_NS).between(start_s * 1e9, stop_s * 1e9)


def jittered(rng, table, start_s, stop_s, sigma_ns=300):
    noise_ns = rng.normal(0, sigma_ns, len(table)).astype(int)
    return table.assign(time_ns=table.time_ns + during(table, start_s, stop_s) * noise_ns)


def slipped(table, antenna, start_s, stop_s, late_ns):
    is_late = during(table, start_s, stop_s) & (table.antenna == antenna)
    return table.assign(time_ns=table.time_ns + is_late * late_ns)


def without(table, antennas, start_s, stop_s):
    return table[~(during(table, start_s, stop_s) & table.antenna.isin(antennas))]


def merged(*tables):
    """With their events numbered in order of time."""
    table = pd.concat(part.assign(event=part.event + i * 10**7) for i, part in enumerate(tables))
    first_ns = table.groupby("event").time_ns.transform("min")
    return table.assign(event=first_ns.rank(method="dense").astype(int))


def swapped(rng, table, count):
    """Also returns the ids of those boards."""
    ids = rng.choice(LAYOUT.ids, count, replace=False)
    moved = table.antenna.replace(dict(zip(ids, np.roll(ids, 1), strict=True)))
    return table.assign(antenna=moved), sorted(ids.tolist())


def packets(table):
    starts = np.flatnonzero(np.diff(table.event, prepend=-1))[1:]
    return [
        {"event": int(rows[0, 0]), "antenna": rows[:, 1].tolist(), "time_ns": rows[:, 2].tolist()}
        for rows in np.split(table.to_numpy(), starts)
    ]


def layout_file(folder):
    LAYOUT.to_pandas().to_csv(path := folder / "layout.csv", index=False)
    return path
