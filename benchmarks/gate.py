"""The gate: its processor time beside a bare relay's, its memory, and its soak."""

import contextlib
import multiprocessing
import statistics
import sys
import time
from pathlib import Path

import msgpack
import zmq

from benchmarks.measure import Figure, resident_mb
from benchmarks.released import cpu_s
from wavetag.net.http import free_addresses, wait_until_ready
from wavetag.net.sockets import Link, Sockets
from wavetag.processes import child
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array

_RATE_HZ, _DATA = 1000, bytes(160_000)
_ROUNDS, _EVENTS_PER_ROUND = 8, 2000
_BUFFER_MB = 256  # the default
_SOAK_ROUNDS = 40  # of six kinds of harm each, which take about ten minutes


def _relay(data, output):
    context = zmq.Context()
    inlet, outlet = context.socket(zmq.PULL), context.socket(zmq.PUSH)
    inlet.connect(data)
    outlet.bind(output)
    while True:
        outlet.send_multipart(inlet.recv_multipart())


def _ends(sockets, data, output):
    """A DAQ's socket for its data, and a store's."""
    daq = sockets.open(zmq.PUSH, Link(data, True), {zmq.SNDTIMEO: 2000, zmq.SNDHWM: 100})
    return daq, sockets.open(zmq.PULL, Link(output), {})


def _cpu_us(pid, packets, publisher, daq, store):
    """For each event. The service has its packets in the relay's turn too."""
    before_s, start_s = cpu_s(pid), time.perf_counter()
    for number in range(_EVENTS_PER_ROUND):
        time.sleep(max(start_s + number / _RATE_HZ - time.perf_counter(), 0))
        packet = next(packets)
        publisher.send(packet)
        daq.send_multipart([packet, _DATA], copy=False)
        while store.poll(0):
            store.recv_multipart(copy=False)
    while store.poll(300):
        store.recv_multipart(copy=False)
    return 1e6 * (cpu_s(pid) - before_s) / _EVENTS_PER_ROUND


def gate(out):
    addresses = free_addresses(8)
    events, tags, data, kept, bare_data, bare_kept = (f"tcp://{a}" for a in addresses[:6])
    service_metrics, gate_metrics = addresses[6:]
    serving = "serve", "--input", events, "--output", tags, "--metrics", service_metrics
    gating = "gate", "--data", data, "--input", tags, "--output", kept, "--metrics", gate_metrics
    with contextlib.ExitStack() as stack:
        sockets = stack.enter_context(Sockets())
        publisher = sockets.open(zmq.PUB, Link(events, True), {})
        ours, theirs = _ends(sockets, data, kept), _ends(sockets, bare_data, bare_kept)
        service = stack.enter_context(child("wavetag", *serving))
        wait_until_ready(service, f"http://{service_metrics}/readyz")
        process = stack.enter_context(child("wavetag", *gating))
        stack.callback(process.kill)
        wait_until_ready(process, f"http://{gate_metrics}/healthz")
        relay = multiprocessing.get_context("spawn").Process(
            target=_relay, args=(bare_data, bare_kept)
        )
        relay.start()
        stack.callback(relay.kill)
        sky = Simulator(hexagonal_array(), 1, 0.01).events(_RATE_HZ, time.time_ns())
        packets = (msgpack.packb(event.packet()) for event in sky)
        turns = (process.pid, ours), (relay.pid, theirs)
        times_us = [
            [_cpu_us(pid, packets, publisher, *ends) for pid, ends in turns]
            for _ in range(_ROUNDS + 1)
        ][1:]
        ratios = [gate_us / relay_us for gate_us, relay_us in times_us]
        gate_us, relay_us = map(statistics.median, zip(*times_us, strict=True))
        detail = f"{gate_us:.0f} µs against {relay_us:.0f} µs; {min(ratios):.2f}-{max(ratios):.2f}"
        what = "gate, 160 kB at 1 kHz: against a bare relay"
        yield Figure(what, statistics.median(ratios), "×", at_most=2, detail=detail)

        before_mb = resident_mb(process.pid)
        daq, store = ours
        store.close()
        with contextlib.suppress(zmq.Again):  # until the DAQ is held back
            while True:
                daq.send_multipart([next(packets), _DATA], copy=False)
        grown_mb = resident_mb(process.pid) - before_mb
        what = "gate, no tags and no storage: memory grows by"
        yield Figure(
            what, grown_mb, " MB", at_most=1.1 * _BUFFER_MB, detail=f"from {before_mb:.0f} MB"
        )


def gate_soak(out):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from chaos import Chaos
    from rig import Bench

    with Bench(out) as bench:
        chaos = Chaos(bench, seed=int(time.time()), bare=False)
        outcomes = chaos.run(_SOAK_ROUNDS)
        memory_mb = resident_mb(chaos.gate.process.pid)
    detail = f"of {len(chaos.showers):,} in {chaos.sent:,} events, seed {chaos.seed}; {outcomes}"
    lost = len(chaos.showers - set(chaos.stored))
    yield Figure("gate soak: showers not stored", lost, "", at_most=0, detail=detail)
    twice = chaos.stored.total() - len(chaos.stored)
    yield Figure("gate soak: events stored twice", twice, "", at_most=0)
    yield Figure("gate soak: memory at the end", memory_mb, " MB", at_most=_BUFFER_MB)
