"""Dirty events, made from clean showers without wavetag's simulator.

A hit list is (antenna, time in ns). An array is its positions, whose rows are the antennas' ids.
"""

import warnings

import numpy as np

import hard_sky
import wavetag
from reference import C, propagation

MARGIN_NS = 10_000  # the DAQ's window reaches this far beyond the shower


def public(folder):
    """A public array, and the hit lists of its showers."""
    antennas_m, showers = hard_sky.public_array(folder)
    nearest = [np.linalg.norm(p[:, None] - antennas_m, axis=2).argmin(1) for p, _, _ in showers]
    return antennas_m, [(a, t - t.min()) for a, (_, t, _) in zip(nearest, showers, strict=True)]


def joined(*lists):
    return tuple(np.concatenate(column) for column in zip(*lists, strict=True))


def window_ns(time_ns):
    return time_ns.min() - MARGIN_NS, time_ns.max() + MARGIN_NS


def with_random_hits(rng, antennas_m, hits, rate_hz):
    """Every antenna fires by itself, those of the shower too."""
    start_ns, stop_ns = window_ns(hits[1])
    count = rng.poisson(len(antennas_m) * rate_hz * (stop_ns - start_ns) * 1e-9)
    return joined(
        hits, (rng.integers(len(antennas_m), size=count), rng.uniform(start_ns, stop_ns, count))
    )


def second_pulse_ns(rng, count):
    """As in a real run: 0.8 to 2 µs off, and four in five early."""
    return rng.uniform(800, 2000, count) * rng.choice([-1, 1], count, p=[0.8, 0.2])


def with_moved_hits(rng, hits, shifts_ns):
    """Also returns the hits that are still true."""
    antenna, time_ns = hits[0], hits[1].copy()
    moved = rng.choice(len(antenna), len(shifts_ns), replace=False)
    time_ns[moved] += shifts_ns
    return (antenna, time_ns), (np.delete(antenna, moved), np.delete(time_ns, moved))


def with_both_pulses(rng, hits, count):
    twice = rng.choice(len(hits[0]), count, replace=False)
    return joined(hits, (hits[0][twice], hits[1][twice] + second_pulse_ns(rng, count)))


def pulse_from(rng, antennas_m, source_m, lit, start_ns=0.0, sigma_ns=6.0):
    time_ns = np.linalg.norm(antennas_m[lit] - source_m, axis=1) * 1.0003 / C
    return lit, rng.normal(time_ns - time_ns.min() + start_ns, sigma_ns)


def patch(antennas_m, middle_m, count):
    return np.linalg.norm(antennas_m - middle_m, axis=1).argsort()[:count]


def with_a_transmitter(rng, antennas_m, hits):
    """It lights five to eight antennas of one patch, from the ground 2 to 6 km away."""
    middle_m = antennas_m[rng.integers(len(antennas_m))]
    source_m = middle_m + hard_sky.level(rng.uniform(0, 7)) * rng.uniform(2e3, 6e3)
    lit = patch(antennas_m, middle_m, rng.integers(5, 9))
    return joined(
        hits, pulse_from(rng, antennas_m, source_m, lit, rng.uniform(*window_ns(hits[1])))
    )


def only_random_hits(rng, antennas_m):
    count = rng.integers(5, 13)
    return rng.choice(len(antennas_m), count, replace=False), rng.uniform(0, 20_000, count)


def spark(rng, antennas_m):
    """On the ground among the antennas. It lights 5 to 40 of the nearest."""
    source_m = antennas_m[rng.integers(len(antennas_m))] + rng.normal(0, [400, 400, 0])
    source_m[2] = antennas_m[patch(antennas_m, source_m, 1)[0], 2] + rng.uniform(0, 30)
    return pulse_from(rng, antennas_m, source_m, patch(antennas_m, source_m, rng.integers(5, 41)))


def table(antennas_m, events, rng=None):
    """With `rng`, each event's hits come in any order."""
    event = np.repeat(np.arange(len(events)), [len(antenna) for antenna, _ in events])
    antenna, time_ns = joined(*events)
    order = np.lexsort([rng.random(len(event)), event]) if rng else slice(None)
    columns = {"event": event, "antenna": antenna, "time_ns": time_ns}
    return {key: column[order] for key, column in columns.items()} | {
        "position_m": antennas_m[antenna[order]]
    }


def tags_of(antennas_m, events, rng=None, **config):
    """The events have no place on a clock, so the veto leaves them alone."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* events name an antenna twice")
        return wavetag.select(table(antennas_m, events, rng), config=config)


def bare_fits(antennas_m, events):
    """The direction of each event's plane, by the paper's fit to all its hits."""
    fits = [wavetag.reconstruct(antennas_m[antenna], time_ns) for antenna, time_ns in events]
    return np.array([(fit.zenith_deg, fit.azimuth_deg) for fit in fits])


def angles_deg(tags, true_deg):
    ours = np.array([propagation(*d) for d in zip(tags.zenith_deg, tags.azimuth_deg, strict=True)])
    cosines = np.sum(ours * [propagation(*d) for d in true_deg], axis=1)
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))


def sky_with_random_hits(rng, antennas_m, hits, rate_hz):
    """A table of `hard_sky.observe`, with random hits at the array's places in every event."""
    starts = np.flatnonzero(np.diff(hits["event"], prepend=-1))
    first_ns = np.minimum.reduceat(hits["time_ns"], starts) - MARGIN_NS
    length_ns = np.maximum.reduceat(hits["time_ns"], starts) + MARGIN_NS - first_ns
    event = np.repeat(
        np.arange(len(starts)), rng.poisson(len(antennas_m) * rate_hz * 1e-9 * length_ns)
    )
    added = {
        "event": event,
        "time_ns": first_ns[event] + rng.integers(length_ns[event]),
        "position_m": antennas_m[rng.integers(len(antennas_m), size=len(event))],
    }
    both = {key: np.concatenate([hits[key], added[key]]) for key in added}
    order = np.lexsort([rng.random(len(both["event"])), both["event"]])
    return {key: column[order] for key, column in both.items()}
