"""The event builder on a large array, where threads share slices of time."""

import itertools
import os

import msgpack
import numpy as np
import pytest

from reference import EPOCH_NS, plane_times
from rig import timeless
from wavetag.simulation.hits import hit_packets
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import HitPipeline
from wavetag_kernels.coincidence.neighbours import PATCH, new_ground

SIDE, SHOWERS, SPACING_NS = 40, 1500, 200_000
GRID_M = np.array([(1e3 * x, 1e3 * y, 1200.0 + x % 3) for x in range(SIDE) for y in range(SIDE)])


def built(showers, batch_ns):
    """Among 1 kHz of noise on each antenna, which is the same for any `batch_ns`."""
    rng, count = np.random.default_rng(24), SIDE**2 * SHOWERS * SPACING_NS // 10**6
    noise = rng.integers(0, SIDE**2, count), EPOCH_NS + rng.integers(0, SHOWERS * SPACING_NS, count)
    hits = [tuple(map(np.concatenate, zip(noise, *showers, strict=True)))]
    layout, tags = Layout.of(np.arange(SIDE**2), GRID_M), []
    pipeline = HitPipeline(Config.model_validate({"hits": {"enabled": True}}), layout)
    packets = hit_packets(hits, layout.ids, EPOCH_NS, 0.0, batch_ns=batch_ns)
    for _, batch in itertools.groupby(packets, lambda timed: timed[1]["t0_ns"]):
        for _, packet in batch:
            pipeline.process(msgpack.packb(packet), b"", 1)
        tags += [timeless(msgpack.unpackb(tag)) for _, tag in pipeline.poll(1)]
    return tags + [timeless(msgpack.unpackb(tag)) for _, tag in pipeline.flush()]


def test_the_events_depend_on_neither_the_slices_nor_the_threads(rng, monkeypatch):
    showers = []  # so many that some lie across the end of a slice
    for index in range(SHOWERS):
        rows = np.flatnonzero(np.linalg.norm(GRID_M - GRID_M[rng.integers(SIDE**2)], axis=1) < 2500)
        time_ns = plane_times(GRID_M[rows], 75, rng.uniform(0, 360))
        showers.append(
            (rows, EPOCH_NS + index * SPACING_NS + (time_ns - time_ns.min()).astype(int))
        )
    results = []
    for cores, batch_ns in ((1, 10**7), (1, 10**9), (5, 10**9)):  # the first needs no slices
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: set(range(cores)))
        results.append(built(showers, batch_ns))
    assert results[0] == results[1] == results[2]
    events = [set(tag["time_ns"]) for tag in results[0] if len(tag["time_ns"]) >= 8]
    by_hit = {time_ns: event for event in events for time_ns in event}
    whole = [set(t.tolist()) <= by_hit.get(t[0], set()) for _, t in showers]
    assert np.mean(whole) > 0.99


@pytest.mark.parametrize("link_m", [700.0, np.inf])
@pytest.mark.parametrize("count", [1, 2, 64, 65, 90, 300])
def test_the_masks_hold_exactly_the_neighbours(rng, count, link_m):
    position_m = rng.uniform(0, [9000, 3000, 100], (count, 3))
    ground = new_ground(position_m, 3.0, 150.0, link_m, 2000.0)
    apart_m = np.linalg.norm(position_m[:, None] - position_m, axis=2)
    is_among_nearest = apart_m.argsort(axis=1).argsort(axis=1) <= 96
    near = (apart_m <= link_m) & (is_among_nearest | is_among_nearest.T)
    for reach, wanted in ((ground.near, near), (ground.far, apart_m <= 2000)):
        found = np.eye(count, dtype=bool)
        rows, columns, bits = np.nonzero(reach.masks[..., None] >> np.arange(PATCH) & 1)
        found[rows, ground.bits.argsort()[PATCH * reach.patches[rows, columns] + bits]] = True
        assert (found == wanted).all()
        assert reach.window_ns == pytest.approx(3.0 * apart_m[wanted].max() + 150.0)
