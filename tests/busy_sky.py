"""A busy sky around real showers, which shares nothing with wavetag's simulator."""

import numpy as np

from hard_sky import joined, on_the_clock, travel_ns


def busy_sky(
    antennas_m,
    showers,
    seed,
    rate_hz=80,
    seconds=600,
    offsets_ns=0.0,
    noise_ns=7.0,
    shower_gap_s=4.0,
):
    """Returns a table of hits, and each event's kind. `showers` are (positions, times)."""
    rng, centre_m = np.random.default_rng(seed), antennas_m.mean(axis=0)
    clocks_ns = rng.normal(0, offsets_ns, len(antennas_m))
    neighbours = np.linalg.norm(antennas_m[:, None] - antennas_m, axis=2).argsort(axis=1)

    def around(distance_m, height_m):
        angle = rng.uniform(0, 2 * np.pi)
        return centre_m + np.array(
            [distance_m * np.cos(angle), distance_m * np.sin(angle), height_m]
        )

    grounds = [around(d, rng.uniform(0, 0.05) * d + 20) for d in (2e3, 12e3, 25e3, 45e3)]
    slows = [around(d := rng.uniform(15e3, 45e3), rng.uniform(0.03, 0.15) * d) for _ in range(2)]
    flights = [
        (
            around(rng.uniform(0, 30e3), rng.uniform(4e3, 11e3)),
            around(rng.uniform(150, 260), 0) - centre_m,
        )
        for _ in range(3)
    ]
    pulses = []
    for time_s in rng.uniform(0, seconds, int(rate_hz * seconds)):
        if (which := rng.integers(7)) < 4:
            pulses.append((time_s, "ground", grounds[which]))
        else:
            middle_m, velocity = flights[which - 4]
            pulses.append((time_s, "aircraft", middle_m + velocity * (time_s - seconds / 2)))
    for source_m in slows:
        pulses += [
            (t, "slow", source_m) for t in np.arange(rng.uniform(0, 5), seconds, rng.uniform(5, 10))
        ]
    times_s = np.arange(1.3, seconds, shower_gap_s)
    pulses += [
        (t, "shower", i) for t, i in zip(times_s, rng.permutation(len(showers)), strict=False)
    ]
    pulses.sort(key=lambda pulse: pulse[0])
    pieces, wrongs = [], []
    for _, kind, source in pulses:  # only the draws, since sums are quicker over the whole sky
        if kind == "shower":
            pieces.append(showers[source][:2])
        else:
            size = rng.integers(5, 41)
            pool = neighbours[rng.integers(len(antennas_m)), : size * (1, 2, 6)[rng.integers(3)]]
            lit = rng.choice(pool, size, replace=False)
            pieces.append((antennas_m[lit], rng.normal(0, noise_ns, size) + clocks_ns[lit]))
        wrongs.append(rng.random((2, len(pieces[-1][1]))))

    kinds = np.array([kind for _, kind, _ in pulses])
    event, position_m, time_ns = joined(pieces)
    places_m = np.array([centre_m if kind == "shower" else at for _, kind, at in pulses])
    wave, (wrong, wrongness) = (kinds != "shower")[event], np.hstack(wrongs)
    time_ns[wave] += travel_ns(position_m[wave], places_m[event[wave]])
    time_ns += (wrong < 0.01) * (4000 * wrongness - 2000)
    return on_the_clock([pulse[0] for pulse in pulses], event, position_m, time_ns), kinds
