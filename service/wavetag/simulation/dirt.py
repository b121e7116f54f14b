"""What a real DAQ's event holds beside its wave: random hits, and second pulses."""

from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers

# A DAQ's window reaches about this far beyond a wave's first and last hits.
MARGIN_NS = 10_000.0
# In a real run of GP80, a second pulse is this far from the first, and four in five are early.
_SECOND_PULSE_NS, _EARLY_SHARE = (800.0, 2000.0), 0.8
# This share of the units report both pulses. The others report only the wrong one.
_BOTH_SHARE = 0.5


class DirtyHits(NamedTuple):
    rows: Integers  # of their antennas
    time_ns: Floats
    like: Integers  # for each, the wave's hit that it is, or whose amplitude it may have


class Dirt(NamedTuple):
    random_hz: float = 0.0  # at which each antenna fires by itself
    second_share: float = 0.0  # of a wave's hits that have a second pulse

    def added_to(
        self, rng: np.random.Generator, antennas: int, rows: Integers, time_ns: Floats
    ) -> DirtyHits:
        """A wave's hits are on these `rows` of an array. The result comes in a random order."""
        own = np.arange(len(rows))
        twice = own[rng.random(len(own)) < self.second_share]
        sign = np.where(rng.random(len(twice)) < _EARLY_SHARE, -1.0, 1.0)
        second_ns = time_ns[twice] + sign * rng.uniform(*_SECOND_PULSE_NS, len(twice))
        if len(twice):
            own = np.delete(own, twice[rng.random(len(twice)) >= _BOTH_SHARE])

        start_ns, stop_ns = np.nanmin(time_ns) - MARGIN_NS, np.nanmax(time_ns) + MARGIN_NS
        count = rng.poisson(antennas * self.random_hz * 1e-9 * (stop_ns - start_ns))
        hits = DirtyHits(
            np.concatenate([rows[own], rows[twice], rng.integers(antennas, size=count)]),
            np.concatenate([time_ns[own], second_ns, rng.uniform(start_ns, stop_ns, count)]),
            np.concatenate([own, twice, rng.integers(len(rows), size=count)]),
        )
        order = rng.permutation(len(hits.rows))
        return DirtyHits(hits.rows[order], hits.time_ns[order], hits.like[order])


CLEAN = Dirt()
