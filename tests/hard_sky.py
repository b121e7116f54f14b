"""Skies of clustered and sparse background, which share nothing with wavetag's simulator.

A pulse is (time in s, kind, place). `observe` turns pulses and showers into a table of hits.
"""

import numpy as np
from scipy.interpolate import UnivariateSpline

import public_data
from reference import EPOCH_NS, C, mean_index, propagation

UP = np.array([0.0, 0.0, 1.0])


def level(angle):
    return np.array([np.cos(angle), np.sin(angle), 0.0])


def poisson(rng, rate_hz, start_s, end_s):
    return np.sort(rng.uniform(start_s, end_s, rng.poisson(rate_hz * (end_s - start_s))))


def _flight(rng, start_s):
    heading, speed = rng.uniform(0, 2 * np.pi), rng.uniform(170, 260)
    turn = rng.choice([0, 0, 1]) * rng.choice([-1, 1]) * rng.uniform(0.002, 0.015)
    ticks = np.arange(-300.0, 301.0)
    angle = heading + turn * np.clip(ticks, -60, 60)
    path = np.cumsum(speed * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]), axis=0)
    path += level(heading + np.pi / 2) * rng.uniform(-45e3, 45e3) - path[300]
    path[:, 2] = rng.uniform(5e3, 11e3) + rng.choice([0, 0, 0, 5, -5]) * ticks
    times = poisson(rng, np.exp(rng.uniform(np.log(0.1), np.log(3))), -300, 300)
    if rng.random() < 0.25:  # in bursts
        times = np.concatenate([poisson(rng, 4, t, t + 2) for t in poisson(rng, 0.04, -300, 298)])
    places = np.column_stack([np.interp(times, ticks, axis) for axis in path.T])
    return [(start_s + t, "flight", p) for t, p in zip(times, places, strict=True)]


def made_up_pulses(rng, seconds, steady_hz=10.0):
    """Places are from the array's centre."""

    def hill(low_m, high_m):
        distance_m = rng.uniform(low_m, high_m)
        return level(rng.uniform(0, 7)) * distance_m + UP * distance_m * rng.uniform(0.005, 0.07)

    def sparks(kind, place, rate_hz):
        return [(t, kind, place) for t in poisson(rng, rate_hz, 0, seconds)]

    pulses = sparks("chance", None, 3.0)
    for _ in range(3):
        pulses += sparks("steady", hill(3e3, 45e3), steady_hz)
    for _ in range(40):
        pulses += sparks("rare", hill(15e3, 60e3), 1 / rng.uniform(40, 240))
    middle, along = hill(22e3, 28e3), level(rng.uniform(0, 7))
    for step_m in np.linspace(-12.5e3, 12.5e3, 80):
        pulses += sparks("line", middle + step_m * along + UP * rng.uniform(20, 120), 1 / 60)
    road = rng.uniform(0, 7)
    for passes_s in poisson(rng, 1 / 900, -900, seconds + 900):
        velocity = level(road + np.pi / 2) * rng.choice([-1, 1]) * rng.uniform(15, 28)
        for t in poisson(rng, 0.25, passes_s - 900, passes_s + 900):
            pulses.append((t, "traffic", 12e3 * level(road) + 250 * UP + velocity * (t - passes_s)))
    for start_s in poisson(rng, 1 / 120, -300, seconds + 300):
        pulses += _flight(rng, start_s)
    cell, begins_s = 45e3 * level(rng.uniform(0, 7)), rng.uniform(0, seconds / 2)
    for flash_s in poisson(rng, 0.1, begins_s, begins_s + seconds / 2):
        heart = cell + rng.normal(0, [4e3, 4e3, 1e3]) + 6e3 * UP
        for t in poisson(rng, 40, flash_s, flash_s + 0.5):
            pulses.append((t, "storm", heart + rng.normal(0, [1500, 1500, 1000])))
    return [pulse for pulse in pulses if 0 <= pulse[0] < seconds]


