"""The running service, from outside."""

import contextlib
import math
import multiprocessing
import os
import socket
import statistics
import tempfile
import time

from benchmarks.measure import Figure, last_core, resident_mb
from wavetag.analysis.plots.figures import new_figure
from wavetag.bench.harness import Harness, highest_rate_hz, own_service
from wavetag.bench.ledger import Side
from wavetag.bench.load import Schedule, Stream, Workload
from wavetag.bench.plot import draw_percentiles
from wavetag.bench.results import Samples, compare
from wavetag.site.layout import hexagonal_array
from wavetag.wire.endpoints import split_address

_RATE_HZ = 1000.0
_SIDES = Side.service, Side.relay, Side.compiled_relay


@contextlib.contextmanager
def _rig(stream, cpus, *arguments):
    workload = Workload(
        hexagonal_array(), stream, 20, "--hits" in arguments, 1, 25_000 * (stream == Stream.hard)
    )
    with own_service(arguments) as target, Harness(target, workload, cpus) as harness:
        yield harness, target


def round_trip(out):
    figure = new_figure(11, 4.4)
    panels = figure.subplots(1, 2, sharey=True)
    for name, stream, cpus, panel in (
        ("one core, showers", Stream.showers, last_core(), panels[0]),
        ("one core, background", Stream.background, last_core(), None),
        ("one core, hard sky", Stream.hard, last_core(), None),
        ("unpinned, showers", Stream.showers, (), panels[1]),
    ):
        with _rig(stream, cpus) as (harness, _):
            samples = [Samples() for _ in _SIDES]
            for turn in range(40):  # each has the machine to itself for half a second
                for side in _SIDES[:: -1 if turn % 2 else 1]:
                    harness.run_alone(Schedule(_RATE_HZ, 500), side, samples[side])
        result = compare(*samples)
        for percentile, limit in (("p50", 1.05 if stream == Stream.hard else 1.15), ("p99", 1.5)):
            ours, floor = (result[side]["latency_us"][percentile] for side in ("service", "relay"))
            detail = f"{ours:.0f} µs against {floor:.0f} µs; {result['service']['lost']} lost"
            what = f"round trip {percentile}, {name}"
            yield Figure(what, ours / floor, "×", at_most=limit if cpus else None, detail=detail)
        lowest = samples[Side.compiled_relay].summary()["latency_us"]["p50"]
        ratio, detail = (
            result["service"]["latency_us"]["p50"] / lowest,
            f"which takes {lowest:.0f} µs",
        )
        yield Figure("  p50 against the compiled relay", ratio, "×", detail=detail)
        ours, floor = (result[side]["round_trip_us"]["p50"] for side in ("service", "relay"))
        detail = f"{ours:.0f} µs against {floor:.0f} µs"
        yield Figure("  p50 from sending, against the relay", ours / floor, "×", detail=detail)
        if panel:
            draw_percentiles(panel, *samples[:2], f"1 kHz, 20 antennas, {name}")
    figure.savefig(out / "latency.png")


def transports(_out):
    samples = Samples(), Samples()
    with contextlib.ExitStack() as stack:
        harnesses = []
        for folder in (None, stack.enter_context(tempfile.TemporaryDirectory())):
            target = stack.enter_context(own_service((), folder))
            workload = Workload(hexagonal_array(), Stream.mixed, 20, False, 1)
            harnesses.append(stack.enter_context(Harness(target, workload, last_core())))
        for _ in range(20):
            for harness, own in zip(harnesses, samples, strict=True):
                harness.run_alone(Schedule(_RATE_HZ, 500), samples=own)
    tcp, ipc = (own.summary()["latency_us"]["p50"] for own in samples)
    detail = f"{ipc:.0f} µs against {tcp:.0f} µs"
    yield Figure("round trip p50, ipc:// against TCP", ipc / tcp, "×", detail=detail)


def throughput(_out):
    with _rig(Stream.showers, last_core()) as (harness, _):
        burst = harness.run_alone(Schedule(math.inf, 50_000)).summary()
        rate_hz = highest_rate_hz(harness.sweep(8000.0))
    faults = burst["lost"] + burst["reordered"] + burst["errors"]
    speed = burst["replies_per_s"] / _RATE_HZ
    yield Figure(
        "burst of 50,000, against 1 kHz", speed, "×", at_least=20, detail="one core for all"
    )
    yield Figure("burst of 50,000, lost or out of order", faults, "", at_most=0)
    yield Figure("highest rate without loss", rate_hz / 1000, " kHz", detail="one core for all")


def _scrape(address, active, scrapes):
    """The client yields to everything, as if on another host: its cost is not the service's."""
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    while active.wait():
        with socket.create_connection(split_address(address)) as connection:
            connection.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            while connection.recv(1 << 20):
                pass
        scrapes.value += 1
        time.sleep(0.1 - time.monotonic() % 0.1)


def scraping(_out):
    """The median over pairs of blocks: a whole run's p99 is that of its noisiest seconds."""
    spawn = multiprocessing.get_context("spawn")
    active, scrapes, p99 = spawn.Event(), spawn.Value("i", 0), {False: [], True: []}
    with _rig(Stream.showers, ()) as (harness, target):
        scraper = spawn.Process(target=_scrape, args=(target.metrics, active, scrapes), daemon=True)
        scraper.start()
        for turn in range(30):
            for scraped in (False, True)[:: -1 if turn % 2 else 1]:
                (active.set if scraped else active.clear)()
                samples = harness.run_alone(Schedule(_RATE_HZ, 1000))
                p99[scraped].append(samples.summary()["latency_us"]["p99"])
        scraper.kill()
    ratio = statistics.median(a / b for a, b in zip(p99[True], p99[False], strict=True))
    with_us, without_us = statistics.median(p99[True]), statistics.median(p99[False])
    detail = f"{with_us:.0f} µs against {without_us:.0f} µs; {scrapes.value} scrapes"
    yield Figure("p99 scraped at 10 Hz, two cores", ratio, "×", at_most=1.2, detail=detail)


def memory(_out):
    sizes, lost = [], 0
    with _rig(Stream.mixed, ()) as (harness, target):
        for _ in range(100):
            lost += harness.run_alone(Schedule(1e9 / 30_000, 50_000)).lost
            sizes.append(resident_mb(target.pid))
    detail = f"service and exporter; {lost} lost"
    yield Figure("memory over 5 million packets", max(sizes), " MB", at_most=350, detail=detail)
    # When the host pauses a core, packets queue, and hold up to 12 MB for a while. Only a leak
    # raises the least size.
    growth = min(sizes[-20:]) - min(sizes[20:40])
    yield Figure("its growth, second to fifth million", growth, " MB", at_most=5)
