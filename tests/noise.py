"""Hit packets of 225 antennas on a grid of 1 km, with showers of 20 hits among their noise."""

import time

import msgpack
import numpy as np

from reference import EPOCH_NS, apart_deg, propagation, sphere_times
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import POLL_NS, HitPipeline

BATCH_NS = 50_000_000
_GRID = np.column_stack([1e3 * np.mgrid[:15, :15].reshape(2, -1).T, np.full(225, 1200.0)])
LAYOUT = Layout.of(
    np.arange(225), _GRID + np.random.default_rng(0).normal(0, [30, 30, 10], (225, 3))
)
KINDS = {
    "usual": {},
    "5 kHz": {"rate_hz": 5000},
    "stuck": {"stuck_hits": 1000},
    "echoes": {"echoes": 4},
    "twenty at 30 kHz": {"ringing": 20},
    "0.1 s at 50 kHz": {"burst_hz": 50_000},
}


class Stream:
    """The first `ringing` antennas fire at 30 kHz. A burst, or stuck clocks, come in the middle."""

    def __init__(self, seed, seconds, rate_hz=1000, stuck_hits=0, echoes=0, ringing=0, burst_hz=0):
        rng, span_ns, places_m = np.random.default_rng(seed), int(1e9 * seconds), LAYOUT.position_m
        rates_hz = np.where(LAYOUT.ids < ringing, 30_000, rate_hz)
        times = [[rng.uniform(0, span_ns, rng.poisson(hz * seconds))] for hz in rates_hz]
        for own in times:
            own.append(span_ns / 2 + rng.uniform(0, 1e8, rng.poisson(0.1 * burst_hz)))
            own.append(np.full(stuck_hits, span_ns / 2 + 1e6))
        if echoes:  # of a transmitter at 1 kHz, which lights a fifth of the array
            pulses_ns = np.arange(0, span_ns, 1e6)[:, None] + 1500 * np.arange(echoes + 1)
            for row, time_ns in enumerate(sphere_times(places_m[:45], [-9e3, 5e3, 1300])):
                times[row].append(rng.normal(pulses_ns.ravel() + time_ns % 1e6, 5))
        self.showers = []
        for start_ns in np.arange(0.07e9, span_ns - 0.05e9, 0.1e9):
            truth = rng.uniform(70, 82), rng.uniform(0, 360)
            k, core_m = propagation(*truth), np.append(rng.uniform(5e3, 11e3, 2), 1200)
            rows = np.linalg.norm(np.cross(places_m - core_m, k), axis=1).argsort()[:20]
            time_ns = sphere_times(places_m[rows], core_m - 9e3 * k / -k[2])
            for row, own_ns in zip(rows, rng.normal(time_ns - time_ns.min(), 5), strict=True):
                times[row].append([start_ns + own_ns])
            self.showers.append((EPOCH_NS + int(start_ns), truth))
        self.batches, self.packets = span_ns // BATCH_NS, []
        for row, own in enumerate(times):
            own_ns = np.sort(np.concatenate(own).astype(int))
            bounds = own_ns.searchsorted(BATCH_NS * np.arange(self.batches + 1))
            for batch in range(self.batches):
                time_ns = (own_ns[bounds[batch] : bounds[batch + 1]] - batch * BATCH_NS).tolist()
                packet = {"antenna": row, "t0_ns": EPOCH_NS + batch * BATCH_NS, "time_ns": time_ns}
                self.packets.append(((batch + 1) * BATCH_NS + row * 10**5, msgpack.packb(packet)))
        self.packets.sort()

    def share_found(self, tags):
        """Accepted, and within a degree."""
        accepted = [tag for tag in map(msgpack.unpackb, tags) if tag["accept"]]
        return np.mean(
            [
                any(
                    abs(t["first_hit_ns"] - at) < 1e5 and apart_deg(t, *truth) < 1 for t in accepted
                )
                for at, truth in self.showers
            ]
        )


def new_builder(**settings):
    return HitPipeline(Config(hits={"enabled": True, **settings}), LAYOUT)


def built(builder, stream, polls_s):
    """The tags. The time of each poll is added to `polls_s`."""
    tags, polled_ns = [], 0
    for at_ns, payload in stream.packets:
        builder.process(payload, b"", at_ns)
        if at_ns - polled_ns >= POLL_NS:
            polled_ns, start_s = at_ns, time.perf_counter()
            tags += [bytes(tag) for _, tag in builder.poll(at_ns)]
            polls_s.append(time.perf_counter() - start_s)
    return tags + [bytes(tag) for _, tag in builder.flush()]