def real_storm(rng, start_s, distance_m=None, share=1.0):
    """Turned at random, and with `distance_m`, moved so that its middle is that far away."""
    rows = np.loadtxt(public_data.data_file("sky-sources/lightning.csv"), delimiter=",", skiprows=1)
    ground = rows[:, 1] + 1j * rows[:, 2]
    if distance_m:
        ground += distance_m - np.median(ground.real) - 1j * np.median(ground.imag)
    ground *= np.exp(1j * rng.uniform(0, 7))
    places = np.column_stack([ground.real, ground.imag, rows[:, 3]])
    seen = rng.random(len(rows)) < share
    return [(start_s + t, "storm", p) for t, p in zip(rows[seen, 0], places[seen], strict=True)]


def real_flights(rng):
    """An hour of them, each pulsing at 0.1 to 1 Hz."""
    rows = np.loadtxt(public_data.data_file("sky-sources/flights.csv"), delimiter=",", skiprows=1)
    pulses = []
    for flight in np.unique(rows[:, 0]):
        if len(track := rows[rows[:, 0] == flight, 1:]) > 5:
            times = poisson(rng, 10 ** rng.uniform(-1, 0), track[0, 0], track[-1, 0])
            smooth = (UnivariateSpline(track[:, 0], x, s=len(x) * 150**2) for x in track.T[1:])
            places = np.column_stack([curve(times) for curve in smooth])
            pulses += [(t, "flight", p) for t, p in zip(times, places, strict=True)]
    return pulses


def travel_ns(position_m, source_m):
    distance_m = np.linalg.norm(position_m - source_m, axis=1)
    return distance_m * mean_index(position_m[:, 2], source_m[..., 2]) / C


