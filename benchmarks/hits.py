"""The event builder: real time at 300 antennas, and the cost of a hit in larger arrays."""

import contextlib
import itertools
import math
import pickle
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq

from benchmarks import released
from benchmarks.measure import Figure, one_core
from wavetag.bench.harness import own_service
from wavetag.metrics.reading import read_metrics
from wavetag.net.sender import open_sender, wait_for_subscribers
from wavetag.net.sockets import Sockets
from wavetag.simulation import feeds
from wavetag.simulation.events import EPOCH_NS, Simulator
from wavetag.site.layout import Layout, hexagonal_array
from wavetag.wire.format import pack, unpack

_NOISE_HZ, _SHOWERS_HZ = 1000.0, 5.0


def hit_stream(layout, seconds):
    simulator = Simulator(layout, shower_share=1.0)
    events = list(
        itertools.takewhile(
            lambda e: e.t0_ns < EPOCH_NS + seconds * 1e9, simulator.events(_SHOWERS_HZ)
        )
    )
    timed = list(feeds.simulated(events, EPOCH_NS, layout.ids, _NOISE_HZ, 1))
    span_s = (timed[-1][1]["t0_ns"] - EPOCH_NS) / 1e9 + 0.05
    return [(at_ns, pack(packet)) for at_ns, packet in timed], span_s


def grid(count):
    """Of 1 km, on gently rolling ground."""
    north, west = np.divmod(np.arange(count), math.isqrt(count - 1) + 1)
    up_m = 1200 + np.random.default_rng(1).normal(0, 10, count)
    return Layout.of(np.arange(count), np.column_stack([1e3 * north, 1e3 * west, up_m]))


def _floor_ns(stream):
    """For each hit, to decode the same packets with msgpack, and to sort the times with NumPy."""
    start_s, hits = time.perf_counter(), 0
    for _, batch in itertools.groupby(map(unpack, (p for _, p in stream)), lambda p: p["t0_ns"]):
        times_ns = np.fromiter(itertools.chain.from_iterable(p["time_ns"] for p in batch), np.int64)
        hits += len(times_ns.argsort())
    return (time.perf_counter() - start_s) / hits * 1e9


def _cpu_seconds(pid):
    return time.clock_gettime((~pid << 3) | 2)  # the process's CPU clock, as clock_getcpuclockid


def _through_sockets(layout, stream, out):
    path = out / "hit_layout.txt"
    path.write_text("".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(layout.position_m)))
    with own_service(["--hits", "--layout", path]) as target, Sockets() as sockets:
        path.unlink()
        sender = open_sender(sockets, target.packets, lossless=False)
        sockets.open(zmq.SUB, target.tags, {zmq.SUBSCRIBE: b""})
        wait_for_subscribers(sender, 1, 30)
        start_ns, cpu_s = time.monotonic_ns(), _cpu_seconds(target.pid)
        for at_ns, payload in stream:
            if (early_ns := start_ns + at_ns - time.monotonic_ns()) > 0:
                time.sleep(early_ns / 1e9)
            sender.send(payload)
        while (readings := read_metrics(target.metrics))["packets_total"][""] < len(stream):
            if time.monotonic_ns() > start_ns + stream[-1][0] + 30e9:
                break
        lost = len(stream) - readings["packets_total"][""]
        lost += readings["hits_late_total"][""] + readings["hits_overflow_total"][""]
        return _cpu_seconds(target.pid) - cpu_s, lost


def event_builder(out):
    with one_core():
        layout = hexagonal_array(300)
        stream, span_s = hit_stream(layout, 10.0)
        cpu_s, lost = _through_sockets(layout, stream, out)
        detail = f"{cpu_s / span_s:.0%} of a core, through sockets"
        yield Figure(
            "hits: real time at 300 × 1 kHz", span_s / cpu_s, "×", at_least=3, detail=detail
        )
        yield Figure("hits: lost, late or overflowed", lost, "", at_most=0)


def large_arrays(out):
    sides, job = ({}, released.unpack(out, released.LAST)), "benchmarks.jobs.hits"
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for count, seconds in ((300, 10.0), (10_000, 1.0)):
            stream = hit_stream(layout := grid(count), seconds)[0]
            Path(folder, str(count)).write_bytes(pickle.dumps((layout.position_m, stream)))
        runs = [(sides[0], 10_000), (sides[1], 10_000), (sides[0], 300)]
        rivals = [stack.enter_context(released.rival(e, job, f"{folder}/{n}")) for e, n in runs]
        with one_core():
            rivals.append(stack.enter_context(released.rival({}, job, f"{folder}/10000")))
        turns = np.array([[once() for once in rivals] for _ in range(8)][1:])
    (ours, theirs, small, single), sums = np.median(turns[..., 0], axis=0), turns[0, :, 1:]
    for what, base, limit in ((released.LAST, theirs, 0.7), ("300 antennas", small, 1.3)):
        detail = f"{ours:.0f} ns against {base:.0f} ns"
        yield Figure(f"a hit among 10,000, against {what}", ours / base, "×", None, limit, detail)
    yield Figure("  the same on one core", single, " ns")
    yield Figure("  the floor: msgpack and NumPy's sort", _floor_ns(stream), " ns")
    yield Figure(
        "  other showers than the release finds", int(sums[1, 0] != sums[0, 0]), "", None, 0
    )
    yield Figure("  other events on one core", int(sums[3, 1] != sums[0, 1]), "", None, 0)
