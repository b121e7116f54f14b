"""A billion hits on a large array, as fast as the service takes them. Every hit must count.

One second of hit packets is sent again and again with a later clock, so every second must give the
same events.
"""

import os
import signal
import statistics
import time
from collections import Counter

import zmq

from benchmarks.hits import grid, hit_stream
from benchmarks.measure import Figure, resident_mb
from wavetag.bench.harness import own_service
from wavetag.metrics.reading import read_metrics
from wavetag.net.sender import open_sender, wait_for_subscribers
from wavetag.net.sockets import Sockets
from wavetag.simulation.events import EPOCH_NS
from wavetag.tables.layouts import write_layout
from wavetag.wire.format import pack, unpack

_ANTENNAS, _RELOAD_EVERY, _LARGE = 3000, 40, 8


def hit_soak(out, seconds=340):
    layout, path = grid(_ANTENNAS), out / "soak_layout.csv"
    write_layout(path, layout, print)
    packets = (unpack(payload) for _, payload in hit_stream(layout, 1.5)[0])
    packets = [p for p in packets if p["t0_ns"] < EPOCH_NS + 10**9]
    hits = seconds * sum(len(packet["time_ns"]) for packet in packets)
    parts = [(packet.pop("t0_ns"), pack(packet)[1:]) for packet in packets]
    large, sizes, until_ns = Counter(), [], 0
    with own_service(["--hits", "--layout", path]) as target, Sockets() as sockets:
        reader = sockets.open(zmq.SUB, target.tags, {zmq.SUBSCRIBE: b"", zmq.RCVTIMEO: 30_000})
        wait_for_subscribers(sender := open_sender(sockets, target.packets, True), 1, 30)
        reader.recv_multipart()
        start_s = time.monotonic()
        for second in range(seconds):
            for t0_ns, rest in parts:
                sender.send(b"\x83\xa5t0_ns\xcf" + (t0_ns + second * 10**9).to_bytes(8) + rest)
            while until_ns < EPOCH_NS + (second - 0.2) * 10**9:
                topic, payload = reader.recv_multipart()
                if topic == b"heartbeat":
                    until_ns = unpack(payload)["tagged_until_ns"] or 0
                elif len((tag := unpack(payload))["antenna"]) >= _LARGE:
                    large[(tag["first_hit_ns"] - EPOCH_NS) // 10**9] += 1
            if second % _RELOAD_EVERY == _RELOAD_EVERY - 1:
                os.kill(target.pid, signal.SIGHUP)
            sizes.append(resident_mb(target.pid))
        while (readings := read_metrics(target.metrics))["packets_total"][""] < seconds * len(
            parts
        ):
            assert time.monotonic() < start_s + 10 * seconds
        rate_mhz = hits / (time.monotonic() - start_s) / 1e6
    lost = sum(readings[f"hits_{how}_total"][""] for how in ("late", "stray", "overflow"))
    lost += abs(hits - readings["hits_total"][""])
    yield Figure("hit soak: hits lost", lost, "", None, 0, f"{hits:,} at {rate_mhz:.1f} MHz")
    odd = sum(large[second] != large[1] or not large[1] for second in range(1, seconds - 2))
    yield Figure("hit soak: seconds with other events", odd, "", None, 0, f"{large[1]} in each")
    fifth = seconds // 5
    growth = statistics.median(sizes[-fifth:]) - statistics.median(sizes[fifth : 2 * fifth])
    yield Figure("hit soak: memory growth", growth, " MB", None, 5, f"{max(sizes):.0f} MB at most")
