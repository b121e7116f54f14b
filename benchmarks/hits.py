"""The event builder: real time at 300 antennas, and the cost of a hit in larger arrays."""

import itertools
import time

import zmq

from benchmarks.measure import Figure, one_core
from wavetag.bench.harness import own_service
from wavetag.metrics.reading import read_metrics
from wavetag.net.sender import open_sender, wait_for_subscribers
from wavetag.net.sockets import Sockets
from wavetag.simulation import feeds
from wavetag.simulation.events import EPOCH_NS, Simulator
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import POLL_NS, HitPipeline
from wavetag.wire.format import pack

_NOISE_HZ, _SHOWERS_HZ = 1000.0, 5.0


def _stream(layout, seconds):
    simulator = Simulator(layout, shower_share=1.0)
    events = list(
        itertools.takewhile(
            lambda e: e.t0_ns < EPOCH_NS + seconds * 1e9, simulator.events(_SHOWERS_HZ)
        )
    )
    timed = list(feeds.simulated(events, EPOCH_NS, layout.ids, _NOISE_HZ, 1))
    span_s = (timed[-1][1]["t0_ns"] - EPOCH_NS) / 1e9 + 0.05
    return [(at_ns, pack(packet)) for at_ns, packet in timed], span_s


def _in_process(layout, stream):
    pipeline, polled_ns = HitPipeline(Config(hits={"enabled": True}), layout), 0
    start = time.perf_counter()
    for at_ns, payload in stream:
        pipeline.process(payload, b"", at_ns)
        if at_ns - polled_ns >= POLL_NS:
            list(pipeline.poll(polled_ns := at_ns))
    list(pipeline.flush())
    record = pipeline.counters.record
    assert record["overflow_hits"] == record["late_hits"] == 0
    return (time.perf_counter() - start) / record["hits"]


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
        stream, span_s = _stream(layout, 10.0)
        cpu_s, lost = _through_sockets(layout, stream, out)
        detail = f"{cpu_s / span_s:.0%} of a core, through sockets"
        yield Figure(
            "hits: real time at 300 × 1 kHz", span_s / cpu_s, "×", at_least=3, detail=detail
        )
        yield Figure("hits: lost, late or overflowed", lost, "", at_most=0)
        base_s = _in_process(layout, stream)
        yield Figure(
            "hits: cost at 300 antennas", base_s * 1e9, " ns", detail="for each hit, in process"
        )
        for count, seconds in ((3000, 2.0), (10_000, 1.0)):
            layout = hexagonal_array(count)
            hit_s = _in_process(layout, _stream(layout, seconds)[0])
            detail = f"{hit_s * 1e9:.0f} ns for each hit"
            yield Figure(f"hits: cost at {count:,} against 300", hit_s / base_s, "×", detail=detail)
