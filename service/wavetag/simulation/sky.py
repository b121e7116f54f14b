"""Background that is sparse or clustered, and so gets past the veto on repeats.

Few real rates are published, so these are guesses. Each source is an endless stream of pulses.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wavetag.simulation.physics import toward
from wavetag_kernels.aliases import Floats

CHANCE, LINE, RARE, TRAFFIC, FLIGHT, STORM = "chance", "line", "rare", "traffic", "flight", "storm"
_UP = np.array([0.0, 0.0, 1.0])
_MAINS_S = 0.01  # between two peaks of 50 Hz
_FLIGHT_S, _FLIGHT_GAP_S = 600.0, 120.0


class Pulse(NamedTuple):
    time_s: float
    kind: str
    place_m: Floats | None  # from the array's centre; None for random hits


def _times_s(rng: np.random.Generator, rate_hz: float, start_s: float = 0.0) -> Iterator[float]:
    return itertools.islice(
        itertools.accumulate(iter(lambda: rng.exponential(1.0 / rate_hz), None), initial=start_s),
        1,
        None,
    )


def _level(rng: np.random.Generator) -> Floats:
    return toward(90.0, rng.uniform(0, 360))


def _left_of(heading: Floats) -> Floats:
    return np.cross(_UP, heading)


def _power_line(rng: np.random.Generator) -> Iterator[Pulse]:
    """Eighty pylons along 25 km. Each sparks once a minute, near a peak of the mains."""
    outward = _level(rng)
    along_m = np.outer(np.linspace(-12.5e3, 12.5e3, 80), _left_of(outward))
    pylons_m = 25e3 * outward + along_m + np.outer(rng.uniform(400, 1000, 80), _UP)
    for time_s in _times_s(rng, 80 / 60):
        peak_s = _MAINS_S * (math.ceil(time_s / _MAINS_S) + rng.uniform(0, 0.1))
        yield Pulse(peak_s, LINE, rng.choice(pylons_m))


def _rare(rng: np.random.Generator) -> Iterator[Pulse]:
    """Forty places on hills at 15 to 60 km, each every 40 to 240 s."""
    places_m = [
        rng.uniform(15e3, 60e3) * toward(rng.uniform(86, 89.5), rng.uniform(0, 360))
        for _ in range(40)
    ]
    rates_hz = 1.0 / rng.uniform(40, 240, 40)
    for time_s in _times_s(rng, rates_hz.sum()):
        yield Pulse(time_s, RARE, places_m[rng.choice(40, p=rates_hz / rates_hz.sum())])


def _traffic(rng: np.random.Generator) -> Iterator[Pulse]:
    """Two lorries, to and fro on 40 km of a road that passes 12 km away."""
    outward, starts_m, speeds = _level(rng), rng.uniform(0, 80e3, 2), rng.uniform(15, 28, 2)
    for time_s in _times_s(rng, 0.5):
        lorry = rng.integers(2)
        along_m = abs((starts_m[lorry] + speeds[lorry] * time_s) % 80e3 - 40e3) - 20e3
        yield Pulse(time_s, TRAFFIC, 12e3 * outward + along_m * _left_of(outward) + 300.0 * _UP)


def _flight(rng: np.random.Generator, start_s: float) -> Iterator[Pulse]:
    """At 0.1 to 3 Hz, or in bursts. A third of them fly a wide curve."""
    heading, speed = _level(rng), rng.uniform(180, 260)
    middle_m = rng.uniform(-40e3, 40e3) * _left_of(heading) + rng.uniform(6e3, 11e3) * _UP
    radius_m = rng.choice([-1, 1]) * (rng.uniform(40e3, 150e3) if rng.random() < 1 / 3 else 1e9)
    rate_hz, burst = 0.1 * 30.0 ** rng.random(), 8 if rng.random() < 0.25 else 1
    for time_s in _times_s(rng, rate_hz / burst, start_s):
        if time_s > start_s + _FLIGHT_S:
            return
        for at_s in time_s + np.sort(rng.uniform(0, 0.2 * (burst - 1), burst)):
            turn = speed * (at_s - start_s - _FLIGHT_S / 2) / radius_m
            flown = math.sin(turn) * heading + (1.0 - math.cos(turn)) * _left_of(heading)
            yield Pulse(float(at_s), FLIGHT, middle_m + radius_m * flown)


def _flights(rng: np.random.Generator, first_s: float) -> Iterator[Pulse]:
    """One after another. Five such streams make one flight every two minutes."""
    for start_s in itertools.count(first_s, _FLIGHT_S):
        yield from _flight(rng, start_s)


def _storm(rng: np.random.Generator) -> Iterator[Pulse]:
    """Flashes of some twenty pulses in half a second, over kilometres, about 45 km away."""
    cell_m, time_s = 45e3 * _level(rng) + 6e3 * _UP, rng.uniform(0.5, 2.0)
    while True:
        flash_m = cell_m + rng.normal(0, [4e3, 4e3, 1e3])
        for at_s in time_s + np.sort(rng.uniform(0, 0.5, rng.poisson(20))):
            yield Pulse(float(at_s), STORM, flash_m + rng.normal(0, [1500, 1500, 1000]))
        time_s += 0.5 + rng.exponential(15.0)


def hard_sky(rng: np.random.Generator) -> Iterator[Pulse]:
    """All the kinds, at about 10 Hz together. Bursts that overlap may be a little out of order."""
    streams = [kind(rng.spawn(1)[0]) for kind in (_power_line, _rare, _traffic, _storm)]
    streams += [
        _flights(rng.spawn(1)[0], first_s)
        for first_s in np.arange(-_FLIGHT_S, 0, _FLIGHT_GAP_S) + 60
    ]
    streams.append(Pulse(time_s, CHANCE, None) for time_s in _times_s(rng.spawn(1)[0], 3.0))
    merged = heapq.merge(*streams, key=lambda pulse: pulse.time_s)
    return (pulse for pulse in merged if pulse.time_s > 0.0)