def observe(rng, antennas_m, pulses, showers, gap_s=11.0, sigma_ns=6.0, beams=False):
    """Returns a table of hits, and each event's kind. `showers` are (positions, times), which keep
    their own noise. With `beams`, background lights a strip along its way, as a shower does."""
    centre_m, clocks_ns = antennas_m.mean(axis=0), rng.normal(0, sigma_ns, len(antennas_m))
    end_s, turn = max(pulse[0] for pulse in pulses), rng.permutation(len(showers))
    due_s = np.arange(gap_s / 2, end_s, gap_s)
    due_s += rng.uniform(-0.4, 0.4, len(due_s)) * gap_s
    pulses = [*pulses, *((t, "shower", turn[i % len(turn)]) for i, t in enumerate(due_s))]
    pulses.sort(key=lambda pulse: pulse[0])
    kinds = np.array([kind for _, kind, _ in pulses])
    places_m = np.array([UP if kind in ("shower", "chance") else at for _, kind, at in pulses])
    made_up = np.flatnonzero(kinds != "shower")
    is_chance = kinds[made_up] == "chance"
    sizes = rng.integers(5, np.where(is_chance, 7, min(41, len(antennas_m) // 2 + 1)))
    lit = _lit_antennas(rng, antennas_m, sizes, places_m[made_up], ~is_chance & beams, beams)
    event, position_m = np.repeat(made_up, sizes), antennas_m[lit]
    starts = np.cumsum(sizes) - sizes
    span_m = np.maximum.reduceat(position_m, starts) - np.minimum.reduceat(position_m, starts)
    time_ns = np.where(
        np.repeat(is_chance, sizes),
        rng.uniform(0, np.repeat(span_m.max(axis=1), sizes) / C),
        travel_ns(position_m, centre_m + places_m[event]),
    )
    core, (late, lateness, wrong, wrongness) = (
        rng.standard_t(4, len(lit)),
        rng.random((4, len(lit))),
    )
    errors_ns = sigma_ns * (core + (late < 0.04) * (2.5 + 7.5 * lateness)) + clocks_ns[lit]
    time_ns += errors_ns + (wrong < 0.01) * (4000 * wrongness - 2000)

    columns = event, position_m, time_ns
    if len(real := np.flatnonzero(kinds == "shower")):
        which, *hits = joined([showers[pulses[i][2]][:2] for i in real])
        columns = [np.concatenate(pair) for pair in zip(columns, (real[which], *hits), strict=True)]
    order = columns[0].argsort(kind="stable")
    return on_the_clock([pulse[0] for pulse in pulses], *(c[order] for c in columns)), kinds


def _lit_antennas(rng, antennas_m, sizes, sources_m, is_beam, lights_all):
    """For each pulse, so many of the antennas around a random one: all the nearest, or half of
    twice as many. A beam's are those nearest to its line."""
    apart_m, most = antennas_m - antennas_m[:, None], min(2 * sizes.max(), len(antennas_m))
    squares, middles = np.sum(apart_m**2, axis=2), rng.integers(len(antennas_m), size=len(sizes))
    nearest = squares.argsort(axis=1)[:, :most][middles]
    for middle in np.unique(middles[is_beam]):
        own = is_beam & (middles == middle)
        along = (sources_m[own] @ apart_m[middle].T) ** 2
        along /= np.sum(sources_m[own] ** 2, axis=1, keepdims=True)
        nearest[own] = (squares[middle] - along).argsort(axis=1)[:, :most]
    in_pool = np.arange(most) < (1 if lights_all else 2) * sizes[:, None]
    drawn = np.where(in_pool, rng.random(in_pool.shape), 2.0).argsort(axis=1)
    return np.take_along_axis(nearest, drawn, axis=1)[np.arange(most) < sizes[:, None]]


def joined(pieces):
    """From each event's positions and times: the event, the position and the time of each hit."""
    position_m, time_ns = map(np.concatenate, zip(*pieces, strict=True))
    return np.repeat(np.arange(len(pieces)), [len(t) for _, t in pieces]), position_m, time_ns


def on_the_clock(times_s, event, position_m, time_ns):
    """A table in which each event's first hit is at its time."""
    first_ns = np.minimum.reduceat(time_ns, event.searchsorted(np.arange(len(times_s))))
    start_ns = EPOCH_NS + (np.array(times_s) * 1e9).astype(int)
    time_ns = start_ns[event] + np.rint(time_ns - first_ns[event]).astype(int)
    return {"event": event, "time_ns": time_ns, "position_m": position_m}


def public_array(folder):
    """Its antennas, and its showers."""
    showers = public_data.grand_events(folder)
    hits_m = np.concatenate([position_m for position_m, _, _ in showers])
    return hits_m[np.unique(hits_m[:, :2].round(-1), axis=0, return_index=True)[1]], showers


def small_array(rng, count, across_m, altitude_m):
    """A sunflower, a little out of true, on uneven ground."""
    turns = np.arange(count) + 0.5
    ground = across_m / 2 * np.sqrt(turns / count) * np.exp(2.4j * turns)
    return np.column_stack([ground.real, ground.imag, np.full(count, altitude_m)]) + rng.normal(
        0, [8, 8, 1.5], (count, 3)
    )


def steep_shower(rng, antennas_m, sigma_ns, depth=(680, 70)):
    """To 50°, as a sphere about its maximum, in an isothermal atmosphere. It lights every antenna.

    Returns the positions, the times, and the true zenith and azimuth.
    """
    height_m, centre_m = 0.0, antennas_m.mean(axis=0)
    while height_m < 150:  # a maximum in the ground makes no sphere
        rise = np.sqrt(rng.uniform(np.cos(np.radians(50)) ** 2, 1))
        height_m = 8000 * np.log(1030 / (rng.normal(*depth) * rise)) - centre_m[2]
    truth_deg = np.degrees(np.arccos(rise)), rng.uniform(0, 360)
    radius_m = 0.35 * np.ptp(antennas_m[:, 0]) * np.sqrt(rng.random())
    core_m = centre_m + radius_m * level(rng.uniform(0, 7))
    time_ns = travel_ns(antennas_m, core_m - propagation(*truth_deg) * height_m / rise)
    return antennas_m, rng.normal(time_ns - time_ns.min(), sigma_ns), truth_deg
